"""Checkpoints of format version 1 open in every later vemx. Never write these files anew.

`data/version1_2d.h5` holds the unit square as two squares on the right and, on the left, a cell
with a hanging node. `data/version1_3d.h5` holds the same, extruded to the height 2. Each Function
interpolates `full_polynomial`, so a change in the meaning or the order of any dof shows.
"""

from pathlib import Path

import pytest
import ufl

import vemx

DATA = Path(__file__).parent / "data"
#: The degree of each Function, by its name.
DEGREES = {
    2: {"VEM": 4, "paper": 3, "vector": 3, "C1": 5, "DG": 2, "NCVEM": 3, "div": 2, "Stokes": 4},
    3: {"VEM": 4, "vector": 2, "DG": 2},
}


def full_polynomial(mesh, degree, shape):
    x = ufl.SpatialCoordinate(mesh)
    components = [
        (0.5 + sum((i + 1) * (-0.7) ** (i + j) * x[i] for i in range(mesh.dim))) ** degree
        for j in range(shape[0] if shape else 1)
    ]
    return ufl.as_vector(components) if shape else components[0]


@pytest.mark.parallel
@pytest.mark.parametrize("dim", DEGREES)
def test_version_1_opens_whole(comm, dim):
    state = vemx.load(DATA / f"version1_{dim}d.h5", comm)
    mesh, height = state.mesh, {2: 1, 3: 2}[dim]
    assert (state.time, mesh.crs, mesh.num_cells) == (1.25, "EPSG:25832", 3)
    assert list(state) == list(DEGREES[dim])
    for name, measure, size in [("Süd", ufl.dx, 0.25), ("inlet", ufl.ds, 1.0)]:
        tagged = measure(mesh.physical_groups[name][1], domain=mesh)
        assert vemx.assemble(1 * tagged) == pytest.approx(size * height)
    for name, degree in DEGREES[dim].items():
        function = state[name]
        error = function - full_polynomial(mesh, degree, function.ufl_shape)
        assert function.function_space.degree == degree
        assert vemx.assemble(ufl.inner(error, error) * ufl.dx) < 1e-20, name
