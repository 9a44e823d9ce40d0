"""Points, lines and forms, as sensors and as loads."""

import dolfinx
import numpy as np
import pytest
import shapely
import ufl
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from ufl import dS, ds, dx

import vemx

from support import arguments, dense, interpolated, randomised, u_mesh

parallel = pytest.mark.parallel


def cubic(x):
    return 1 + x[0] ** 3 - 2 * x[0] * x[1] ** 2 + x[1]


@parallel
@pytest.mark.parametrize("sobolev", [0, 1])
def test_each_point_counts_once(comm, sobolev):
    V, _, _ = arguments(vemx.create_unit_square(comm, 4, 4), 3, sobolev=sobolev)
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, 17)] * 2), axis=-1).reshape(-1, 2)
    H, uh = vemx.Points(points if comm.rank == 0 else []), interpolated(V, cubic)
    assert H(uh) == pytest.approx(cubic(points.T), abs=1e-12)
    load = vemx.assemble(H.as_source(2.0), space=V)
    assert load.dot(uh.x.petsc_vec) == pytest.approx(2 * cubic(points.T).sum())


@parallel
def test_without_j_a_point_averages_the_cells_that_touch_it(comm):
    mesh = vemx.create_unit_square(comm, 2, 2)
    values = vemx.Points([(0.5, 0.5), (0.5, 0.1), (0, 0.5), (0.9, 0.9)])(
        vemx.cell_function(mesh, [1, 2, 4, 8])
    )
    assert values == pytest.approx([15 / 4, 3 / 2, 5 / 2, 8])


@parallel
def test_points_are_values_of_the_companion(comm):
    V, _, _ = arguments(u_mesh(comm), 4)
    uh, J = randomised(V), vemx.Companion(V)
    owned = J.space.dofmap.index_map.size_local
    nodes = np.concatenate(comm.allgather(J.space.tabulate_dof_coordinates()[:owned, :2]))
    Ju = J(uh)
    assert vemx.Points(nodes)(uh) == pytest.approx(dense(Ju.x.petsc_vec), abs=1e-9)


@parallel
@pytest.mark.parametrize(("size", "origin"), [(1, (0, 0)), (1e-6, (0, 0)), (1e3, (5e5, 4e6))])
def test_points_near_the_boundary(comm, size, origin):
    V, _, _ = arguments(vemx.create_rectangle(comm, [origin, np.add(origin, size)], (3, 3)), 1)
    uh = interpolated(V, lambda x: (x[0] + 2 * x[1] - origin[0] - 2 * origin[1]) / size)
    near = origin + size * np.array([(1 + 1e-8, 0.4), (-9e-9, -9e-9)])
    assert vemx.Points(near)(uh) == pytest.approx([1.8, 0], abs=1e-10)
    far = origin + size * np.array([(0.5, 0.5), (0.5, 1 + 3e-8)])
    with pytest.raises(ValueError, match=rf"Point 1 at \({far[1, 0]:.12g}, .*outside"):
        vemx.Points(far)(uh)


@parallel
@pytest.mark.parametrize(
    ("points", "message"),
    [([(np.nan, 0)], "point 0 is not finite"), ([(1, 2, 3, 4)], "shape")],
    ids=["nan", "four-coordinates"],
)
def test_bad_input_of_rank_0_reaches_all(comm, points, message):
    uh, good = vemx.Function(arguments(u_mesh(comm), 1)[0]), [(0.5, 0.5)]
    with pytest.raises(ValueError, match=message):
        vemx.Points(points if comm.rank == 0 else good)(uh)


@parallel
@pytest.mark.parametrize(
    ("name", "message"),
    [("too-many", r"shape \(2,\)"), ("infinite", "not finite"), ("function", "Constants only")],
    ids=["too-many", "infinite", "function"],
)
def test_bad_weights_are_refused(comm, name, message):
    V, _, v = arguments(u_mesh(comm), 1)
    weights = {"too-many": [1, 2], "infinite": np.inf, "function": vemx.Function(V)}[name]
    with pytest.raises(ValueError, match=message):
        vemx.assemble(v * dx + vemx.Points([(0.5, 0.5)]).as_source(weights))


@parallel
def test_bad_polylines_are_refused(comm):
    uh = vemx.Function(arguments(u_mesh(comm), 1)[0])
    with pytest.raises(ValueError, match="list of polylines"):
        vemx.LineIntegrals([(0, 0), (1, 1)])(uh)
    with pytest.raises(ValueError, match=r"Polyline 1 runs outside the mesh at \(1.001, "):
        vemx.LineIntegrals([[(0, 0), (1, 1)], [(0.5, 0.5), (1.001, 0.5)]])(uh)


@parallel
def test_a_line_across_a_notch_is_refused(comm):
    mesh = vemx.create_voronoi(
        comm, 9, [(0, 0), (1, 0), (1, 1), (0.501, 1), (0.5, 0.2), (0.499, 1), (0, 1)]
    )
    with pytest.raises(ValueError, match="Polyline 0 runs outside"):
        vemx.LineIntegrals([[(0.1, 0.9), (0.8, 0.9)]])(vemx.Function(arguments(mesh, 1)[0]))


def along(f, line):
    s, weights = np.polynomial.legendre.leggauss(4)
    a, b = np.array(line[:-1], dtype=float), np.array(line[1:], dtype=float)
    points = a[:, None] + (s[:, None] + 1) / 2 * (b - a)[:, None]
    return np.hypot(*(b - a).T) @ (weights / 2 @ f(points.T))


@parallel
@pytest.mark.parametrize("kind", ["quadrilateral", "nonconvex"])
def test_line_integrals_are_exact_and_count_once(comm, kind):
    V, _, _ = arguments(vemx.create_unit_square(comm, 4, 4, kind), 3)
    lines = [
        [(0, 0), (1, 1)],
        [(0.5, 0), (0.5, 1)],
        [(0, 0.5), (1, 0.5), (1, 0.5), (1, 1), (0.13, 0.27)],
        [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)],
    ]
    H = vemx.LineIntegrals([*lines[:3], shapely.LineString(lines[3])])
    assert H(interpolated(V, cubic)) == pytest.approx(
        [along(cubic, line) for line in lines], rel=1e-12
    )


@given(st.integers(0, 2**31))
def test_a_line_integral_is_the_sum_of_its_parts(seed):
    """For any J v, which holds only if lines are cut at every triangle."""
    rng = np.random.default_rng(seed)
    V, _, _ = arguments(vemx.create_unit_square(MPI.COMM_SELF, 3, 2, "nonconvex"), 2)
    a, b = rng.random((2, 2))
    middle = a + rng.random() * (b - a)
    whole, first, second = vemx.LineIntegrals([[a, b], [a, middle], [middle, b]])(
        randomised(V, seed)
    )
    assert whole == pytest.approx(first + second, abs=1e-11)


@parallel
def test_a_line_along_edges_is_the_facet_integral(comm):
    V, _, v = arguments(vemx.create_unit_square(comm, 4, 4), 2)
    tags = vemx.mark_facets(V.mesh, {1: lambda x: x[0] == 0.5})
    line = vemx.LineIntegrals([[(0.5, 0), (0.5, 1)]]).as_source(3.0)
    assert vemx.assemble(3 * v * dS(1, subdomain_data=tags) - line).norm() < 1e-13


@parallel
def test_sums_of_functionals_and_of_loads(comm):
    V, u, v = arguments(vemx.create_voronoi(comm, 10), 3)
    uh, c, J = interpolated(V, cubic), dolfinx.fem.Constant(V.mesh, 2.0), vemx.Companion(V)
    point = vemx.Points([(0.5, 0.5)])
    H = (
        point
        + vemx.Functionals([v * dx, J(v).dx(1) * dx, v * ds(1)])
        + vemx.LineIntegrals([[(0, 0), (1, 0)]])
    )
    values = np.array([1.375, 17 / 12, 0, 1.5, 1.25])
    assert len(H) == 5
    assert H(uh) == pytest.approx(values, abs=1e-12)

    weights = np.arange(1.0, 6)
    load = np.float64(2) * H.as_source(weights) - c * point.as_source([c]) / 8
    F = u * v * dx - c * (v * dx + load) + (point.as_source() - v * dx)
    c.value = 4.0
    expected = 4 * (values[1] + 2 * weights @ values - 2 * values[0]) - values[0] + values[1]
    assert isinstance(F, ufl.Form)
    assert vemx.assemble(ufl.rhs(F)).dot(uh.x.petsc_vec) == pytest.approx(expected)
    assert dense(vemx.assemble(ufl.lhs(F))) == pytest.approx(dense(vemx.assemble(u * v * dx)))


@parallel
@pytest.mark.parametrize("wrap", [list, np.array])
def test_places_follow_the_constants_in_them(comm, wrap):
    mesh = vemx.create_unit_square(comm, 2, 1)
    w, t = vemx.Function(vemx.functionspace(mesh, ("VEM", 1))), dolfinx.fem.Constant(mesh, 0.1)
    w.interpolate(lambda x: x[0])
    H = vemx.Points(wrap([(0.2 + t, 0.5), (0.9, t)]))
    H += vemx.LineIntegrals([[(0, 0), (1, 0), (1, 1)], wrap([(t, 0), (t, 1)])])
    H += vemx.Averages([wrap([(0, 0), (t, 0), (t, 1), (0, 1)])])
    for time in (0.1, 0.7, 0.1):
        t.value = time
        assert H(w) == pytest.approx([0.2 + time, 0.9, 1.5, time, time / 2])
    with pytest.raises(ValueError, match="numbers or Constants"):
        vemx.Points([(w, 0.5)])(w)
