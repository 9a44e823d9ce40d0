"""Coarse meshes from fine ones."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from vemx.arrays import Floats, Ints, best_of_each, sum_by
from vemx.mesh.check import MAX_VERTICES, counted
from vemx.mesh.contacts import Contacts, merge_except, merge_lightest, shapes_of
from vemx.mesh.core import Mesh, check_mesh, mesh_from_root
from vemx.mesh.data import MeshData
from vemx.mesh.distribution import CellData
from vemx.mesh.merging import edge_lengths
from vemx.mesh.polyhedra.check import MAX_CORNERS, MAX_FACES
from vemx.mesh.polyhedra.stars import star_shaped
from vemx.mesh.shapes import measure
from vemx.mesh.structured import as_count
from vemx.parallel import warn

_LLOYD_STEPS = 15
_SMOOTHING_STEPS = 6


def _merge_within_borders(data: CellData, num_cells: int, clusters: Ints | None = None) -> CellData:
    """Merge cells, but not across a tagged facet or the border of a tag or of a cluster."""
    contacts = Contacts(data)
    return merge_except(data, num_cells, contacts.fixed | contacts.on_border_of(clusters))


def _clusters(fine: CellData, coarse: CellData, masses: Floats) -> Ints:
    """Group the fine cells by k-means, with their masses, starting from the coarse cells."""
    origin, width = fine.points.min(axis=0), np.ptp(fine.points, axis=0).max()

    def positions(data: CellData) -> Floats:
        # Each tag gets a plane of its own, too far from the others for a cluster to span two.
        tags = np.zeros(data.num_cells) if data.cell_tags is None else data.cell_tags
        planes = np.unique_inverse(tags).inverse_indices
        return np.column_stack([(shapes_of(data).centroid - origin) / width, 2.0 * planes])

    points, centres = positions(fine), positions(coarse)
    for _ in range(_LLOYD_STEPS):
        labels = KDTree(centres).query(points)[1]
        weights = sum_by(labels, masses, len(centres))
        sums = np.column_stack([sum_by(labels, masses * x, len(centres)) for x in points.T])
        np.divide(sums, weights[:, None], out=centres, where=weights[:, None] > 0)
    return labels


def _smooth_borders(fine: MeshData, labels: Ints) -> Ints:
    """Move cells to a neighbouring cluster wherever that shortens the clusters' borders."""
    contacts, area = Contacts(fine), measure(fine).area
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


def _merge_clusters_by_count(fine: CellData, num_cells: int, clusters: Ints) -> CellData:
    """Merge each cluster, and then those parts that hold the fewest fine cells."""
    # The fine cells' own tags come back after the clusters have served as tags.
    tags = np.zeros_like(clusters) if fine.cell_tags is None else fine.cell_tags
    kinds, labels = np.unique(np.column_stack([clusters, tags]), axis=0, return_inverse=True)
    parts, counts = merge_lightest(replace(fine, cell_tags=labels), np.ones(len(tags)), num_cells)
    parts = replace(parts, cell_tags=None if fine.cell_tags is None else kinds[parts.cell_tags, 1])
    return merge_lightest(parts, counts, num_cells)[0]


def _agglomerated(fine: CellData, num_cells: int, keep_grading: bool) -> CellData:
    if as_count(num_cells, "num_cells") > fine.num_cells:
        raise ValueError(
            f"num_cells is {num_cells}, but the mesh has only {counted(fine.num_cells, 'cell')}. "
            "Ask for fewer, or use vemx.refine."
        )
    # Greedy merging finds how many cells each region needs, and k-means then evens them out.
    masses = shapes_of(fine).area
    if keep_grading:
        greedy = merge_lightest(fine, np.ones(fine.num_cells), num_cells)[0]
        # In d dimensions, k-means makes clusters of width h where the density is h^-(d + 2).
        masses = (masses / masses.max()) ** (-2 / fine.points.shape[1])
    else:
        greedy = _merge_within_borders(fine, num_cells)
    clusters = _clusters(fine, greedy, masses)
    if isinstance(fine, MeshData):
        clusters = _smooth_borders(fine, clusters)
    else:
        contacts = Contacts(fine)
        clusters = star_shaped(fine, contacts.twin, contacts.fixed, clusters)
    if keep_grading:
        even = _merge_clusters_by_count(fine, num_cells, clusters)
    else:
        even = _merge_within_borders(_merge_within_borders(fine, num_cells, clusters), num_cells)
    return even if even.num_cells <= greedy.num_cells else greedy


def agglomerate(mesh: Mesh, num_cells: int, *, keep_grading: bool = False) -> Mesh:
    """Merge cells into compact simple polygons or polyhedra of about equal size.

    No cell crosses the border of a cell tag or a tagged facet. All fine facets between the new
    cells are kept, and so are tags and groups. The work is done on rank 0.

    Args:
        mesh: The fine mesh, which is left as it is.
        num_cells: How many cells are wanted. If tags, holes or the limit on a cell's size
            call for more, the result has more, with a warning.
        keep_grading: Whether the new cells hold about equally many fine cells, and so are small
            where those are small. Otherwise they have about equal areas or volumes.
    """
    check_mesh(mesh)
    comm, fine = mesh.comm, mesh.topology.gathered()
    result = mesh_from_root(comm, lambda _: _agglomerated(fine, num_cells, keep_grading))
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
