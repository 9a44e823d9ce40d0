"""Coarse meshes from fine ones."""

import numpy as np
from scipy.spatial import KDTree

from vemx.arrays import Bools, Floats, Ints, best_of_each, rows_of, sum_by
from vemx.mesh.check import MAX_VERTICES, counted
from vemx.mesh.core import Mesh, check_mesh, mesh_from_root
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.distribution import CellData
from vemx.mesh.merging import edge_lengths, merge_cells, twins
from vemx.mesh.polyhedra import merging as polyhedra
from vemx.mesh.polyhedra.check import MAX_CORNERS, MAX_FACES
from vemx.mesh.polyhedra.shapes import measure as measure_polyhedra
from vemx.mesh.polyhedra.stars import star_shaped
from vemx.mesh.shapes import Shapes, measure
from vemx.mesh.structured import as_count
from vemx.parallel import warn

_LLOYD_STEPS = 15
_SMOOTHING_STEPS = 6


class _Contacts:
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


def _shapes(data: CellData) -> Shapes:
    return measure(data) if isinstance(data, MeshData) else measure_polyhedra(data)


def _merge_within_borders(data: CellData, num_cells: int, clusters: Ints | None = None) -> CellData:
    """Merge cells, but not across a tagged facet or the border of a tag or of a cluster."""
    contacts = _Contacts(data)
    fixed = contacts.fixed | contacts.on_border_of(clusters)
    if isinstance(data, MeshData):
        return merge_cells(data, num_cells, fixed)
    return polyhedra.merge_cells(data, num_cells, fixed)


def _clusters(fine: CellData, coarse: CellData) -> Ints:
    """Group the fine cells by k-means, weighted by area, starting from the coarse cells."""
    origin, width = fine.points.min(axis=0), np.ptp(fine.points, axis=0).max()

    def positions(data: CellData) -> Floats:
        # Each tag gets a plane of its own, too far from the others for a cluster to span two.
        tags = np.zeros(data.num_cells) if data.cell_tags is None else data.cell_tags
        planes = np.unique_inverse(tags).inverse_indices
        return np.column_stack([(_shapes(data).centroid - origin) / width, 2.0 * planes])

    points, centres, area = positions(fine), positions(coarse), _shapes(fine).area
    for _ in range(_LLOYD_STEPS):
        labels = KDTree(centres).query(points)[1]
        weights = sum_by(labels, area, len(centres))
        sums = np.column_stack([sum_by(labels, area * x, len(centres)) for x in points.T])
        np.divide(sums, weights[:, None], out=centres, where=weights[:, None] > 0)
    return labels


def _smooth_borders(fine: MeshData, labels: Ints) -> Ints:
    """Move cells to a neighbouring cluster wherever that shortens the clusters' borders."""
    contacts, area = _Contacts(fine), measure(fine).area
    cells, twin = contacts.cells, contacts.twin
    inner = (twin >= 0) & ~contacts.on_border_of(fine.cell_tags)
    own, other, lengths = cells[inner], cells[twin[inner]], edge_lengths(fine)[inner]
    count, labels = fine.num_cells, labels.copy()
    for _ in range(_SMOOTHING_STEPS):
        border = labels[own] != labels[other]
        pairs, pair = np.unique_inverse((own * count + labels[other])[border])
        gain = sum_by(pair, lengths[border], len(pairs))
        gain -= 1.01 * sum_by(own, lengths * ~border, count)[pairs // count]
        best = best_of_each(pairs // count, -gain)
        moving, target = np.divmod(pairs[best[gain[best] > 0]], count)
        # A large part of a cluster stays, or the cluster could vanish. Of two neighbours only one
        # moves, or they could swap clusters in every step.
        may_move = np.zeros(count, dtype=bool)
        may_move[moving] = 8 * area[moving] < sum_by(labels, area, count)[labels[moving]]
        may_move[own[may_move[other] & (other < own)]] = False
        labels[moving[may_move[moving]]] = target[may_move[moving]]
    return labels


def _agglomerated(fine: CellData, num_cells: int) -> CellData:
    if as_count(num_cells, "num_cells") > fine.num_cells:
        raise ValueError(
            f"num_cells is {num_cells}, but the mesh has only {counted(fine.num_cells, 'cell')}. "
            "Ask for fewer, or use vemx.refine."
        )
    # Greedy merging finds how many cells each region needs, and k-means then evens them out.
    greedy = _merge_within_borders(fine, num_cells)
    clusters = _clusters(fine, greedy)
    if isinstance(fine, MeshData):
        clusters = _smooth_borders(fine, clusters)
    else:
        contacts = _Contacts(fine)
        clusters = star_shaped(fine, contacts.twin, contacts.fixed, clusters)
    even = _merge_within_borders(_merge_within_borders(fine, num_cells, clusters), num_cells)
    return even if even.num_cells <= greedy.num_cells else greedy


def agglomerate(mesh: Mesh, num_cells: int) -> Mesh:
    """Merge cells into compact simple polygons or polyhedra of about equal size.

    No cell crosses the border of a cell tag or a tagged facet. All fine facets between the new
    cells are kept, and so are tags and groups. The work is done on rank 0.

    Args:
        mesh: The fine mesh, which is left as it is.
        num_cells: How many cells are wanted. If tags, holes or the limit on a cell's size
            call for more, the result has more, with a warning.
    """
    check_mesh(mesh)
    comm, fine = mesh.comm, mesh.topology.gathered()
    result = mesh_from_root(comm, lambda: _agglomerated(fine, num_cells))
    result.topology.crs = mesh.crs
    wanted = comm.bcast(num_cells)
    if result.num_cells > wanted:
        limit = f"{MAX_VERTICES} vertices"
        if mesh.dim == 3:
            limit = f"{MAX_FACES} faces or {MAX_CORNERS} corners"
        warn(
            comm,
            f"Agglomeration stopped at {result.num_cells} cells, not {wanted}: any further merge "
            "would cross a tag or a gap, enclose a hole, or give a cell more than "
            f"{limit}. Ask for more cells, or remove tags.",
        )
    return result
