"""A family's elements on a mesh, batch by batch, and the cache that keeps some of them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from vemx.arrays import Ints, entries_of, offsets_of
from vemx.element.dg import Discontinuous
from vemx.element.element import Element
from vemx.element.family import Family
from vemx.expression.places import BoundaryPoints
from vemx.mesh.topology import Topology
from vemx.parallel import warn
from vemx.polynomials.monomials import dimension
from vemx.polynomials.simplices import Simplices
from vemx.space.dofmap import DofMap

#: A projection that misses polynomials by more than this earns a warning.
ROUND_OFF = 1e-2
#: Up to this degree round-off is harmless on any valid cell, so it is not measured.
SAFE_DEGREE = 4


class Batch(NamedTuple):
    """Cells of one kind, with their local dofs (dofs, lanes) and their element."""

    cells: Ints
    dofs: Ints
    element: Element

    @property
    def nbytes(self) -> int:
        """About the memory that the element's matrices take, once all are computed."""
        family, dofs = self.element.family, len(self.dofs)
        size = family.value_size * dimension(family.polynomial_degree, family.dim)
        return 8 * len(self.cells) * (dofs + 2 * size) * (dofs + 3 * size)


class ElementCache:
    """Keeps batches for the next assembly, within two limits on a rank's memory.

    A large problem that is assembled once should not pay for storing its elements. So there is
    little room for batches at their first use, and more from their second. The latest batch is
    always at hand, since a matrix and its load ask for it in turn.

    Attributes:
        first_room, later_room: Those limits, in bytes.
        nbytes: The size of the batches that are kept.
    """

    def __init__(self, first_room: int = 2**24, later_room: int = 2**28) -> None:
        self.first_room, self.later_room, self.nbytes = first_room, later_room, 0
        self._kept: dict[bytes, Batch] = {}
        self._latest: dict[bytes, Batch] = {}
        self._met_before: set[int] = set()

    def fetch(self, cells: Ints, make: Callable[[Ints], Batch], keep: bool = True) -> Batch:
        """The batch of some cells. If it has to be made, it is kept if wanted and there is room."""
        key = cells.tobytes()
        if batch := self._kept.get(key) or self._latest.get(key):
            return batch
        self._latest = {}
        batch = make(cells)
        room = self.later_room if hash(key) in self._met_before else self.first_room
        if keep and self.nbytes + batch.nbytes <= room:
            self._kept[key] = batch
            self.nbytes += batch.nbytes
        elif keep:
            self._latest = {key: batch}
            self._met_before.add(hash(key))
        return batch

    def make_room(self, size: int) -> None:
        """Keep batches that are used again up to this many bytes, if that is more."""
        self.later_room = max(self.later_room, size)


class Elements:
    """What all spaces of one family on one mesh share. Get it with `of`.

    Attributes:
        dofmap: The numbering of the dofs.
        cache: The batches that are kept.
    """

    def __init__(self, topology: Topology, family: Family) -> None:
        self.topology, self.family = topology, family
        self.dofmap, self.cache = DofMap(topology, family), ElementCache()
        self.vertex_scales = topology.vertex_scales if family.dofs_hold_derivatives else None
        self._worst_round_off, self._has_warned = (0.0, -1), False

    @staticmethod
    def of(topology: Topology, family: Family | None = None) -> "Elements":
        """The one object that equal spaces share; by default piecewise constants. Collective."""
        family = Discontinuous(0, topology.dim) if family is None else family
        elements = topology.elements.get(family)
        # The ranks' garbage collectors need not agree on whether it is still there.
        if not topology.comm.allreduce(elements is not None, min) or elements is None:
            elements = topology.elements[family] = Elements(topology, family)
        return elements

    def split(self, cells: Ints) -> list[Ints]:
        """Positions in ``cells``, in groups that fit the processor's cache, in mesh order."""
        groups = []
        for alike in self.topology.alike(cells):
            size = self.dofmap.local_sizes(cells[alike[:1]])[0]
            offsets, cell = self.topology.simplex_offsets, cells[alike[0]]
            # Polyhedra take so many steps that larger groups save more than the cache would.
            room = 2**18 if self.topology.dim == 2 else 2**20
            most = min(2000, 2**15 // (offsets[cell + 1] - offsets[cell]))
            lanes = max(int(min(room // size**2, most)), 1)
            # An odd multiple of 8, since rows a power of two apart would evict each other.
            lanes = (lanes - 8) // 16 * 16 + 8 if lanes > 8 else lanes
            groups += [alike[i : i + lanes] for i in range(0, len(alike), lanes)]
        return sorted(groups, key=lambda group: group[0])

    def _make(self, cells: Ints) -> Batch:
        element = self.family.element(self.topology.geometry(cells))
        if self.family.degree > SAFE_DEGREE:
            errors = np.nan_to_num(np.atleast_1d(element.round_off()), nan=np.inf)
            worst = float(errors.max()), int(self.topology.cell_ids[cells[errors.argmax()]])
            self._worst_round_off = max(self._worst_round_off, worst)
        dofs = self.dofmap.cell_dofs(cells)
        if self.family.is_virtual and len(element.dof_matrix) != len(dofs):
            raise ValueError(
                f"By the entity_dofs of {self.family.name}, a cell has {len(dofs)} dofs, but its "
                f"element's dof_matrix has {len(element.dof_matrix)} rows. Make the two agree."
            )
        return Batch(cells, dofs, element)

    def batch(self, cells: Ints, keep: bool = True) -> Batch:
        """The batch of one of `split`'s groups of cells."""
        return self.cache.fetch(cells, self._make, keep)

    def batches(self, cells: Ints | None = None) -> Iterator[Batch]:
        """The batches of some cells; by default of the owned and the ghost ones."""
        cells = np.arange(self.topology.cells.size) if cells is None else cells
        return (self.batch(cells[group]) for group in self.split(cells))

    def batches_at(self, cells: Ints) -> Iterator[tuple[Ints, Batch]]:
        """Groups of positions in a list of cells, which may repeat, with batches for one use."""
        return ((group, self.batch(cells[group], keep=False)) for group in self.split(cells))

    def batches_of(self, cells: Ints, which: Ints) -> Iterator[tuple[Ints, Ints, Ints, Batch]]:
        """`batches_at`, for points that share lanes. Point i belongs to ``cells[which[i]]``.

        Yields:
            Positions in ``cells``, their points, the lane of each point, and the batch.
        """
        order, counts = np.argsort(which, kind="stable"), np.bincount(which)
        offsets = offsets_of(counts)
        for group, batch in self.batches_at(cells):
            lane = np.arange(len(group)).repeat(counts[group])
            yield group, order[entries_of(offsets, group)], lane, batch

    def geometry_of(self, places: BoundaryPoints) -> Simplices:
        """The entities of some places as the family sees them, with their vertices' scales."""
        if self.vertex_scales is None:
            return places.geometry
        vertices = self.topology.closure(places.dim, places.pieces.entities)[0]
        return Simplices(places.geometry.corners, self.vertex_scales[vertices])

    def warn_of_round_off(self) -> None:
        """Say once if the elements computed so far have lost their accuracy. Collective."""
        if self.family.degree <= SAFE_DEGREE or self._has_warned:
            return
        error, cell = self.topology.comm.allreduce(self._worst_round_off, max)
        if error > ROUND_OFF:
            self._has_warned = True
            warn(
                self.topology.comm,
                f"At degree {self.family.degree}, round-off spoils the projections on cell {cell}: "
                f"they miss polynomials by {error:.0e}. Lower the degree, or split thin and "
                "strongly non-convex cells with vemx.refine.",
            )
