"""The marks that a picture can carry."""

from itertools import pairwise

import numpy as np
import pytest
import shapely
import ufl
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from matplotlib.quiver import Quiver

import vemx

CORNER = np.array([512_000, 5_712_000])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def bowl(comm):
    """The squared distance in km from a corner of a site."""
    mesh = vemx.create_rectangle(comm, [CORNER, CORNER + 1000], (4, 4))
    h = vemx.Function(vemx.functionspace(mesh, ("VEM", 2)))
    h.interpolate(lambda x: ((x[0] - CORNER[0]) ** 2 + (x[1] - CORNER[1]) ** 2) / 1e6)
    return mesh, h


def drawn(ax, kind):
    return next(artist for artist in ax.collections if isinstance(artist, kind))


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("LINESTRING (0 0, 1 1)", [2]),
        ("MULTILINESTRING ((0 0, 1 1), (0 1, 0.5 0.5, 1 0))", [2, 3]),
        ("GEOMETRYCOLLECTION (POINT (0 0), MULTIPOLYGON (((0 0, 1 0, 0 1, 0 0))))", [1, 4]),
    ],
)
def test_every_kind_of_geometry_is_drawn(comm, text, sizes):
    ax = vemx.plot(vemx.create_unit_square(comm, 2, 2), regions=[shapely.from_wkt(text)])
    assert [len(line.get_xdata()) for line in ax.lines[-len(sizes) :]] == sizes


@pytest.mark.parallel
def test_contours_and_arrows_follow_the_field_across_a_jump(comm):
    mesh, h = bowl(comm)
    T = vemx.cell_function(mesh, np.where(mesh.centroids()[:, 0] < CORNER[0] + 500, 1e-4, 1))
    ax = vemx.plot(h, contours=[0.81, 0.25], arrows=-T * ufl.grad(h))
    if comm.rank > 0:
        return
    contours, arrows = drawn(ax, ContourSet), drawn(ax, Quiver)
    for radius, path in zip((500, 900), contours.get_paths(), strict=True):
        assert np.allclose(np.hypot(*(path.vertices - CORNER).T), radius, rtol=0.01)
    assert sorted(text.get_text() for text in contours.labelTexts) == ["0.25", "0.81"]
    x, y = (arrows.get_offsets() - CORNER).T
    assert len(x) == 17**2 and np.allclose(np.arctan2(-arrows.V, -arrows.U), np.arctan2(y, x))
    logarithms = np.log(np.where(x < 500, 1e-4, 1) * np.hypot(x, y))
    shares = (logarithms - logarithms.min()) / np.ptp(logarithms)
    assert np.allclose(np.hypot(arrows.U, arrows.V), 0.3 + 0.7 * shares)


def test_a_slice_shows_contours_and_the_arrows_in_its_plane(comm):
    box = vemx.create_box(comm, [(0, 0, 0), (60, 10, 1)], (2, 1, 1))
    h = vemx.Function(vemx.functionspace(box, ("VEM", 1)))
    h.interpolate(lambda x: x[0] / 60 + x[1] + x[2])
    ax = vemx.plot(h, slice=("y", 3), contours=3, arrows=ufl.grad(h))
    contours, arrows = drawn(ax, ContourSet), drawn(ax, Quiver)
    assert np.allclose(contours.levels, [3.5, 4, 4.5])
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        assert np.allclose(path.vertices @ [1 / 60, 1] + 3, level)
    assert np.allclose(arrows.V / arrows.U, 60)
    with pytest.raises(ValueError, match="not drawn on a 3D boundary"):
        vemx.plot(h, boundary=True, contours=3)


def test_names_are_shown_and_a_long_river_does_not_shrink_the_map(comm):
    river = shapely.LineString(CORNER + np.array([(400, -9000), (400, 2000)]))
    ax = vemx.plot(bowl(comm)[0], lines={"river": river}, points={"$1^$": CORNER + 100})
    places = {text.get_text(): tuple(text.xy - CORNER) for text in ax.texts}
    assert places == {"river": pytest.approx((400, 500)), "$1^$": (100, 100)}
    assert np.ptp(ax.get_ylim()) < 1100


@pytest.mark.parametrize("width", [2.5, 7])
def test_map_coordinates_are_whole_and_do_not_overlap(comm, width):
    mesh = vemx.create_rectangle(comm, [(32_512_000, 5_712_000), (32_512_090, 5_712_040)], (1, 1))
    ax = vemx.plot(mesh)
    ax.figure.set_size_inches(width, 4)
    ax.figure.draw_without_rendering()
    for axis in (ax.xaxis, ax.yaxis):
        assert [int(label.get_text()) for label in axis.get_ticklabels()] == [*axis.get_ticklocs()]
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert boxes and all(left.x1 < right.x0 for left, right in pairwise(boxes))


def test_bad_overlays_are_refused(comm):
    mesh, h = bowl(comm)
    for options, message in [
        ({"contours": 0.5}, "a list of at most"),
        ({"contours": 10**6}, "count from 1 to 200"),
        ({"arrows": h}, "2 components"),
        ({"arrows": ufl.grad(bowl(comm)[1])}, "another mesh"),
        ({"labels": ["a"]}, "Pass points too"),
        ({"points": [CORNER], "labels": ["a", "b"]}, "2 labels for 1 points"),
    ]:
        with pytest.raises(ValueError, match=message):
            vemx.plot(h, **options)
    with pytest.raises(ValueError, match="A mesh has no contours"):
        vemx.plot(mesh, contours=3)
    with pytest.warns(vemx.VemxWarning, match="No contour is drawn"):
        vemx.plot(h, contours=[7])


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["VEM", "NCVEM"])
def test_a_large_field_is_drawn_in_portions_to_the_same_pixels(comm, monkeypatch, family):
    h = vemx.Function(vemx.functionspace(vemx.create_voronoi(comm, 30), (family, 1)))
    h.interpolate(lambda x: x[0] - 2 * x[1])
    pictures = []
    for at_once in (10**6, 50):
        monkeypatch.setattr("vemx.plotting.plane._DRAWN_AT_ONCE", at_once)
        if (ax := vemx.plot(h)) is not None:
            ax.figure.canvas.draw()
            pictures.append(np.array(ax.figure.canvas.buffer_rgba()))
            grid = ax.collections[0]._triangulation
            assert np.array(ax.collections[0].get_array()) == pytest.approx(grid.x - 2 * grid.y)
    assert comm.rank > 0 or np.array_equal(*pictures)
