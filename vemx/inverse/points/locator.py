"""How many sources there are, by a test that allows for the discretisation error.

The search runs on a table of responses, which comes from the next higher degree if there is
one. One solve with the user's own space then shows by how much, d, that space differs at the
sources found. The fit is repeated with its predictions shifted by d, so that they are those of
the user's space, and with d^2 added to the readings' variances.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vemx.arrays import Bools, Floats
from vemx.functionals.points import Points
from vemx.inverse.forward import ForwardMap
from vemx.inverse.points.proposals import with_one_less, with_one_more
from vemx.inverse.points.refinement import LeastSquares, Sources
from vemx.inverse.sensors import Sampler
from vemx.parallel import from_root
from vemx.solvers.stages import ByStage, Stage

#: The search for their number ends at this many sources.
MAX_SOURCES = 12
#: A fit passes unless noise would give a larger misfit less often than this.
_SIGNIFICANCE = 1e-3
#: A mesh resolves sources if two degrees agree on most readings to this share of their size.
_RESOLVED = 0.1
#: The search ends after so many further sources have not improved the information criterion.
_PATIENCE = 3
#: While sources are added, d is expected to be less than this share of their readings.
_LIKELY = 0.02
#: d is found again until a fit moves the readings by less than this many deviations.
_SETTLED, _MOST_ROUNDS = 0.5, 6


@dataclass(frozen=True)
class Explanation:
    """Sources, and how well they explain the readings. It is the same on all ranks.

    Attributes:
        sources: The sources.
        points: Their coordinates.
        differences: The d of each reading.
        errors: The size of its discretisation error, which is at least that of d.
        outliers: The readings that a robust fit sets aside.
        misfit: The chi-square of the others.
        freedom: Its degrees of freedom.
        criterion: Bayes's information criterion, for noise of unknown size.
        is_resolved: Whether the mesh resolves the sources.
        passes: Whether noise and discretisation explain the misfit.
        has_settled: Whether d was found for nearly these sources.
    """

    sources: Sources
    points: Floats
    differences: Floats
    errors: Floats
    outliers: Bools
    misfit: float
    freedom: float
    criterion: float
    is_resolved: bool
    passes: bool
    has_settled: bool = False


def switched_on(stage: Stage, starts: Floats) -> Floats:
    """The share of a stage during which sources with these starts act."""
    return np.clip((stage.start + stage.weight - starts) / stage.weight, 0.0, 1.0)


def load_of(forward: ForwardMap, sources: Sources, field: int) -> ByStage | None:
    """The load of some sources on a field, as one column for each stage. Collective."""
    if not len(sources.sites):
        return None
    space = forward.layout.spaces[field]
    points = Sampler((Points(sources.sites[:, : space.mesh.dim]), space), forward.layout, "sources")

    def at(stage: Stage) -> Floats:
        shares = 1.0 if forward.times is None else switched_on(stage, sources.sites[:, -1])
        return points.combine((shares * sources.strengths)[:, None])

    return at


class Locator:
    """The search for one set of readings. All methods are collective.

    Args:
        forward: The user's problem.
        problem: The misfit, with the offset of the user's problem.
        known_differences: The d of that offset, or None if there is no higher degree.
    """

    def __init__(
        self, forward: ForwardMap, problem: LeastSquares, known_differences: Floats | None
    ) -> None:
        self._forward, self._comm, self._exact = forward, forward.comm, problem
        self._has_higher_degree = known_differences is not None
        self._known = np.zeros(forward.count) if known_differences is None else known_differences
        self._start = replace(problem, data=problem.data.with_variances(self._known**2))
        self.width = len(problem.responses.scales) + 1
        spare = problem.data.count - problem.data.background
        self._most = min((spare - 1) // self.width, MAX_SOURCES)

    def corrected(self, differences: Floats, errors: Floats) -> LeastSquares:
        """The misfit that allows for some d, and for some sizes of the discretisation error."""
        exact, shift = self._exact, differences - self._known
        data = exact.data.with_variances(errors**2)
        return replace(exact, data=data, offset=exact.offset + shift)

    def _errors(self, sources: Sources, differences: Floats) -> Floats:
        """The size of the discretisation error, on rank 0.

        Next to a sensor both degrees are poor, and may agree by chance. The terms of the highest
        degree show that.
        """
        if not (self._has_higher_degree and len(sources.sites)):
            return np.abs(differences)
        rough = sources.strengths[:, None] * self._exact.responses.roughness(sources.sites)
        return np.hypot(differences, np.linalg.norm(rough, axis=0) / 5)

    def _judged(self, sources: Sources, differences: Floats, errors: Floats) -> Explanation:
        problem = self.corrected(differences, errors)
        data, predicted = problem.data, problem.predicted(sources)
        outliers = data.outliers(predicted)
        kept, parameters = data.without(outliers), sources.strengths.size * self.width
        misfit = kept.misfit(predicted)
        freedom = kept.informative(predicted) - parameters - data.background
        size = np.sqrt(np.mean(sources.signal[data.used] ** 2))
        allowed = np.maximum(3 * self._exact.data.deviations, _RESOLVED * size)
        is_resolved = np.mean((np.abs(differences - self._known) > allowed)[data.used]) <= 0.25
        passes = special.chdtrc(max(freedom, 1.0), misfit) > _SIGNIFICANCE
        passes &= is_resolved and outliers.sum() <= max(2, data.count / 5)
        scatter = max(data.misfit(predicted) / max(data.count - parameters, 1), 1.0)
        criterion = data.count * np.log(scatter) + parameters * np.log(data.count)
        criterion += 2 * np.log(data.deviations[data.used]).sum()
        points = sources.sites[:, : self._forward.layout.spaces[0].mesh.dim]
        return Explanation(
            sources,
            points,
            differences,
            errors,
            outliers,
            misfit,
            freedom,
            criterion,
            is_resolved,
            passes,
        )

    def _differences(self, sources: Sources) -> Floats:
        load = load_of(self._forward, sources, self._exact.responses.field)
        own = 0.0 if load is None else self._forward.tangent(load)[:, 0]
        return self._known + own - sources.signal

    def _settled(self, sources: Sources, dropped: Bools | None = None) -> Explanation:
        """Find d and fit again, perhaps with the plain loss and without some readings."""
        differences = self._differences(sources)

        def refit() -> Explanation:
            errors = self._errors(sources, differences)
            problem = self.corrected(differences, errors)
            if dropped is not None:
                problem = replace(problem, data=problem.data.without(dropped))
            new = problem.polished(sources)
            change = (new.signal - sources.signal) / problem.data.deviations
            has_settled = bool(np.linalg.norm(change[problem.data.used]) < _SETTLED)
            return replace(self._judged(new, differences, errors), has_settled=has_settled)

        return from_root(self._comm, refit)

    def _tried(self, fit: Callable[[], Sources], likely: Floats | None = None) -> Explanation:
        """Fit on rank 0, and find d unless a likely d leaves the fit far from passing."""

        def screened() -> tuple[Explanation, bool]:
            sources = fit()
            found, size = (
                self._judged(sources, self._known, abs(self._known)),
                np.sqrt(np.mean(sources.signal**2)),
            )
            extra = np.full(len(self._known), _LIKELY * size) if likely is None else likely
            generous = self._start.data.with_variances(extra**2).without(found.outliers)
            return found, generous.misfit(self._start.predicted(sources)) > 5 * generous.count

        found, is_hopeless = from_root(self._comm, screened)
        return replace(found, passes=False) if is_hopeless else self._settled(found.sources)

    def _grown(self, found: Explanation) -> Explanation:
        return self._tried(lambda: with_one_more(self._start, found.sources))

    def _shrunk(self, found: Explanation) -> Explanation:
        used, sizes = self._start.data.used & ~found.outliers, found.errors
        likely = 3 * (sizes + sizes.mean())
        return self._tried(lambda: with_one_less(self._start, found.sources, used), likely)

    def _nothing(self) -> Explanation:
        return from_root(
            self._comm,
            lambda: self._judged(self._start.without_sources(), self._known, abs(self._known)),
        )

    def with_count(self, count: int) -> Explanation:
        """The best fit of so many sources."""
        found = self._nothing()
        for _ in range(count):
            found = self._grown(found)
        if found.passes or not 0 < count < self._most:
            return found
        # A detour over one more source often leaves a local minimum.
        return min(found, self._shrunk(self._grown(found)), key=lambda one: one.criterion)

    def fewest(self, most: int = MAX_SOURCES) -> Explanation:
        """The fewest sources that pass the test, or else the best by the criterion."""
        best = found = self._nothing()
        most = min(most, self._most)
        while not found.passes:
            if len(found.points) >= min(most, len(best.points) + _PATIENCE):
                return best
            found = self._grown(found)
            best = min(best, found, key=lambda one: one.criterion)
        # A wrong fit may pass by its own large d. A detour over one more source leaves it.
        is_loose = (
            np.median(np.abs(found.differences - self._known) / self._start.data.deviations) > 2
        )
        if is_loose and len(found.points) < most:
            other = self._shrunk(self._grown(found))
            found = other if other.passes and other.criterion < found.criterion else found
        while len(found.points) > 1 and (smaller := self._shrunk(found)).passes:
            found = smaller
        # One wrong reading is no source, but several that one source explains are not wrong.
        while found.outliers.sum() > 1 and len(found.points) < most:
            larger = self._grown(found)
            if not (larger.passes and larger.outliers.sum() <= found.outliers.sum() - 2):
                break
            found = larger
        return found

    def finished(self, found: Explanation) -> Explanation:
        """The fit with the plain loss and without the outliers, repeated until d has settled."""
        outliers = found.outliers
        if self._exact.data.robust:
            found = self._settled(found.sources, outliers)
        for _ in range(_MOST_ROUNDS):
            if found.has_settled:
                break
            found = self._settled(found.sources, outliers)
        return replace(found, outliers=outliers)
