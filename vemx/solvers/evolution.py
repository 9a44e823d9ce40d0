"""Linear problems in time. The method is described with its stages, in `vemx.solvers.stages`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike
from tqdm import tqdm

from vemx.arrays import Floats
from vemx.forms.assemblers import MatrixAssembler
from vemx.forms.discretisation import read_bilinear, read_system
from vemx.forms.form import Form, as_form, is_zero
from vemx.forms.operators import matrix_of
from vemx.parallel import from_root
from vemx.solvers.blocks import multiply
from vemx.solvers.budget import Budget, budget_of
from vemx.solvers.linear import LinearProblem
from vemx.solvers.stages import Stage, Stages, Stepper
from vemx.space.bcs import DirichletBC
from vemx.space.function import Function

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
        dt: The longest step.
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
        self.times, self.dt = from_root(space.mesh.comm, lambda: _checked_times(times, dt))
        if time is not None and not (
            isinstance(time, dolfinx.fem.Constant) and time.ufl_shape == ()
        ):
            raise ValueError(f"time must be a dolfinx.fem.Constant(mesh, 0.0), not {time!r:.80}.")
        self._initial, self._time, self._options = initial, time, petsc_options
        self._latest: tuple[LinearProblem, Any] | None = None

    def run(
        self, L: Any = 0, bcs: Sequence[DirichletBC] | None = None
    ) -> Iterator[tuple[float, Function]]:
        """Yield each of the times with a new Function. On a terminal, a bar shows the progress.

        Args:
            L: The load: a linear form, a load from ``as_source``, or zero.
            bcs: Dirichlet conditions, whose values may hold the Constant ``time``.
        """
        stepper = TimeStepper(self, L, bcs)
        stepper.restart()
        return self._steps(stepper)

    def _steps(self, stepper: "TimeStepper") -> Iterator[tuple[float, Function]]:
        if self.times[0] == 0:
            self._latest = None
            yield 0.0, stepper.u.copy()
        is_silent, total = self.function_space.mesh.comm.rank > 0 or None, len(stepper.stages) // 2
        with tqdm(total=total, unit="step", disable=is_silent, delay=1, leave=False) as bar:
            for stage in stepper.states():
                bar.update(int(stage.ends_step))
                if stage.output is not None:
                    self._latest = stepper.problem, stepper.storage
                    yield stage.time, stepper.u.copy()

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


class TimeStepper(Stepper):
    """The stages of an `Evolution` with a load and conditions.

    Attributes:
        before: The starting value of the stage that `states` has yielded last.
        a: The bilinear form of a stage, with the storage.
        L: Its linear form, which holds `before`.
        problem: The `LinearProblem` of these two.
        storage: Their two terms that come from the storage.
    """

    def __init__(
        self,
        evolution: Evolution,
        L: Any,
        bcs: Sequence[DirichletBC] | None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        space, load, m = evolution.function_space, as_form(L), evolution._m
        self._time, self._initial = evolution._time, evolution._initial
        self.times, self.stages = evolution.times, Stages(evolution.times, evolution.dt)
        self.u, self.before = Function(space, "u"), Function(space, "before")
        self._rate = rate = dolfinx.fem.Constant(space.mesh, 1.0)
        self.storage = rate * m, rate * ufl.action(m, self.before)
        self.a: Form = replace(evolution._a, ufl_form=self.storage[0] + evolution._a.ufl_form)
        self.L: Form = replace(load, ufl_form=self.storage[1] + load.ufl_form)
        options = evolution._options if petsc_options is None else petsc_options
        self._set_time(0.0)
        self.problem = LinearProblem(self.a, self.L, bcs=bcs, u=self.u, petsc_options=options)
        self.system = self.problem._system
        self._seen: list[Floats] | None = None
        self._stored_at: list[Floats] | None = None

    def _set_time(self, now: float) -> None:
        if self._time is not None:
            self._time.value = now

    def restart(self) -> None:
        """Set the time to zero, and `u` to the initial value."""
        self._set_time(0.0)
        self.u.x.array[:] = 0.0
        if self._initial is not None:
            self.u.interpolate(self._initial)

    def enter(self, stage: Stage) -> None:
        """Give the Constants of the time and of the step their values at a stage."""
        # A step that differs by round-off alone must not cost a new factorisation.
        if abs(self._rate.value * stage.length - 1) > 1e-12:
            self._rate.value = 1 / stage.length
        self._set_time(stage.time)

    def states(self) -> Iterator[Stage]:
        """Solve each stage with the known load and conditions, from the present value of `u`."""
        u, before = self.u.x.array, self.before.x.array
        for stage in self.stages:
            before[:] = stage.pull * u + (1 - stage.pull) * before
            self.enter(stage)
            self.problem.solve()
            yield stage

    def update(self) -> bool:
        """Say whether a coefficient of the operator has changed since the last call."""
        self._rate.value = 1.0
        self._set_time(0.0)
        assembler = self.system._assembler
        has_changed, self._seen = assembler.is_stale(self._seen), assembler.fields.snapshot()
        return has_changed

    def varies_in_time(self) -> bool:
        """Whether the operator depends on the time."""
        if self._time is None:
            return False
        self._prepare(self.stages[0])
        snapshot = self.system._assembler.fields.snapshot()
        self._set_time(self.stages[-1].time)
        return self.system._assembler.is_stale(snapshot)

    @cached_property
    def _storage(self) -> MatrixAssembler:
        """S, taken from the load of a stage so that it is stabilised exactly as that is."""
        stored = read_system(self.a, replace(self.L, ufl_form=self.storage[1]))[1]
        return MatrixAssembler(matrix_of(stored, self.before))

    def stored(self, columns: Floats, transpose: bool = False) -> Floats:
        """S X, or S^T X, at the stage that was entered last."""
        if self._storage.is_stale(self._stored_at):
            self._stored_at = None
            self._storage.assemble()
            self._stored_at = self._storage.fields.snapshot()
        return multiply(self._storage.mat, columns, transpose)
