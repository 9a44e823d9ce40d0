"""The map G = H K M from a source to its readings, and its transpose.

M makes a source a load, K solves the forward problem, and H reads the sensors.
"""

from collections.abc import Iterator

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc
from scipy import sparse

from vemx.arrays import Floats
from vemx.expression.evaluation import Fields
from vemx.expression.nodes import Node
from vemx.functionals.base import FunctionalSet
from vemx.inverse.prior import Prior
from vemx.parallel import Route, anywhere, summed, warn
from vemx.solvers.blocks import multiply
from vemx.solvers.system import System
from vemx.space.functionspace import FunctionSpace

#: The N x N system is dense: this many readings need 0.8 GB for it, and minutes.
MAX_READINGS = 10_000


def blocks(count: int, dofs: int) -> Iterator[slice]:
    """Ranges of columns that are solved for at once, in memory that no count changes."""
    width = int(np.clip(2**23 // max(dofs, 1), 8, 64))
    width = -(-count // -(-count // width)) if count else width
    return (slice(start, min(start + width, count)) for start in range(0, count, width))


class Sampler:
    """Functionals as they are now, acting on columns of owned dofs.

    Attributes:
        shape: The shape of their values.
        count: The number of values.
    """

    def __init__(self, functionals: FunctionalSet, space: FunctionSpace, name: str) -> None:
        if not isinstance(functionals, FunctionalSet):
            raise ValueError(
                f"{name} must be Points, Averages, LineIntegrals, Functionals, another "
                f"FunctionalSet or a sum of them, not a {type(functionals).__name__}."
            )
        self._space = space
        local, self.shape = functionals.entries(space)
        self.count = local.shape[0]
        self._matrix = self._to_owners(local)

    def _to_owners(self, local: sparse.coo_array) -> sparse.csr_array:
        """The same functionals on owned dofs, so that using them needs one sum over the ranks."""
        space, numbering = self._space, self._space.dofmap.numbering
        dofs, component = np.divmod(local.col.astype(np.int64), space.block_size)
        ranks = np.concatenate(
            [np.full(numbering.num_owned, numbering.comm.rank), numbering.owners]
        )
        route = Route(numbering.comm, ranks[dofs])
        columns = route.send(numbering.numbers[dofs] * space.block_size + component)
        places = (
            route.send(local.row.astype(np.int64)),
            columns - numbering.start * space.block_size,
        )
        return sparse.csr_array((route.send(local.data), places), (self.count, space.num_owned))

    def read(self, columns: Floats) -> Floats:
        """(values, n) on every rank. Collective."""
        used = np.unique(self._matrix.indices)
        return summed(self._space.mesh.comm, self._matrix[:, used] @ columns[used])

    def combine(self, weights: Floats) -> Floats:
        """(owned dofs, n): the loads of weights (values, n)."""
        return self._matrix.T @ weights

    def loads(self, which: slice) -> Floats:
        """(owned dofs, n): the loads of some of the functionals."""
        return self._matrix[which].T.toarray(order="F")

    def blind(self, fixed: np.ndarray) -> np.ndarray:
        """The functionals that see nothing but prescribed dofs. Collective."""
        parts = abs(self._matrix) @ np.column_stack([~fixed, np.ones(len(fixed))])
        free, whole = summed(self._space.mesh.comm, parts).T
        return np.flatnonzero((free <= 1e-7 * whole).reshape(self.shape[0], -1).all(axis=1))


class Observation:
    """G, for a forward system, its sensors, and the matrix M of a source space."""

    def __init__(self, system: System, sensors: FunctionalSet, mass: PETSc.Mat) -> None:
        self.system, self.mass, self._given = system, mass, sensors
        self._take_sensors()
        # To notice a change, each part is watched through its coefficients or else its matrix.
        roots: list[Node] = []
        self._compared: list[FunctionalSet] = []
        for part in sensors.parts:
            known = part.roots(system.space)
            roots += known or []
            self._compared += [part] if known is None else []
        self._fields = Fields(system.space.topology, roots)
        self._taken_at: list[Floats] | None = self._fields.snapshot()
        self._taken_entries = self._entries()

    def _entries(self) -> list[Floats]:
        matrices = [part.entries(self.system.space)[0] for part in self._compared]
        return [array for m in matrices for array in (np.array(m.shape), m.row, m.col, m.data)]

    def update(self) -> bool:
        """Take up sensors that have moved or changed, and say whether. Collective."""
        entries = self._entries()
        moved = not all(map(np.array_equal, entries, self._taken_entries))
        if not anywhere(
            self.system.space.mesh.comm, self._fields.differ_from(self._taken_at) or moved
        ):
            return False
        self._taken_at = None
        self._take_sensors()
        self._taken_at, self._taken_entries = self._fields.snapshot(), entries
        return True

    def _take_sensors(self) -> None:
        system = self.system
        self.sensors = Sampler(self._given, system.space, "sensors")
        self.count = self.sensors.count
        if not 0 < self.count <= MAX_READINGS:
            raise ValueError(
                f"The sensors give {self.count} readings, but there must be 1 to the limit of "
                f"{MAX_READINGS}. Average neighbouring sensors (in Python, with Averages), or "
                "use fewer."
            )
        if len(blind := self.sensors.blind(system.fixed)):
            warn(
                system.space.mesh.comm,
                f"The sensors {blind[:20].tolist()} lie on a Dirichlet boundary, where the state "
                "is prescribed, so they see nothing of the source. Move them inside or drop them.",
            )

    def __call__(self, sources: Floats) -> Floats:
        """(readings, n) on every rank, for sources (owned dofs, n)."""
        return self.sensors.read(self.system.solve_many(multiply(self.mass, sources)))

    def _pulled_back(self, loads: Floats) -> Floats:
        measurement_functions = self.system.solve_many(loads, transpose=True)
        return multiply(self.mass, measurement_functions, transpose=True)

    def transpose(self, weights: Floats) -> Floats:
        """G^T c on the source's owned dofs, for weights (readings, n)."""
        return self._pulled_back(self.sensors.combine(weights))

    def gram(self, prior: Prior) -> Floats:
        """The paper's L = G B^-1 G^T on rank 0: the readings of the representers."""
        root = self.system.space.mesh.comm.rank == 0
        result = np.empty((self.count, self.count) if root else (0, 0))
        with Timer("vemx: representers"):
            dofs = max(self.system.space.dim, prior.space.dim)
            for block in blocks(self.count, dofs):
                representers = prior.solve(self._pulled_back(self.sensors.loads(block)))
                readings = self(representers)
                if root:
                    result[:, block] = readings
        return (result + result.T) / 2
