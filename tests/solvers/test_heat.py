"""Time stepping."""

import xml.etree.ElementTree as ET

import dolfinx
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from ufl import dx

import vemx

from support import arguments, clamped, dense, interpolated, rate, sines, stiffness

pytestmark = pytest.mark.parallel


def march(V, scheme, dt, steps, start, f=0.0):
    """The heat equation. ``start(t)`` gives the first values, and BDF2's earlier ones."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    old, older = interpolated(V, start(0)), interpolated(V, start(-dt))
    dt, source = dolfinx.fem.Constant(V.mesh, dt), f * v * dx(domain=V.mesh)
    if scheme == "split":
        a = u * v * dx + dt / 2 * stiffness(u, v)
        L = old * v * dx - dt / 2 * stiffness(old, v) + dt * source
    else:
        if scheme == "bdf2":
            F = (3 * u - 4 * old + older) / (2 * dt) * v * dx + stiffness(u, v) - source
        else:
            F = (u - old) / dt * v * dx + stiffness((u + old) / 2, v) - source
        a, L = ufl.lhs(F), ufl.rhs(F)
    problem = vemx.LinearProblem(a, L, bcs=clamped(V))
    for _ in range(steps):
        new = problem.solve()
        older.x.array[:], old.x.array[:] = old.x.array, new.x.array
    return old


def decay(mesh):
    return lambda t: np.exp(-2 * np.pi**2 * t) * sines(mesh)


def test_crank_nicolson_is_of_order_two(comm):
    V = arguments(vemx.create_voronoi(comm, 64), 4)[0]
    exact, steps = decay(V.mesh), np.array([4, 8, 16])
    errors = [vemx.errornorm(march(V, "lhs", 0.1 / n, n, exact), exact(0.1)) for n in steps]
    assert rate(1 / steps, errors) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("scheme", ["split", "lhs", "bdf2"])
@pytest.mark.long
def test_small_steps_do_not_lock(comm, scheme):
    V = arguments(vemx.create_voronoi(comm, 100), 1)[0]
    exact = decay(V.mesh)
    errors = [
        vemx.errornorm(march(V, scheme, 1e-3 / n, n, exact), exact(1e-3)) for n in (1, 10, 100)
    ]
    assert max(errors) < 1.01 * errors[0]
    assert max(errors) < 1.1 * vemx.errornorm(interpolated(V, exact(0)), exact(0))


@pytest.mark.parametrize("scheme", ["split", "lhs", "bdf2"])
def test_a_steady_state_stays(comm, scheme):
    V, u, v = arguments(vemx.create_voronoi(comm, 30), 1)
    steady = vemx.LinearProblem(stiffness(u, v), v * dx, bcs=clamped(V)).solve()
    assert dense(march(V, scheme, 1e-2, 5, lambda t: steady, 1.0)) == pytest.approx(
        dense(steady), abs=1e-14
    )


@pytest.mark.parametrize("k", [1, 3])
def test_a_moving_source_heats_by_what_it_puts_in_and_nothing_is_redone(comm, k, monkeypatch):
    V, u, v = arguments(vemx.create_voronoi(comm, 30), k)
    old, x, dt = vemx.Function(V), ufl.SpatialCoordinate(V.mesh), 0.01
    place, power = (dolfinx.fem.Constant(V.mesh, value) for value in (np.array([0.1, 0.5]), 1.0))
    F = (u - old) / dt * v * dx + stiffness((u + old) / 2, v) - vemx.Points(place).as_source(power)
    F -= power * x[0] * vemx.Companion(V)(v) * dx
    problem = vemx.LinearProblem(ufl.lhs(F), ufl.rhs(F), u=old)
    problem.solve()
    state, put_in = problem.A.stateGet(), 1.5 * dt
    newest = PETSc.Vec().create(comm).getId()
    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", None)
    for step in range(1, 20):
        place.value, power.value = (0.1 + 0.04 * step, 0.5), 1 + step
        problem.solve()
        put_in += 1.5 * dt * (1 + step)
    assert problem.A.stateGet() == state
    assert PETSc.Vec().create(comm).getId() == newest + 1
    assert vemx.assemble(old * dx) == pytest.approx(put_in, rel=1e-12)
    behind, ahead = vemx.Points([(0.1, 0.5), (0.86, 0.5)])(old)
    assert ahead > 2 * behind


def test_a_series_is_readable_after_every_step(comm, folder):
    uh = vemx.Function(arguments(vemx.create_voronoi(comm, 5), 1)[0], name="T")
    path = folder / "a & b.pvd"
    with vemx.TimeSeries(path) as series:
        for count, time in enumerate([0, 0.1, dolfinx.fem.Constant(uh.function_space.mesh, 0.3)]):
            series.write(uh, time=time)
            steps = ET.parse(path).findall("Collection/DataSet")
            assert [float(step.get("timestep")) for step in steps] == [0, 0.1, 0.3][: count + 1]
            comm.barrier()
        for time in (0.3, np.nan, "soon"):
            with pytest.raises(ValueError, match="time"):
                series.write(uh, time=time)
    assert len(ET.parse(path).findall("Collection/DataSet")) == 3
    assert vemx.read_mesh(folder / steps[-1].get("file"), comm).num_cells == 5
    with pytest.raises(ValueError, match=r"\.pvd"):
        vemx.TimeSeries(folder / "u.xdmf")


@pytest.mark.parametrize(
    "change", ["capacity", "enthalpy", "logistic", "quotient", "lagged", "lagged, linear"]
)
def test_a_steady_state_stays_under_a_nonlinear_heat_capacity(comm, change):
    V, w, v = arguments(vemx.create_voronoi(comm, 12), 1)
    old = vemx.LinearProblem(stiffness(w, v), 30 * v * dx, bcs=clamped(V, 0.5)).solve()
    uh = old.copy()
    u = w if change == "lagged, linear" else uh
    heat = {
        "capacity": (1 + u**2) * (u - old),
        "enthalpy": ufl.exp(u) - ufl.exp(old),
        "logistic": u * (u - old),
        "quotient": (u - old) / (1 + old**2),
    }.get(change, (1 + old**2) * (u - old))
    F = heat / 1e-4 * v * dx + stiffness(u, v) - 30 * v * dx
    if u is w:
        vemx.LinearProblem(*ufl.system(F), bcs=clamped(V, 0.5), u=uh).solve()
    else:
        vemx.NonlinearProblem(F, uh, bcs=clamped(V, 0.5)).solve()
    assert dense(uh) == pytest.approx(dense(old), abs=1e-12)
