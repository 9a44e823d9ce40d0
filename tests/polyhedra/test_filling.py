"""Cells that are not star-shaped are filled with tetrahedra, and can be solved on."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from polyhedra.blocks import boxes, check, grid, turned, union, volume_and_surface
from polyhedra.hollows import clump, extruded, ring, schoenhardt
from solids import polynomial
from ufl import div, dS, ds, dx, grad

import vemx
from vemx.mesh.polyhedra.filling import fill

from support import arguments, clamped, interpolated, randomised, stiffness


def mesh_of(cells, points, comm=MPI.COMM_SELF):
    with warnings.catch_warnings(action="ignore", category=vemx.VemxWarning):
        return vemx.create_mesh(comm, cells, points)


def assert_filled(cell, points, volume):
    """The tetrahedra are positive, have the volume, and each has a node inside the cell."""
    topology = mesh_of([cell], points).topology
    corners = topology.nodes[topology.simplices]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(volume, rel=1e-8)
    on_surface = topology.simplices[: topology.triangle_offsets[-1], :3]
    assert not np.isin(topology.simplices[:, 3], on_surface).any()
    return topology


@pytest.mark.parametrize(
    ("cell", "volume"),
    [
        (extruded("U"), 7),
        (extruded("U", 1e-4), 7e-4),
        (extruded("U", 1e-4, warp=0.05), 7e-4),
        (extruded("square", 1e-4, warp=0.3), 1e-4),
        (extruded("Z"), 9),
        (extruded("thin L"), 2e-3 - 1e-6),
        (extruded("comb"), 7 + 3 * 3),
        (ring(), 8),
    ],
)
def test_prisms_are_filled(cell, volume):
    assert not assert_filled(*cell, volume).star_shaped[0]


@pytest.mark.parametrize("degrees", [30, 59.9])
def test_schoenhardts_polyhedron_is_filled(degrees):
    cell, points = schoenhardt(degrees)
    assert_filled(cell, points, volume_and_surface(check([cell], points)[0])[0])


def assert_clump_filled(kind, count, seed):
    cell, points = clump(kind, count, seed)
    assert_filled(cell, points, volume_and_surface(check([cell], points)[0])[0])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.sampled_from(["voxels", "voronoi", "tetrahedra"]), st.integers(0, 1000))
def test_small_clumps_are_filled(kind, seed):
    assert_clump_filled(kind, 8, seed)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["voxels", "voronoi", "tetrahedra"])
def test_large_clumps_are_filled(kind):
    refusals = []
    for seed in range(20):
        try:
            assert_clump_filled(kind, 20, seed)
        except vemx.MeshError as error:
            refusals.append(str(error))
    # Now and then a clump closes around a void.
    assert len(refusals) <= 3
    assert all("single surface" in text for text in refusals)


def test_the_tetrahedra_do_not_depend_on_units_or_origin():
    cell, points = ring()
    first = assert_filled(cell, turned(points), 8)
    second = assert_filled(cell, turned(100 * points, (5e5, 6e6, 0)), 8e6)
    assert (second.nodes - (5e5, 6e6, 0)) / 100 == pytest.approx(first.nodes, abs=1e-6)


def test_a_surface_that_is_inside_out_is_refused():
    points = np.vstack([np.zeros(3), np.eye(3)])
    with pytest.raises(vemx.MeshError, match="could not be cut into tetrahedra"):
        fill(points, np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]]))


def chain(comm):
    """Two rings on each other, and a cell through both whose ends are bent over."""
    cells, points = boxes(grid(3, 3, 4))
    cells = np.array(cells).reshape(3, 3, 4, 6, 4)
    rings = [np.delete(cells[:, :, z].reshape(9, 6, 4), 4, axis=0) for z in (1, 2)]
    hook = np.concatenate([cells[1, 1], cells[0, 1, ::3]])
    return mesh_of([union(part.tolist()) for part in (*rings, hook)], turned(points), comm)


degrees = pytest.mark.parametrize("k", [1, 2, pytest.param(3, marks=pytest.mark.long)])


@pytest.mark.parallel
@degrees
def test_patch(comm, k):
    V, u, v = arguments(chain(comm), k)
    exact = polynomial(V.mesh, k)
    L = (exact - div(grad(exact))) * v * dx
    uh = vemx.LinearProblem(stiffness(u, v) + u * v * dx, L, bcs=clamped(V, exact)).solve()
    assert V.mesh.volume == pytest.approx(22)
    assert vemx.errornorm(uh, exact, norm="H1") < 1e-9


@pytest.mark.parallel
@pytest.mark.distribution
@degrees
def test_the_companion_is_continuous_and_keeps_polynomials_and_moments(comm, k):
    V, _, _ = arguments(chain(comm), k)
    J, p, w = vemx.Companion(V), polynomial(V.mesh, k), randomised(V)
    assert vemx.assemble((J(interpolated(V, p)) - p) ** 2 * dx) < 1e-20
    Jw, of_cells = J(w), vemx.cell_function(V.mesh, np.arange(3) + 1.0)
    for weight, measure in ((of_cells * p, dx), (p, ds), (p, dS)):
        assert abs(vemx.assemble(weight * (Jw - w) * measure)) < 1e-10
    broken = V.mesh.lagrange_space(k + 1, (), False).function("broken")
    vemx.space.companion.apply_companion(w, broken)
    assert vemx.assemble((broken - Jw) ** 2 * dx) < 1e-20
