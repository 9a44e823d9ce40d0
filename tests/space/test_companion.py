"""The properties of J in the paper's theorem."""

import numpy as np
import pytest
import ufl
from ufl import dS, ds, dx, grad, inner

import vemx

from support import arguments, dense, randomised, u_mesh

pytestmark = pytest.mark.parallel

MESHES = {"voronoi": lambda comm: vemx.create_voronoi(comm, 7), "not star-shaped": u_mesh}


@pytest.mark.parametrize("k", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("name", MESHES)
def test_traces_and_moments_are_kept(comm, name, k):
    V, _, _ = arguments(MESHES[name](comm), k)
    J, vh = vemx.Companion(V), randomised(V)
    Jv = J(vh)
    assert J.space.ufl_element().degree == k + 3
    assert vemx.assemble((vh - Jv) ** 2 * ds + (vh - Jv) ** 2 * dS) < 1e-22

    size = np.sqrt(vemx.assemble(inner(grad(Jv), grad(Jv)) * dx))
    w = ufl.TestFunction(vemx.functionspace(V.mesh, ("VEM", k), sobolev=0))
    assert vemx.assemble((vh - Jv) * w * dx).norm() < 1e-13 * size
    q = ufl.TestFunction(vemx.functionspace(V.mesh, ("VEM", k - 1, (2,)), sobolev=0))
    assert vemx.assemble(inner(grad(vh) - grad(Jv), q) * dx).norm() < 1e-12 * size


@pytest.mark.parametrize("k", [1, 3])
def test_the_bound_does_not_grow_under_refinement(comm, k):
    """With dofi-dofi for |v - elliptic projection|_1, to which it is equivalent."""
    ratios = []
    for n in (4, 8, 16):
        V, u, v = arguments(vemx.create_unit_square(comm, n, n, "nonconvex"), k)
        vh, a = randomised(V), inner(grad(u), grad(v)) * dx
        Jv, h = vemx.Companion(V)(vh), ufl.CellDiameter(V.mesh)
        remainder = grad(Jv) - grad(vh)
        distance = vemx.assemble(((Jv - vh) ** 2 / h**2 + inner(remainder, remainder)) * dx)
        dofi, plain = (vemx.form(ufl.action(a, vh), stabilization=s) for s in ("dofi", None))
        ratios.append(distance / (vemx.assemble(dofi) - vemx.assemble(plain)).dot(vh.x.petsc_vec))
    assert max(ratios[1:]) < 1.5 * ratios[0]


@pytest.mark.parametrize("shape", [(), ((2,),)])
def test_operator_and_its_transpose(comm, shape):
    V, _, _ = arguments(u_mesh(comm), 3, shape=shape)
    J, vh = vemx.Companion(V), randomised(V)
    back, image = J.mat.createVecs()
    J.mat.mult(vh.x.petsc_vec, image)
    Jv = J(vh)
    assert dense(image) == pytest.approx(dense(Jv.x.petsc_vec))
    other = image.duplicate()
    other.array[:] = np.random.default_rng(comm.rank).standard_normal(other.local_size)
    J.mat.multTranspose(other, back)
    assert back.dot(vh.x.petsc_vec) == pytest.approx(other.dot(image), rel=1e-11)


@pytest.mark.parametrize("name", MESHES)
def test_forms_in_j_are_forms_in_the_companion_of_a_function(comm, name):
    V, _, v = arguments(MESHES[name](comm), 2)
    mesh, J, vh, known = V.mesh, vemx.Companion(V), randomised(V), randomised(V, 1)
    mesh.cell_tags = vemx.mark_cells(mesh, {1: lambda x: x[1] < 0.5})
    x, n, h = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)

    def load(w):
        cells = (known * w + h * inner(x + grad(known), grad(w))) * dx + x[0] ** 2 * w * dx(1)
        return (
            cells
            + known * inner(grad(w), n) * ds
            + (x[1] * w + ufl.jump(grad(w), n) + h("+") * w.dx(0)("-")) * dS
        )

    assert vemx.assemble(load(J(v))).dot(vh.x.petsc_vec) == pytest.approx(
        vemx.assemble(load(J(vh))), rel=1e-10
    )


def test_misuse_is_named(comm):
    V, u, v = arguments(u_mesh(comm), 1)
    J = vemx.Companion(V)
    with pytest.raises(ValueError, match="trial function"):
        J(u)
    with pytest.raises(ValueError, match=r"grad\(J\(v\)\)"):
        J(grad(v))
    with pytest.raises(ValueError, match="linear forms"):
        vemx.assemble(u * J(v) * dx)
    with pytest.raises(ValueError, match="sobolev=0"):
        vemx.Companion(vemx.functionspace(V.mesh, ("VEM", 1), sobolev=0))


@pytest.mark.parametrize("k", [1, 4])
def test_a_load_of_values_and_slopes_is_its_integral_against_the_companion(comm, k):
    V, _, v = arguments(u_mesh(comm), k)
    J, vh, (x, y) = vemx.Companion(V), randomised(V), ufl.SpatialCoordinate(V.mesh)

    def load(w):  # vemx evaluates the first integral, and DOLFINx the second.
        return x**5 * y * w * dx + y * w.dx(0) * dx(degree=k + 3)

    found = vemx.assemble(load(J(v))).dot(vh.x.petsc_vec)
    assert found == pytest.approx(vemx.assemble(load(J(vh))), rel=1e-11)
