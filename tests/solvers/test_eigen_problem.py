"""EigenProblem against known spectra."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy import linalg
from ufl import ds, dx, grad, inner

import vemx

from support import arguments, clamped, dense, elasticity, stiffness

SQUARE = np.pi**2 * np.array([2, 5, 5, 8, 10, 10])


def laplace(mesh, k, fixed=True, **options):
    V, u, v = arguments(mesh, k)
    bcs = clamped(V, 1.0) if fixed else None
    return vemx.EigenProblem(stiffness(u, v), u * v * dx, bcs=bcs, **options)


@pytest.fixture(scope="module")
def squares():
    return vemx.create_unit_square(MPI.COMM_WORLD, 6, 6, "quadrilateral")


@pytest.mark.parallel
def test_repeated_values_are_all_found_with_orthonormal_modes(squares):
    values, modes = laplace(squares, 3).solve(6)
    assert values == pytest.approx(SQUARE, rel=2e-3)
    gram = [[vemx.assemble(p * q * dx) for p in modes[:3]] for q in modes[:3]]
    assert np.abs(gram - np.eye(3)).max() < 1e-3
    assert vemx.Points([(0.5, 0.5), (0, 0.3)])(modes[0]) == pytest.approx([2, 0], abs=1e-3)


@pytest.mark.parallel
def test_the_modes_do_not_depend_on_the_ranks_or_the_count(squares):
    alone = vemx.create_unit_square(MPI.COMM_SELF, 6, 6, "quadrilateral")
    read = vemx.Points([(0.21, 0.37), (0.9, 0.55)])
    found = [laplace(m, 2, False).solve(n)[1][:5] for m, n in ((squares, 5), (alone, 20))]
    assert np.abs(np.subtract(*([read(mode) for mode in modes] for modes in found))).max() < 1e-7


@pytest.mark.parametrize("width", [1e-6, 1e5])
def test_a_zero_eigenvalue_needs_no_target_in_any_units(comm, width):
    mesh = vemx.create_rectangle(comm, [(4 * width, 0), (5 * width, width)], (6, 6), "hexagon")
    values = laplace(mesh, 2, fixed=False).solve(4)[0]
    assert values[0] == 0
    assert values[1:] * (width / np.pi) ** 2 == pytest.approx([1, 1, 2], rel=2e-3)


def test_a_target_may_be_an_eigenvalue(squares):
    problem = laplace(squares, 3)
    values = problem.solve(6)[0]
    assert problem.solve(3, target=values[3])[0] == pytest.approx(values[3:], rel=1e-10)


@pytest.mark.parallel
def test_negative_values_come_first(squares):
    V, u, v = arguments(squares, 3)
    problem = vemx.EigenProblem(stiffness(u, v) - 100 * u * v * dx, u * v * dx, bcs=clamped(V))
    assert problem.solve(3)[0] + 100 == pytest.approx(SQUARE[:3], rel=1e-3)


def test_a_mass_on_the_boundary_gives_steklov_values(comm):
    mesh = vemx.create_unit_square(comm, 14, 14, "quadrilateral")
    _, u, v = arguments(mesh, 2)
    values = vemx.EigenProblem(stiffness(u, v), u * v * ds).solve(4)[0]
    # Separation of variables gives 2 t tanh(t) for tan(t) tanh(t) = 1, and 2 for the mode x y.
    t = 0.9375520343559807
    assert values == pytest.approx([0, 2 * t * np.tanh(t), 2 * t * np.tanh(t), 2], rel=1e-5)


@pytest.mark.parallel
def test_a_tiny_problem_gives_all_its_values_and_no_more(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 2, 1, "quadrilateral"), 2)
    forms = stiffness(u, v), u * v * dx
    expected = linalg.eigvalsh(*(dense(vemx.assemble(form)) for form in forms))
    with pytest.warns(vemx.VemxWarning, match="does not resolve mode"):
        assert vemx.EigenProblem(*forms).solve(V.dim)[0] == pytest.approx(expected, abs=1e-8)
    with pytest.raises(ValueError, match="at most 3 eigenvalues"):
        vemx.EigenProblem(*forms, bcs=clamped(V)).solve(4)


def test_a_mode_of_the_stabilisation_is_named(comm):
    V, u, v = arguments(vemx.create_voronoi(comm, 100), 1)
    weak = vemx.form(stiffness(u, v), stabilization=1e-5)
    with pytest.warns(vemx.VemxWarning, match="the stabilisation makes up"):
        vemx.EigenProblem(weak, u * v * dx, bcs=clamped(V)).solve(10)


def test_what_it_cannot_solve_is_refused(squares):
    V, u, v = arguments(squares, 2)
    a, m, x = stiffness(u, v), u * v * dx, ufl.SpatialCoordinate(squares)
    other = ufl.TrialFunction(W := vemx.functionspace(squares, ("VEM", 1))) * ufl.TestFunction(W)
    for forms, count, message in [
        ((a + u.dx(0) * v * dx, m), 1, "a is not symmetric"),
        ((a, (x[0] - 0.5) * u * v * dx), 1, "semi-definite"),
        ((a, other * dx), 1, "of m belongs to another space"),
        ((a, v * dx), 1, "m must be a bilinear form"),
        ((a, m), 0, "count must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            vemx.EigenProblem(*forms, bcs=clamped(V)).solve(count)


def test_an_iterative_solver_gives_the_same_values(squares):
    options = {"st_ksp_type": "cg", "pc_type": "jacobi", "eps_tol": 1e-9}
    found = laplace(squares, 2, petsc_options=options).solve(3)[0]
    assert found == pytest.approx(laplace(squares, 2).solve(3)[0], rel=1e-9)


@pytest.mark.long
def test_the_l_shape_has_its_known_first_value(comm):
    points = [(x, y) for y in (-1, 0, 1) for x in (-1, 0, 1)][:8]
    mesh = vemx.refine(vemx.create_mesh(comm, [[0, 1, 4, 3], [1, 2, 5, 4], [3, 4, 7, 6]], points))
    mesh = vemx.refine(mesh)
    for level in range(2, 13):
        mesh = vemx.refine(mesh, lambda x, h=0.5**level: np.abs(x[:2]).max(axis=0) < 1.01 * h)
    assert laplace(mesh, 4).solve(1)[0][0] == pytest.approx(9.6397238, abs=1e-5)


@pytest.mark.long
def test_a_cube_has_triple_values(comm):
    values = laplace(vemx.create_unit_cube(comm, 4, 4, 4), 2).solve(4)[0]
    assert values / np.pi**2 == pytest.approx([3, 6, 6, 6], rel=0.04)
    assert np.ptp(values[1:]) < 1e-8


@pytest.mark.long
def test_a_free_steel_sheet_has_three_rigid_modes_and_lames_mode(comm):
    side, young, poisson, density = 0.02, 210e9, 0.3, 7850.0
    mesh = vemx.create_voronoi(comm, 40, [(0, 0), (side, 0), (side, side), (0, side)])
    _, u, v = arguments(mesh, 3, shape=[(2,)])
    mu, lam = young / (2 + 2 * poisson), young * poisson / (1 - poisson**2)
    values = vemx.EigenProblem(elasticity(u, v, mu, lam), density * inner(u, v) * dx).solve(8)[0]
    assert not values[:3].any() and values[3] > 0
    # Two shear waves along the diagonals leave the sides of a square free of traction.
    assert np.abs(values / (2 * np.pi**2 * mu / density / side**2) - 1).min() < 1e-4


@pytest.mark.long
@pytest.mark.parametrize(
    ("is_clamped", "expected"),
    [(True, [35.985, 73.394, 73.394, 108.22]), (False, [0, 0, 0, 13.468, 19.596, 24.270])],
)
def test_square_plates_have_their_known_frequencies(squares, is_clamped, expected):
    W, u, v = arguments(squares, 5, sobolev=2)
    bending = 0.7 * inner(grad(grad(u)), grad(grad(v))) + 0.3 * ufl.div(grad(u)) * ufl.div(grad(v))
    problem = vemx.EigenProblem(bending * dx, u * v * dx, bcs=clamped(W) if is_clamped else None)
    assert np.sqrt(problem.solve(len(expected))[0]) == pytest.approx(expected, rel=2e-3)


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize(("n", "viscosity"), [(2, 1.0), (6, 1e-9), (6, 1e12)])
def test_stokes_flow_in_a_closed_box_decays_at_its_known_rates(comm, n, viscosity):
    mesh = vemx.create_unit_square(comm, n, n, "quadrilateral")
    V, Q = (vemx.functionspace(mesh, e) for e in (("VEM-Stokes", 3), ("DG", 2)))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = viscosity * stiffness(u, v) - (p * ufl.div(v) + q * ufl.div(u)) * dx
    expected = [52.3447, 92.1244, 92.1244][: n // 2]
    problem = vemx.EigenProblem(a, inner(u, v) * dx, bcs=clamped(V, (0.0, 0.0)))
    values, ((velocity, pressure), *_) = problem.solve(len(expected))
    assert values / viscosity == pytest.approx(expected, rel=3 / n**4)
    assert vemx.assemble(inner(velocity, velocity) * dx) == pytest.approx(1, abs=0.02)
    assert abs(vemx.assemble(pressure * dx)) < 1e-9 * viscosity
