"""Lines from DOLFINx's demos work, or name the vemx call."""

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from mpi4py import MPI
from ufl import dx

import vemx

from support import arguments, interpolated, stiffness


def test_lines_that_work(comm):
    V, u, v = arguments(vemx.create_voronoi(comm, 5), 2)
    g = interpolated(V, lambda x: x[0] * x[1])
    assert V.mesh.topology.dim == V.mesh.geometry.dim == 2
    bc = vemx.dirichletbc(g, vemx.boundary_dofs(V))
    uh = vemx.LinearProblem(stiffness(u, v), 0, bcs=[bc]).solve()
    q = fem.Function(fem.functionspace(V.mesh.triangulation, ("Lagrange", 2)))
    for stand_in in (vemx.Companion(V)(uh), uh.projection()):
        q.interpolate(stand_in)
        assert vemx.assemble(q * dx) == pytest.approx(0.25)


def left(x):
    return x[0] < 0.1


LINES = {
    "fem.form(u * v * dx)": "vemx.assemble",
    "fem.Expression(uh**2, points)": "interpolate",
    "fem.Expression(uh**2, V.element.interpolation_points)": "interpolate",
    "fem.Function(V)": r"vemx.Function\(V\)",
    "fem.functionspace(mesh, ('Lagrange', 1))": "mesh.triangulation",
    "fem.locate_dofs_geometrical(V, left)": "vemx.boundary_dofs",
    "fem.locate_dofs_topological(V, 1, np.array([0]))": "vemx.boundary_dofs",
    "fem.dirichletbc(0.0, dofs, V)": "vemx.dirichletbc",
    "fem.dirichletbc(uh, dofs)": "vemx.dirichletbc",
    "vemx.dirichletbc(0.0, dofs)": "Pass the space",
    "dolfinx.mesh.locate_entities_boundary(mesh, 1, left)": "vemx.mark_facets",
    "dolfinx.mesh.exterior_facet_indices(mesh.topology)": "vemx.boundary_dofs",
    "mesh.topology.create_connectivity(1, 2)": "vemx.boundary_dofs",
    "mesh.topology.index_map(2)": "mesh.num_cells",
    "mesh.geometry.x": "vemx.create_mesh",
    "V.tabulate_dof_coordinates()": "vemx.Points",
    "file.write_mesh(mesh)": "vemx.write",
    "file.write_function(uh)": "vemx.write",
    "q.interpolate(uh)": r"uh.projection\(\)",
}


@pytest.mark.parametrize("line", LINES)
def test_lines_that_name_the_vemx_call(line, tmp_path):
    V, u, v = arguments(vemx.create_unit_square(MPI.COMM_SELF, 2, 2), 1)
    q = fem.Function(fem.functionspace(V.mesh.triangulation, ("Lagrange", 1)))
    names = {"V": V, "u": u, "v": v, "q": q, "uh": vemx.Function(V), "mesh": V.mesh}
    names |= {"dofs": vemx.boundary_dofs(V), "points": np.zeros((1, 2)), "dolfinx": dolfinx}
    with (
        io.XDMFFile(MPI.COMM_SELF, tmp_path / "u.xdmf", "w") as names["file"],
        pytest.raises(ValueError, match=LINES[line]),
    ):
        eval(line, globals() | names)


def test_the_errors_that_the_manual_quotes_from_dolfinx_and_ufl(tmp_path):
    V, _, _ = arguments(vemx.create_unit_square(MPI.COMM_SELF, 2, 2), 1)
    Q = fem.functionspace(V.mesh.triangulation, ("Lagrange", 1))
    uh, q = vemx.Function(V), fem.Function(Q)
    with pytest.raises(ValueError, match="The truth value of an array"):
        q.interpolate(uh**2)
    with pytest.raises(ValueError, match="Expected a number"):
        uh.interpolate(fem.Expression(q, Q.element.interpolation_points))
    with (
        io.VTKFile(MPI.COMM_SELF, tmp_path / "u.pvd", "w") as file,
        pytest.raises(NotImplementedError, match="Cannot take length of non-vector expression"),
    ):
        file.write_function(uh)


@pytest.mark.parallel
def test_a_load_is_compiled_although_the_cache_cannot_be_written(comm, folder, monkeypatch):
    if comm.rank == 0:
        (folder / "cache").write_text("A file is in the way of the folder, even for root.")
    get_options = dolfinx.jit.get_options
    broken = {"cache_dir": folder / "cache" / "fenics"}
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda given: get_options(given or broken))
    V, _, v = arguments(vemx.create_unit_square(comm, 2, 2), 1)
    b = vemx.assemble(ufl.SpatialCoordinate(V.mesh)[0] * vemx.Companion(V)(v) * dx)
    assert b.sum() == pytest.approx(0.5)
