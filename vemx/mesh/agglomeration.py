"""Coarse polygonal meshes from fine ones."""

import numpy as np
from scipy.spatial import KDTree

from vemx.arrays import Bools, Floats, Ints, best_of_each, rows_of, sum_by
from vemx.mesh.check import MAX_VERTICES, counted
from vemx.mesh.core import Mesh, check_mesh, mesh_from_root
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.merging import edge_lengths, merge_cells, twins
from vemx.mesh.shapes import measure
from vemx.mesh.structured import as_count
from vemx.parallel import warn

_LLOYD_STEPS = 15
_SMOOTHING_STEPS = 6


def _on_label_border(data: MeshData, labels: Ints) -> Bools:
    """The corners whose edge parts cells with different labels."""
    own = labels[rows_of(data.offsets)]
    return own != own[twins(data)]


def _merge_within_borders(data: MeshData, num_cells: int, clusters: Ints | None = None) -> MeshData:
    """Merge cells, but not across a tagged edge or the border of a tag or of a cluster."""
    fixed = np.zeros(len(data.corners), dtype=bool)
    if data.edge_tags is not None:
        fixed |= data.edge_tags != UNTAGGED
    for labels in (data.cell_tags, clusters):
        if labels is not None:
            fixed |= _on_label_border(data, labels)
    return merge_cells(data, num_cells, fixed)


def _clusters(fine: MeshData, coarse: MeshData) -> Ints:
    """Group the fine cells by k-means, weighted by area, starting from the coarse cells."""
    origin, width = fine.points.min(axis=0), np.ptp(fine.points, axis=0).max()

    def positions(data: MeshData) -> Floats:
        # Each tag gets a plane of its own, too far from the others for a cluster to span two.
        tags = np.zeros(data.num_cells) if data.cell_tags is None else data.cell_tags
        planes = np.unique_inverse(tags).inverse_indices
        return np.column_stack([(measure(data).centroid - origin) / width, 2.0 * planes])

    points, centres, area = positions(fine), positions(coarse), measure(fine).area
    for _ in range(_LLOYD_STEPS):
        labels = KDTree(centres).query(points)[1]
        weights = sum_by(labels, area, len(centres))
        sums = np.column_stack([sum_by(labels, area * x, len(centres)) for x in points.T])
        np.divide(sums, weights[:, None], out=centres, where=weights[:, None] > 0)
    return labels


def _smooth_borders(fine: MeshData, labels: Ints) -> Ints:
    """Move cells to a neighbouring cluster wherever that shortens the clusters' borders."""
    cells, twin, area = rows_of(fine.offsets), twins(fine), measure(fine).area
    inner = twin >= 0
    if fine.cell_tags is not None:
        inner &= ~_on_label_border(fine, fine.cell_tags)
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


def _agglomerated(fine: MeshData, num_cells: int) -> MeshData:
    if as_count(num_cells, "num_cells") > fine.num_cells:
        raise ValueError(
            f"num_cells is {num_cells}, but the mesh has only {counted(fine.num_cells, 'cell')}. "
            "Ask for fewer, or use vemx.refine."
        )
    # Greedy merging finds how many cells each region needs, and k-means then evens them out.
    greedy = _merge_within_borders(fine, num_cells)
    clusters = _smooth_borders(fine, _clusters(fine, greedy))
    even = _merge_within_borders(_merge_within_borders(fine, num_cells, clusters), num_cells)
    return even if even.num_cells <= greedy.num_cells else greedy


def agglomerate(mesh: Mesh, num_cells: int) -> Mesh:
    """Merge cells into compact simple polygons of about equal area.

    No polygon crosses the border of a cell tag or a tagged edge. All vertices on the polygons'
    edges are kept, and so are tags and groups. The work is done on rank 0.

    Args:
        mesh: The fine mesh, which is left as it is.
        num_cells: How many polygons are wanted. If tags, holes or the limit on a cell's vertices
            call for more, the result has more, with a warning.
    """
    check_mesh(mesh)
    comm, fine = mesh.comm, mesh.polygons.gathered()
    result = mesh_from_root(comm, lambda: _agglomerated(fine, num_cells))
    wanted = comm.bcast(num_cells)
    if result.num_cells > wanted:
        warn(
            comm,
            f"Agglomeration stopped at {result.num_cells} cells, not {wanted}: any further merge "
            "would cross a tag or a gap, enclose a hole, or give a cell more than "
            f"{MAX_VERTICES} vertices. Ask for more cells, or remove tags.",
        )
    return result
