"""What spaces keep, and what they do not keep behind one's back."""

import gc
import weakref

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

import vemx
from vemx.expression.evaluation import Fields
from vemx.expression.scalarize import scalarize
from vemx.space.elements import ElementCache

from support import arguments, assert_close, clamped, dense, elasticity, stiffness

parallel = pytest.mark.parallel


class Maker:
    """Makes real batches of ten squares, and counts them."""

    def __init__(self):
        self.elements = arguments(vemx.create_unit_square(MPI.COMM_SELF, 10, 10), 2)[0].elements
        self.groups, self.count = np.arange(100).reshape(10, 10), 0
        self.size = self.elements.batch(self.groups[0], keep=False).nbytes

    def __call__(self, cells):
        self.count += 1
        return self.elements.batch(cells, keep=False)

    def sweep(self, cache, **options):
        """How many batches one pass over all cells has to make."""
        before = self.count
        for cells in self.groups:
            assert cache.fetch(cells, self, **options).cells.tolist() == cells.tolist()
        return self.count - before


def test_the_cache_keeps_little_at_first_and_more_of_what_is_used_again():
    make = Maker()
    cache = ElementCache(2.5 * make.size, 6.5 * make.size)
    assert (make.sweep(cache), cache.nbytes) == (10, 2 * make.size)
    assert (make.sweep(cache), cache.nbytes) == (8, 6 * make.size)
    assert (make.sweep(cache), cache.nbytes) == (4, 6 * make.size)
    cache.make_room(make.size)
    assert make.sweep(cache) == 4
    cache.make_room(10 * make.size)
    assert [make.sweep(cache), make.sweep(cache)] == [4, 0]


def test_the_cache_holds_the_latest_batch_without_any_room_and_nothing_unwanted():
    make, cache = Maker(), ElementCache(0, 0)
    first = cache.fetch(make.groups[0], make)
    assert cache.fetch(make.groups[0], make) is first
    element = weakref.ref(first.element)
    del first
    cache.fetch(make.groups[1], make)
    assert element() is None
    roomy = ElementCache()
    assert [make.sweep(roomy, keep=False), make.sweep(roomy, keep=False), roomy.nbytes] == [
        10,
        10,
        0,
    ]


@pytest.mark.parametrize("k", [1, 3, 6])
def test_a_batch_takes_about_the_memory_that_it_claims(k):
    V, u, v = arguments(vemx.create_unit_square(MPI.COMM_SELF, 4, 4), k)
    vemx.assemble(stiffness(u, v) + u * v * ufl.dx)
    (batch,) = V.elements.batches()
    held = [*vars(batch.element).values(), *vars(batch.element.basis).values()]
    held += [array for part in held if isinstance(part, dict) for array in part.values()]
    arrays = {a.__array_interface__["data"][0]: a.nbytes for a in held if isinstance(a, np.ndarray)}
    assert 0.4 * batch.nbytes < sum(arrays.values()) < 1.2 * batch.nbytes


def test_equal_spaces_share_their_elements_while_one_of_them_lives():
    mesh = vemx.create_unit_square(MPI.COMM_SELF, 2, 2)
    V, W = (vemx.functionspace(mesh, element) for element in (("VEM", 2), ("VEM", 2, (2,))))
    assert V.elements is W.elements is not vemx.functionspace(mesh, ("NCVEM", 2)).elements
    del V, W
    gc.collect()
    assert not mesh.topology.elements


SAME_DOFS = {
    "copy": lambda dofs: dofs.copy(),
    "slice": lambda dofs: dofs[::-1],
    "cast": lambda dofs: dofs.astype(np.int64),
    "join": lambda dofs: np.hstack([dofs, dofs]),
    "union": lambda dofs: np.union1d(dofs, dofs[:1]),
}


@parallel
@pytest.mark.parametrize("name", SAME_DOFS)
def test_dofs_remember_their_space(comm, name):
    mesh = vemx.create_unit_square(comm, 2, 2)
    V, W = (arguments(mesh, k)[0] for k in (1, 2))
    dofs = SAME_DOFS[name](vemx.boundary_dofs(V))
    assert vemx.free_dofs(V, [vemx.dirichletbc(0.0, dofs, V)]).size == 1
    with pytest.raises(ValueError, match="another space"):
        vemx.dirichletbc(0.0, dofs, W)


@parallel
@pytest.mark.parametrize("in_place", [False, True], ids=["product", "in-place"])
def test_arithmetic_on_dofs_gives_plain_numbers(comm, in_place):
    mesh = vemx.create_unit_square(comm, 2, 2)
    V, W = arguments(mesh, 1)[0], arguments(mesh, 1, shape=[(2,)])[0]
    dofs = vemx.boundary_dofs(V)
    if in_place:
        dofs *= 2
    else:
        dofs = 2 * dofs
    assert vemx.free_dofs(W, [vemx.dirichletbc(0.0, dofs, W)]).size == 2 * 9 - 8


@parallel
def test_asking_for_a_change_changes_nothing(comm):
    V = arguments(vemx.create_unit_square(comm, 2, 1), 1)[0]
    f, c = vemx.Function(V), dolfinx.fem.Constant(V.mesh, 1.0)
    fields = Fields(V.topology, scalarize(c * f))
    snapshot = fields.snapshot()
    assert not fields.differ_from(snapshot)
    f.x.array[:] = 1.0
    assert [fields.differ_from(snapshot), fields.differ_from(snapshot)] == [True, True]


@parallel
@pytest.mark.parametrize(
    ("form", "count"),
    [(stiffness, 2), (lambda u, v: elasticity(u, v, 1.0, 2.0), 3)],
    ids=["two diffusions", "elasticity"],
)
def test_only_elasticity_has_a_rotation_in_its_near_null_space(comm, form, count):
    V, u, v = arguments(vemx.create_voronoi(comm, 6), 3, shape=[(2,)])
    modes = vemx.LinearProblem(form(u, v), 0, bcs=clamped(V)).A.getNearNullSpace().getVecs()
    basis, A = np.array([dense(mode) for mode in modes]), dense(vemx.assemble(form(u, v)))
    assert_close(basis @ basis.T, np.eye(count))
    assert np.abs(A @ basis.T).max() < 1e-12 * np.abs(A).max()
