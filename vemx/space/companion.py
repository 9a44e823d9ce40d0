"""The companion operator J, from a virtual element space into a finite element space."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from vemx.arrays import Floats, Ints
from vemx.communicators import free_dropped
from vemx.element.macro import in_thirds
from vemx.expression.views import ThroughCompanion, View
from vemx.mesh.core import Mesh
from vemx.mesh.native import Lagrange
from vemx.polynomials.quadrature import barycentric
from vemx.space.bcs import DirichletBC, as_bcs
from vemx.space.elements import Batch
from vemx.space.function import FrozenCopy, Function, dg_function
from vemx.space.functionspace import FunctionSpace, check_space
from vemx.space.hosting import from_host, in_host, with_boundary_values


class Companion:
    """The paper's operator J, which gives a virtual function a conforming, computable stand-in.

    J v is a finite element function with the moments of v. It is applied through its factors on
    each cell, and never stored as a matrix. It lives on ``mesh.triangulation``, or for
    ``sobolev=2`` on ``mesh.split.triangulation``.

    Args:
        V: The virtual element space.
        bcs: Dirichlet conditions, which matter only to a nonconforming space. There J v vanishes
            on their edges if the dofs of v do. A problem adds its own for the J of its loads.

    Attributes:
        function_space: The virtual element space.
    """

    def __init__(self, V: FunctionSpace, bcs: Sequence[DirichletBC] | None = None) -> None:
        check_space(V)
        if (degree := V.family.companion_degree) is None:
            raise ValueError(
                f"The companion is not defined for {V.family.name}. On this space, write loads "
                "with v itself; Points and LineIntegrals use the projection."
            )
        conditions = tuple(as_bcs(bcs, V))
        self._view = ThroughCompanion(degree, () if V.host is V else conditions)
        self.function_space = V
        # All ranks must make the space together, but a user may read the attribute on one alone.
        if V.mesh.comm.size > 1:
            _ = self.space

    @property
    def space(self) -> dolfinx.fem.FunctionSpace:
        """The DOLFINx space of J v. For ``"VEM"`` on polygons it is Lagrange's of degree k + 3."""
        return _image(self.function_space).space

    def __call__(self, v: Any) -> Any:
        """J of a Function, as a DOLFINx Function, or of the test function, as a UFL expression."""
        V = self.function_space
        if not isinstance(v, Function | ufl.Argument) or v.ufl_function_space() != V:
            raise ValueError(
                f"J takes a Function or the test function of its own space, not {v}. Apply "
                "operations afterwards, as in grad(J(v))."
            )
        if isinstance(v, ufl.Argument):
            if v.number() != 0:
                raise ValueError(
                    "J of a trial function is not supported: J serves loads. Write bilinear forms "
                    "in u and v, and take the matrix of J from J.mat."
                )
            return View(V.ufl_domain(), self._view, "J") * v
        result = FrozenCopy(_image(V), v, v.name)
        _fill(with_boundary_values(v, self._view.bcs), result)
        return result

    @cached_property
    def mat(self) -> PETSc.Mat:
        """J as a PETSc operator with ``mult`` and ``multTranspose``. First use is collective."""
        V, dofmap = self.function_space, self.space.dofmap
        free_dropped(V.mesh.comm)
        sizes = (dofmap.index_map.size_local * dofmap.index_map_bs, None), (V.num_owned, None)
        context = _Operator(V, self._view.bcs)
        return PETSc.Mat().createPython(sizes, context, comm=V.mesh.comm).setUp()


def _mesh_of_image(V: FunctionSpace) -> Mesh:
    return V.mesh.split if V.family.companion_is_split else V.mesh


def _image(V: FunctionSpace) -> Lagrange:
    """The DOLFINx space into which J maps. First use is collective."""
    name, degree = V.family.companion_element
    assert degree is not None
    return _mesh_of_image(V).finite_element_space(
        name, degree, V.shape if name == "Lagrange" else ()
    )


def broken_function(V: FunctionSpace, name: str) -> Any:
    """A DG Function whose space holds J v. Collective."""
    assert V.family.companion_degree is not None
    return dg_function(_mesh_of_image(V), V.family.companion_degree, V.shape, name)


def _fill(v: Function, result: Any) -> None:
    """Write the cell-local J of v into a Function of its image. Collective."""
    V = v.function_space
    if V.family.has_continuous_companion and not V.family.companion_is_split:
        apply_companion(v, result)
    else:
        broken = broken_function(V, v.name)
        apply_companion(v, broken, np.arange(V.topology.cells.num_owned))
        broken.x.scatter_forward()
        result.interpolate(broken)
    result.x.scatter_forward()


def _batches(V: FunctionSpace, cells: Ints | None = None) -> Iterator[tuple[Batch, Ints]]:
    """Batches with their triangles (t, lanes)."""
    for batch in V.elements.batches(cells):
        count = len(batch.element.cells.shares)
        yield batch, V.mesh.topology.simplex_offsets[batch.cells] + np.arange(count)[:, None]


def _nodes(V: FunctionSpace, function: Any) -> tuple[Floats, Ints]:
    """The nodes of a Lagrange or DG Function in a triangle of V's mesh, and their dofs by row."""
    space = function.function_space
    points, dofs = barycentric(space.element.interpolation_points), space.dofmap.list
    if space.ufl_domain() is V.ufl_domain():
        return points, dofs
    # The split mesh has the same owned triangles in another order, and other ghosts.
    split = V.mesh.split.topology
    order = np.argsort(split.cell_ids[: split.cells.num_owned])
    return in_thirds(points), dofs.reshape(-1, 3 * len(points))[order]


def apply_companion(v: Function, target: Any, cells: Ints | None = None) -> None:
    """Write J v into a Lagrange or DG Function of its degree; by default on all local cells."""
    V, (points, dofs) = v.function_space, _nodes(v.function_space, target)
    values = target.x.array.reshape(-1, V.family.value_size, V.block_size)
    for batch, triangles in _batches(V, cells):
        nodes = dofs.take(triangles, axis=0).swapaxes(1, 2)
        for c in range(V.block_size):
            local = batch.element.companion.apply(v.values[batch.dofs, c], points)
            values[nodes, :, c] = np.moveaxis(local.reshape(-1, *nodes.shape), 0, -1)


def add_transpose(V: FunctionSpace, load: Any, vector: Floats, cells: Ints) -> None:
    """Add J^T b to (local dofs, blocks), for the vector b of a DG Function of the degree of J.

    It must be zero outside the given local cells. Ghosts count too, so nothing is communicated.
    """
    points, dofs = _nodes(V, load)
    values = load.x.array.reshape(-1, *V.family.value_shape, V.block_size)
    for batch, triangles in _batches(V, cells):
        for c in range(V.block_size):
            # From (t, lanes, q) and any components to (components, t, q, lanes).
            own = np.einsum("tlq...->...tql", values[..., c][dofs[triangles]])
            local = batch.element.companion.apply_transpose(own, points)
            np.add.at(vector[:, c], batch.dofs.ravel(), local.ravel())


class _Operator:
    """The context of J's PETSc matrix."""

    def __init__(self, V: FunctionSpace, bcs: Sequence[DirichletBC]) -> None:
        self._virtual, self._bcs = Function(V), bcs
        self._image, self._broken = _image(V).function("Jv"), broken_function(V, "b")
        self._space = space = self._image.function_space
        self._interpolation = None
        if not V.family.has_continuous_companion:
            from dolfinx.fem.petsc import interpolation_matrix

            self._interpolation = interpolation_matrix(self._broken.function_space, space)
            self._interpolation.assemble()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._virtual.x.array[: x.local_size] = x.array_r
        _fill(in_host(self._virtual, self._bcs), self._image)
        y.array_w[:] = self._image.x.array[: y.local_size]

    @cached_property
    def _places(self) -> Ints:
        """For each Lagrange dof, one of the DG dofs at the same node."""
        listed = self._space.dofmap.list.ravel()
        places = np.empty(listed.max(initial=-1) + 1, dtype=np.int64)
        places[listed] = np.arange(len(listed))
        return places

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        virtual, V = self._virtual, self._virtual.function_space
        if self._interpolation is None:
            owned = self._places[: x.local_size // V.block_size]
            values = x.array_r.reshape(-1, V.block_size)
            self._broken.x.array[:] = 0.0
            self._broken.x.array.reshape(-1, V.block_size)[owned] = values
            self._broken.x.scatter_reverse(dolfinx.la.InsertMode.add)
        else:
            self._interpolation.multTranspose(x, self._broken.x.petsc_vec)
        load = np.zeros((V.host.dofmap.numbering.size, V.block_size))
        add_transpose(V.host, self._broken, load, np.arange(V.topology.cells.num_owned))
        virtual.values[:] = from_host(V, load, self._bcs)
        virtual.x.scatter_reverse(dolfinx.la.InsertMode.add)
        y.array_w[:] = virtual.x.array[: y.local_size]
