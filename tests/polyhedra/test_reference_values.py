"""Agreement with an independent implementation, for -Laplace u = load in the unit cube."""

import json
import os
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import ufl
from solids import DATA, line_potential, point_potential, sines, stored
from ufl import dx

import vemx

from support import arguments, clamped, stiffness

ROWS = json.loads((DATA / "reference.json").read_text())
CHOICES = {"dofi": "dofi", "diagonal_0.2": "scaled"}
SOURCES = 0.3 + 0.4 * (np.arange(1, 17)[:, None] * np.sqrt([2, 3, 5]) % 1)
SEGMENT = np.array([(0.31, 0.27, 0.22), (0.66, 0.58, 0.77)])


def cases(wanted, is_quick=lambda row: False):
    def marks(row):
        return [] if is_quick(row) else [pytest.mark.long]

    return [
        pytest.param(row, id=f"{row['mesh']}{row['n']}-k{row['k']}", marks=marks(row))
        for row in ROWS
        if wanted(row)
    ]


def mesh_of(comm, row):
    kind, n = row["mesh"], row["n"]
    if kind in ("cubes", "dented"):
        return vemx.create_unit_cube(
            comm, n, n, n, "hexahedron" if kind == "cubes" else "nonconvex"
        )
    if n == 4:
        return stored(f"{kind}4", comm)
    if not os.environ.get("VEMX_MESH_CORPUS"):
        pytest.skip("VEMX_MESH_CORPUS is not set")
    folder = Path(os.environ["VEMX_MESH_CORPUS"]).parent / "meshes3d" / "generated"
    return stored(f"{kind}{n}", comm, folder=folder)


def operator(u, v, name):
    return vemx.form(stiffness(u, v), stabilization=CHOICES[name], gradient="elliptic")


@pytest.mark.parametrize("row", cases(lambda row: True, lambda row: row["n"] == 4))
def test_traces(comm, row):
    V, u, v = arguments(mesh_of(comm, row), row["k"])
    assert V.dim == row["dofs"]
    for name in CHOICES:
        trace = vemx.assemble(operator(u, v, name)).getDiagonal().sum()
        assert trace == pytest.approx(row[name]["trace"], rel=1e-9)


#: With this variable set, all errors are compared on all meshes, which takes long.
EVERYTHING = bool(os.environ.get("VEMX_ALL_REFERENCES"))


def is_wanted(row):
    return EVERYTHING or row["n"] == 4


@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.parametrize("row", cases(is_wanted, lambda row: row["dofs"] == 170))
def test_smooth_solutions(comm, row, name):
    V, u, v = arguments(mesh_of(comm, row), row["k"])
    x = ufl.SpatialCoordinate(V.mesh)
    wave = ufl.exp(x[0]) * ufl.sin(2 * x[1] + x[2])
    for key, exact, factor in (("sines", sines(V.mesh), 3 * np.pi**2), ("wave", wave, 4)):
        L = factor * exact * v * dx
        uh = vemx.LinearProblem(operator(u, v, name), L, bcs=clamped(V, exact)).solve()
        for suffix, norm in (("L2", "L2"), ("H1", "H1-semi")):
            error = vemx.errornorm(uh, exact, norm=norm, relative=True)
            assert error == pytest.approx(row[name][f"{key}_{suffix}"], rel=1e-3)


def whole_and_far(uh, exact, places):
    mesh = uh.function_space.mesh
    distances = np.linalg.norm(mesh.centroids()[:, None] - places, axis=2).min(axis=1)
    far = vemx.cell_function(mesh, distances > 0.4)
    squares = far * (uh - exact) ** 2 * dx(degree=2 * uh.function_space.degree + 2)
    return vemx.errornorm(uh, exact), np.sqrt(vemx.assemble(squares))


@pytest.mark.parametrize("name", CHOICES if EVERYTHING else ["diagonal_0.2"])
@pytest.mark.parametrize("row", cases(is_wanted))
def test_point_and_line_loads(comm, row, name):
    V, u, v = arguments(mesh_of(comm, row), row["k"])
    a, place = operator(u, v, name), dolfinx.fem.Constant(V.mesh, SOURCES[0])
    exact = point_potential(V.mesh, place)
    problem = vemx.LinearProblem(a, vemx.Points(place).as_source(), bcs=clamped(V, exact))
    errors = [whole_and_far(problem.solve(), exact, place.value) for place.value in SOURCES]
    found = {"point": np.sqrt(np.mean(np.square(errors), axis=0))}
    exact, load = line_potential(V.mesh, SEGMENT), vemx.LineIntegrals([SEGMENT]).as_source()
    uh = vemx.LinearProblem(a, load, bcs=clamped(V, exact)).solve()
    found["line"] = whole_and_far(uh, exact, np.linspace(*SEGMENT, 400))
    for key, (whole, far) in found.items():
        assert whole == pytest.approx(row[name][key], rel=0.03)
        assert far == pytest.approx(row[name][f"{key}_far"], rel=0.1)
