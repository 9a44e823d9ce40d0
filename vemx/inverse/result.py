"""A recovered source, its uncertainty, and the picture of how alpha was chosen."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.functionals.base import FunctionalSet
from vemx.functionals.points import Points
from vemx.inverse.fit import Fit, Fitted
from vemx.inverse.posterior import Posterior
from vemx.inverse.spectrum import Curve
from vemx.inverse.suggestion import Outlook
from vemx.parallel import on_root
from vemx.space.function import Function


@dataclass
class InverseResult(Fitted):
    """What `InverseSourceProblem.solve` returns. Arrays are whole on every rank.

    Attributes:
        source: The recovered source.
        state: The solution of the forward problem with it; in time, at the last time.
        support: One on the cells on which the source acts, and zero elsewhere. A continuous
            source falls to zero across the next ring of cells, where it means nothing. So
            integrate ``source * support``.
        alpha: The regularisation parameter.
        predicted: The readings of that state, with any background.
        noise: The root mean square s of the standard deviations, estimated from the residual
            where none was given.
        rule: The rule that chose alpha, or None.
        curve: The misfit and the source's norm for any alpha, without the sign constraint.
    """

    source: Function
    state: Function
    support: Function
    alpha: float
    predicted: Floats
    noise: float
    rule: str | None
    curve: Curve = field(repr=False)
    _variance: Callable[[FunctionalSet], Floats] | None = field(repr=False)
    fit: Fit = field(repr=False)
    _posterior: Callable[[], Posterior] = field(repr=False)

    def __str__(self) -> str:
        rule = "as given" if self.rule is None else f"by the rule {self.rule}"
        head = f"distributed source: alpha = {self.alpha:.3g} {rule}, noise = {self.noise:.3g}"
        return f"{head}\n{self.fit}"

    def std(self, functionals: FunctionalSet) -> Floats:
        """The posterior standard deviation of functionals of the source.

        The prior is Gaussian with covariance (noise^2 / alpha) B^-1. The result says what the
        sensors leave open among the sources that this prior finds likely. It does not cover a
        wrong prior, a wrong model or the discretisation error.
        """
        if self._variance is None:
            raise ValueError(
                "std is not available after nonnegative=True, whose posterior is not Gaussian. "
                "Solve without the constraint for error bars."
            )
        return self.noise * np.sqrt(self._variance(functionals) / self.alpha)

    def outlook(self, candidates: Points, target: FunctionalSet | None) -> Outlook:
        """What `suggest_sensors` needs. It does not allow for ``nonnegative``. Collective."""
        if target is None:
            raise ValueError(
                "A distributed source has no position. Say what should be known better, as in "
                "target=vemx.Averages([region])."
            )
        return self._posterior().outlook(candidates, target, self.fit)

    def plot_alpha(self, ax: Any = None) -> Any:
        """Draw the curve of the rule, or the L-curve if alpha was given, and mark the choice.

        Returns:
            The Axes on rank 0, and None elsewhere.
        """
        return on_root(self.source.function_space.mesh.comm, lambda: self._draw(ax))

    def _draw(self, ax: Any) -> Any:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        curve, alphas = self.curve, np.append(self.curve.alphas(), self.alpha)
        if self.rule in ("discrepancy", "likelihood"):
            x, y, labels = alphas, curve.misfit(alphas), ("alpha", "misfit (rms)")
            ax.axhline(self.noise, color="gray", linestyle="--", label="noise")
        elif self.rule == "gcv":
            x, y, labels = alphas, curve.cross_validation(alphas), ("alpha", "cross-validation")
        else:
            x, y = curve.misfit(alphas), curve.source_norm(alphas)
            labels = ("misfit (rms)", "norm of the source")
        ax.loglog(x[:-1], y[:-1])
        ax.loglog(x[-1], y[-1], "o", color="crimson", label=f"alpha = {self.alpha:.3g}")
        ax.set(xlabel=labels[0], ylabel=labels[1], title=self.rule or "alpha as given")
        ax.legend()
        return ax
