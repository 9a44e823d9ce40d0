"""The map G = H K M from a distributed source to its readings, and its transpose.

M makes a source a load, and H K is the tangent of the forward map.
"""

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from vemx.arrays import Floats
from vemx.inverse.forward import ForwardMap
from vemx.inverse.prior import Prior
from vemx.inverse.sensors import blocks
from vemx.parallel import summed
from vemx.solvers.blocks import multiply

#: In time, G is kept as a dense matrix up to this many entries, which saves a sweep a reading.
_MOST_KEPT = 2**25


class Observation:
    """G, for a forward map and the matrix M of a source space."""

    def __init__(self, forward: ForwardMap, mass: PETSc.Mat) -> None:
        self.forward, self.mass = forward, mass
        self._transposed: Floats | None = None

    def update(self) -> bool:
        """Take up changes of the operator or the sensors, and say whether there are any."""
        if has_changed := self.forward.update():
            self._transposed = None
        return has_changed

    def _kept(self) -> Floats | None:
        """G^T on the source's owned dofs, if it is worth keeping."""
        forward, (owned, dofs) = self.forward, self.mass.getSizes()[1]
        is_wanted = forward.times is not None and forward.count * dofs <= _MOST_KEPT
        if is_wanted and self._transposed is None:
            kept = np.zeros((owned, forward.count))
            for which, functions in forward.measurement_functions():
                kept[:, which] = multiply(self.mass, functions, transpose=True)
            self._transposed = kept
        return self._transposed

    def __call__(self, sources: Floats) -> Floats:
        """(readings, n) on every rank, for sources (owned dofs, n)."""
        if (kept := self._kept()) is not None:
            return summed(self.forward.comm, kept.T @ sources)
        return self.forward.tangent(multiply(self.mass, sources))

    def transpose(self, weights: Floats) -> Floats:
        """G^T c on the source's owned dofs, for weights (readings, n)."""
        if (kept := self._kept()) is not None:
            return kept @ weights
        return multiply(self.mass, self.forward.adjoint(weights), transpose=True)

    def gram(self, prior: Prior) -> Floats:
        """The paper's L = G B^-1 G^T on rank 0: the readings of the representers."""
        root, count = self.forward.comm.rank == 0, self.forward.count
        result = np.empty((count, count) if root else (0, 0))
        with Timer("vemx: representers"):
            for block in blocks(count, max(self.forward.layout.dim, prior.space.dim)):
                units = np.eye(count, block.stop - block.start, -block.start)
                readings = self(prior.solve(self.transpose(units)))
                if root:
                    result[:, block] = readings
        return (result + result.T) / 2
