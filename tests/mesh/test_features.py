import warnings
from itertools import pairwise

import numpy as np
import pytest
import shapely
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh.validity import assert_same
from mpi4py import MPI

import vemx

SELF = MPI.COMM_SELF
UTM = np.array([512_345.678, 5_612_345.678])
OUTLINE = shapely.Polygon([(0, 0), (3000, -200), (3400, 1500), (1800, 2400), (-200, 1900)])
SITE = OUTLINE - shapely.Point(2400, 1400).buffer(250, quad_segs=3)
ZONES = {
    "sand": shapely.box(300, -500, 1500, 1200),
    "clay": shapely.Point(1400, 1300).buffer(500, 4),
}
LINES = {
    "river": shapely.LineString([(-400, 500), (600, 900), (1900, 500), (3600, 900)]),
    "drain": shapely.LineString([(2000, 100), (2400, 350), (2700, 200)]),
}


def on_map(geometry):
    return shapely.transform(geometry, lambda x: x + UTM)


def polygons_of(mesh, origin=0):
    corners, points, offsets = mesh.arrays()
    rings = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    return shapely.polygons(shapely.linearrings(points[corners] - origin, indices=rings))


def measures(mesh, origin=0):
    """The area or the length of each group of a mesh on one rank."""
    data, areas = mesh.topology.gathered(), shapely.area(polygons_of(mesh, origin))
    edges, first = np.unique(np.sort([data.corners, data.ends], axis=0), axis=1, return_index=True)
    lengths = np.hypot(*(data.points[edges[0]] - data.points[edges[1]]).T)
    return {
        name: (
            areas[data.cell_tags == tag] if dim == 2 else lengths[data.edge_tags[first] == tag]
        ).sum()
        for name, (dim, tag) in mesh.physical_groups.items()
    }


def random_features(seed):
    """Zones and lines that cross and leave the site. On a lattice they also touch and overlap."""
    rng = np.random.default_rng(seed)
    step = rng.choice([1e-3, 500])

    def places(count):
        chosen = np.round(rng.uniform((-500, -500), (3800, 2800), (count, 2)) / step) * step
        return chosen[np.sort(np.unique(chosen, axis=0, return_index=True)[1])]

    hulls = [shapely.MultiPoint(places(5)).convex_hull for _ in range(rng.integers(1, 5))]
    zones = {f"zone{i}": hull for i, hull in enumerate(hulls) if hull.area > 0}
    lines = {f"line{i}": shapely.LineString(places(4)) for i in range(rng.integers(1, 4))}
    return zones, lines, shapely.get_coordinates(shapely.MultiPoint(places(3)) & SITE)


def uncovered(geometries, domain):
    """What is left of each geometry in the domain, under the later ones."""
    left, later = {}, shapely.Polygon()
    for name, geometry in reversed(geometries.items()):
        left[name] = (geometry - later) & domain
        later |= geometry
    return left


def exact_length(line, later):
    """Of the part in the site that no later line covers. Lattice lines overlap exactly."""
    ends = shapely.get_coordinates(line)
    others = [pair for other in later for pair in pairwise(other.coords)]
    total = 0
    for start, end in pairwise(ends):
        part = shapely.LineString([start, end])
        for other in map(shapely.LineString, others):
            part = part - other if (shapely.LineString([start, end]) & other).length > 0 else part
        total += (part & SITE).length
        others.append((start, end))
    return total


def check_random_features(seed):
    zones, lines, wells = random_features(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The mesh has no group|Features that nearly")
        mesh = vemx.create_voronoi(
            SELF,
            200,
            on_map(SITE),
            zones={name: on_map(zone) for name, zone in zones.items()},
            lines={name: on_map(line) for name, line in lines.items()},
            points=wells + UTM,
            seed=seed,
            lloyd=5,
        )
    found = measures(mesh, UTM)
    assert abs(mesh.num_cells - 200) <= 20
    assert mesh.volume == pytest.approx(SITE.area, rel=1e-9)
    for name, part in uncovered(zones, SITE).items():
        assert found.get(name, 0) == pytest.approx(part.area, rel=1e-9, abs=1e-6)
    for i, (name, line) in enumerate(lines.items()):
        length = exact_length(line, list(lines.values())[i + 1 :])
        assert found.get(name, 0) == pytest.approx(length, rel=1e-9)
    return mesh


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_areas_and_lengths_are_exact_in_map_coordinates(seed):
    check_random_features(seed)


@pytest.mark.long
def test_many_random_features_are_exact_and_leave_star_shaped_cells():
    for seed in range(30):
        assert vemx.mesh_quality(check_random_features(seed)).num_not_star_shaped == 0


def test_cells_are_well_shaped_and_graded_towards_points():
    wells = np.array([(700, 300), (1000, 1900), (1490, 200)])
    mesh = vemx.create_voronoi(SELF, 600, SITE, zones=ZONES, lines=LINES, points=wells)
    quality, cells = vemx.mesh_quality(mesh), polygons_of(mesh)
    assert quality.rho_ball > 0.1
    assert quality.rho_edge > 0.03
    widths = np.sqrt(shapely.area(cells))
    well, cell = shapely.STRtree(cells).query(shapely.points(wells), "within")
    assert list(well) == [0, 1, 2]
    assert widths[cell[:2]] / np.median(widths) == pytest.approx(0.2, abs=0.08)
    clearances = shapely.distance(shapely.points(wells), shapely.boundary(cells[cell]))
    assert (clearances > 0.25 * widths[cell]).all()
    first, second = shapely.STRtree(cells).query(cells, "touches")
    assert (widths[first] / widths[second]).max() < 3


def test_size_may_vary_a_thousandfold_and_agglomeration_keeps_that():
    def size(x):
        return np.maximum(np.hypot(x[0], x[1]), 1)

    fine = vemx.create_voronoi(SELF, 1000, shapely.Point(0, 0).buffer(1000), size=size, lloyd=10)
    assert vemx.mesh_quality(fine).rho_ball > 0.2
    for mesh, count in ((fine, 1000), (vemx.agglomerate(fine, 200, keep_grading=True), 200)):
        assert mesh.num_cells == count
        cells = polygons_of(mesh)
        ratios = np.sqrt(shapely.area(cells)) / size(
            shapely.get_coordinates(shapely.centroid(cells)).T
        )
        # The count is the integral of (ratio * size)^-2 over the disc.
        expected = np.sqrt(np.pi * (1 + 2 * np.log(1000)) / count)
        assert np.median(ratios) == pytest.approx(expected, rel=0.1)
        assert 0.4 < ratios.min() / expected < ratios.max() / expected < 2


@pytest.mark.long
def test_graded_mesh_gives_thiems_drawdown_from_the_well_to_a_kilometre():
    disc = shapely.Point(0, 0).buffer(1000, quad_segs=64)
    mesh = vemx.create_voronoi(
        SELF, 1500, disc, points=[(0, 0)], size=lambda x: np.maximum(np.hypot(x[0], x[1]), 0.1)
    )
    V = vemx.functionspace(mesh, ("VEM", 2))
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)
    drawdown = vemx.LinearProblem(a, vemx.Points([(0, 0)]).as_source(1.0), bcs=[bc]).solve()
    radii, angles = np.geomspace(0.1, 800, 200), np.arange(200)
    places = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    exact = np.log(1000 / radii) / (2 * np.pi)
    assert vemx.Points(places)(drawdown) == pytest.approx(exact, rel=5e-3)


@pytest.mark.parallel
def test_features_give_the_same_mesh_on_any_rank_count(comm):
    first, second = (
        vemx.create_voronoi(c, 60, SITE, zones=ZONES, lines=LINES, lloyd=2) for c in (comm, SELF)
    )
    assert_same(first, second)
    assert first.physical_groups == {
        **{"outer": (1, 1), "hole1": (1, 2), "river": (1, 3), "drain": (1, 4)},
        **{"sand": (2, 1), "clay": (2, 2)},
    }


def test_features_may_be_tiny_in_several_parts_or_along_the_boundary():
    class Layer:
        __geo_interface__ = shapely.MultiLineString(
            [[(900, 900, 7), (903, 904, 7)], [(100, 1000, 7), (100, 1500, 7)]]
        ).__geo_interface__

    shore = shapely.LineString([OUTLINE.exterior.interpolate(s) for s in (700, 1700)])
    pits = shapely.box(500, 500, 502, 503) | shapely.box(1500, 500, 1501, 501)
    lines = {"ditches": Layer(), "shore": shore}
    mesh = vemx.create_voronoi(
        SELF, 80, OUTLINE, zones={"pits": pits}, lines=lines, points=(100, 1234)
    )
    expected = {"pits": 7, "ditches": 505, "shore": 1000, "outer": OUTLINE.length - 1000}
    assert measures(mesh) == pytest.approx(expected, rel=1e-9)
    assert np.hypot(*(mesh.arrays()[1] - (100, 1234)).T).min() < 1e-9


def test_doubtful_features_get_warnings():
    stripes = {f"line{i}": [(i / 10, 0), (i / 10, 1)] for i in range(1, 10)}
    with pytest.warns(vemx.VemxWarning, match="10 cells, not 4.*10 regions"):
        vemx.create_voronoi(SELF, 4, lines=stripes, lloyd=1)
    with pytest.warns(vemx.VemxWarning, match="no group for 'far'"):
        vemx.create_voronoi(SELF, 10, zones={"far": shapely.box(5, 5, 6, 6)}, lloyd=1)
    halves = {"west": shapely.box(0, 0, 0.5, 1), "east": shapely.box(0.500001, 0, 1, 1)}
    with pytest.warns(vemx.VemxWarning, match="very thin cell"):
        vemx.create_voronoi(SELF, 30, zones=halves, lloyd=1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"domain": [(0, 0, 0), (1, 1, 1)], "points": [(0.5, 0.5)]}, "points= works only in 2D"),
        ({"zones": [shapely.box(0, 0, 1, 1)]}, "must map names"),
        ({"zones": {"a": LINES["river"]}}, r"zones\['a'\] is a LineString"),
        ({"lines": {"a": [(0, 0)]}}, r"lines\['a'\] must be"),
        ({"lines": {"left": [(0, 0), (1, 1)]}}, "name of a part of the boundary"),
        ({"points": [(0.5, 0.5), (2, 2)]}, r"points\[1\], at \(2, 2\), lies outside"),
        ({"size": 0.1}, "must be a callable"),
        ({"size": lambda x: x[0] - 0.6}, "must be positive"),
        ({"size": lambda x: x}, "one number per point"),
    ],
)
def test_bad_features_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        vemx.create_voronoi(SELF, 10, **keywords)


def test_graded_agglomeration_of_polyhedra_keeps_tags_and_thin_layers():
    fine = vemx.extrude(vemx.create_unit_square(SELF, 4, 4), [0, 0.1, 1])
    coarse = vemx.agglomerate(fine, 8, keep_grading=True)
    assert coarse.volume == pytest.approx(1)
    assert np.bincount(coarse.topology.gathered().cell_tags)[1:] == pytest.approx([4, 4], abs=1)
