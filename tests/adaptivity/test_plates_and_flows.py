"""The estimator for fourth-order problems and for several fields."""

import dolfinx
import numpy as np
import pytest
import ufl
from adaptivity.cases import PLACE, l_shape
from ufl import div, dot, ds, dx, grad, inner

import vemx

from support import arguments, clamped, polynomial, rate, sines, square_mesh, stiffness


def moment(w, rigidity=1.0):
    return rigidity * (0.7 * grad(grad(w)) + 0.3 * div(grad(w)) * ufl.Identity(2))


def plate(mesh, k, exact, rigidity=1.0, free=False, **how):
    """A plate that is held all round, or has the exact shear force on its right side instead."""
    W, u, v = arguments(mesh, k, sobolev=2)
    M, right = moment(exact, rigidity), mesh.physical_groups["right"][1]
    L = div(div(M)) * v * dx - (div(M)[0] + M[0, 1].dx(1)) * v * ds(right)
    held = vemx.boundary_dofs(W, ["left", "bottom", "top"] if free else None, **how)
    bcs = [vemx.dirichletbc(exact, held, W)]
    return vemx.LinearProblem(inner(moment(u, rigidity), grad(grad(v))) * dx, L, bcs=bcs)


def stokes(mesh, velocity, pressure, viscosity=1.0, k=2, forced=True):
    V, Q = (vemx.functionspace(mesh, e) for e in (("VEM-Stokes", k), ("DG", k - 1)))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = viscosity * stiffness(u, v) - (p * div(v) + q * div(u)) * dx
    f = grad(pressure) - viscosity * div(grad(velocity))
    return vemx.LinearProblem(
        a, inner(f, v) * dx if forced else 0, bcs=clamped(V, velocity), zero_mean=Q
    )


def curl(w):
    return ufl.as_vector([w.dx(1), -w.dx(0)])


def total(problem, norm="energy"):
    problem.solve()
    return np.linalg.norm(vemx.estimate(problem, norm=norm))


@pytest.mark.parallel
def test_polynomial_solutions_leave_no_residual(comm):
    for mesh in (square_mesh(comm, "voronoi", 3), vemx.create_unit_square(comm, 1, 1)):
        x = ufl.SpatialCoordinate(mesh)
        assert total(stokes(mesh, curl(polynomial(mesh, 3)), x[0] - x[1])) < 1e-10
        assert total(plate(mesh, 4, polynomial(mesh, 4))) < 1e-8
        # This has no bending moment on the right side, but a twisting one that varies.
        twisted = (x[0] - 1) * x[1] ** 2 - 0.1 * (x[0] - 1) ** 3
        assert total(plate(mesh, 3, twisted, free=True)) < 1e-8


@pytest.mark.long
@pytest.mark.parametrize(("k", "how"), [(3, {}), (4, {"rigidity": 1e7})])
def test_the_estimate_of_a_plate_follows_its_error(comm, k, how):
    ratios = []
    for n in (4, 8, 16):
        mesh = square_mesh(comm, "voronoi", n)
        exact = sines(mesh) ** 2
        problem = plate(mesh, k, exact, **how)
        estimate = total(problem) / np.sqrt(how.get("rigidity", 1.0))
        ratios.append(estimate / vemx.errornorm(problem.u, exact, norm="H2-semi"))
    assert min(ratios) > 0.5 and max(ratios) < min(1.5 * min(ratios), 15)


def levy(x, y):
    """Levy's deflection that is simply supported at x = 0 and 1, and free at y = 0 and 1."""
    t, end = ufl.pi * (y - 0.5), np.pi / 2
    c, s = np.cosh(end), np.sinh(end)
    moment_and_shear = [[0.7 * c, 2 * c + 0.7 * end * s], [-0.7 * s, 1.3 * s - 0.7 * end * c]]
    A, B = np.linalg.solve(moment_and_shear, [0.3, 0])
    return ufl.sin(ufl.pi * x) * (1 + A * ufl.cosh(t) + B * t * ufl.sinh(t))


@pytest.mark.long
@pytest.mark.parallel
def test_it_does_so_on_slanted_edges_that_are_simply_supported_or_free(comm):
    axes, ratios = np.array([[0.8, 0.6], [-0.6, 0.8]]), []
    for count in (9, 144):
        mesh = vemx.create_voronoi(comm, count, np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) @ axes)
        W, u, v = arguments(mesh, 3, sobolev=2)
        exact = levy(*dot(ufl.as_matrix(axes), ufl.SpatialCoordinate(mesh)))
        ends = [lambda x, at=at: np.isclose(axes[0] @ x[:2], at) for at in (0, 1)]
        bcs = [vemx.dirichletbc(0.0, vemx.boundary_dofs(W, ends, derivatives=0), W)]
        a, L = inner(moment(u), grad(grad(v))) * dx, div(div(moment(exact))) * v * dx
        problem = vemx.LinearProblem(a, L, bcs=bcs)
        ratios.append(total(problem) / vemx.errornorm(problem.u, exact, norm="H2-semi"))
    assert min(ratios) > 0.5 and max(ratios) < min(1.5 * min(ratios), 15)


def test_a_supported_edge_weighs_its_moment_and_a_free_one_its_shear_too(comm):
    """The solution is zero, and then the loads on the right side are switched on."""
    mesh = vemx.create_unit_square(comm, 1, 1, "quadrilateral")
    W, u, v = arguments(mesh, 3, sobolev=2)
    loads, h = dolfinx.fem.Constant(mesh, (0.0, 0.0)), np.sqrt(2) / 3
    a = inner(grad(grad(u)), grad(grad(v))) * dx
    L = (loads[0] * v.dx(0) + loads[1] * v) * ds(mesh.physical_groups["right"][1])
    for where, how, expected in [
        (None, {}, 0),
        (None, {"derivatives": 0}, 4 * h),
        ("left", {}, 4 * h + 9 * h**3),
    ]:
        bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(W, where, **how), W)
        problem, loads.value = vemx.LinearProblem(a, L, bcs=[bc]), (0.0, 0.0)
        problem.solve()
        loads.value = (2.0, 3.0)
        assert vemx.estimate(problem, norm="energy")[0] ** 2 == pytest.approx(expected)


@pytest.mark.long
@pytest.mark.parametrize(("k", "viscosity"), [(2, 1.0), (3, 1e-6)])
def test_the_estimate_of_a_flow_follows_its_error(comm, k, viscosity):
    ratios = []
    for n in (4, 8, 16):
        mesh = square_mesh(comm, "voronoi", n)
        velocity = curl(sines(mesh) ** 2)
        pressure = 10 * viscosity * ufl.cos(ufl.pi * ufl.SpatialCoordinate(mesh)[0])
        problem = stokes(mesh, velocity, pressure, viscosity, k)
        estimate = total(problem) / np.sqrt(viscosity)
        uh, ph = problem.u
        errors = vemx.errornorm(uh, velocity, norm="H1-semi"), vemx.errornorm(ph, pressure)
        ratios.append(estimate / np.hypot(errors[0], errors[1] / viscosity))
    assert min(ratios) > 0.5 and max(ratios) < min(1.5 * min(ratios), 15)


def adapted(build, mesh, error, max_dofs):
    """The fitted slope of the error against the dofs, and the ratios of estimate to error."""
    steps = [s for s in vemx.adapt(build, mesh, max_dofs=max_dofs, norm="energy") if s.dofs > 300]
    assert steps[-1].dofs <= max_dofs
    errors = np.array([error(step) for step in steps])
    ratios = [step.estimate for step in steps] / errors
    return rate([step.dofs for step in steps], errors), ratios


@pytest.mark.long
def test_a_plate_under_a_point_load_adapts_at_the_optimal_rate(comm):
    def exact(mesh):
        x = ufl.SpatialCoordinate(mesh) - ufl.as_vector(PLACE)
        return dot(x, x) * ufl.ln(dot(x, x)) / (16 * ufl.pi)

    def build(mesh):
        W, u, v = arguments(mesh, 3, sobolev=2)
        a, load = inner(moment(u), grad(grad(v))) * dx, vemx.Points([PLACE]).as_source()
        return vemx.LinearProblem(a, load, bcs=clamped(W, exact(mesh)))

    def error(step):
        return vemx.errornorm(step.solution, exact(step.mesh), norm="H2-semi")

    slope, ratios = adapted(build, vemx.create_unit_square(comm, 2, 2), error, 1500)
    assert slope < -0.97 and ratios.max() < 1.5 * ratios.min()  # Uniform meshes give -1/2.


@pytest.mark.long
def test_a_flow_around_a_corner_adapts_at_the_optimal_rate(comm):
    def exact(mesh):
        x, y = ufl.SpatialCoordinate(mesh) + ufl.as_vector([1e-30, -1e-30])  # Finite at the corner.
        t, r = ufl.atan2(-x - y, y - x), ufl.sqrt(x**2 + y**2)
        # The stream function that vanishes with its slope on the walls t = +-3 pi / 4.
        s, wall = 0.544483736782464, 3 * np.pi / 4
        c = np.cos((s + 1) * wall) / np.cos((s - 1) * wall)
        stream = r ** (s + 1) * (ufl.cos((s + 1) * t) - c * ufl.cos((s - 1) * t))
        return curl(stream), 4 * s * c * r ** (s - 1) * ufl.sin((s - 1) * t)

    def error(step):
        (uh, ph), (velocity, pressure) = step.solution, exact(step.mesh)
        return np.hypot(vemx.errornorm(uh, velocity, norm="H1-semi"), vemx.errornorm(ph, pressure))

    slope, ratios = adapted(
        lambda mesh: stokes(mesh, *exact(mesh), forced=False), l_shape(comm), error, 2100
    )
    assert slope < -0.95 and ratios.max() < 2 * ratios.min()  # Uniform meshes give -0.27.


def test_darcy_flow_is_refused(comm):
    mesh = vemx.create_unit_square(comm, 2, 2)
    W = ufl.MixedFunctionSpace(*(vemx.functionspace(mesh, (name, 0)) for name in ("VEM-div", "DG")))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    problem = vemx.LinearProblem((inner(u, v) - p * div(v) - q * div(u)) * dx, q * dx)
    with pytest.raises(ValueError, match="that of field 0 is VEM-div"):
        vemx.estimate(problem)


def test_the_units_of_a_constraint_do_not_matter(comm):
    mesh = square_mesh(comm, "voronoi", 3)
    V, Q = (vemx.functionspace(mesh, e) for e in (("VEM", 2, (2,)), ("DG", 0)))
    W = ufl.MixedFunctionSpace(V, Q)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    L, bcs = sines(V.mesh) * v[0] * dx, clamped(V, (0.0, 0.0))
    forms = (stiffness(u, v) - (p * div(v) + c * q * div(u)) * dx for c in (1.0, -1e6))
    one, other = (total(vemx.LinearProblem(a, L, bcs=bcs, zero_mean=Q)) for a in forms)
    assert one == pytest.approx(other, rel=1e-8)
