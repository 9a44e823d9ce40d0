"""The regularised inverse source problem, in its representer form.

With the measurement functions xi_i = K^T h_i and the representers eta_i = B^-1 M^T xi_i, the
minimiser is f = sum c_i eta_i for (L + alpha I) c = m, where L_ij = B(eta_i, eta_j).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vemx.arrays import Floats
from vemx.element.registry import MAX_DEGREE
from vemx.forms.coupling import in_field, mass_between
from vemx.functionals.base import FunctionalSet
from vemx.inverse import concentration, doubts
from vemx.inverse.forward import ForwardMap, as_function
from vemx.inverse.measurements import Measurements
from vemx.inverse.nonnegative import Nonnegative
from vemx.inverse.observation import Observation
from vemx.inverse.posterior import Posterior
from vemx.inverse.prior import Prior, support_cells
from vemx.inverse.regularised import Estimate, Regularised, reweighted
from vemx.inverse.result import InverseResult
from vemx.inverse.sensors import Sampler, blocks
from vemx.inverse.spectrum import checked_choice
from vemx.parallel import from_root, summed, warn
from vemx.solvers.blocks import multiply
from vemx.space.bcs import DirichletBC
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace, check_space, functionspace


class InverseSourceProblem:
    """Find the source f that minimises |readings - H u|^2 + alpha B(f, f).

    The state u solves a(u, v) = (f, v) + load(v). Both operators are factored once, and again
    only if their Constants or Functions change. The sensors follow theirs too.

    Args:
        a: The bilinear form of the forward problem; any that `LinearProblem` takes. Or an
            `Evolution`: then f acts from t = 0, and readings have the shape (times, sensors).
        sensors: `Points`, `Averages`, `LineIntegrals`, `Functionals`, or a sum of them, with at
            most 10,000 readings. With several fields, a pair ``(sensors, Q)`` with the space of the
            field that they read, or a list of such pairs.
        F: The source space, on any mesh of the domain. With several fields, a pair ``(F, Q)`` with
            the space of the field on which the source acts.
        bcs: The state's Dirichlet conditions.
        load: A known part of the right-hand side.
        regularizer: A symmetric positive definite form B on ``F``. By default the sum over
            j <= sobolev of D^(2j - 2) times the H^j semi-inner product, D^dim being the volume.
        source_bcs: Dirichlet conditions on the source.
        support: Cell tags of F's mesh, or polygons (in 3D, a box) that select cells by their
            centroids. The source acts, and is regularised, on those cells only; see
            `InverseResult.support`.
        petsc_options: For the forward solver. B is always factored.
    """

    def __init__(
        self,
        a: Any,
        sensors: Any,
        F: Any,
        *,
        bcs: Sequence[DirichletBC] | None = None,
        load: Any = None,
        regularizer: Any = None,
        source_bcs: Sequence[DirichletBC] | None = None,
        support: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._forward = ForwardMap(a, sensors, bcs=bcs, load=load, petsc_options=petsc_options)
        (F, self._field), *others = self._forward.layout.paired(F, "F")
        if others:
            raise ValueError("The source acts on one field. Give one pair (F, Q), not a list.")
        check_space(F, "F")
        self.state_space = V = self._forward.layout.spaces[self._field]
        self.source_space = F
        if F.shape != V.shape:
            raise ValueError(f"F has values of shape {F.shape}, but the state's are {V.shape}.")
        self._comm, self._cells = V.mesh.comm, support_cells(F, support)
        self._observe = Observation(self._forward, self._mass_of(F))
        self._prior = Prior(F, regularizer, source_bcs, self._cells)
        self._gram: Floats | None = None
        self._linear: Regularised | None = None
        self._update()

    def _mass_of(self, space: FunctionSpace) -> Any:
        """The matrix that makes a source in some space a load."""
        mass = mass_between(self.state_space, space, self._cells)
        return in_field(mass, self._forward.layout, self._field)

    def _update(self) -> None:
        for operator in (self._observe, self._prior):
            if operator.update():
                self._gram = self._linear = None

    def _representer_matrix(self) -> Floats:
        """L on rank 0, after `_update`."""
        if self._gram is None:
            self._gram = self._observe.gram(self._prior)
            self._linear = Regularised(self._gram)
        return self._gram

    def eigenvalues(self) -> Floats:
        """The eigenvalues of the paper's matrix L, rising. Those above alpha are resolved."""
        self._update()
        gram = self._representer_matrix()
        return from_root(self._comm, lambda: np.linalg.eigvalsh(gram))

    def _load_of(self, source: Floats) -> Floats:
        return multiply(self._observe.mass, source[:, None])

    def predict(self, f: Any) -> Floats:
        """The readings that a source would give, with the known load and boundary values.

        Args:
            f: A Function of the source space, or anything that `Function.interpolate` takes.
        """
        self._update()
        V, F, mass = self.state_space, self.source_space, self._observe.mass
        if not (isinstance(f, Function) and f.function_space == F):
            degree = min(max(V.degree, F.degree) + 2, MAX_DEGREE)
            fine = Function(functionspace(F.mesh, ("DG", degree, F.shape)))
            fine.interpolate(f)
            f, mass = fine, self._mass_of(fine.function_space)
        load = multiply(mass, f.x.array[: f.function_space.num_owned, None])
        return self._forward.readings(load).reshape(self._forward.shape)

    def solve(
        self,
        readings: ArrayLike,
        *,
        alpha: float | str | None = None,
        noise: ArrayLike | None = None,
        nonnegative: bool = False,
        missing: str = "raise",
        below: ArrayLike | None = None,
        robust: bool = False,
        background: bool = False,
        names: Sequence[str] | None = None,
    ) -> InverseResult:
        """Recover the source. After the first call this costs a few back-substitutions.

        Args:
            readings: One for each sensor, taken from rank 0. A table from `read_sensors` also
                brings its ``noise``, ``below`` and ``names``.
            alpha: A number, ``"discrepancy"``, ``"likelihood"``, ``"gcv"`` or ``"lcurve"``. With
                ``noise`` the default is the first, or in time the second. Without, it is GCV.
            noise: The readings' standard deviation, one or one for each. A reading's weight is
                the mean variance over its own.
            nonnegative: Minimise among the sources that are nowhere negative, for ``("DG", 0)``
                or ``("VEM", 1)``. A rule chooses alpha without this constraint.
            missing: ``"skip"`` leaves out the readings that are NaN or masked.
            below: True where a reading is a detection limit, below which the value lay.
            robust: Set aside the readings that the others contradict.
            background: Fit an unknown constant that is added to all readings.
            names: The sensors' names, for the summary and for warnings.

        Raises:
            ValueError: For bad input, and if a rule finds no alpha.
        """
        self._update()
        comm, F, forward = self._comm, self.source_space, self._forward
        data = Measurements.read(
            forward,
            readings,
            noise=noise,
            missing=missing,
            below=below,
            robust=robust,
            background=background,
            names=names,
        )
        default = "discrepancy" if forward.times is None else "likelihood"
        choice = from_root(comm, lambda: checked_choice(alpha, data.has_noise, default))
        if nonnegative and not F.family.dofs_bound_values:
            raise ValueError(
                'nonnegative=True needs a source space whose dofs are values: ("VEM", 1), or '
                '("DG", 0), which is sobolev=0.'
            )
        gram, mean, linear = self._representer_matrix(), self._prior.mean(), self._linear
        assert linear is not None
        known = forward.readings(self._load_of(mean))
        estimate = from_root(comm, lambda: linear.solve(data, known, choice))
        cells = self._cells if F.mesh.topology is self.state_space.mesh.topology else None
        if concentration.explains_suspects(forward, data, estimate, cells):
            estimate = from_root(comm, lambda: linear.solve(data, known, choice, screen=False))
        spectrum, rule = linear.spectrum, choice if isinstance(choice, str) else None
        if rule and not data.has_noise:
            doubts.warn_of_repeats(comm, gram, data.values)
        change = self._prior.solve(self._observe.transpose(estimate.coefficients[:, None]))
        source = mean + change[:, 0]
        if nonnegative:
            known = forward.readings()
            source = self._constrained(estimate, known, source)
        predicted, state = forward.solve(self._load_of(source))
        fit = estimate.fit(data, predicted)
        doubts.warn_of_fit(comm, fit, estimate, known, nonnegative)
        concentration.warn_of_points(
            forward, estimate, source - mean, cells, 1 if nonnegative else None
        )

        def variance(functionals: FunctionalSet) -> Any:
            if not data.has_noise:
                doubts.warn_of_repeats(comm, gram, data.values)
            return self._variance(functionals, gram, spectrum, estimate.alpha)

        def posterior() -> Posterior:
            self._update()
            if gram is not self._gram:
                raise ValueError("The operators or sensors have changed since. Solve again.")
            return Posterior(self._observe, self._prior, spectrum, estimate.alpha, estimate.noise)

        return InverseResult(
            source=as_function(F, source, "source"),
            state=state,
            support=self._indicator(),
            alpha=estimate.alpha,
            predicted=fit.predicted.reshape(forward.shape),
            noise=estimate.noise,
            rule=rule,
            curve=estimate.curve,
            _variance=None if nonnegative else variance,
            fit=fit,
            _posterior=posterior,
        )

    def _constrained(self, estimate: Estimate, known: Floats, unconstrained: Floats) -> Floats:
        """The non-negative minimiser, given the predictions without a source."""
        kept, observe = estimate.kept, self._observe
        # A large background is taken off first, since it would leave its round-off in the rest.
        offset = known + kept.level(known)

        def solve(values: Floats, weights: Floats, _: int) -> tuple[Floats, Floats]:
            source = Nonnegative(
                observe, self._prior, values - offset, weights, estimate.alpha, kept.background
            ).solve(unconstrained)
            predicted = known + observe(source[:, None])[:, 0]
            return source, predicted + kept.level(predicted)

        return reweighted(kept, solve, estimate.predicted)

    def _indicator(self) -> Function:
        indicator = Function(functionspace(self.source_space.mesh, ("DG", 0)), "support")
        indicator.x.array[:] = 1.0 if self._cells is None else self._cells
        return indicator

    def _variance(
        self, functionals: FunctionalSet, gram: Floats, spectrum: Any, alpha: float
    ) -> Floats:
        """The posterior variance under the prior covariance B^-1 and the noise variance alpha."""
        F = self.source_space
        if gram is not self._gram:
            raise ValueError(
                "The operators or sensors have changed since this result. Solve again for std."
            )
        sampler = Sampler(functionals, F, "functionals")
        if functionals.is_pointwise and not F.family.bounds_point_values:
            smooth = ", or use a source space with sobolev=2" if F.mesh.dim == 2 else ""
            warn(
                self._comm,
                f"With sobolev={F.sobolev} the standard deviation of a point value grows without "
                f"bound under refinement. Ask for Averages{smooth}.",
            )
        result = np.empty(sampler.count)
        for block in blocks(sampler.count, max(F.dim, self._forward.layout.dim)):
            loads = sampler.loads(block)
            covariances = self._prior.solve(loads)
            before = summed(self._comm, np.einsum("ij,ij->j", loads, covariances))
            seen = self._observe(covariances)

            def explained(seen: Floats = seen) -> Floats:
                return (1 / spectrum.shifted(alpha)) @ spectrum.rotated(seen) ** 2

            result[block] = np.maximum(before - from_root(self._comm, explained), 0.0)
        return result.reshape(sampler.shape)


def a_priori_alpha(problem: InverseSourceProblem, noise_norm: float, source_norm: float) -> float:
    """The paper's alpha, (|noise| max eig(L) / (4 |f|))^(2/3), for those who know the source.

    Args:
        problem: The problem, which gives L.
        noise_norm: The Euclidean norm of the errors of all readings.
        source_norm: The norm of the true source.
    """
    if not (0 < noise_norm < np.inf and 0 < source_norm < np.inf):
        raise ValueError(f"Both norms must be positive, not {noise_norm} and {source_norm}.")
    return float((noise_norm * problem.eigenvalues()[-1] / (4 * source_norm)) ** (2 / 3))
