"""The forward map: its tangent is that of the solver, and its adjoint is exact."""

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import dx, grad, inner

import vemx
from vemx.forms.assemblers import VectorAssembler
from vemx.forms.discretisation import read
from vemx.inverse.forward import ForwardMap
from vemx.parallel import summed

from support import clamped

TIMES = [0.0, 0.03, 0.1, 0.25]
CASES = {
    "steady": {"steady": True},
    "unequal steps": {},
    "varying": {"varying": True},
    "vector": {"shape": (2,)},
    "3D": {"dim": 3, "degree": 1},
    "upwind": {"choices": {"upwind": True}},
    "fixed stabilisation": {"choices": {"stabilization": "dofi"}},
    "two cells": {"cells": (2, 1), "degree": 3},
}


def problem(
    comm, steady=False, varying=False, shape=(), dim=2, degree=2, choices=None, cells=(3, 3)
):
    """A form or an Evolution that is not symmetric, its space, and sensors."""
    mesh = (
        vemx.create_unit_square(comm, *cells) if dim == 2 else vemx.create_unit_cube(comm, 2, 2, 3)
    )
    V = vemx.functionspace(mesh, ("VEM", degree, shape))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    time = dolfinx.fem.Constant(mesh, 0.0)
    factor = 1 + x[0] + (4 * time * x[1] if varying else 0)
    flow = ufl.dot(grad(u), ufl.as_vector([3.0, -2.0, 1.0][:dim]))
    a = vemx.form(factor * inner(grad(u), grad(v)) * dx + inner(flow, v) * dx, **(choices or {}))
    m = (factor**2 * inner(u, v) + (0.3 * u[0] * v[1] if shape else 0)) * dx
    sensors = vemx.Points(np.random.default_rng(0).uniform(0.2, 0.8, (3, dim)))
    if not steady:
        a = vemx.Evolution(m, a, times=TIMES, dt=0.08, time=time)
    return a, V, sensors


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=[pytest.mark.parallel] if name in ("varying", "two cells") else [])
        for name in CASES
    ],
)
def case(request):
    a, V, sensors = problem(MPI.COMM_WORLD, **CASES[request.param])
    return a, V, sensors, ForwardMap(a, sensors, bcs=clamped(V))


def test_the_adjoint_passes_the_dot_product_test_with_a_load_for_each_stage(case):
    _, V, _, forward = case
    own = np.random.default_rng(V.mesh.comm.rank)
    loads = own.standard_normal((len(forward.stepper.stages), V.num_owned, 2))
    weights = np.random.default_rng(9).standard_normal((forward.count, 2))
    left = weights.T @ forward.tangent(lambda stage: loads[stage.index])
    right = sum(adjoint.T @ loads[stage.index] for stage, adjoint in forward.adjoints(weights))
    assert summed(V.mesh.comm, right) == pytest.approx(left, rel=1e-9)


def test_the_tangent_is_what_the_solver_gives(case):
    a, V, sensors, forward = case
    well = vemx.Points([[0.4, 0.55, 0.5][: V.mesh.dim]])
    load = well.as_source(np.ones((1, *V.shape)))
    if isinstance(a, vemx.Evolution):
        expected = np.array([sensors(u) for _, u in a.run(load, clamped(V))])
    else:
        expected = sensors(vemx.LinearProblem(a, load, bcs=clamped(V)).solve())
    column = ForwardMap(a, well, bcs=clamped(V)).sensors.loads(slice(None)).sum(axis=1)[:, None]
    assert forward.shape == expected.shape
    assert forward.readings(column) == pytest.approx(expected.ravel(), rel=1e-9, abs=1e-14)
    # The measurement functions give the same readings, by one sweep a sensor where they can.
    seen = np.zeros(forward.count)
    for which, functions in forward.measurement_functions():
        seen[which] = summed(V.mesh.comm, functions.T @ column[:, 0])
    assert seen == pytest.approx(expected.ravel(), rel=1e-9, abs=1e-14)


def test_a_nonlinear_problem_is_linearised_exactly_despite_picard(comm):
    _, V, sensors = problem(comm, steady=True)
    u, v, c = vemx.Function(V), ufl.TestFunction(V), dolfinx.fem.Constant(V.mesh, 5.0)
    F = (1 + u**2) * inner(grad(u), grad(v)) * dx - c * v * dx
    picard = (1 + u**2) * inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
    forward = ForwardMap(vemx.NonlinearProblem(F, u, bcs=clamped(V), J=picard), sensors)
    readings = []
    for c.value in (5.001, 4.999, 5.0):
        readings.append(forward.readings())
    load = VectorAssembler(read(v * dx)).assemble()[:, None]
    slope = (readings[0] - readings[1]) / 0.002
    assert forward.tangent(load)[:, 0] == pytest.approx(slope, rel=1e-5)
