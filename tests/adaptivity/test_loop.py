import numpy as np
import pytest
import ufl
from adaptivity import cases
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import vemx

pytestmark = pytest.mark.parallel
POINT = cases.point_load(1)[0]


@given(st.lists(st.integers(0, 20), min_size=1, max_size=30), st.floats(0.01, 1))
def test_bulk_marking_takes_the_largest_cells_and_no_more_than_a_tie(values, fraction):
    values = np.array(values, dtype=float)
    marked, wanted = vemx.mark_bulk(values, fraction), fraction * (values**2).sum()
    least = values[marked].min(initial=np.inf)
    assert (values[marked] ** 2).sum() >= wanted * (1 - 1e-8)
    assert (values[~marked] < least).all() and least > 0
    assert (values[values > least] ** 2).sum() < wanted or not values.any()


def test_round_off_breaks_no_tie():
    assert vemx.mark_bulk(1 + 1e-12 * np.arange(8)).all()


@pytest.mark.parametrize(
    ("indicators", "fraction", "message"),
    [([1], 0, "fraction"), ([1], 50, "fraction"), ([1, np.nan], 0.5, "Indicator 1"),
     ([-1], 0.5, "Indicator 0"), (3.0, 0.5, "one number for each cell")],
)  # fmt: skip
def test_bad_marking_is_refused(indicators, fraction, message):
    with pytest.raises(ValueError, match=message):
        vemx.mark_bulk(indicators, fraction)


@pytest.mark.parametrize(
    ("build", "start", "norm"),
    [
        (POINT, lambda comm: vemx.create_unit_square(comm, 1, 1), "L2"),
        (POINT, lambda comm: vemx.create_voronoi(comm, 20), "L2"),
        (cases.corner(2)[0], cases.l_shape, "energy"),
        (cases.line_load()[0], lambda comm: vemx.create_unit_square(comm, 2, 2), "energy"),
    ],
)
def test_the_meshes_are_balanced_and_the_same_on_any_ranks(comm, build, start, norm):
    *_, here = vemx.adapt(build, start(comm), max_dofs=600, norm=norm)
    *_, alone = vemx.adapt(build, start(MPI.COMM_SELF), max_dofs=600, norm=norm)
    assert 300 < here.dofs == here.solution.function_space.dim <= 600
    assert all(map(np.array_equal, here.mesh.arrays(), alone.mesh.arrays()))
    assert here.indicators == pytest.approx(alone.indicators, rel=1e-8)
    assert here.estimate == pytest.approx(np.sqrt((here.indicators**2).sum()))
    assert np.ptp(comm.allgather(here.mesh.polygons.cells.num_owned)) <= 1


@pytest.mark.parametrize("cell_type", ["quadrilateral", "hexagon", "nonconvex"])
@pytest.mark.long
def test_tags_and_quality_last_for_25_levels(comm, cell_type):
    first = vemx.create_unit_square(comm, 2, 2, cell_type)
    first.cell_tags = vemx.mark_cells(first, {5: lambda x: x[0] < 0.5})
    area = vemx.assemble(1 * ufl.dx(5, domain=first))

    def nearest(step):
        return [np.linalg.norm(step.mesh.centroids() - (0.3, 0), axis=1).argmin()]

    qualities = []
    for step in vemx.adapt(POINT, first, max_dofs=10**4, mark=nearest):
        qualities.append(vemx.mesh_quality(step.mesh))
        if (
            step.mesh.polygons.comm.allreduce(step.mesh.polygons.shapes.area.min(initial=1), min)
            < 4.0**-26
        ):
            break
    assert len(qualities) > 20
    assert min(q.rho for q in qualities) > 0.25 * min(q.rho for q in qualities[:4])
    assert step.mesh.polygons.sizes.max() <= 12
    assert vemx.assemble(1 * ufl.dx(5, domain=step.mesh)) == pytest.approx(area)
    bottom = step.mesh.physical_groups["bottom"][1]
    assert vemx.assemble(1 * ufl.ds(bottom, domain=step.mesh)) == pytest.approx(1)


def test_it_stops_at_the_tolerance_or_says_why_not(comm):
    mesh = vemx.create_unit_square(comm, 4, 4)
    *_, before, last = vemx.adapt(POINT, mesh, max_dofs=1e4, tolerance=0.02)
    assert last.estimate <= 0.02 < before.estimate
    with pytest.warns(vemx.VemxWarning, match="above the tolerance.*max_dofs=60"):
        list(vemx.adapt(POINT, mesh, max_dofs=60, tolerance=1e-6))


def test_it_stops_where_nothing_is_left_to_do(comm):
    mesh = vemx.create_voronoi(comm, 10)

    def exact(mesh):
        return cases.poisson(mesh, 2, lambda v: 0, lambda x: 1 + x[0] * x[1])

    assert len(list(vemx.adapt(exact, mesh, max_dofs=1000))) == 1
    assert len(list(vemx.adapt(POINT, mesh, max_dofs=1000, mark=lambda step: []))) == 1


def test_it_warns_when_the_coordinates_run_out_of_digits(comm):
    mesh = vemx.create_rectangle(comm, [(1e10, 0), (1e10 + 1, 1)], (1, 1))
    steps = vemx.adapt(
        lambda mesh: cases.poisson(mesh, 1, lambda v: v * ufl.dx),
        mesh,
        max_dofs=1000,
        mark=lambda step: [0],
    )
    with pytest.warns(vemx.VemxWarning, match="too small to be split"):
        list(steps)


BAD_ARGUMENTS = {
    "build must be a function": lambda mesh: {"build": mesh},
    "max_dofs must be": lambda _: {"max_dofs": "many"},
    "already has 25 dofs": lambda _: {"max_dofs": 24},
    "tolerance must be": lambda _: {"tolerance": -1},
    "mark must be a function": lambda _: {"mark": 0.5},
    "A point load has no error in the energy norm": lambda _: {"norm": "energy"},
    "What build returns must be": lambda _: {"build": lambda mesh: POINT(mesh).solve()},
    "on another mesh than it was given": lambda first: {"build": lambda _: POINT(first)},
}


@pytest.fixture(scope="module")
def squares():
    return vemx.create_unit_square(MPI.COMM_WORLD, 4, 4)


@pytest.mark.parametrize("message", BAD_ARGUMENTS)
def test_bad_arguments_are_refused(squares, message):
    options = {"build": POINT, "max_dofs": 100} | BAD_ARGUMENTS[message](squares)
    with pytest.raises(ValueError, match=message):
        list(vemx.adapt(mesh=squares, **options))
