"""Linear problems in time.

Each step has two stages, and each stage is a backward Euler step of the length GAMMA dt. This
implicit Runge-Kutta method is of second order. Unlike that of Crank and Nicolson, it damps what a
suddenly started well or a rough initial value excites. All stages share one matrix.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike
from tqdm import tqdm

from vemx.arrays import Floats
from vemx.forms.discretisation import read_bilinear
from vemx.forms.form import Form, as_form, is_zero
from vemx.parallel import from_root
from vemx.solvers.budget import Budget, budget_of
from vemx.solvers.linear import LinearProblem
from vemx.space.bcs import DirichletBC
from vemx.space.function import Function

GAMMA = 1 - np.sqrt(0.5)
MAX_STEPS = 10_000_000


def _checked_times(times: Any, dt: Any) -> tuple[Floats, float]:
    if not isinstance(dt, Real) or not 0 < float(dt) < np.inf:
        raise ValueError(f"dt must be a positive number, not {dt!r}.")
    array = np.atleast_1d(times)
    if array.dtype.kind not in "iuf" or array.ndim != 1 or not len(array):
        raise ValueError(f"times must be a list of numbers, such as [1, 2, 5], not {times!r:.80}.")
    array = array.astype(np.float64)
    in_order = np.isfinite(array) & np.append(array[0] >= 0, array[1:] > array[:-1])
    for i in np.flatnonzero(~in_order)[:1]:
        raise ValueError(
            f"times must rise from 0 or later, but entry {i} is {array[i]}. Sort them."
        )
    if array[-1] > MAX_STEPS * float(dt):
        raise ValueError(
            f"Reaching the time {array[-1]:g} with dt = {dt:g} takes more than the limit of "
            f"{MAX_STEPS:,} steps. Check their units."
        )
    return array, float(dt)


class Evolution:
    """Solve m(du/dt, v) + a(u, v) = L(v) from t = 0, at second order in the step.

    Args:
        m: The bilinear form of the storage, such as ``S * u * v * dx``.
        a: The bilinear form of the steady problem. Options from `form` hold for both.
        times: The rising times at which the solution is wanted, taken from rank 0.
        dt: The longest step. Each interval between two times is divided into equal steps.
        initial: The value at t = 0, as `Function.interpolate` takes it; by default zero.
        time: A scalar Constant that is set to the current time, for data that vary.
        petsc_options: As for `LinearProblem`.

    Attributes:
        times: Those times.
        function_space: The space of the solution.
    """

    def __init__(
        self,
        m: Any,
        a: Any,
        *,
        times: ArrayLike,
        dt: float,
        initial: Any = None,
        time: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._m, self._a = as_form(m).ufl_form, as_form(a)
        self.function_space = space = read_bilinear(self._m, "m").spaces[0]
        if not is_zero(self._a.ufl_form) and read_bilinear(a).spaces[0] != space:
            raise ValueError("m and a must be forms on one space.")
        self.times, self._dt = from_root(space.mesh.comm, lambda: _checked_times(times, dt))
        if time is not None and not (
            isinstance(time, dolfinx.fem.Constant) and time.ufl_shape == ()
        ):
            raise ValueError(f"time must be a dolfinx.fem.Constant(mesh, 0.0), not {time!r:.80}.")
        self._initial, self._time, self._options = initial, time, petsc_options
        self._latest: tuple[LinearProblem, Any] | None = None

    def _set_time(self, now: float) -> None:
        if self._time is not None:
            self._time.value = now

    def run(
        self, L: Any = 0, bcs: Sequence[DirichletBC] | None = None
    ) -> Iterator[tuple[float, Function]]:
        """Yield each of the times with a new Function. On a terminal, a bar shows the progress.

        Args:
            L: The load: a linear form, a load from ``as_source``, or zero.
            bcs: Dirichlet conditions, whose values may hold the Constant ``time``.
        """
        space, load = self.function_space, as_form(L)
        u, before = Function(space, "u"), Function(space, "before")
        self._set_time(0.0)
        if self._initial is not None:
            u.interpolate(self._initial)
        rate = dolfinx.fem.Constant(space.mesh, 1.0)
        storage, stored = rate * self._m, rate * ufl.action(self._m, before)
        a: Form = replace(self._a, ufl_form=storage + self._a.ufl_form)
        load = replace(load, ufl_form=stored + load.ufl_form)
        problem = LinearProblem(a, load, bcs=bcs, u=u, petsc_options=self._options)
        return self._steps(problem, before, rate, (storage, stored))

    def _steps(
        self, problem: LinearProblem, before: Function, rate: Any, storage: Any
    ) -> Iterator[tuple[float, Function]]:
        u, starts = problem.u.x.array, np.append(0.0, self.times[:-1])
        counts = np.ceil((self.times - starts) / self._dt * (1 - 1e-9)).astype(np.int64)
        is_silent = self.function_space.mesh.comm.rank > 0 or None
        with tqdm(total=counts.sum(), unit="step", disable=is_silent, delay=1, leave=False) as bar:
            for start, end, count in zip(starts, self.times, counts, strict=True):
                step = (end - start) / max(count, 1)
                # A step that differs by round-off alone must not cost a new factorisation.
                if count and abs(rate.value * GAMMA * step - 1) > 1e-12:
                    rate.value = 1 / (GAMMA * step)
                for left in range(count - 1, -1, -1):
                    before.x.array[:] = u
                    self._set_time(end - (left + 1 - GAMMA) * step)
                    problem.solve()
                    before.x.array[:] += (1 - GAMMA) / GAMMA * (u - before.x.array)
                    self._set_time(end - left * step)
                    problem.solve()
                    bar.update()
                self._latest = (problem, storage) if count else None
                yield float(end), problem.u.copy()

    def _solved(self) -> tuple[LinearProblem, Any]:
        if self._latest is None:
            raise ValueError(
                "No step has been taken yet. Ask within the loop over run(), or after."
            )
        return self._latest

    def flux(self, where: Any = None) -> Any:
        """As `LinearProblem.flux`, at the time that `run` has yielded last."""
        return self._solved()[0].flux(where)

    def budget(self, names: Mapping[str, Any] | None = None) -> Budget:
        """As `LinearProblem.budget`, at that time. The row "storage" is what storage releases."""
        problem, storage = self._solved()
        return budget_of(problem.flows(), names, storage)
