"""The problem of finding a few point sources."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vemx.arrays import Floats
from vemx.element.registry import is_count
from vemx.errors import option
from vemx.forms.layout import Layout
from vemx.functionals.points import Points
from vemx.inverse.fit import Fit
from vemx.inverse.forward import ForwardMap
from vemx.inverse.measurements import Measurements
from vemx.inverse.points import doubts
from vemx.inverse.points.covariance import covariance_of
from vemx.inverse.points.locator import Explanation, Locator, load_of
from vemx.inverse.points.refinement import LeastSquares
from vemx.inverse.points.responses import Responses, obstacle
from vemx.inverse.points.result import PointSourceResult
from vemx.inverse.prior import support_cells
from vemx.inverse.refined import one_degree_higher, quietly
from vemx.parallel import from_root
from vemx.solvers.diagnosis import SolverError
from vemx.space.bcs import DirichletBC
from vemx.space.functionspace import FunctionSpace


def _checked(count: Any, sign: Any, data: Measurements, width: int) -> tuple[Any, Any]:
    if count is not None and not is_count(count):
        raise ValueError(f"count must be a whole number from 0 up, or None, not {count!r:.80}.")
    if sign is not None and (np.ndim(sign) or isinstance(sign, bool) or sign not in (1, -1)):
        raise ValueError(f"sign must be 1, -1, or None for both, not {sign!r:.80}.")
    needed = (width + 1 if count is None else count * width) + data.background
    if data.count < needed:
        task = (
            "Testing for a source" if count is None else f"With {option('count', count)}, the fit"
        )
        raise ValueError(
            f"{task} needs at least {needed} readings, since each source has {width} unknowns, "
            f"but there are {data.count}. Add sensors, or look for fewer sources."
        )
    return count, None if sign is None else int(sign)


def _source_field(layout: Layout, space: FunctionSpace | None) -> int:
    if space is not None:
        return layout.field_of(space, "field")
    scalars = [i for i, V in enumerate(layout.spaces) if not V.shape]
    if len(scalars) > 1:
        raise ValueError(
            f"The sources could act on any of the scalar fields {scalars}. Give the space of the "
            "one that is meant, as in field=Q."
        )
    return scalars[0] if scalars else 0


class PointSourceProblem:
    """Find the number, the places and the strengths of a few point sources.

    The state u solves a(u, v) = sum of q_j v(z_j) + load(v). The problem is also set up with the
    next higher degree, to estimate the discretisation error. That takes two factorisations and
    one back-substitution for each sensor, which are repeated only if the operator or the sensors
    change.

    Args:
        a: The bilinear form, or an `Evolution`. In time, each source is
            switched on at a start that is found too.
        sensors: `Points`, `Averages`, `LineIntegrals`, `Functionals`, or a sum of them. With
            several fields, a pair of them and their field's space, or a list of such pairs.
        bcs: The state's Dirichlet conditions.
        load: A known part of the right-hand side.
        support: Cell tags, or polygons (in 3D, a box) that select cells by their centroids. The
            sources are sought in those cells only.
        field: With several fields, the space of the scalar one whose equation has the sources.
            It is needed only if several are scalar.
        petsc_options: For the forward solver.
    """

    def __init__(
        self,
        a: Any,
        sensors: Any,
        *,
        bcs: Sequence[DirichletBC] | None = None,
        load: Any = None,
        support: Any = None,
        field: FunctionSpace | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._forward = ForwardMap(a, sensors, bcs=bcs, load=load, petsc_options=petsc_options)
        self._field = _source_field(self._forward.layout, field)
        self.state_space = space = self._forward.layout.spaces[self._field]
        self._cells = support_cells(space, support)
        if reason := obstacle(self._forward, self._cells, self._field):
            raise ValueError(reason)
        self._forward.update()
        self._finer: ForwardMap | None = None
        self._note: str | None = None
        try:
            self._finer = self._one_degree_higher(a, bcs, load, petsc_options)
        except (ValueError, SolverError) as error:
            self._note = f"With degree {space.degree + 1}: {error}"
        self._responses: Responses | None = None
        #: The readings without sources, and by how much they exceed those of the higher degree.
        self._offset: tuple[Floats, Floats] | None = None

    def _one_degree_higher(self, a: Any, bcs: Any, load: Any, options: Any) -> ForwardMap:
        finer = one_degree_higher(self._forward, a, bcs=bcs, load=load, petsc_options=options)
        with quietly():
            if reason := obstacle(finer, self._cells, self._field):
                raise ValueError(reason)
            finer.update()
        return finer

    def _update(self) -> tuple[Responses, Floats, Floats]:
        """The responses, the readings without sources, and their discretisation error."""
        forward, finer = self._forward, self._finer
        if forward.update():
            self._responses = self._offset = None
        offset = forward.readings()
        with quietly():
            if self._responses is None:
                (finer or forward).update()
                self._responses = Responses(finer or forward, self._cells, self._field)
            known = self._offset
            if from_root(forward.comm, lambda: not (known and np.array_equal(known[0], offset))):
                self._offset = offset, offset - (finer.readings() if finer else offset)
        assert self._offset is not None
        return self._responses, *self._offset

    def solve(
        self,
        readings: ArrayLike,
        *,
        noise: ArrayLike | None = None,
        count: int | None = None,
        sign: int | None = None,
        missing: str = "raise",
        below: ArrayLike | None = None,
        robust: bool = False,
        background: bool = False,
        names: Sequence[str] | None = None,
    ) -> PointSourceResult:
        """Find the sources.

        Args:
            readings: One for each sensor, in time of shape (times, sensors), or a table from
                `read_sensors`. They are taken from rank 0.
            noise: Their standard deviation, one or one for each. It is needed unless the table
                has it. If in doubt, state more: too little makes false sources.
            count: The number of sources. By default it is the least that explains the readings.
            sign: 1 for sources alone, -1 for sinks alone, or None for both.
            missing: ``"skip"`` leaves out readings that are NaN.
            below: A mask of the readings that are detection limits.
            robust: Whether to set outliers aside.
            background: Whether all readings share an unknown constant level.
            names: The sensors' names, for messages.
        """
        forward, comm = self._forward, self._forward.comm
        responses, offset, known = self._update()
        data = Measurements.read(
            forward,
            readings,
            noise=noise,
            missing=missing,
            below=below,
            robust=robust,
            background=background,
            names=names,
            needs_noise=True,
        )
        width = len(responses.scales) + 1
        count, sign = from_root(comm, lambda: _checked(count, sign, data, width))
        locator = Locator(
            forward, LeastSquares(responses, data, offset, sign), known if self._finer else None
        )
        chosen = locator.fewest() if count is None else locator.with_count(count)
        found = locator.finished(chosen)
        result = self._result(locator.corrected(found.differences, found.errors), found)
        if self._finer is None and len(result.points):
            points = Points(result.points)
            points.factors(self.state_space)
            points.check_as_source(self.state_space)
        doubts.warn_of_doubts(comm, result, found, is_counted=count is None)
        return result

    def _result(self, problem: LeastSquares, found: Explanation) -> PointSourceResult:
        forward, data, dim = self._forward, problem.data, self.state_space.mesh.dim
        order = np.argsort(-np.abs(found.sources.strengths), kind="stable")
        sites, strengths = found.sources.sites[order], found.sources.strengths[order]
        sources = found.sources._replace(sites=sites, strengths=strengths)
        predicted, state = forward.solve(load_of(forward, sources, self._field))
        kept = LeastSquares(problem.responses, data.without(found.outliers), problem.offset, None)
        covariance = from_root(forward.comm, lambda: covariance_of(kept, sources, found.errors))
        level = sources.level if data.background else None
        errors = None if self._finer is None else found.errors.reshape(data.shape)
        return PointSourceResult(
            points=sites[:, :dim].copy(),
            strengths=strengths,
            starts=None if forward.times is None else sites[:, dim].copy(),
            joint_covariance=covariance,
            state=state,
            discretisation_error=errors,
            note=self._note,
            fit=Fit(data, predicted + sources.level, len(covariance), level, found.outliers),
            _forward=forward,
            _field=self._field,
        )
