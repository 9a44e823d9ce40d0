"""A derivative of a form is the derivative of what is assembled."""

import dolfinx
import pytest
import ufl
from ufl import dot, dx, exp, grad, inner

import vemx

from support import arguments, assert_close, clamped, dense, elasticity, randomised, stiffness

pytestmark = pytest.mark.parallel

STEP = 1e-5


def fibres(u, v, stiff):
    a = ufl.as_vector([0.8, 0.6])
    return stiff * dot(a, grad(u) * a) * dot(a, grad(v) * a) * dx


FORMS = {
    "diffusion": lambda u, v, K: exp(K) * inner(grad(u), grad(v)) * dx + K**2 * u * v * dx,
    "elastic": lambda u, v, K: elasticity(u, v, exp(K), 5 + K),
    "fibres": lambda u, v, K: elasticity(u, v, 1.0, 3.0) + fibres(u, v, exp(2 * K)),
    "advection": lambda u, v, K: 0.1 * stiffness(u, v) + (exp(K) * u.dx(0) + u.dx(1)) * v * dx,
    "drift": lambda u, v, K: inner(grad(u) + u * ufl.as_vector([K, 2]), grad(v)) * dx,
    "written": lambda u, v, K: stiffness(u, v) + vemx.stabilization(u, v, exp(K)),
    "written, fixed": lambda u, v, K: exp(K) * u.dx(0) * v.dx(0) * dx + vemx.stabilization(u, v),
}


def assembled(form, **choices):
    return dense(vemx.assemble(vemx.form(form, **choices)))


def differences(form, values, direction, **choices):
    """Central differences of a form, as an array of values moves in a direction."""
    start, results = values.copy(), []
    for sign in (1, -1):
        values[...] = start + sign * STEP * direction
        result = vemx.assemble(vemx.form(form, **choices))
        results.append(result if isinstance(result, float) else dense(result))
    values[...] = start
    return (results[0] - results[1]) / (2 * STEP)


def small(V, seed):
    function = randomised(V, seed)
    function.x.array[:] *= 0.2
    return function


def setting(comm, name, k=2):
    shape = [(2,)] if name in ("elastic", "fibres") else []
    V, u, v = arguments(vemx.create_voronoi(comm, 6), k, shape=shape)
    return V, u, v, randomised(V)


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize(("degree", "sobolev"), [(0, 0), (1, 1), (2, 1)])
def test_by_a_function(comm, name, degree, sobolev):
    V, u, v, uh = setting(comm, name)
    K, dK = (small(arguments(V.mesh, degree, sobolev=sobolev)[0], seed) for seed in (1, 2))
    a = FORMS[name](u, v, K)
    F = ufl.action(a, uh)
    expected = differences(F, K.x.array, dK.x.array)
    assert_close(assembled(ufl.derivative(F, K)) @ dense(dK), expected, 1e-7)
    assert_close(assembled(-2 * ufl.derivative(F, K, dK)), -2 * expected, 1e-7)
    assert_close(assembled(ufl.derivative(a, K, dK)), differences(a, K.x.array, dK.x.array), 1e-7)
    assert_close(assembled(ufl.derivative(F, uh)), assembled(a))


@pytest.mark.parametrize("name", FORMS)
def test_by_a_constant(comm, name):
    V, u, v, uh = setting(comm, name, 3)
    c = dolfinx.fem.Constant(V.mesh, 0.3)
    K = ufl.variable(c)
    a = FORMS[name](u, v, K)
    F = ufl.action(a, uh) - K * vemx.Points([(0.3, 0.4)]).as_source(
        ufl.as_tensor([K**2] * 2) if V.shape else K**2
    )
    for form in (a, F):
        assert_close(assembled(ufl.diff(form, K)), differences(form, c.value, 1.0), 1e-7)
    first = ufl.diff(a, K)
    assert_close(
        assembled(ufl.diff(first + ufl.diff(K**3 * a, K), K)),
        differences(first + ufl.diff(K**3 * a, K), c.value, 1.0),
        1e-6,
    )


@pytest.mark.parametrize("name", ["diffusion", "elastic", "written", "written, fixed"])
def test_after_ufl_has_carried_it_out(comm, name):
    V, u, v, uh = setting(comm, name)
    K, dK = (small(arguments(V.mesh, 0, sobolev=0)[0], seed) for seed in (1, 2))
    slope = ufl.derivative(ufl.action(FORMS[name](u, v, K), uh), K)
    B = assembled(slope)
    assert_close(assembled(ufl.adjoint(slope)), B.T)
    assert_close(assembled(ufl.action(slope, dK)), B @ dense(dK))


def test_what_cannot_be_exact_says_so(comm):
    V, u, v, uh = setting(comm, "advection")
    K, c = (
        small(arguments(V.mesh, 0, sobolev=0)[0], 1),
        ufl.variable(dolfinx.fem.Constant(V.mesh, 0.5)),
    )
    with pytest.warns(vemx.VemxWarning, match="carried out.*transpose"):
        vemx.assemble(ufl.adjoint(ufl.derivative(ufl.action(FORMS["advection"](u, v, K), uh), K)))
    with pytest.warns(vemx.VemxWarning, match="diagonal.*not exact"):
        assembled(
            ufl.derivative(ufl.action(FORMS["diffusion"](u, v, K), uh), K), stabilization="diagonal"
        )
    with pytest.raises(ValueError, match="places.*finite differences"):
        vemx.assemble(ufl.diff(uh * v * dx - vemx.Points([(c, 0.5)]).as_source(), c))


def neo_hookean(u, mu=1.0, lam=10.0):
    F = ufl.Identity(2) + grad(u)
    volume = ufl.ln(ufl.det(F))
    return (mu / 2 * inner(F, F) - mu * volume + lam / 2 * volume**2) * dx


@pytest.mark.parametrize("upwind", [False, True])
@pytest.mark.parametrize("name", ["quasilinear", "burgers", "hyperelastic", "written energy"])
def test_by_the_unknown(comm, name, upwind):
    V, _, v, _ = setting(comm, "elastic" if name == "hyperelastic" else name)
    u, du = small(V, 1), small(V, 2)
    u.x.array[:] *= 0.05 if name == "hyperelastic" else 1
    F = {
        "quasilinear": lambda: exp(u) * inner(grad(u), grad(v)) * dx + u**3 * v * dx,
        "burgers": lambda: (
            0.01 * stiffness(u, v) + (2 + u) * u.dx(0) * v * dx - u**2 * v.dx(1) * dx
        ),
        "hyperelastic": lambda: ufl.derivative(neo_hookean(u), u, v),
        "written energy": lambda: ufl.derivative(
            stiffness(u, u) + vemx.stabilization(u, u, exp(u)), u
        ),
    }[name]()
    expected = differences(F, u.x.array, du.x.array, upwind=upwind)
    assert_close(assembled(ufl.derivative(F, u), upwind=upwind) @ dense(du), expected, 1e-6)


@pytest.mark.parametrize("name", ["misfit", "written energy"])
def test_of_a_number(comm, name):
    V, _, _, u = setting(comm, name)
    du, data = small(V, 2), small(V, 3)
    E = (u - data) ** 2 * dx
    if name != "misfit":
        E += stiffness(u, u) + vemx.stabilization(u, u, 1 + u**2)
    expected = differences(E, u.x.array, du.x.array)
    assert assembled(ufl.derivative(E, u)) @ dense(du) == pytest.approx(expected, rel=1e-7)


def test_a_sensitivity_is_that_of_the_solution(comm):
    V, _, v, _ = setting(comm, "scalar")
    K, dK = (small(arguments(V.mesh, 0, sobolev=0)[0], seed) for seed in (1, 2))
    u, start = vemx.Function(V), K.x.array.copy()
    F = (
        exp(K + u) * inner(grad(u), grad(v)) * dx
        + (exp(K) * u.dx(0) + 9 * exp(K) * u**3 - 20) * v * dx
    )
    problem, solutions = vemx.NonlinearProblem(F, u, bcs=clamped(V)), []
    for sign in (1, -1, 0):
        K.x.array[:] = start + sign * 1e-4 * dK.x.array
        solutions.append(dense(problem.solve()))
    tangent = vemx.LinearProblem(ufl.derivative(F, u), -ufl.derivative(F, K, dK), bcs=clamped(V))
    assert_close(dense(tangent.solve()), (solutions[0] - solutions[1]) / 2e-4, 1e-6)
