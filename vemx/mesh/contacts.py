"""Which cells touch, and merging them by weight, in 2D and 3D."""

from dataclasses import replace
from typing import Any

import numpy as np

from vemx.arrays import Bools, Floats, Ints, best_of_each, rows_of, sum_by
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.distribution import CellData
from vemx.mesh.merging import edge_lengths, merge_cells, twins
from vemx.mesh.polyhedra import merging as polyhedra
from vemx.mesh.polyhedra.shapes import measure as measure_polyhedra
from vemx.mesh.shapes import Shapes, measure


class Contacts:
    """The facets as each cell has them: the edges of polygons, or the sides of polyhedra.

    Attributes:
        cells: The cell of each.
        twin: The same facet in the neighbouring cell, or -1.
        fixed: Whether it has a tag, or parts cells with different tags.
    """

    def __init__(self, data: CellData) -> None:
        if isinstance(data, MeshData):
            self.cells, self.twin, tags = rows_of(data.offsets), twins(data), data.edge_tags
        else:
            self.cells, self.twin = rows_of(data.side_offsets), polyhedra.twins(data)
            tags = data.sides.cell_tags
        self.fixed = self.on_border_of(data.cell_tags)
        if tags is not None:
            self.fixed |= tags != UNTAGGED

    def on_border_of(self, labels: Ints | None) -> Bools:
        """Those that part cells with different labels."""
        if labels is None:
            return np.zeros(len(self.cells), dtype=bool)
        return labels[self.cells] != labels[self.cells[self.twin]]


def shapes_of(data: CellData) -> Shapes:
    """The measures of polygons or of polyhedra."""
    return measure(data) if isinstance(data, MeshData) else measure_polyhedra(data)


def merge_except[Data: CellData](data: Data, num_cells: int, fixed: Bools) -> Data:
    """Merge the smallest cells until ``num_cells`` are left, but not across the fixed contacts."""
    merge: Any = merge_cells if isinstance(data, MeshData) else polyhedra.merge_cells
    return merge(data, num_cells, fixed)


def _best_partners(
    data: CellData, contacts: Contacts, free: Bools, weights: Floats
) -> tuple[Ints, Ints]:
    """The cells with a free contact, and for each the neighbour with which it is most compact."""
    count, centroids = data.num_cells, shapes_of(data).centroid
    pairs, pair = np.unique_inverse((contacts.cells * count + contacts.cells[contacts.twin])[free])
    own, other = np.divmod(pairs, count)
    extents = edge_lengths(data) if isinstance(data, MeshData) else np.ones(len(free))
    cost = ((centroids[own] - centroids[other]) ** 2).sum(axis=1)
    cost *= weights[other] / (weights[own] + weights[other])
    best = best_of_each(own, cost / sum_by(pair, extents[free], len(pairs)))
    return own[best], other[best]


def merge_lightest[Data: CellData](
    data: Data, weights: Floats, num_cells: int, limit: float = np.inf
) -> tuple[Data, Floats]:
    """Merge light cells into their neighbours, but not across tags. This keeps a grading.

    Args:
        data: A whole, valid mesh.
        weights: Of each cell. A merged cell has the sum of its parts' weights.
        num_cells: Merging stops at this count.
        limit: Only cells that are lighter than this look for a partner.

    Returns:
        The mesh, and the weights of its cells.
    """
    rng = np.random.default_rng(0)
    # Pairs whose union is no valid cell are remembered by name. A merged cell gets a new name.
    names, refused = np.arange(data.num_cells), np.zeros(0, dtype=np.complex128)
    while (count := data.num_cells) > num_cells:
        contacts = Contacts(data)
        cells, across = contacts.cells, contacts.cells[contacts.twin]
        free = (contacts.twin >= 0) & ~contacts.fixed & (weights[cells] < limit)
        free[free] = ~np.isin(names[cells[free]] + 1j * names[across[free]], refused)
        if not free.any():
            break
        pairs = np.column_stack(_best_partners(data, contacts, free, weights))
        lightest = np.argsort(weights[pairs[:, 0]], kind="stable")
        pairs = pairs[rng.permutation(lightest[: min(count - num_cells, count // 3 + 1)])]
        own, other = pairs[first_disjoint(pairs, count)].T

        labels = np.arange(count)
        labels[own] = other
        numbered = replace(data, cell_tags=np.arange(count))
        merged = merge_except(numbered, 1, contacts.fixed | contacts.on_border_of(labels))
        left = np.asarray(merged.cell_tags)
        failed = np.isin(own, left) & np.isin(other, left)
        refused = np.append(refused, names[own[failed]] + 1j * names[other[failed]])
        labels[own[failed]] = own[failed]
        names[other[~failed]] = names.max() + 1 + np.arange(np.count_nonzero(~failed))
        names, weights = names[labels[left]], sum_by(labels, weights, count)[labels[left]]
        data = replace(merged, cell_tags=None if data.cell_tags is None else data.cell_tags[left])
    return data, weights


def first_disjoint(pairs: Ints, count: int) -> Bools:
    """The pairs of numbers below ``count`` that share neither number with an earlier pair."""
    turn, earliest = np.arange(len(pairs))[:, None], np.full(count, len(pairs))
    np.minimum.at(earliest, pairs, turn)
    return (earliest[pairs] == turn).all(axis=1)
