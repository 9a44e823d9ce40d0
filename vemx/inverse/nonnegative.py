"""The minimiser among the sources whose dofs are not negative.

Divided by alpha, its conditions are B f - G^T c = z and G f + (alpha / weights) c = d, with
f >= 0, z >= 0 and f z = 0. An active-set method solves them exactly once it starts near the
right set, but can cycle otherwise. So it starts from the result of interior-point steps, whose
number hardly depends on the mesh or on alpha. Each step of either kind factors B with another
diagonal and computes the representers anew.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array, Bools, Floats
from vemx.errors import option
from vemx.inverse.observation import Observation
from vemx.inverse.prior import Prior
from vemx.parallel import anywhere, from_root, on_root, summed
from vemx.solvers.blocks import multiply
from vemx.solvers.diagnosis import SolverError

#: The active-set method is tried when the mean of f z falls to each of these parts of its start.
_ACTIVE_SET_THRESHOLDS = (1e-7, 1e-10, 1e-13, 1e-16)


class Nonnegative:
    """One constrained solve.

    Args:
        observation: G.
        prior: B, whose factorisation is changed, and restored at the end.
        data: The readings, less those of the state without a source.
        weights: Their weights, which may be zero.
        alpha: The regularisation parameter.
        background: Whether an unknown constant is added to the predictions.
    """

    def __init__(
        self,
        observation: Observation,
        prior: Prior,
        data: Floats,
        weights: Floats,
        alpha: float,
        background: bool,
    ) -> None:
        self._observe, self._prior, self._data = observation, prior, data
        self._used, self._background = weights > 0, background
        self._penalty = np.divide(alpha, weights, out=np.zeros(len(data)), where=self._used)
        self._comm, self._free = prior.space.mesh.comm, ~prior.fixed
        self._values = prior.values()
        if anywhere(self._comm, (self._values < 0).any()):
            raise ValueError("With nonnegative=True, the values of source_bcs cannot be negative.")
        self._lifting = -multiply(prior.matrix, self._values[:, None])[:, 0]
        diagonal = prior.matrix.getDiagonal()
        self._diagonal = diagonal.array_r[self._free].copy()
        diagonal.destroy()

    def _extend_by_zero(self, free: Array) -> Array:
        whole = np.zeros(len(self._free), dtype=free.dtype)
        whole[self._free] = free
        return whole

    def _inverse(self, gram: Floats) -> Floats:
        """The matrix that turns data into c. With a background, the entries of c sum to zero."""
        used, inverse = np.ix_(self._used, self._used), np.zeros(gram.shape)
        inverse[used] = np.linalg.inv(gram[used] + np.diag(self._penalty[self._used]))
        if self._background:
            sums = inverse.sum(axis=1)
            inverse -= np.outer(sums, inverse.sum(axis=0) / sums.sum())
        return inverse

    def _factor(self, active: Bools, shift: Floats) -> Callable[[Floats], tuple[Floats, Floats]]:
        """A solver of (B + shift) f - G^T c = q and G f + penalty c = d, with f = 0 if active.

        It takes q, and returns f and B f - G^T c, both on the free dofs.
        """
        prior, observe, comm = self._prior, self._observe, self._comm
        prior.factor(prior.fixed | self._extend_by_zero(active), self._extend_by_zero(shift))
        gram = observe.gram(prior)
        inverse = on_root(comm, lambda: self._inverse(gram))

        def solve(q: Floats) -> tuple[Floats, Floats]:
            f = self._values + prior.solve((self._extend_by_zero(q) + self._lifting)[:, None])[:, 0]
            c, adjoint_load = np.zeros(len(self._data)), np.zeros(len(f))
            # The second round is iterative refinement, since a small alpha amplifies round-off.
            for _ in range(2):
                residual = self._data - observe(f[:, None])[:, 0] - self._penalty * c
                step = from_root(comm, lambda residual=residual: inverse @ residual)  # type: ignore[misc]
                load = observe.transpose(step[:, None])
                c, adjoint_load = c + step, adjoint_load + load[:, 0]
                f = f + prior.solve(load)[:, 0]
            return f[self._free], (multiply(prior.matrix, f[:, None])[:, 0] - adjoint_load)[
                self._free
            ]

        return solve

    def _mean(self, values: Floats) -> float:
        total, count = summed(self._comm, np.array([values.sum(), len(values)]))
        return float(total / count)

    def _max_norm(self, values: Floats) -> float:
        return self._comm.allreduce(float(np.abs(values).max(initial=0.0)), MPI.MAX)

    def _max_step(self, f: Floats, z: Floats, df: Floats, dz: Floats) -> float:
        """The longest step that keeps f and z positive."""
        return 1 / max(self._max_norm(np.minimum(np.append(df / f, dz / z), 0.0)), 1e-10)

    def _interior_step(self, f: Floats, z: Floats) -> tuple[Floats, Floats]:
        """Mehrotra's predictor and corrector."""
        solve, gap = self._factor(np.zeros(len(f), dtype=bool), z / f), self._mean(f * z)

        def direction(target: Floats) -> tuple[Floats, Floats]:
            df = solve(z + target / f)[0] - f
            return df, target / f - z - z / f * df

        df, dz = direction(np.zeros(len(f)))
        step = min(1.0, self._max_step(f, z, df, dz))
        centring = (self._mean((f + step * df) * (z + step * dz)) / gap) ** 3
        df, dz = direction(centring * gap - step * df * dz)
        step = min(1.0, 0.99 * self._max_step(f, z, df, dz))
        return f + step * df, z + step * dz

    def _active_set(self, active: Bools, scale: float) -> Floats | None:
        """The minimiser, if a few exchanges of the dofs that are held at zero find it."""
        zeros = np.zeros(len(active))
        for _ in range(5):
            f, z = self._factor(active, zeros)(zeros)
            slack = 1e-11 * max(self._max_norm(f), 1e-3 * scale)
            wrong = np.where(active, z / self._diagonal, f) < -slack
            if not anywhere(self._comm, wrong.any()):
                return np.maximum(f, 0.0)
            active = active ^ wrong
        return None

    def solve(self, unconstrained: Floats) -> Floats:
        """The owned dofs, from those of the minimiser without the constraint. Collective."""
        if not anywhere(self._comm, (unconstrained < 0).any()):
            return unconstrained
        scale = self._max_norm(unconstrained)
        f = np.maximum(unconstrained[self._free], 0.0) + 0.3 * scale
        z = self._diagonal * scale
        first, steps = self._mean(f * z), 0
        try:
            for threshold in _ACTIVE_SET_THRESHOLDS:
                while self._mean(f * z) > threshold * first and steps < 120:
                    (f, z), steps = self._interior_step(f, z), steps + 1
                found = self._active_set(self._looks_active(f, z), scale)
                if found is not None:
                    return self._values + self._extend_by_zero(found)
        finally:
            self._prior.factor(self._prior.fixed)
        raise SolverError(
            "The non-negative solve did not converge, most likely because alpha is so small that "
            f"round-off hides the minimiser. Raise {option('alpha')}."
        )

    def _looks_active(self, f: Floats, z: Floats) -> Bools:
        forces = z / self._diagonal
        return forces / self._max_norm(forces) > f / self._max_norm(f)
