"""Taylor tests: with the exact derivative, the remainder falls with the square of the step."""

import numpy as np
import pytest
import ufl
from dolfinx.fem import Constant
from ufl import dot, ds, dx, grad, inner

import vemx
from vemx.inverse.calibration.parameters import Parameters
from vemx.inverse.calibration.sensitivity import Sensitivity
from vemx.inverse.forward import ForwardMap
from vemx.parallel import summed

PLACES = [(0.31, 0.42), (0.73, 0.58), (0.45, 0.81)]


def setting(comm, degree=1, shape=(), cells=12):
    mesh = vemx.create_voronoi(comm, cells)
    V = vemx.functionspace(mesh, ("VEM", degree, shape) if shape else ("VEM", degree))
    return mesh, V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)


def left(V, value):
    return vemx.dirichletbc(value, vemx.boundary_dofs(V, lambda x: x[0] < 1e-9), V)


def field(mesh, element):
    function = vemx.Function(vemx.functionspace(mesh, element))
    function.interpolate(lambda x: 0.3 + x[0] * x[1])
    return function


def check(problem, given, places=PLACES, **keywords):
    forward = ForwardMap(problem, vemx.Points(places), **keywords)
    parameters = Parameters(forward.comm, given, None)
    sensitivity, base = Sensitivity(forward, parameters), forward.readings()
    by_constants, by_fields = sensitivity()
    cases = [
        (label, entry.constant.value, np.asarray(unit).reshape(entry.constant.ufl_shape), column)
        for label, entry, column in zip(
            parameters.labels, parameters.entries, by_constants.T, strict=True
        )
        for unit in [np.arange(entry.constant.value.size) == entry.component]
    ]
    for function, rows in zip(parameters.fields, by_fields, strict=True):
        direction = vemx.Function(function.function_space)
        direction.interpolate(lambda x: np.cos(3 * x[0]) + x[1])
        slope = summed(forward.comm, direction.x.array[: len(rows)] @ rows)
        cases.append((parameters.name_of(function), function.x.array, direction.x.array, slope))
    for label, values, direction, slope in cases:
        start, remainders = values.copy(), []
        for step in (1e-3, 1e-4):
            values[...] = start + step * direction
            remainders.append(np.linalg.norm(forward.readings() - base - step * slope))
        values[...] = start
        size = np.linalg.norm(slope)
        assert size > 1e-6, label
        assert remainders[1] < remainders[0] / 95 + 1e-11 * size + 1e-13, label


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "cells"), [(1, 12), (2, 2)])
def test_every_place_of_a_constant_in_a_steady_problem(comm, degree, cells):
    mesh, V, u, v, x = setting(comm, degree, cells=cells)
    K, wind = Constant(mesh, [[1.0, 0.2], [0.1, 2.0]]), Constant(mesh, [2.0, -1.0])
    robin, leak, rate, scale, head = (Constant(mesh, c) for c in (0.5, 2.0, 1.5, 0.7, 0.4))
    river, wells = vemx.LineIntegrals([[(0.1, 0.2), (0.9, 0.3)]]), vemx.Points(PLACES[:2])
    a = (inner(K * grad(u), grad(v)) + dot(wind, grad(u)) * v) * dx + robin**2 * u * v * ds
    a += leak * u * v * river.measure
    L = ufl.sin(scale * x[0]) * v * dx + leak * v * river.measure
    L += scale * wells.as_source([rate**2, 1.0])
    problem = vemx.LinearProblem(a, L, bcs=[left(V, ufl.exp(head * x[1]))])
    check(problem, [K, wind, robin, leak, rate, scale, head])


@pytest.mark.parametrize(
    ("element", "options"),
    [(("DG", 0), {}), (("VEM", 1), {"upwind": True}), (("VEM", 2), {"stabilization": "trace"})],
)
def test_fields_and_the_stabilisation_that_follows_them(comm, element, options):
    mesh, V, u, v, _ = setting(comm, 2)
    m, speed = field(mesh, element), Constant(mesh, 3.0)
    a = (ufl.exp(m) * inner(grad(u), grad(v)) + speed * (1 + m) * u.dx(0) * v) * dx + m * u * v * ds
    problem = vemx.LinearProblem(vemx.form(a, **options), m**2 * v * dx, bcs=[left(V, 1.0)])
    check(problem, [m, speed])


@pytest.mark.parallel
def test_nonlinear_problem_that_is_solved_by_picards_iteration(comm):
    mesh, V, du, v, _ = setting(comm)
    u, m, beta = vemx.Function(V), field(mesh, ("DG", 0)), Constant(mesh, 0.5)
    k = ufl.exp(m) * (1 + beta * u**2)
    F, J = (k * inner(grad(u), grad(v)) - v) * dx, k * inner(grad(du), grad(v)) * dx
    options = {"snes_rtol": 1e-30, "snes_atol": 1e-14, "snes_stol": 0}
    problem = vemx.NonlinearProblem(F, u, J=J, bcs=[left(V, beta)], petsc_options=options)
    check(problem, [beta, m])


@pytest.mark.parallel
def test_every_place_of_a_parameter_in_time(comm):
    mesh, V, u, v, x = setting(comm)
    S, first, head, rate, t = (Constant(mesh, c) for c in (0.8, 1.2, 0.5, 2.0, 0.0))
    m = field(mesh, ("DG", 0))
    evolution = vemx.Evolution(
        S * (1 + m) * u * v * dx,
        (ufl.exp(m * (1 + t)) * inner(grad(u), grad(v)) + u.dx(0) * v) * dx,
        times=[0, 0.1, 0.25],
        dt=0.1,
        initial=first**2 * x[0] ** 2,
        time=t,
    )
    load = ufl.cos(rate * t) * vemx.Points(PLACES[:1]).as_source()
    check(evolution, [S, first, head, rate, m], load=load, bcs=[left(V, head * t * x[1])])


def test_pure_neumann_problem_that_is_not_symmetric(comm):
    mesh, _, u, v, x = setting(comm)
    m, skew = field(mesh, ("DG", 0)), Constant(mesh, 0.6)
    a = (ufl.exp(m) * inner(grad(u), grad(v)) + skew * u.dx(0) * v.dx(1)) * dx
    check(vemx.LinearProblem(a, (x[0] - 0.5) * v * dx, zero_mean=True), [m, skew])


def test_elasticity_with_a_condition_on_one_component(comm):
    mesh, V, u, v, _ = setting(comm, shape=(2,))
    mu, lame, pull = (Constant(mesh, c) for c in (1.0, 2.0, 0.3))
    strain, weight = ufl.sym(grad(u)), Constant(mesh, [0.1, -1.0])
    a = (2 * mu * inner(strain, grad(v)) + lame * ufl.div(u) * ufl.div(v)) * dx
    right = vemx.boundary_dofs(V.sub(0), lambda x: x[0] > 1 - 1e-9)
    bcs = [left(V, 0.0), vemx.dirichletbc(pull, right, V.sub(0))]
    check(vemx.LinearProblem(a, dot(weight, v) * dx, bcs=bcs), [mu, lame, pull, weight])


def test_what_no_expression_describes_is_differenced(comm):
    mesh, V, u, v, x = setting(comm, 2)
    K, head, place = Constant(mesh, 1.5), Constant(mesh, 0.5), Constant(mesh, [0.62, 0.27])
    a = vemx.form((K + x[0]) * inner(grad(u), grad(v)) * dx, stabilization="diagonal")
    bcs = [left(V, lambda x: head.value * x[1])]
    check(vemx.LinearProblem(a, vemx.Points([place]).as_source(), bcs=bcs), [K, head, place])


@pytest.mark.long
def test_loads_in_the_companion(comm):
    mesh, V, u, v, x = setting(comm)
    c, f = Constant(mesh, 1.5), field(mesh, ("DG", 0))
    L = (c**2 * x[0] ** 3 + f) * vemx.Companion(V)(v) * dx
    check(vemx.LinearProblem(inner(grad(u), grad(v)) * dx, L, bcs=[left(V, 0.0)]), [c, f])


def test_three_dimensions(comm):
    mesh = vemx.create_unit_cube(comm, 2, 2, 2)
    V, m = vemx.functionspace(mesh, ("VEM", 1)), field(mesh, ("DG", 0))
    u, v, vertical = ufl.TrialFunction(V), ufl.TestFunction(V), Constant(mesh, 0.1)
    a = ufl.exp(m) * inner(ufl.diag(ufl.as_vector([1, 1, vertical])) * grad(u), grad(v)) * dx
    problem = vemx.LinearProblem(a, v * dx, bcs=[left(V, 0.0)])
    check(problem, [vertical, m], [(0.3, 0.4, 0.2), (0.8, 0.6, 0.9)])
