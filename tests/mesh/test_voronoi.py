import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from mesh.validity import assert_same, assert_tiles, tagged_lengths
from mpi4py import MPI

import vemx
from vemx.mesh.excerpts import Excerpts

L_SHAPE = np.array([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], dtype=float)
#: A large hole, a hole that fits into a cell, and a slit that cuts cells in two.
PLATE = shapely.Polygon(
    [(0, 0), (4, 0), (4, 2), (3.01, 2), (3.01, 0.5), (3, 0.5), (3, 2), (0, 2)],
    [shapely.box(0.5, 0.5, 1.5, 1.5).exterior, shapely.box(2.2, 1, 2.21, 1.01).exterior],
)


@pytest.mark.parallel
@pytest.mark.parametrize("count", [1, 4, 60])
def test_unit_square_is_tiled_and_tagged_alike_on_any_rank_count(comm, count):
    mesh = vemx.create_voronoi(comm, count)
    assert mesh.num_cells == count
    assert_tiles(mesh, 1, 4)
    assert tagged_lengths(mesh) == pytest.approx({1: 1, 2: 1, 3: 1, 4: 1})
    assert mesh.physical_groups == vemx.create_unit_square(comm, 1, 1).physical_groups
    assert mesh.polygons.shapes.convex.all()
    assert_same(mesh, vemx.create_voronoi(MPI.COMM_SELF, count))


@pytest.mark.parametrize("count", [3, 10, 150])
def test_holes_and_slits_are_kept_and_tagged(comm, count):
    mesh = vemx.create_voronoi(comm, count, PLATE, lloyd=5)
    assert mesh.num_cells == count
    assert_tiles(mesh, 8 - 1 - 1e-4 - 0.015, 15 + 4 + 0.04)
    assert tagged_lengths(mesh) == pytest.approx({1: 15, 2: 4, 3: 0.04})
    assert mesh.physical_groups == {"outer": (1, 1), "hole1": (1, 2), "hole2": (1, 3)}
    corners = set(map(tuple, shapely.get_coordinates(PLATE)))
    assert corners <= set(map(tuple, mesh.arrays()[1]))


@pytest.mark.parametrize(("scale", "origin"), [(1e-9, (0, 0)), (123.4, (5e5, 4e6))])
def test_units_and_origin_do_not_matter(comm, scale, origin):
    cells, points, _ = vemx.create_voronoi(comm, 40, L_SHAPE).arrays()
    mesh = vemx.create_voronoi(comm, 40, L_SHAPE * scale + origin)
    assert_tiles(mesh, 3 * scale**2, 8 * scale, rel=1e-10)
    assert np.array_equal(mesh.arrays()[0], cells)
    assert np.allclose((mesh.arrays()[1] - origin) / scale, points, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("count", "domain"), [(4, None), (2, L_SHAPE), (3, L_SHAPE)])
def test_converged_symmetric_seeds_leave_no_tiny_edges(comm, count, domain):
    mesh = vemx.create_voronoi(comm, count, domain, lloyd=150)
    assert mesh.num_cells == count
    assert vemx.mesh_quality(mesh).rho_edge > 0.01


def test_lloyd_evens_out_the_cells_and_the_seed_changes_them(comm):
    even, random, other = (
        vemx.create_voronoi(comm, 200, seed=seed, lloyd=lloyd).polygons.shapes.area
        for seed, lloyd in [(0, 20), (0, 0), (1, 0)]
    )
    # The areas of Poisson-Voronoi cells vary by 53% of their mean.
    assert 0.4 < 200 * random.std() < 0.7
    assert 200 * even.std() < 0.2
    assert not np.allclose(random, other)


@given(st.integers(0, 10**6), st.integers(2, 60), st.integers(0, 3), st.booleans())
def test_random_domains_get_exactly_the_cells_asked_for(seed, count, lloyd, hole):
    rng = np.random.default_rng(seed)
    n = rng.integers(5, 25)
    star = rng.uniform(0.3, 1, n) * np.exp(2j * np.pi * (np.arange(n) + rng.uniform(0, 0.5, n)) / n)
    ring = np.column_stack([star.real, star.imag])
    domain = shapely.Polygon(ring, [ring * rng.uniform(0.01, 0.9)] if hole else [])
    mesh = vemx.create_voronoi(MPI.COMM_SELF, count, domain, seed=seed, lloyd=lloyd)
    assert mesh.num_cells == count
    assert_tiles(mesh, domain.area, domain.length)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"num_cells": 0}, "num_cells must be an integer"),
        ({"lloyd": -1}, "lloyd must be an integer"),
        ({"seed": 0.5}, "seed must be an integer"),
        ({"domain": [(0, 0), (1, 1)]}, "at least 3"),
        ({"domain": [(0, 0), (1, 1), (1, 0), (0, 1)]}, "Self-intersection"),
        ({"domain": shapely.LineString([(0, 0), (1, 1)])}, "LineString without an area"),
        ({"domain": L_SHAPE + 1e14}, "rounding"),
        ({"num_cells": 1, "domain": PLATE, "lloyd": 0}, "no hole"),
    ],
)
def test_impossible_requests_are_refused_everywhere(comm, arguments, message):
    with pytest.raises(ValueError, match=message):
        vemx.create_voronoi(comm, **{"num_cells": 5, **arguments})


@pytest.mark.parametrize("width", [0.003, 0.1, 1.5])
def test_excerpts_of_a_fine_outline_are_small_and_clip_like_the_whole(width):
    domain = shapely.box(-0.5, -0.5, 0.5, 0.5) - shapely.Point(0, 0).buffer(0.3, quad_segs=800)
    rng, rings = np.random.default_rng(0), shapely.get_rings(domain)
    sides = np.concatenate([np.stack([r.coords[:-1], r.coords[1:]], axis=1) for r in rings])
    low = np.vstack([sides[::200, 0] - width * rng.random((17, 2)), (0, 0)])
    bounds = np.hstack([low, low + width])
    excerpts, boxes = Excerpts(domain, sides).around(bounds), shapely.box(*bounds.T)
    assert shapely.equals(boxes & excerpts, shapely.intersection(boxes, domain)).all()
    assert shapely.get_num_coordinates(excerpts[1:]).mean() < 500 + 1e4 * width
