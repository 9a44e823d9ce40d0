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
from vemx.forms.blocks import BlockMatrixAssembler, Blocks
from vemx.forms.discretisation import read_block_system, read_matrix
from vemx.forms.form import Form, as_form, is_zero
from vemx.forms.operators import matrix_of
from vemx.forms.splitting import split
from vemx.forms.terms import Terms
from vemx.parallel import from_root
from vemx.solvers.blocks import multiply
from vemx.solvers.budget import Budget, budget_of
from vemx.solvers.linear import LinearProblem
from vemx.solvers.stages import Stage, Stages, Stepper
from vemx.solvers.storage import added, applied, scaled_blocks
from vemx.space.bcs import DirichletBC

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


def _start_of(after: Any) -> float:
    is_pair = isinstance(after, list | tuple) and len(after) == 2 and after[1] is not None
    if not (is_pair and isinstance(after[0], Real) and 0 <= float(after[0]) < np.inf):
        raise ValueError(
            'after must be a time from 0 up and a Function, such as (state.time, state["u"]) from '
            f"a checkpoint that was saved with time=, not {after!r:.80}."
        )
    return float(after[0])


class Evolution:
    """Solve m(du/dt, v) + a(u, v) = L(v) from t = 0, at second order in the step.

    The forms may have several fields, some of them without storage. Then ``initial`` and each
    solution are lists, with an entry for each field.

    Args:
        m: The bilinear form of the storage, such as ``S * u * v * dx``.
        a: The bilinear form of the steady problem. Options from `form` hold for both.
        times: The rising times at which the solution is wanted, taken from rank 0.
        dt: The longest step. Each interval between two times is divided into equal steps.
        initial: The value at t = 0, as `Function.interpolate` takes it; by default zero.
        time: A scalar Constant that is set to the current time, for data that vary.
        petsc_options: As for `LinearProblem`.
        zero_mean: As for `LinearProblem`, such as the space of an enclosed flow's pressure.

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
        zero_mean: Any = False,
    ) -> None:
        self.m, self.a = as_form(m).ufl_form, as_form(a)
        if split(m).names_fields:
            whole = added(scaled_blocks(m, 1.0), a, is_mixed=True)
            self.layout = layout = read_matrix(whole, "m + a").layouts[0]
            self.function_space: Any = ufl.MixedFunctionSpace(*layout.spaces)
        else:
            self.layout = layout = read_matrix(self.m, "m").layouts[0]
            self.function_space = layout.spaces[0]
            if not is_zero(self.a.ufl_form) and read_matrix(a).layouts[0].spaces != layout.spaces:
                raise ValueError("m and a must be forms on one space.")
        self.times, self.dt = from_root(layout.comm, lambda: _checked_times(times, dt))
        self._initials = self._by_field(initial, "initial")
        self.zero_mean = zero_mean
        if time is not None and not (
            isinstance(time, dolfinx.fem.Constant) and time.ufl_shape == ()
        ):
            raise ValueError(f"time must be a dolfinx.fem.Constant(mesh, 0.0), not {time!r:.80}.")
        self.initial, self.time, self.petsc_options = initial, time, petsc_options
        self._latest: tuple[LinearProblem, Any] | None = None

    def _by_field(self, given: Any, name: str) -> list[Any]:
        count = len(self.layout)
        if not self.layout.is_mixed or given is None:
            return [given] * count
        if not isinstance(given, list | tuple) or len(given) != count:
            raise ValueError(
                f"{name} must be a list of {count} values, one for each field. Give None for one "
                "that starts from zero or has no storage."
            )
        return list(given)

    def run(
        self, L: Any = 0, bcs: Sequence[DirichletBC] | None = None, *, after: Any = None
    ) -> Iterator[tuple[float, Any]]:
        """Yield each of the times with a new Function. On a terminal, a bar shows the progress.

        Args:
            L: The load: a linear form, a load from ``as_source``, or zero.
            bcs: Dirichlet conditions, whose values may hold the Constant ``time``.
            after: A pair of a time and a Function, as an earlier run has yielded them. This run
                goes on from there.
        """
        stepper = TimeStepper(self, L, bcs)
        if after is not None:
            start = from_root(self.layout.comm, lambda: _start_of(after))
            stepper.stages = Stages(self.times[self.times > start], self.dt, start)
            stepper.initials = self._by_field(after[1], "The state in after")
        stepper.restart()
        return self._steps(stepper, from_zero=after is None)

    def _steps(self, stepper: "TimeStepper", from_zero: bool) -> Iterator[tuple[float, Any]]:
        if from_zero and self.times[0] == 0:
            self._latest = None
            yield 0.0, stepper.copy()
        is_silent, total = self.layout.comm.rank > 0 or None, len(stepper.stages) // 2
        with tqdm(total=total, unit="step", disable=is_silent, delay=1, leave=False) as bar:
            for stage in stepper.states():
                bar.update(int(stage.ends_step))
                if stage.output is not None:
                    self._latest = stepper.problem, stepper.storage
                    yield stage.time, stepper.copy()

    def _solved(self) -> tuple[LinearProblem, Any]:
        if self._latest is None:
            raise ValueError(
                "No step has been taken yet. Ask within the loop over run(), or after."
            )
        return self._latest

    def flux(self, where: Any = None, *, space: Any = None) -> Any:
        """As `LinearProblem.flux`, at the time that `run` has yielded last."""
        return self._solved()[0].flux(where, space=space)

    def budget(self, names: Mapping[str, Any] | None = None, *, space: Any = None) -> Budget:
        """As `LinearProblem.budget`, at that time. The row "storage" is what storage releases."""
        problem, storage = self._solved()
        if self.layout.is_mixed:
            return problem.budget(names, space=space)
        return budget_of(problem.flows(space), names, storage)


class TimeStepper(Stepper):
    """The stages of an `Evolution` with a load and conditions.

    Attributes:
        before: The starting value of the stage that `states` has yielded last, field by field.
        initials: The initial value of each field.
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
        self._layout = layout = evolution.layout
        self._time, self.initials = evolution.time, evolution._initials
        self.times, self.stages = evolution.times, Stages(evolution.times, evolution.dt)
        self.functions, self.before = layout.functions(), layout.functions(name="before")
        self._rate = dolfinx.fem.Constant(layout.spaces[0].mesh, 1.0)
        self._m = scaled_blocks(evolution.m, self._rate)
        stored = applied(self._m, layout, self.before)
        self.storage = None if layout.is_mixed else (self._m[0, 0], stored[0,])
        self.a: Form = added(self._m, evolution.a, layout.is_mixed)
        self.L: Form = added(stored, L, layout.is_mixed)
        self._set_time(0.0)
        self.problem = LinearProblem(
            self.a,
            self.L,
            bcs=bcs,
            u=layout.for_user(self.functions),
            petsc_options=evolution.petsc_options if petsc_options is None else petsc_options,
            zero_mean=evolution.zero_mean,
        )
        self.system = self.problem._system
        self.system.inversion.is_repeated = True
        self._seen: list[Floats] | None = None
        self._stored_at: list[Floats] | None = None

    def _set_time(self, now: float) -> None:
        if self._time is not None:
            self._time.value = now

    def restart(self) -> None:
        """Set the time to zero, and `u` to the initial value."""
        self._set_time(0.0)
        for function, initial in zip(self.functions, self.initials, strict=True):
            function.x.array[:] = 0.0
            if initial is not None:
                function.interpolate(initial)

    def copy(self) -> Any:
        """A copy of `u`."""
        return self._layout.for_user([function.copy() for function in self.functions])

    def enter(self, stage: Stage) -> None:
        """Give the Constants of the time and of the step their values at a stage."""
        # A step that differs by round-off alone must not cost a new factorisation.
        if abs(self._rate.value * stage.length - 1) > 1e-12:
            self._rate.value = 1 / stage.length
        self._set_time(stage.time)

    def states(self) -> Iterator[Stage]:
        """Solve each stage with the known load and conditions, from the present value of `u`."""
        for stage in self.stages:
            for u, before in zip(self.functions, self.before, strict=True):
                before.x.array[:] = stage.pull * u.x.array + (1 - stage.pull) * before.x.array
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
    def _storage(self) -> BlockMatrixAssembler:
        """S, taken from the load of a stage so that it is stabilised exactly as that is."""
        layout = self._layout
        terms: dict[tuple[int, ...], Terms] = {}
        for column, before in enumerate(self.before):
            if rows := applied(self._m, layout, [f if f is before else None for f in self.before]):
                load = added(rows, replace(self.L, ufl_form=0), layout.is_mixed)
                for (row,), stored in read_block_system(self.a, load)[1].terms.items():
                    terms[row, column] = matrix_of(stored, before)
        return BlockMatrixAssembler(Blocks((layout, layout), terms))

    def stored(self, columns: Floats, transpose: bool = False) -> Floats:
        """S X, or S^T X, at the stage that was entered last."""
        if self._storage.is_stale(self._stored_at):
            self._stored_at = None
            self._storage.assemble()
            self._stored_at = self._storage.fields.snapshot()
        return multiply(self._storage.mat, columns, transpose)
