"""The regulariser of the fields, its weight, and the directions in which the readings move them.

With the derivative G of the weighted readings and the regulariser B, a Gauss-Newton step lies in
the span of the representers B^-1 G^T and of the present departure from the guess. So the optimiser
needs at most one unknown more than there are readings.
"""

from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import ufl
from scipy.linalg import null_space

from vemx.arrays import Floats
from vemx.inverse.calibration.model import Model
from vemx.inverse.prior import Prior, sobolev_product
from vemx.inverse.spectrum import Curve, Spectrum, choose
from vemx.parallel import summed
from vemx.solvers.blocks import multiply
from vemx.space.functionspace import FunctionSpace

#: One round asks for no less than this share of the misfit, so the fields gain detail gradually.
_GREATEST_GAIN = 0.3
#: Two fields are confused if the cosine between their main effects on the readings exceeds this.
_ALIKE = 0.95


def smoothness(F: FunctionSpace) -> ufl.Form:
    """The space's Sobolev product, in which piecewise polynomials pay for slopes and jumps too.

    A constant costs little, since the guess may be off by orders of magnitude everywhere.
    """
    f, g, mesh = ufl.TrialFunction(F), ufl.TestFunction(F), F.mesh
    form = sobolev_product(F) - 0.99 * mesh.volume ** (-2 / mesh.dim) * ufl.inner(f, g) * ufl.dx
    if F.sobolev == 0:
        distance = ufl.avg(ufl.CellVolume(mesh)) ** (1 / mesh.dim)
        form += ufl.inner(ufl.jump(f), ufl.jump(g)) / distance * ufl.dS
    if F.sobolev == 0 and F.family.polynomial_degree:
        form += ufl.inner(ufl.grad(f), ufl.grad(g)) * ufl.dx
    return form


def _weights(
    gram: Floats, data: Floats, free: Floats, count: float, least: float
) -> tuple[float, float]:
    """The alpha whose linearised fit matches the noise, and the one that makes the data likeliest.

    A fit takes up some of the noise, so the chi-square to aim at is the count less the degrees of
    freedom that are fitted, but at least half of it. Noise alone may exceed that, and then only a
    wild field would reach it. So alpha never falls below the likeliest value.

    Args:
        gram: G B^-1 G^T.
        data: What the fields' departure should explain.
        free: The derivatives by the unknowns that are not regularised.
        count: The chi-square of the noise.
        least: The least chi-square to aim at.
    """
    norms = np.linalg.norm(free, axis=0)
    rest = null_space((free[:, norms > 0] / norms[norms > 0]).T, rcond=1e-9)
    reduced = rest.T @ gram @ rest
    if not np.trace(reduced) > 1e-12 * np.trace(gram):
        return (1e3 * float(np.trace(gram)) or 1.0,) * 2
    spectrum = Spectrum(reduced, np.ones(len(reduced)))
    curve = Curve(spectrum.values, spectrum.rotated(rest.T @ data) ** 2)
    alphas = np.geomspace(1e-12, 1e4, 1600) * spectrum.values[-1]
    variances = 1 + curve.eigenvalues / alphas[:, None]
    likeliest = alphas[(np.log(variances) + curve.squares / variances).sum(axis=1).argmin()]
    fitted = free.shape[1] + np.sum(curve.eigenvalues / (curve.eigenvalues + likeliest))
    noise = np.sqrt(max(count - fitted, count / 2, least) / len(reduced))
    if curve.misfit(likeliest) >= noise:
        return likeliest, likeliest
    if curve.misfit(alphas[-1]) <= noise:
        return alphas[-1], likeliest
    return choose(curve, "discrepancy", noise), likeliest


@dataclass(frozen=True, eq=False)
class Subspace:
    """The directions of one round.

    Attributes:
        basis: (owned dofs, n), orthonormal in the regulariser.
        coordinates: Those of the present departure.
        gram: G B^-1 G^T.
        alpha: The regulariser's weight.
        likeliest: The weight whose prior describes how much the fields really vary.
    """

    basis: Floats
    coordinates: Floats
    gram: Floats
    alpha: float
    likeliest: float


class Penalty:
    """The sum of the fields' regularisers. All methods are collective."""

    def __init__(self, model: Model, regularizer: Any, alpha: Any) -> None:
        self._comm, self._parts, fields = model.comm, model.parts, model.parameters.fields
        if not fields and (regularizer is not None or alpha is not None):
            raise ValueError(
                "regularizer and alpha are for Functions, but all parameters are Constants. "
                "Leave them out."
            )
        if alpha is not None and not (isinstance(alpha, Real) and 0 < float(alpha) < np.inf):
            raise ValueError(f"alpha must be a positive number or None, not {alpha!r:.80}.")
        forms = list(regularizer) if isinstance(regularizer, list | tuple) else [regularizer]
        forms = [None] * len(fields) if regularizer is None else forms
        if len(forms) != len(fields):
            raise ValueError(
                f"regularizer must be a list with one bilinear form for each of the {len(fields)} "
                "Functions among the parameters."
            )
        self._alpha, self._priors = None if alpha is None else float(alpha), []
        for field, form in zip(fields, forms, strict=True):
            F = field.function_space
            self._priors.append(Prior(F, smoothness(F) if form is None else form, None, None))
            self._priors[-1].update()
        # Fields differ in their units. Unless the user weighs them, each gets an equal say.
        is_weighed = regularizer is not None or len(fields) == 1
        self._factors = np.ones(len(fields)) if is_weighed else np.zeros(len(fields))

    def _representers(self, slopes: Floats) -> Floats:
        result = np.zeros(slopes.shape)
        for i, (prior, part) in enumerate(zip(self._priors, self._parts, strict=True)):
            found = prior.solve(slopes[part].copy())
            if not self._factors[i]:
                self._factors[i] = self._comm.allreduce(float(np.sum(found * slopes[part])))
            result[part] = found / (self._factors[i] or 1.0)
        return result

    def confused(self, slopes: Floats) -> list[tuple[int, int]]:
        """The pairs of fields whose cheapest departures move the weighted readings alike."""
        if len(self._priors) < 2:
            return []
        effects = []
        for prior, part in zip(self._priors, self._parts, strict=True):
            gram = summed(self._comm, slopes[part].T @ prior.solve(slopes[part].copy()))
            effects.append(np.linalg.eigh(gram)[1][:, -1] * gram.any())
        pairs = combinations(range(len(effects)), 2)
        return [(i, j) for i, j in pairs if abs(effects[i] @ effects[j]) > _ALIKE]

    def _applied(self, departure: Floats) -> Floats:
        pieces = zip(self._priors, self._parts, self._factors, strict=True)
        return np.concatenate(
            [c * multiply(prior.matrix, departure[part, None])[:, 0] for prior, part, c in pieces]
        )

    def subspace(
        self, departure: Floats, slopes: Floats, gaps: Floats, free: Floats, count: float
    ) -> Subspace:
        """The directions and the weight for a linearised problem, whose readings are weighted.

        Args:
            departure: That of the fields now.
            slopes: G^T.
            gaps: Readings minus predictions.
            free: The derivatives by the unknowns that are not regularised.
            count: The chi-square that noise should cause.
        """
        if not self._priors:
            return Subspace(np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)), 0.0, 0.0)
        representers = self._representers(slopes)
        gram = summed(self._comm, slopes.T @ representers)
        gram, alpha, likeliest = (gram + gram.T) / 2, self._alpha, self._alpha
        if alpha is None:
            data = gaps + summed(self._comm, departure @ slopes)
            least = _GREATEST_GAIN**2 * float(gaps @ gaps)
            alpha, likeliest = _weights(gram, data, free, count, least)
        values, vectors = np.linalg.eigh(gram)
        kept = values > 1e-12 * values[-1]
        basis = representers @ (vectors[:, kept] / np.sqrt(values[kept]))
        applied = self._applied(departure)
        coordinates = summed(self._comm, applied @ basis)
        rest = departure - basis @ coordinates
        squares = np.array([rest @ self._applied(rest), departure @ applied])
        of_rest, of_whole = summed(self._comm, squares)
        if of_rest > 1e-10 * of_whole:
            basis = np.column_stack([basis, rest / np.sqrt(of_rest)])
            coordinates = np.append(coordinates, np.sqrt(of_rest))
        return Subspace(basis, coordinates, gram, float(alpha), float(likeliest or alpha))
