"""Averages, interpolation and errors on the overlay of two sets of polygons."""

import numpy as np
import pytest
import shapely
import ufl
from hypothesis import given
from mpi4py import MPI
from strategies import polygons

import vemx

from support import arguments, interpolated, polynomial, randomised, rate, sines, u_mesh

parallel = pytest.mark.parallel


@given(polygons())
def test_the_mean_of_the_coordinates_is_the_centroid(vertices):
    region = shapely.Polygon(vertices)
    x0, y0, x1, y1 = region.bounds
    mesh = vemx.create_rectangle(MPI.COMM_SELF, [(x0, y0), (x1, y1)], (3, 4), "nonconvex")
    uh = interpolated(arguments(mesh, 1, shape=[(2,)])[0], ufl.SpatialCoordinate(mesh))
    assert vemx.Averages([vertices])(uh)[0] == pytest.approx(
        region.centroid.coords[0], abs=1e-9 * mesh.hmax
    )


@pytest.fixture
def on_tagged_mesh(comm):
    mesh = vemx.create_unit_square(comm, 4, 4)
    mesh.cell_tags = vemx.mark_cells(mesh, {1: lambda x: x[0] < 0.25, 2: lambda x: x[0] > 0.75})
    return interpolated(arguments(mesh, 3)[0], lambda x: x[0] ** 2 * x[1])


@parallel
def test_averages_over_boxes_rings_and_tags(on_tagged_mesh):
    ring = shapely.box(0, 0, 1, 1).difference(shapely.box(0.1, 0.1, 0.4, 0.6))
    H = vemx.Averages([[(0.1, 0.1), (0.1, 0.6), (0.4, 0.6), (0.4, 0.1)], ring, 1, (1, 2)])
    box = 0.07 * 0.35
    assert H(on_tagged_mesh) == pytest.approx(
        [box, (1 / 6 - 0.15 * box) / 0.85, 1 / 96, 19 / 96], rel=1e-12
    )


@parallel
@pytest.mark.parametrize(
    ("region", "message"),
    [
        pytest.param(shapely.box(0.5, 0.5, 1.5, 1), "50 % of region 0 lies outside", id="outside"),
        pytest.param(
            [(0, 0), (1, 1), (1, 0), (0, 1)], "Region 0 is not a simple polygon", id="crossed"
        ),
        pytest.param(shapely.Point(0.5, 0.5), "without an area", id="point"),
        pytest.param(9, "tag 9", id="unknown-tag"),
    ],
)
def test_bad_regions_are_refused(on_tagged_mesh, region, message):
    with pytest.raises(ValueError, match=message):
        vemx.Averages([region])(on_tagged_mesh)


@parallel
@pytest.mark.parametrize("k", [1, 3])
def test_polynomials_cross_meshes_unchanged(comm, k):
    first, second = u_mesh(comm), vemx.create_voronoi(comm, 17)
    uh = interpolated(arguments(first, k)[0], polynomial(first, k))
    there = interpolated(arguments(second, k + 1)[0], uh)
    assert vemx.errornorm(there, polynomial(second, k)) < 1e-12
    assert vemx.errornorm(there, uh, norm="H2") < 1e-9
    assert vemx.errornorm(interpolated(uh.function_space, there.projection()), there) < 1e-12


@parallel
def test_errors_between_meshes_are_exact(comm):
    halves = vemx.cell_function(vemx.create_unit_square(comm, 2, 1), [0, 1])
    thirds = vemx.cell_function(vemx.create_unit_square(comm, 3, 1), [0, 3, 2])
    assert vemx.errornorm(halves, thirds) == pytest.approx(np.sqrt(9 / 6 + 4 / 6 + 1 / 3))
    assert vemx.errornorm(halves, thirds, relative=True) == pytest.approx(np.sqrt(2.5 / (13 / 3)))
    assert vemx.cell_values(
        interpolated(halves.function_space, thirds), halves.function_space.mesh
    ) == pytest.approx([1, 7 / 3])


@parallel
def test_vertices_take_the_values_of_the_companion(comm):
    uh = randomised(arguments(vemx.create_voronoi(comm, 9), 2)[0])
    mesh = vemx.create_unit_square(comm, 5, 4)
    vertices = vemx.Points(mesh.arrays()[1])
    assert vertices(interpolated(arguments(mesh, 1)[0], uh)) == pytest.approx(vertices(uh))


def test_transfer_keeps_the_rate(comm):
    sizes, errors = np.array([5, 10, 20]), []
    for n in sizes:
        source, target = (
            vemx.create_voronoi(comm, n * n),
            vemx.create_unit_square(comm, n + 1, n, "hexagon"),
        )
        uh = interpolated(
            arguments(target, 2)[0], interpolated(arguments(source, 2)[0], sines(source))
        )
        errors.append(vemx.errornorm(uh, sines(target)))
    assert rate(1 / sizes, errors) > 2.8


@parallel
def test_other_domains_are_refused_and_curved_boundaries_warned_of(comm):
    discs = [
        vemx.create_voronoi(comm, 12, shapely.Point(0, 0).buffer(1, quad_segs=n)) for n in (4, 5)
    ]
    uh, wh = (interpolated(arguments(mesh, 2)[0], 3.0) for mesh in discs)
    with pytest.warns(vemx.VemxWarning, match="curved boundary"):
        wh.interpolate(uh)
    assert vemx.errornorm(wh, 3.0) < 1e-12
    square = vemx.Function(arguments(u_mesh(comm), 1)[0])
    with pytest.raises(ValueError, match="outside"):
        uh.interpolate(square)
    with pytest.raises(ValueError, match="one domain"):
        vemx.errornorm(uh, square)
