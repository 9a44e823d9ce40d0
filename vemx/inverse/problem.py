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
from vemx.errors import option
from vemx.forms.coupling import mass_between
from vemx.functionals.base import FunctionalSet
from vemx.inverse import doubts
from vemx.inverse.forward import ForwardMap, as_function
from vemx.inverse.nonnegative import Nonnegative
from vemx.inverse.observation import Observation
from vemx.inverse.prior import Prior, support_cells
from vemx.inverse.result import InverseResult
from vemx.inverse.sensors import Sampler, blocks
from vemx.inverse.spectrum import RULES, Curve, Spectrum, choose
from vemx.parallel import from_root, summed, warn
from vemx.solvers.blocks import multiply
from vemx.space.bcs import DirichletBC
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace, check_space, functionspace


def _numbers(values: Any, shape: tuple[int, ...], name: str, broadcast: bool) -> Floats:
    """One finite number for each reading, flat."""
    array, count = np.asarray(values), int(np.prod(shape))
    if array.dtype.kind not in "iuf":
        hint = " Pass the table's .values and .noise." if hasattr(values, "noise") else ""
        raise ValueError(f"{name} must be real numbers, not {array.dtype}.{hint}")
    if np.ma.is_masked(values):
        raise ValueError(f"Entry {np.argmax(values.mask)} of {name} is masked. Drop that sensor.")
    if broadcast and array.shape in ((), shape[:1]):
        array = np.broadcast_to(array.T, shape[::-1]).T
    if array.shape not in (shape, (count,)) and not array.size == count == 1:
        raise ValueError(
            f"The sensors give {count} readings, of shape {shape}, but {name} has {array.size} "
            f"entries, of shape {array.shape}. Give one for each, in the sensors' order."
        )
    array = array.astype(np.float64).ravel()
    for index in np.flatnonzero(~np.isfinite(array))[:1]:
        raise ValueError(
            f"Entry {index} of {name} is {array[index]}, which is not finite. Drop that sensor."
        )
    return array


def _checked(
    readings: Any, alpha: Any, noise: Any, shape: tuple[int, ...]
) -> tuple[Floats, float | str, Floats | None]:
    data = _numbers(readings, shape, "readings", broadcast=False)
    deviations = None if noise is None else _numbers(noise, shape, "noise", broadcast=True)
    if alpha is None:
        alpha = "gcv" if noise is None else "discrepancy"
    if deviations is not None and not (deviations > 0).all():
        raise ValueError(
            f"noise must be positive, but entry {deviations.argmin()} is {deviations.min()}. For "
            "exact readings, leave it out and pass a small alpha."
        )
    if isinstance(alpha, str) and alpha in RULES:
        if alpha == "discrepancy" and noise is None:
            raise ValueError(
                f"The discrepancy principle needs {option('noise')}. Pass it, or use "
                f"{option('alpha', 'gcv')}."
            )
        return data, alpha, deviations
    if np.ndim(alpha) or np.asarray(alpha).dtype.kind not in "iuf" or not 0 < alpha < np.inf:
        raise ValueError(f"alpha must be a positive number or one of {RULES}, not {alpha!r}.")
    return data, float(alpha), deviations


class InverseSourceProblem:
    """Find the source f that minimises |readings - H u|^2 + alpha B(f, f).

    The state u solves a(u, v) = (f, v) + load(v). Both operators are factored once, and again
    only if their Constants or Functions change. The sensors follow theirs too.

    Args:
        a: The bilinear form of the forward problem; any that `LinearProblem` takes.
        sensors: `Points`, `Averages`, `LineIntegrals`, `Functionals`, or a sum of them, with at
            most 10,000 readings.
        F: The source space, on any mesh of the domain.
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
        sensors: FunctionalSet,
        F: FunctionSpace,
        *,
        bcs: Sequence[DirichletBC] | None = None,
        load: Any = None,
        regularizer: Any = None,
        source_bcs: Sequence[DirichletBC] | None = None,
        support: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        check_space(F, "F")
        self._forward = ForwardMap(a, sensors, bcs=bcs, load=load, petsc_options=petsc_options)
        self.state_space = V = self._forward.space
        self.source_space = F
        if F.shape != V.shape:
            raise ValueError(f"F has values of shape {F.shape}, but the state's are {V.shape}.")
        self._comm, self._cells = V.mesh.comm, support_cells(F, support)
        self._observe = Observation(self._forward, mass_between(V, F, self._cells))
        self._prior = Prior(F, regularizer, source_bcs, self._cells)
        self._gram: Floats | None = None
        self._spectrum: Spectrum | None = None
        self._update()

    def _update(self) -> None:
        for operator in (self._observe, self._prior):
            if operator.update():
                self._gram = self._spectrum = None

    def _representer_matrix(self) -> Floats:
        """L on rank 0, after `_update`."""
        if self._gram is None:
            self._gram = self._observe.gram(self._prior)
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
            f, mass = fine, mass_between(V, fine.function_space, self._cells)
        load = multiply(mass, f.x.array[: f.function_space.num_owned, None])
        return self._forward.readings(load).reshape(self._forward.shape)

    def solve(
        self,
        readings: ArrayLike,
        *,
        alpha: float | str | None = None,
        noise: ArrayLike | None = None,
        nonnegative: bool = False,
    ) -> InverseResult:
        """Recover the source. After the first call this costs a few back-substitutions.

        Args:
            readings: One for each sensor, taken from rank 0.
            alpha: A number, ``"discrepancy"``, ``"gcv"`` or ``"lcurve"``; by default the first
                rule where ``noise`` is given, else the second.
            noise: The readings' standard deviation, one or one for each. A reading's weight is
                the mean variance over its own.
            nonnegative: Minimise among the sources that are nowhere negative, for ``("DG", 0)``
                or ``("VEM", 1)``. A rule chooses alpha without this
                constraint.

        Raises:
            ValueError: For bad input, and if a rule finds no alpha.
        """
        self._update()
        comm, F, shape = self._comm, self.source_space, self._forward.shape
        measured, choice, deviations = from_root(
            comm, lambda: _checked(readings, alpha, noise, shape)
        )
        if nonnegative and not F.family.dofs_bound_values:
            raise ValueError(
                'nonnegative=True needs a source space whose dofs are values: ("VEM", 1), or '
                '("DG", 0), which is sobolev=0.'
            )
        level, weights = None, np.ones(len(measured))
        if deviations is not None:
            level = float(np.sqrt(np.mean(deviations**2)))
            weights = (level / deviations) ** 2
        gram, mean = self._representer_matrix(), self._prior.mean()
        data = measured - self._forward.readings(self._load_of(mean))

        def fit() -> tuple[Curve, float, Floats]:
            if self._spectrum is None or not np.allclose(self._spectrum.weights, weights, 1e-14, 0):
                self._spectrum = Spectrum(gram, weights)
            curve = Curve(self._spectrum.values, self._spectrum.rotated(data) ** 2)
            chosen = choose(curve, choice, level) if isinstance(choice, str) else choice
            return curve, chosen, self._spectrum.coefficients(data, chosen)

        curve, chosen, coefficients = from_root(comm, fit)
        doubts.warn_of_round_off(comm, curve, chosen)
        if level is None and isinstance(choice, str):
            doubts.warn_of_repeats(comm, gram, measured)
        source = mean + self._prior.solve(self._observe.transpose(coefficients[:, None]))[:, 0]
        if nonnegative:
            data = measured - self._forward.readings(self._load_of(0 * mean))
            source = Nonnegative(self._observe, self._prior, data, chosen / weights).solve(source)
        predicted, solution = self._forward.solve(self._load_of(source))
        spectrum, scatter = self._spectrum, curve.noise(chosen) if level is None else level
        if level is not None or nonnegative:
            residual, scale = np.sqrt(weights) * (predicted - measured), np.sqrt(weights) * data
            doubts.warn_of_misfit(comm, residual, scale, scatter, level is not None, nonnegative)

        def variance(functionals: FunctionalSet) -> Any:
            if level is None:
                doubts.warn_of_repeats(comm, gram, measured)
            return self._variance(functionals, gram, spectrum, chosen)

        return InverseResult(
            source=as_function(F, source, "source"),
            state=solution,
            support=self._indicator(),
            alpha=chosen,
            predicted=predicted.reshape(shape),
            noise=scatter,
            rule=choice if isinstance(choice, str) else None,
            curve=curve,
            _variance=None if nonnegative else variance,
        )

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
        for block in blocks(sampler.count, max(F.dim, self.state_space.dim)):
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
