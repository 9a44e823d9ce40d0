"""The manual's vector-valued family, which is built outside the package."""

import re
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import div, dx, inner

import vemx

from support import assert_close, dense, interpolated, square_mesh, u_mesh

pytestmark = pytest.mark.parallel

PAGE = (Path(__file__).parents[2] / "docs/extending.md").read_text()
NAMES = {}
exec("".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[:2]), NAMES)
Flux = NAMES["Flux"]


def test_the_page_uses_public_names_alone():
    code = "".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL))
    assert set(re.findall(r"\bvemx\.(\w+)", code)) <= set(vemx.__all__)
    assert not re.search(r"\._[a-z]|from vemx", code)


def test_its_polynomials_pass_through_everything(comm, folder):
    V = vemx.functionspace(square_mesh(comm, "voronoi", 3), (Flux, 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = ufl.as_vector([1, -2]) + 3 * ufl.SpatialCoordinate(V.mesh)
    a, L = (inner(w, v) * dx + div(w) * div(v) * dx for w in (u, exact))
    bcs = [vemx.dirichletbc(exact, vemx.boundary_dofs(V), V)]
    uh = vemx.LinearProblem(a, L, bcs=bcs).solve()
    assert V.dim == V.mesh.num_edges
    assert_close(dense(uh), dense(interpolated(V, exact)))
    assert vemx.errornorm(uh, exact, norm="H1") < 1e-12
    H = vemx.Points([(0.5, 0.25)]) + vemx.Averages([[(0, 0), (1, 0), (1, 1), (0, 1)]])
    assert H(uh) == pytest.approx(np.array([[2.5, -1.25], [2.5, -0.5]]))
    assert dense(vemx.assemble(H.as_source((1.0, 2.0)), space=V)) @ dense(uh) == pytest.approx(1.5)
    assert vemx.assemble(ufl.dot(uh, ufl.FacetNormal(V.mesh)) * ufl.ds) == pytest.approx(6)
    assert vemx.assemble((div(uh.projection()) - ufl.tr(uh.gradient())) ** 2 * dx) < 1e-22
    assert vemx.errornorm(interpolated(vemx.functionspace(u_mesh(comm), (Flux, 0)), uh), uh) < 1e-12
    assert_close(dense(vemx.assemble(ufl.action(a, uh))), dense(vemx.assemble(a)) @ dense(uh))
    vemx.write(folder / "u.vtu", uh, resolved=True)


def test_on_triangles_it_is_raviart_thomas():
    V = vemx.functionspace(vemx.create_unit_square(MPI.COMM_SELF, 3, 2, "triangle"), (Flux, 0))
    W = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 2), ("RT", 1))

    def spectrum(space, matrix):
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        ratio = np.linalg.solve(matrix(inner(u, v) * dx), matrix(div(u) * div(v) * dx))
        return np.sort(np.linalg.eigvals(ratio).real)

    expected = spectrum(W, lambda a: dolfinx.fem.assemble_matrix(dolfinx.fem.form(a)).to_dense())
    assert_close(spectrum(V, lambda a: dense(vemx.assemble(a))), expected)


class Unfinished(vemx.Family):
    entity_dofs = (1, 0, 0)


class WithFaces(Flux):
    entity_dofs = (0, 0, 1, 0)


@pytest.mark.parametrize(
    ("element", "message"),
    [
        ((Unfinished, 1), "must define dofs_of, element"),
        ((WithFaces, 0), "must be 3 counts"),
        ((Flux, 0, (2,)), "vector-valued already"),
        ((int, 1), "subclass of vemx.Family"),
    ],
    ids=["unfinished", "faces in the plane", "shape", "no family"],
)
def test_misuse_is_named(comm, element, message):
    with pytest.raises(ValueError, match=message):
        vemx.functionspace(u_mesh(comm), element)


def test_its_trace_is_the_normal_flux(comm):
    V = vemx.functionspace(square_mesh(comm, "voronoi", 4), (Flux, 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    a, L = inner(u, v) * dx + div(u) * div(v) * dx, inner(x, v) * dx + 2 * inner(v, n) * ufl.ds
    assert vemx.errornorm(vemx.LinearProblem(a, L).solve(), x) < 1e-10
    w = interpolated(V, ufl.as_vector([ufl.sin(5 * x[1]), ufl.exp(x[0] * x[1])]))
    assert vemx.assemble(div(w) * dx) == pytest.approx(vemx.assemble(inner(w, n) * ufl.ds))
    assert_close(dense(interpolated(V, 2 * w)), 2 * dense(w))


def test_dofs_of_the_wrong_shape_are_named(comm):
    class Flat(Flux):
        def dofs_of(self, sample):
            return super().dofs_of(sample).ravel()

    V = vemx.functionspace(square_mesh(comm, "voronoi", 2), (Flat, 0))
    with pytest.raises(ValueError, match=r"Flat\.dofs_of must return"):
        interpolated(V, ufl.SpatialCoordinate(V.mesh))


def test_an_element_that_disagrees_with_its_family_is_named(comm):
    class Twice(Flux):
        entity_dofs = (0, 2, 0)

    V = vemx.functionspace(square_mesh(comm, "voronoi", 2), (Twice, 0))
    with pytest.raises(ValueError, match="entity_dofs of Twice"):
        vemx.assemble(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx)
