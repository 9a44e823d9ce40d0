"""Slices and boundaries: what is drawn lies where it should, and has the function's values."""

import numpy as np
import pytest
import solids
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import proj3d

import vemx
from vemx.arrays import cross
from vemx.plotting.sampling import cut


def axes(**kind):
    return Figure(figsize=(4, 3), layout="constrained").add_subplot(**kind)


def function(mesh, formula, element=("VEM", 2)):
    u = vemx.Function(vemx.functionspace(mesh, element), name="u")
    u.interpolate(formula)
    return u


def field(ax):
    """The area that is shaded, its points and their values."""
    triangles = ax.collections[0]._triangulation
    points = np.column_stack([triangles.x, triangles.y])
    a, b, c = points[triangles.triangles.T]
    return np.abs(cross(b - a, c - a)).sum() / 2, points, ax.collections[0].get_array()


def length(line):
    return np.nansum(np.linalg.norm(np.diff(line.get_xydata(), axis=0), axis=1))


def color_at(ax, point):
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    x, y = ax.transData.transform(proj3d.proj_transform(*point, ax.M)[:2])
    return np.asarray(canvas.buffer_rgba())[-int(y) - 1, int(x)] / 255


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("plane", "area", "perimeter", "values"),
    [
        (None, 1, 4, lambda s, t: s * t + 0.25),
        (("x", 1), 1, 4, lambda s, t: s + t**2),
        (("z", 0), 1, 4, lambda s, t: s * t),
        (((0, 0, 7), (1, -1, 0)), 2**0.5, 2 + 8**0.5, lambda s, t: s**2 / 2 + t**2),
    ],
)
def test_a_slice_shows_a_polynomial_exactly(comm, plane, area, perimeter, values):
    u = function(solids.stored("voronoi4", comm), lambda x: x[0] * x[1] + x[2] ** 2)
    ax = vemx.plot(u, axes(), slice=plane)
    assert (ax is None) == (comm.rank > 0)
    if ax is not None:
        covered, points, shown = field(ax)
        assert np.allclose([covered, length(ax.lines[-1])], [area, perimeter])
        assert np.allclose(shown, values(*points.T))


@pytest.mark.parallel
@pytest.mark.distribution
def test_a_slice_along_faces_covers_them_once_with_their_edges(comm):
    u = function(vemx.create_unit_cube(comm, 1, 1, 2), lambda x: x + 1, ("VEM", 1, (3,)))
    ax = vemx.plot(u, axes(), points=[(0.1, 0.2, 0.5), (0.3, 0.4, 0.9)])
    if comm.rank == 0:
        area, points, shown = field(ax)
        assert np.allclose([area, *map(length, ax.lines)], [1, 4, 4])
        assert np.allclose(shown**2, ((points + 1) ** 2).sum(axis=1) + 1.5**2)
        assert [marks.get_offsets().tolist() for marks in ax.collections[1:]] == [
            [[0.1, 0.2]],
            [[0.3, 0.4]],
        ]


@given(st.lists(st.integers(-3, 3), min_size=4, max_size=4))
def test_a_cut_lies_in_its_plane_and_has_the_area_of_the_spline(heights):
    heights = np.add(heights, [0.1, 0.2, 0.3, 0.4])
    corners = cut(heights[None])[1]
    assert np.allclose(corners @ heights, 0)
    normals = np.cross(*(corners[:, 1:, 1:] - corners[:, :1, 1:]).swapaxes(0, 1))
    # The areas of a simplex's sections are the B-spline whose knots are its corners' heights.
    spline = sum(max(h, 0) ** 2 / np.prod(h - heights[heights != h]) for h in heights)
    slope = np.linalg.norm(heights[1:] - heights[0])
    assert np.isclose(np.linalg.norm(normals, axis=1).sum(), spline * slope)


def test_a_thin_section_in_map_coordinates_is_stretched_and_says_so(comm):
    mesh = vemx.create_box(comm, [(5e5, 5e6, 0), (5e5 + 3000, 5e6 + 2000, 10)], (3, 2, 2))
    ax = vemx.plot(function(mesh, lambda x: x[2], ("VEM", 1)), axes(), slice="y")
    area, points, shown = field(ax)
    assert np.isclose(area, 30000) and np.allclose(shown, points[:, 1])
    assert (ax.get_aspect(), ax.get_ylabel()) == (100, "z (stretched 100 times)")
    assert ax.get_title() == "u, y = 5001000"


def test_the_default_slice_leaves_a_gap_between_two_parts(comm):
    cube = np.array([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]])
    cells = [solids.prism([0, 1, 2, 3], 4), solids.prism([8, 9, 10, 11], 4)]
    mesh = vemx.create_mesh(comm, cells, np.vstack([cube, np.add(cube, [0, 0, 2])]))
    assert vemx.plot(mesh, axes(), boundary=False).get_title() == "z = 0.5"


@pytest.mark.parallel
@pytest.mark.distribution
def test_the_boundary_shows_the_nearest_face_from_any_view(comm):
    points = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    u = function(solids.prisms([range(6)], points, comm), lambda x: x[1] / 2, ("VEM", 1))
    ax = vemx.plot(u, axes(projection="3d"), boundary=True, cmap="gray", vmin=0, vmax=1)
    for azimuth, point in [(-60, (1.5, 0, 0.5)), (60, (1.6, 1, 0.5)), (120, (0.5, 2, 0.5))]:
        if comm.rank == 0:
            ax.view_init(10, azimuth)
            assert np.allclose(color_at(ax, point), colormaps["gray"](point[1] / 2), atol=0.02)


@pytest.mark.parallel
def test_a_mesh_shows_its_named_sides_in_plain_axes_too(comm):
    given = axes()
    ax = vemx.plot(vemx.create_unit_cube(comm, 2, 2, 2), given, points=[(0.5, 0.5, 0.5)])
    if comm.rank == 0:
        names = [text.get_text().split()[1] for text in given.get_legend().get_texts()]
        assert ax is given and names == ["left", "right", "front", "back", "bottom", "top"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slice": ("z", 2)}, r"z = 2 misses the mesh, which lies in \[0, 1\]"),
        ({"slice": ("w", 0.5)}, "slice must be"),
        ({"slice": 0.5}, "slice must be"),
        ({"slice": ((0, 0, 0), (0, 0, 0))}, "normal that is not zero"),
        ({"slice": "z", "boundary": True}, "either a slice or the boundary"),
        ({"view": "top"}, "view must be"),
    ],
)
def test_a_wrong_choice_is_refused_on_all_ranks(comm, options, message):
    with pytest.raises(ValueError, match=message):
        vemx.plot(vemx.create_unit_cube(comm, 1, 1, 1), axes(), **options)
