"""Geometries and padded cells as users bring them, and what is said of those off the mesh."""

import numpy as np
import pytest
import shapely
from matplotlib import pyplot
from mpi4py import MPI
from shapely import LineString, MultiLineString, MultiPoint, Point, box

import vemx

from support import interpolated


class Foreign:
    """A geometry of another library."""

    def __init__(self, geometry):
        self.__geo_interface__ = getattr(geometry, "__geo_interface__", geometry)


class Layer(Foreign):
    """Like a GeoDataFrame, it iterates over its columns."""

    def __init__(self, *geometries):
        features = [{"type": "Feature", "geometry": g.__geo_interface__} for g in geometries]
        super().__init__({"type": "FeatureCollection", "features": features})

    def __iter__(self):
        return iter(["geometry"])


def plane(mesh):
    return interpolated(vemx.functionspace(mesh, ("VEM", 1)), lambda x: x[0] + 10 * x[1])


@pytest.fixture(scope="module")
def uh():
    return plane(vemx.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 4)], (3, 3)))


A, B = Point(1, 2, 7), Point(3, 1, 8)
POINTS = [
    [A, B],
    np.array([A, B]),
    MultiPoint([A, B]),
    [Foreign(MultiPoint([A])), (3, 1)],
    Layer(A, B),
    Layer(A, B).__geo_interface__,
]


@pytest.mark.parametrize("points", POINTS)
def test_points_in_any_form(uh, points):
    assert vemx.Points(points)(uh) == pytest.approx([21, 13])


@pytest.mark.parallel
def test_lines_and_regions_in_any_form(uh):
    low, high = LineString([(0, 0, 5), (2, 0, 9)]), LineString([(0, 1, 0), (4, 1, 3)])
    both = MultiLineString([low, high])
    assert vemx.LineIntegrals([both, Foreign(low)])(uh) == pytest.approx([50, 2])
    assert vemx.LineIntegrals(both)(uh) == pytest.approx([50])
    assert vemx.LineIntegrals(Layer(low, high))(uh) == pytest.approx([2, 48])
    left, right = shapely.force_3d([box(0, 0, 2, 2), box(1, 0, 4, 2)], 3)
    assert vemx.Averages(Layer(left, right))(uh) == pytest.approx([11, 12.5])
    assert vemx.Averages([Layer(left, right), Foreign(left)])(uh) == pytest.approx([12, 11])


@pytest.mark.parametrize(
    ("functionals", "message"),
    [
        (vemx.Points([A, Point(), B]), "entry 1 is empty"),
        (vemx.Points([A, box(0, 0, 1, 1)]), "holds a Polygon. Give points"),
        (vemx.Points(Foreign({"type": "Circle"})), "cannot be read as a geometry"),
        (vemx.LineIntegrals([box(0, 0, 1, 1)]), "Polyline 0 is a Polygon. Give lines"),
        (vemx.LineIntegrals([MultiLineString()]), "Polyline 0 is empty"),
    ],
)
def test_the_wrong_kind_is_refused(uh, functionals, message):
    with pytest.raises(ValueError, match=message):
        functionals(uh)


def test_geometries_are_plotted(uh):
    ax = vemx.plot(uh, points=Layer(A, B), regions=Foreign(LineString([A, B])))
    assert ax.collections[-1].get_offsets().tolist() == [[1, 2], [3, 1]]
    assert ax.lines[-1].get_xydata().tolist() == [[1, 2], [3, 1]]
    pyplot.close(ax.figure)


@pytest.fixture(scope="module")
def islands():
    notched = box(0, 0, 4, 4) - box(1, 1, 2, 2) - box(3, 3, 4, 4)
    parts = shapely.force_3d([notched, box(5, 0, 8, 3) - box(6, 1, 7, 2), box(9, 0, 9.1, 0.1)], 2)
    return vemx.create_voronoi(MPI.COMM_WORLD, 20, Layer(*parts), lloyd=2)


def test_a_domain_may_have_several_parts(islands):
    assert (islands.num_cells, islands.area) == (20, pytest.approx(22.01))
    assert islands.physical_groups == {"outer": (1, 1), "hole1": (1, 2), "hole2": (1, 3)}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("functionals", "message"),
    [
        (vemx.Points([(0, 0), (6.5, 1.1)]), r"Point 1 .* hole 'hole2' .* \(6.5, 1\), .* of 0.1\."),
        (vemx.Points([(3.5, 3.25)]), r"outside the mesh\. The nearest .* \(3.5, 3\)"),
        (vemx.Points([(3.5, 40)]), r"outside the mesh\. The mesh lies within \[0, 9.1\]"),
        (vemx.LineIntegrals([[(0, 1.5), (3, 1.5)]]), "Polyline 0 runs in the hole 'hole1'"),
        (vemx.Averages([box(0, 0, 2, 2)]), "25 % of region 0 lies in the hole 'hole1'"),
    ],
)
def test_the_error_says_where_the_mesh_is_missed(islands, functionals, message):
    with pytest.raises(ValueError, match=message) as caught:
        functionals(plane(islands))
    assert ("lies within" in str(caught.value)) == ("lies within" in message)


@pytest.mark.parallel
def test_a_sensor_is_named_and_a_hole_without_a_name_is_placed(comm, folder):
    points = [(0, 0), (3, 0), (3, 3), (0, 3), (1, 1), (2, 1), (2, 2), (1, 2)]
    mesh = vemx.create_mesh(comm, [(0, 1, 2, 6, 5, 4), (2, 3, 0, 4, 7, 6)], points)
    if comm.rank == 0:
        (folder / "wells.csv").write_text("name,x,y,value\nW1,0.5,0.5,1\nW2,1.5,1.25,2\n")
    places = vemx.read_sensors(folder / "wells.csv", comm).points
    with pytest.raises(ValueError, match=r"Point 1 \('W2'\) .* spans \[1, 2\] x \[1, 2\]"):
        vemx.Points(places)(plane(mesh))
    with pytest.raises(ValueError, match="Point 0 at"):
        vemx.Points(places[::-1])(plane(mesh))


CORNERS = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0)]
ROWS = [[0, 1, 2, 3], [1, 4, 2, None]]
MASKED = np.ma.masked_equal([[0, 1, 2, 3], [1, 4, 2, 99]], 99)


@pytest.mark.parametrize(
    "cells", [ROWS, np.array(ROWS), np.array(ROWS, dtype=float), MASKED, list(MASKED)]
)
def test_padded_cells(comm, cells):
    flat, _, offsets = vemx.create_mesh(comm, cells, CORNERS).arrays()
    assert (flat.tolist(), offsets.tolist()) == ([0, 1, 2, 3, 1, 4, 2], [0, 4, 7])


def test_a_gap_within_a_cell_is_refused(comm):
    with pytest.raises(vemx.MeshError, match="Cell 0 lacks a vertex at position 1"):
        vemx.create_mesh(comm, [[0, None, 2, 3], [1, 4, 2, None]], CORNERS)
