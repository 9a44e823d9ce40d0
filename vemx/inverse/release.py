"""The release histories of sources at known places.

Each rate is piecewise linear in time. With G the readings of its hat functions and C the prior's
covariance, the rates q minimise |readings - G q|^2 + alpha q . C^-1 q, and L is G C G^T.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize

from vemx.arrays import Floats
from vemx.inverse import doubts
from vemx.inverse.forward import ForwardMap
from vemx.inverse.histories import ReleaseResult, hat_responses
from vemx.inverse.measurements import Measurements
from vemx.inverse.regularised import Estimate, Regularised, reweighted
from vemx.inverse.sensors import Sensors
from vemx.inverse.spectrum import checked_choice
from vemx.inverse.validation import switch
from vemx.parallel import from_root, on_root, warn
from vemx.solvers.evolution import Evolution
from vemx.space.bcs import DirichletBC

#: A history has at most this many linear pieces, and all histories together this many values.
MAX_PIECES, MAX_VALUES = 200, 4000


class ReleaseProblem:
    """Find the strengths over time of sources at known places.

    The prior takes each rate for a random walk: its values at the times s and t have a covariance
    proportional to exp(-abs(t - s) / T), where T is the last time. All sources share its size.

    Args:
        evolution: The problem in time. Its times are those of the readings.
        sensors: Any functionals. With several fields, these and the sources are each a pair
            ``(functionals, Q)`` with their field's space, or a list of such pairs.
        sources: Functionals whose loads are the sources of unit strength, such as `Points`.
        bcs: The state's Dirichlet conditions.
        load: A known part of the right-hand side.
        petsc_options: For the forward solver; by default those of ``evolution``.
    """

    def __init__(
        self,
        evolution: Evolution,
        sensors: Any,
        sources: Any,
        *,
        bcs: Sequence[DirichletBC] | None = None,
        load: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(evolution, Evolution):
            raise ValueError(
                f"evolution must be a vemx.Evolution, not a {type(evolution).__name__}. Make one "
                "from the forms of the storage and of the steady problem."
            )
        self._forward = ForwardMap(
            evolution, sensors, bcs=bcs, load=load, petsc_options=petsc_options
        )
        self._sources = Sensors(sources, self._forward.layout, "sources")
        self._responses: Floats | None = None

    def _response_matrix(self) -> Floats:
        """G, of shape (readings, times * sources), and all that depends on it."""
        forward, sources = self._forward, self._sources
        if self._responses is None:
            if not 0 < sources.count <= MAX_VALUES // 10:
                raise ValueError(
                    f"There must be 1 to {MAX_VALUES // 10} sources, not {sources.count}. For a "
                    "source that is spread out, use InverseSourceProblem."
                )
            if len(blind := sources.blind(forward.system.fixed)):
                warn(
                    forward.comm,
                    f"The sources {blind[:20].tolist()} lie on a Dirichlet boundary, where they "
                    "have no effect, so their rates mean nothing. Move them inside or drop them.",
                )
            ends = np.array(
                [0.0] + [stage.time for stage in forward.stepper.stages if stage.ends_step]
            )
            count = min(len(ends), MAX_PIECES + 1, MAX_VALUES // sources.count)
            self._times = ends[np.linspace(0, len(ends) - 1, count).round().astype(int)]
            responses = hat_responses(forward, sources, self._times)
            gaps = np.abs(self._times[:, None] - self._times) / self._times[-1]
            self._covariance = np.kron(np.exp(-gaps), np.eye(sources.count))
            self._linear = on_root(
                forward.comm, lambda: Regularised(responses @ self._covariance @ responses.T)
            )
            self._responses = responses
        return self._responses

    def solve(
        self,
        readings: ArrayLike,
        *,
        noise: ArrayLike | None = None,
        alpha: float | str | None = None,
        nonnegative: bool = False,
        missing: str = "raise",
        below: ArrayLike | None = None,
        robust: bool = False,
        background: bool = False,
        names: Sequence[str] | None = None,
    ) -> ReleaseResult:
        """Recover the histories. The keywords are those of `InverseSourceProblem.solve`.

        ``readings`` has the shape (times, sensors). ``noise`` is needed unless a table brings it,
        and ``alpha`` is ``"likelihood"`` by default.
        """
        forward, comm = self._forward, self._forward.comm
        if any([forward.update(), self._sources.update()]):
            self._responses = None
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
        choice, constrained = from_root(
            comm,
            lambda: (checked_choice(alpha, True, "likelihood"), switch(nonnegative, "nonnegative")),
        )
        responses, known = self._response_matrix(), forward.readings()
        estimate, rates, variances = from_root(
            comm, lambda: self._estimate(data, responses, known, choice, constrained)
        )
        fit = estimate.fit(data, known + responses @ rates)
        doubts.warn_of_fit(comm, fit, estimate, known, constrained)
        shape, std = (len(self._times), *self._sources.shape), np.sqrt(variances)
        return ReleaseResult(
            times=self._times.copy(),
            rates=rates.reshape(shape),
            std=std[: len(rates)].reshape(shape),
            totals=np.trapezoid(rates.reshape(shape), self._times, axis=0),
            total_std=std[len(rates) :].reshape(shape[1:]),
            predicted=fit.predicted.reshape(forward.shape),
            alpha=estimate.alpha,
            fit=fit,
            _comm=comm,
        )

    def _estimate(
        self, data: Measurements, G: Floats, known: Floats, choice: float | str, nonnegative: bool
    ) -> tuple[Estimate, Floats, Floats]:
        """The fit, the rates, and the variances of the rates followed by those of the totals."""
        assert self._linear is not None
        estimate = self._linear.solve(data, known, choice)
        root = linalg.cholesky(self._covariance, lower=True)
        penalty = np.sqrt(estimate.alpha) * linalg.solve_triangular(
            root, np.eye(len(root)), lower=True
        )

        def least_squares(values: Floats, weights: Floats) -> Floats:
            """The matrix of the regularised problem, with its right-hand side as a last column."""
            rows = np.column_stack([G, values - known])
            rows -= np.average(rows, axis=0, weights=weights) if data.background else 0.0
            return np.vstack([np.sqrt(weights)[:, None] * rows, np.pad(penalty, ((0, 0), (0, 1)))])

        def constrained(values: Floats, weights: Floats, _: int) -> tuple[Floats, Floats]:
            system = np.linalg.qr(least_squares(values, weights) / np.abs(penalty).max(), mode="r")
            rates = optimize.nnls(system[:, :-1], system[:, -1], maxiter=30 * len(root))[0]
            return rates, known + G @ rates + estimate.kept.level(known + G @ rates)

        values, weights = estimate.kept.linearised(estimate.predicted)
        triangle = np.linalg.qr(least_squares(values, weights * estimate.noise**2), mode="r")
        triangle, right = triangle[: len(root), :-1], triangle[: len(root), -1]
        spans = np.trapezoid(np.eye(len(self._times)), self._times, axis=0)
        wanted = np.hstack(
            [np.eye(len(root)), np.kron(spans[:, None], np.eye(self._sources.count))]
        )
        spread = estimate.noise * linalg.solve_triangular(triangle, wanted, trans="T")
        rates = linalg.solve_triangular(triangle, right)
        if nonnegative:
            rates = reweighted(estimate.kept, constrained, estimate.predicted)
        return estimate, rates, np.sum(spread**2, axis=0)
