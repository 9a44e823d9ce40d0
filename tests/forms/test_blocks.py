"""Forms of several fields: their blocks, their stabilisation and their refusals."""

import numpy as np
import pytest
import ufl
from ufl import avg, div, dS, ds, dx, grad, inner, jump

import vemx

from support import assert_close, clamped, dense, randomised, stiffness


def mixed(mesh, *elements):
    spaces = [vemx.functionspace(mesh, element) for element in elements]
    W = ufl.MixedFunctionSpace(*spaces)
    return spaces, ufl.TrialFunctions(W), ufl.TestFunctions(W)


def by_fields(assembled, *spaces):
    """A dense vector or matrix, with all dofs of each field together on any number of ranks."""
    comm, array = spaces[0].mesh.comm, dense(assembled)
    fields = np.arange(len(spaces)).repeat([V.num_owned for V in spaces])
    order = np.argsort(np.concatenate(comm.allgather(fields)), kind="stable")
    return array[order] if array.ndim == 1 else array[np.ix_(order, order)]


def alone(block, test, trial):
    return dense(vemx.assemble(block(ufl.TrialFunction(trial), ufl.TestFunction(test))))


@pytest.fixture
def mesh(comm):
    return vemx.create_voronoi(comm, 6)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [2, 7])
def test_each_block_is_the_matrix_of_its_own_form(comm, cells):
    mesh = vemx.create_voronoi(comm, cells)
    spaces, trials, tests = mixed(mesh, ("VEM", 2, (2,)), ("DG", 1), ("NCVEM", 1))
    river = vemx.LineIntegrals([[[0.1, 0.2], [0.8, 0.7]]]).measure
    blocks = {
        (0, 0): stiffness,
        (0, 1): lambda p, v: -p * div(v) * dx + p * v[0] * ds,
        (1, 0): lambda u, q: div(u) * q * dx + 2 * u[1] * q * river,
        (1, 2): lambda t, q: avg(t) * jump(q) * dS,
        (2, 2): stiffness,
    }
    a = sum(block(trials[j], tests[i]) for (i, j), block in blocks.items())
    rows = [[np.zeros((V.dim, U.dim)) for U in spaces] for V in spaces]
    for (i, j), block in blocks.items():
        rows[i][j] = alone(block, spaces[i], spaces[j])
    for given in (a, ufl.extract_blocks(a)):
        assert_close(by_fields(vemx.assemble(given), *spaces), np.block(rows))
    assert_close(dense(vemx.assemble(ufl.extract_blocks(a, 0, 1))), rows[0][1])


@pytest.mark.parallel
def test_loads_act_on_the_field_that_they_name(mesh):
    (V, Q), _, (v, q) = mixed(mesh, ("VEM", 1, (2,)), ("VEM", 2))
    wells = vemx.Points([[0.3, 0.4], [0.6, 0.1]])
    load = wells.as_source(3.0)
    expected = np.concatenate([np.zeros(V.dim), dense(vemx.assemble(load, space=Q))])
    W = ufl.MixedFunctionSpace(V, Q)
    for L in (load.on(q), 3 * q * wells.measure, [None, load], q * dx + load - q * dx):
        assert_close(by_fields(vemx.assemble(L, space=W), V, Q), expected)
    for ambiguous in (
        lambda: load,
        lambda: v[0] * dx + load,
        lambda: q * dx + load + v[0] * dx,
        lambda: (q + v[0]) * dx + load,
    ):
        with pytest.raises(ValueError, match=r"\.on\(q\)"):
            vemx.assemble(ambiguous(), space=W)


@pytest.mark.long
def test_a_load_in_the_companion_of_one_field(mesh):
    (V, Q), _, (v, q) = mixed(mesh, ("VEM", 1), ("VEM", 1))
    J, x, plain = vemx.Companion(Q), ufl.SpatialCoordinate(mesh), ufl.TestFunction(Q)
    parts = [vemx.assemble(plain * dx), vemx.assemble(x[0] ** 3 * J(plain) * dx)]
    found = by_fields(vemx.assemble((v + x[0] ** 3 * J(q)) * dx), V, Q)
    assert_close(found, np.concatenate([dense(part) for part in parts]))


def test_a_written_stabilisation_replaces_only_its_own_pair(mesh):
    (V, M), (c, mu), (q, v) = mixed(mesh, ("VEM", 1), ("VEM", 1))
    a = stiffness(c + mu, q) + stiffness(c + mu, v) + vemx.stabilization(mu, q, 7.0)
    usual = alone(stiffness, V, V)
    own = alone(lambda u, w: stiffness(u, w) + vemx.stabilization(u, w, 7.0), V, V)
    assert_close(by_fields(vemx.assemble(a), V, M), np.block([[usual, own], [usual, usual]]))

    # The old values on the right-hand side follow the choice for their own fields.
    old = [randomised(V, 1), randomised(M, 2)]
    A, b = vemx.assemble_system(a, ufl.replace(a, {c: old[0], mu: old[1]}))
    assert_close(by_fields(b, V, M), by_fields(A, V, M) @ np.concatenate([dense(f) for f in old]))


def test_a_fixed_factor_is_for_the_diagonal_blocks(mesh):
    (V, M), (c, mu), (q, v) = mixed(mesh, ("VEM", 1), ("VEM", 1))
    a = vemx.form(stiffness(c + mu, q) + stiffness(mu, v), stabilization=5.0)
    fixed = alone(lambda u, w: vemx.form(stiffness(u, w), stabilization=5.0), V, V)
    expected = np.block([[fixed, alone(stiffness, V, V)], [0 * fixed, fixed]])
    assert_close(by_fields(vemx.assemble(a), V, M), expected)


def test_a_diffusion_between_different_spaces_alone_is_warned_of(mesh):
    _, (c, mu), (q, v) = mixed(mesh, ("VEM", 1), ("VEM", 2))
    with pytest.warns(vemx.VemxWarning, match="same family, degree and shape"):
        vemx.assemble(c * q * dx + stiffness(mu, q) + mu * v * dx - stiffness(c, v))


@pytest.mark.parametrize("as_blocks", [False, True])
def test_the_jacobian_is_the_derivative_of_the_stabilised_residual(mesh, as_blocks):
    spaces, trials, (q, v, r) = mixed(mesh, ("VEM", 1), ("VEM", 1), ("DG", 0))
    c, mu, k = unknowns = [randomised(V, seed) for seed, V in enumerate(spaces)]
    F = (1 + c**2 + k**2) * inner(grad(mu), grad(q)) * dx + c * q * dx
    F += (mu - c**3) * v * dx - stiffness(c, v) + (k - c * mu) * r * dx
    J = ufl.derivative(F, unknowns, trials) if as_blocks else None
    problem = vemx.NonlinearProblem(F, unknowns, J=J and ufl.extract_blocks(J))
    x, step = problem.A.createVecs()
    x.array[:] = problem.layout.gather(unknowns)
    step.array[:] = np.random.default_rng(0).standard_normal(step.local_size)
    problem.solver.computeJacobian(x, problem.A)
    residuals = []
    for sign in (1, -1):
        problem.solver.computeFunction(x + sign * 1e-6 * step, problem.b)
        residuals.append(dense(problem.b))
    assert_close(dense(problem.A) @ dense(step), (residuals[0] - residuals[1]) / 2e-6, 1e-7)


def test_mistakes_name_their_mend(mesh):
    (V, _), (u, p), (v, q) = mixed(mesh, ("VEM", 1), ("VEM", 2))
    a, plain = stiffness(u, v) + stiffness(p, q), ufl.TestFunction(V)
    twice = ufl.MixedFunctionSpace(V, V)
    mass = sum(
        w * z * dx for w, z in zip(ufl.TrialFunctions(twice), ufl.TestFunctions(twice), strict=True)
    )
    uh = vemx.Function(V)
    mistakes = {
        "multiplies one by itself": lambda: vemx.assemble((v * q + v) * dx),
        "lacks the trial function": lambda: vemx.assemble((u * v + q) * dx),
        "mixes the functions": lambda: vemx.assemble(plain * dx + q * ds),
        "equally long": lambda: vemx.assemble([[u * v * dx], [None, p * q * dx]]),
        "rest of its row": lambda: vemx.assemble([[u * v * dx, p * q * dx], [None, None]]),
        "space=W": lambda: vemx.assemble([None, q * dx]),
        "test function of field 1": lambda: vemx.LinearProblem((u + p) * v * dx, 0),
        "does not say to which": lambda: vemx.LinearProblem(a, plain * dx),
        "order of the fields": lambda: vemx.LinearProblem(a, [q * dx, v * dx]),
        "list of 2 different": lambda: vemx.LinearProblem(a, 0, u=uh),
        "space of its own": lambda: vemx.LinearProblem(mass, 0, bcs=clamped(V)),
        "zero_mean=Q": lambda: vemx.LinearProblem(a, 0, zero_mean=True),
        "needs an iterative": lambda: vemx.LinearProblem(a, 0, P=a),
        "list of as many": lambda: vemx.NonlinearProblem(uh * (v + q) * dx, uh),
        "space=V": lambda: vemx.LinearProblem(a, 0).flux(),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
