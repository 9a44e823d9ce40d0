"""What some Dirichlet conditions together prescribe: whole dofs, and ties between two.

A tie prescribes t . (x_i, x_j) for a unit vector t, where the two dofs are the derivatives at a
vertex. The dofs keep their meaning. With the projection P that removes these combinations, a
system A x = b becomes (P A P + d (I - P)) x = P (b - A g) + d g, just as for a whole dof.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from vemx.arrays import Bools, Floats, Ints, cross, offsets_of
from vemx.space.functionspace import FunctionSpace
from vemx.space.supports import STRAIGHT

if TYPE_CHECKING:
    from vemx.space.bcs import DirichletBC


@dataclass(frozen=True, eq=False)
class Constraints:
    """The prescribed part of this rank's owned dofs.

    Attributes:
        fixed: Which dofs are prescribed by themselves.
        pairs: (ties, 2), the dofs that are tied.
        tangents: (ties, 2), the t of each.
        has_ties: Whether any rank may have some.
    """

    fixed: Bools
    pairs: Ints = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    tangents: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    has_ties: bool = False

    @staticmethod
    def joined(parts: Sequence["Constraints"]) -> "Constraints":
        """Those of several fields, one after another."""
        starts = offsets_of(np.array([len(part.fixed) for part in parts]))[:-1]
        return Constraints(
            np.concatenate([part.fixed for part in parts]),
            np.concatenate([part.pairs + start for part, start in zip(parts, starts, strict=True)]),
            np.concatenate([part.tangents for part in parts]),
            any(part.has_ties for part in parts),
        )

    def equals(self, other: "Constraints") -> bool:
        """Whether they are the same on this rank."""
        names = "fixed", "pairs", "tangents", "has_ties"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    @property
    def involved(self) -> Bools:
        """Which dofs are prescribed or tied."""
        mask = self.fixed.copy()
        mask[self.pairs] = True
        return mask

    @property
    def _along(self) -> Floats:
        """(ties, 2, 2): the projections onto the tangents."""
        return self.tangents[:, :, None] * self.tangents[:, None]

    def impose(self, x: Floats, values: Floats) -> Floats:
        """A vector, or columns, with the prescribed part of some values and the free part of x."""
        result = x.copy(order="K")
        result[self.fixed] = values[self.fixed]
        gaps = values[self.pairs] - x[self.pairs]
        result[self.pairs] += np.einsum("mij,mj...->mi...", self._along, gaps)
        return result

    def clear(self, x: Floats) -> None:
        """Remove the prescribed part of a vector, or of columns, in place."""
        x[self.fixed] = 0.0
        x[self.pairs] -= np.einsum("mij,mj...->mi...", self._along, x[self.pairs])

    def _matrix(self, like: PETSc.Mat, blocks: Floats, elsewhere: float) -> PETSc.Mat:
        """The matrix with a 2 x 2 block for each pair, and a number on the rest of its diagonal."""
        start, size = like.getOwnershipRange()[0], len(self.fixed)
        others = np.delete(np.arange(size), self.pairs.ravel())[: size if elsewhere else 0]
        rows = np.append(self.pairs.repeat(2), others)
        columns = np.append(np.tile(self.pairs, 2), others) + start
        values = np.append(blocks, np.full(len(others), elsewhere))
        own = sparse.csr_array((values, (rows, columns)), shape=(size, like.size[1]))
        csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        return PETSc.Mat().createAIJ(like.sizes, like.getBlockSizes(), csr=csr, comm=like.comm)

    def _transform(self, A: PETSc.Mat, blocks: Floats) -> None:
        """Replace A by B^T A B. A pair's dofs have the same neighbours, so the pattern stays."""
        B = self._matrix(A, blocks, 1.0)
        product = A.ptap(B)
        A.zeroEntries()
        A.axpy(1.0, product, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        for matrix in (B, product):
            matrix.destroy()

    def tie(self, A: PETSc.Mat, diagonal: float | Floats) -> None:
        """Replace A by P A P + d (I - P), with one d or one for each owned dof. Collective."""
        if not self.has_ties:
            return
        self._transform(A, np.eye(2) - self._along)
        springs = self._matrix(A, self.weights(diagonal)[self.pairs, None] * self._along, 0.0)
        A.axpy(1.0, springs, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        springs.destroy()

    def weights(self, diagonal: float | Floats) -> Floats:
        """The d of each owned dof, which is the same for both of a pair."""
        weights = np.full(len(self.fixed), diagonal)
        weights[self.pairs[:, 1]] = weights[self.pairs[:, 0]]
        return weights

    @property
    def _frames(self) -> Floats:
        """(ties, 2, 2): the reflections that exchange each tangent with the first axis."""
        return np.stack([self.tangents, self.tangents[:, ::-1] * [1, -1]], axis=1)

    def turn(self, A: PETSc.Mat) -> None:
        """Write A in the tangents and normals of the ties. Collective."""
        if self.has_ties:
            self._transform(A, self._frames)

    @property
    def fixed_when_turned(self) -> Bools:
        """Which dofs are prescribed in those coordinates, where no ties are left."""
        fixed = self.fixed.copy()
        fixed[self.pairs[:, 0]] = True
        return fixed

    def turn_back(self, columns: Floats) -> None:
        """Take columns from those coordinates to the dofs, in place."""
        columns[self.pairs] = self._frames @ columns[self.pairs]


class Meeting:
    """The vertices at which any condition has a tie, and what all conditions prescribe there.

    Two directions prescribe the whole gradient. Of two parallel ones, the later wins.
    """

    def __init__(self, bcs: Sequence["DirichletBC"]) -> None:
        tied = [pairs for bc in bcs for pairs, _ in bc.ties]
        self.pairs = np.unique(np.concatenate([np.zeros((0, 2), np.int64), *tied]), axis=0)
        self.tangents = np.zeros(self.pairs.shape)
        self.is_whole = np.zeros(len(self.pairs), dtype=bool)
        self._gradients = np.zeros(self.pairs.shape)

    def add(self, bc: "DirichletBC", values: Floats | None = None) -> None:
        """Take up the next condition, and if wanted its values at the owned dofs."""
        if not len(self.pairs):
            return
        given = np.zeros(self.pairs.shape) if values is None else values[self.pairs]
        for axis, unit in enumerate(np.eye(2)):
            rows = np.flatnonzero(np.isin(self.pairs[:, axis], bc.dofs))
            self._prescribe(rows, np.tile(unit, (len(rows), 1)), given)
        for pairs, tangents in bc.ties:
            self._prescribe(np.searchsorted(self.pairs[:, 0], pairs[:, 0]), tangents, given)

    def _prescribe(self, rows: Ints, tangents: Floats, given: Floats) -> None:
        earlier = self.tangents[rows]
        sines = cross(earlier, tangents)
        crosses = np.abs(sines) > STRAIGHT
        # A step across the earlier direction leaves the derivative along that as it is.
        steps = tangents.copy()
        steps[crosses] = earlier[crosses, ::-1] * [-1, 1] / sines[crosses, None]
        gaps = (tangents * (given[rows] - self._gradients[rows])).sum(axis=1)
        self._gradients[rows] += gaps[:, None] * steps
        self.tangents[rows] = tangents
        self.is_whole[rows] |= crosses

    def gradients(self) -> Floats:
        """(pairs, 2): the prescribed part of the gradients."""
        along = self.tangents * (self.tangents * self._gradients).sum(axis=1, keepdims=True)
        return np.where(self.is_whole[:, None], self._gradients, along)


def constraints_of(space: FunctionSpace, bcs: Sequence["DirichletBC"]) -> Constraints:
    """What some conditions prescribe together."""
    fixed = np.zeros(space.num_owned, dtype=bool)
    for bc in bcs:
        fixed[bc.dofs] = True
    meeting = Meeting(bcs)
    for bc in bcs:
        meeting.add(bc)
    fixed[meeting.pairs] = meeting.is_whole[:, None]
    tied = ~meeting.is_whole
    return Constraints(
        fixed, meeting.pairs[tied], meeting.tangents[tied], any(bc.has_ties for bc in bcs)
    )
