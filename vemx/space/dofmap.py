"""The numbering of a scalar space's dofs, and its elements in batches."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from vemx.arrays import Floats, Ints, sum_by
from vemx.element.base import Element, Enhancement, entity_dofs, stabilization_weight
from vemx.element.companion import LocalCompanion
from vemx.element.h1 import H1Element
from vemx.element.hermite import Edges
from vemx.element.hp import HpElement
from vemx.element.piecewise import PiecewiseElement
from vemx.element.polynomials import dimension
from vemx.element.quadrature import lobatto_basis
from vemx.mesh.native import index_map
from vemx.mesh.polygons import Polygons
from vemx.parallel import subdivide, warn

#: Elements are kept for the next assembly up to these sizes per rank: from their first use, and
#: from their second. A large problem that is assembled once spares the time and the memory.
KEPT_BYTES = 2**24, 2**28
#: A projection that misses polynomials by more than this earns a warning.
ROUND_OFF = 1e-2


@dataclass
class Batch:
    """Cells of one kind, with their local dofs (dofs, lanes) and their element."""

    cells: Ints
    dofs: Ints
    element: Element

    @cached_property
    def companion(self) -> LocalCompanion:
        """The factors of J."""
        return LocalCompanion(self.element)


def _vertex_scales(polygons: Polygons) -> Floats:
    """The mean diameter of the cells around each vertex, as its owner finds it."""
    diameters = polygons.shapes.diameter.repeat(polygons.sizes)
    sums = sum_by(polygons.corners, diameters, polygons.vertices.size)
    return polygons.vertices.update(sums / np.bincount(polygons.corners))


class DofMap:
    """Owned dofs of vertices, edges and cells, in that order, and then the ghosts.

    Attributes:
        per_vertex, per_edge, per_cell: How many dofs each has.
        vertex_dofs, edge_dofs, moment_dofs: The first local dof of each. An edge's dofs follow
            its direction.
        vertex_scales: For ``sobolev >= 2``, the lengths that scale the vertices' derivatives.
    """

    def __init__(
        self, polygons: Polygons, degree: int, sobolev: int, enhancement: Enhancement
    ) -> None:
        self.polygons, self.degree, self.sobolev = polygons, degree, sobolev
        self.enhancement = enhancement
        self.per_vertex, self.per_edge, self.per_cell = counts = entity_dofs(degree, sobolev)
        entities = (polygons.vertices, polygons.edges, polygons.cells)
        self.numbering, first = subdivide(list(zip(entities, counts, strict=True)))
        bounds = np.cumsum([polygons.vertices.size, polygons.edges.size])
        self.vertex_dofs, self.edge_dofs, self.moment_dofs = np.split(first, bounds)
        self.index_map = index_map(self.numbering)
        self.vertex_scales = _vertex_scales(polygons) if sobolev > 1 else np.zeros(0)
        self.cache: dict[Any, Any] = {}
        self._kept: dict[bytes, Batch] = {}
        self._kept_bytes, self._room = 0, KEPT_BYTES
        self._latest: dict[bytes, Batch] = {}
        self._seen: set[int] = set()
        self._worst, self._warned = (0.0, -1), False

    @staticmethod
    def of(
        polygons: Polygons, degree: int, sobolev: int, enhancement: Enhancement = "orthogonal"
    ) -> "DofMap":
        """The one dofmap that equal spaces share. Collective."""
        known = polygons.cache.setdefault("dofmaps", WeakValueDictionary())
        dofmap = known.get(key := (degree, sobolev, enhancement))
        # The ranks' garbage collectors need not agree on whether it is still there.
        if not polygons.comm.allreduce(dofmap is not None, min):
            dofmap = known[key] = DofMap(polygons, *key)
        return dofmap

    def local_size(self, num_vertices: int) -> int:
        """The number of dofs of a cell."""
        return num_vertices * (self.per_vertex + self.per_edge) + self.per_cell

    def stabilization_weight(self, order: int, cells: Ints) -> Floats | float:
        """What a unit coefficient of the derivatives of one order adds to the cells' factors."""
        area, sizes = self.polygons.shapes.area[cells], self.polygons.sizes[cells]
        dofs = sizes * (self.per_vertex + self.per_edge) + self.per_cell
        return stabilization_weight(self.degree, self.sobolev, order, area, dofs)

    def along_edges(self, corners: Ints) -> Ints:
        """(per_edge, ...): the dofs of the edges that leave corners, as their cells see them."""
        polygons = self.polygons
        steps = np.arange(self.per_edge).reshape(-1, *[1] * corners.ndim)
        if self.sobolev == 1 and self.per_edge > 1:
            steps = np.where(polygons.flipped[corners], steps[::-1], steps)
        return self.edge_dofs[polygons.corner_edges[corners]] + steps

    def cell_dofs(self, cells: Ints) -> Ints:
        """(dofs, lanes): the dofs of cells that have equally many vertices."""
        polygons, parts = self.polygons, []
        corners = polygons.offsets[cells] + np.arange(polygons.sizes[cells[0]])[:, None]
        if self.per_vertex:
            first = self.vertex_dofs[polygons.corners[corners]]
            parts.append(first[:, None] + np.arange(self.per_vertex)[:, None])
        if self.per_edge:
            parts.append(self.along_edges(corners).swapaxes(0, 1))
        parts.append(self.moment_dofs[cells] + np.arange(self.per_cell)[:, None])
        return np.concatenate([part.reshape(-1, len(cells)) for part in parts])

    def trace(self, corners: Ints, s: Floats) -> tuple[Ints, Floats]:
        """The dofs (d, m) and weights (d, q, m) of the values at fractions s of corners' edges."""
        polygons = self.polygons
        starts, ends = (
            self.vertex_dofs[vertices[corners]] + np.arange(self.per_vertex)[:, None]
            for vertices in (polygons.corners, polygons.ends)
        )
        dofs = np.concatenate([starts, self.along_edges(corners), ends])
        if self.sobolev > 1:
            return dofs, self.edges(corners).weights((0, 0), s)
        weights = lobatto_basis(self.degree, s).T[:, :, None]
        return dofs, np.broadcast_to(weights, (len(dofs), len(s), len(corners)))

    def edges(self, corners: Ints) -> Edges:
        """The edges that leave corners, for ``sobolev >= 2``."""
        polygons = self.polygons
        ends = np.stack([polygons.corners[corners], polygons.ends[corners]])
        tangent = (polygons.points[ends[1]] - polygons.points[ends[0]]).T
        scales = self.vertex_scales[ends]
        return Edges(self.degree, self.sobolev, tangent, polygons.flipped[corners], scales)

    def split(self, cells: Ints) -> list[Ints]:
        """Positions in ``cells``, in groups that fit the processor's cache, in mesh order."""
        groups = []
        for alike in self.polygons.alike(cells):
            size = self.local_size(self.polygons.sizes[cells[alike[0]]])
            # An odd multiple of 8, since rows a power of two apart would evict each other.
            lanes = int(np.clip(2**17 // size**2, 1, 1000))
            lanes = (lanes - 8) // 16 * 16 + 8 if lanes > 8 else lanes
            groups += [alike[i : i + lanes] for i in range(0, len(alike), lanes)]
        return sorted(groups, key=lambda group: group[0])

    def _element(self, cells: Ints) -> Element:
        geometry = self.polygons.batch(cells)
        if self.sobolev == 0:
            return PiecewiseElement(geometry, self.degree)
        if self.sobolev == 1:
            return H1Element(geometry, self.degree, self.enhancement)
        corners = self.polygons.offsets[cells] + np.arange(geometry.num_vertices)[:, None]
        scales = self.vertex_scales[self.polygons.corners[corners]]
        return HpElement(
            geometry,
            self.degree,
            self.sobolev,
            self.enhancement,
            self.polygons.flipped[corners],
            scales,
        )

    def batch(self, cells: Ints, keep: bool = True) -> Batch:
        """The batch of one of `split`'s groups of cells."""
        key = cells.tobytes()
        if batch := self._kept.get(key) or self._latest.get(key):
            return batch
        self._latest = {}
        batch = Batch(cells, self.cell_dofs(cells), self._element(cells))
        if self.degree > 4 and self.sobolev > 0:
            errors = np.nan_to_num(batch.element.round_off(), nan=np.inf)
            worst = float(errors.max()), int(self.polygons.cell_ids[cells[errors.argmax()]])
            self._worst = max(self._worst, worst)
        size, polynomials = batch.element.size, dimension(self.degree)
        cost = 8 * len(cells) * (size + 2 * polynomials) * (size + 3 * polynomials)
        if keep and self._kept_bytes + cost <= self._room[hash(key) in self._seen]:
            self._kept[key] = batch
            self._kept_bytes += cost
        elif keep:
            self._latest = {key: batch}
            self._seen.add(hash(key))
        return batch

    def make_room(self, size: int) -> None:
        """Keep elements that are used again up to this many bytes, if that is more."""
        self._room = self._room[0], max(self._room[1], size)

    def batches(self, cells: Ints | None = None) -> Iterator[Batch]:
        """The batches of some cells; by default of the owned and the ghost ones."""
        cells = np.arange(self.polygons.cells.size) if cells is None else cells
        return (self.batch(cells[group]) for group in self.split(cells))

    def batches_at(self, cells: Ints) -> Iterator[tuple[Ints, Batch]]:
        """Groups of positions in a list of cells, which may repeat, with batches for one use."""
        return ((group, self.batch(cells[group], keep=False)) for group in self.split(cells))

    def warn_of_round_off(self) -> None:
        """Say once if the elements computed so far have lost their accuracy. Collective."""
        if self.degree <= 4 or self._warned:
            return
        error, cell = self.polygons.comm.allreduce(self._worst, max)
        if error > ROUND_OFF:
            self._warned = True
            warn(
                self.polygons.comm,
                f"At degree {self.degree}, round-off spoils the projections on cell {cell}: they "
                f"miss polynomials by {error:.0e}. Lower the degree, or split thin and strongly "
                "non-convex cells with vemx.refine.",
            )
