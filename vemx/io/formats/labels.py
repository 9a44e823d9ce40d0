"""Turning the labels in files, of vertices, edges and groups, into those of a mesh."""

from collections.abc import Iterable

import numpy as np

from vemx.arrays import Ints, best_of_each
from vemx.mesh.check import counted
from vemx.mesh.data import UNTAGGED, Groups, MeshData, MeshError, as_tags

#: Triples of a name, a dimension and a tag.
type Names = list[tuple[str, int, int]]


def positions(labels: Ints, wanted: Ints) -> Ints:
    """Where each wanted vertex label is among ``labels``, or -1."""
    if len(labels) == 0:
        return np.full(wanted.shape, -1)
    if (np.diff(labels) == 1).all():
        return np.where((wanted >= labels[0]) & (wanted <= labels[-1]), wanted - labels[0], -1)
    order = np.argsort(labels, kind="stable")
    rising = labels[order]
    for label in rising[1:][rising[1:] == rising[:-1]][:1]:
        raise MeshError(f"Two vertices have the number {label}. Renumber one of them.")
    found = np.minimum(np.searchsorted(rising, wanted), len(labels) - 1)
    return np.where(rising[found] == wanted, order[found], -1)


def edge_keys(pairs: Ints, count: int) -> Ints:
    """One number for each pair of ``count`` vertices, whichever comes first."""
    return np.minimum(*pairs.T) * count + np.maximum(*pairs.T)


def with_edge_tags(data: MeshData, pairs: Ints, tags: Ints, notes: list[str]) -> MeshData:
    """Tag edges, and note the tags that are lost. A vertex of -1 is not part of the mesh."""
    pairs, tags = pairs[tags != UNTAGGED], tags[tags != UNTAGGED]
    if len(tags) == 0 or data.num_cells == 0 or data.sizes.min() < 3:
        return data
    count = len(data.points)
    keys = np.where(((pairs >= 0) & (pairs < count)).all(axis=1), edge_keys(pairs, count), -1)
    ends = data.ends
    near = np.isin(data.corners, pairs) & np.isin(ends, pairs)
    known = np.isin(keys, edge_keys(np.column_stack([data.corners[near], ends[near]]), count))
    if not known.all():
        notes.append(
            f"Ignored {counted(np.count_nonzero(~known), 'tagged line')} that no cell has as an "
            f"edge, with the tags {np.unique(tags[~known])[:10].tolist()}. Mesh the lines "
            "together with the cells, in Gmsh by embedding them."
        )
    keys, pairs, tags = keys[known], pairs[known], tags[known]
    first, edges = np.unique(keys, return_index=True, return_inverse=True)[1:]
    if (tags != tags[first][edges]).any():
        notes.append("Some edges are listed with several tags. Each keeps its first.")
    return data.with_tagged_edges(pairs[first], tags[first])


def named_groups(names: Iterable[tuple[str, int, int]], notes: list[str], top: int = 2) -> Groups:
    """The groups of cells, of the dimension ``top``, and of facets among named triples."""
    groups: Groups = {}
    for name, dim, tag in sorted(names, key=lambda group: group[1:]):
        if name and dim in (top - 1, top) and groups.setdefault(name, (dim, tag)) != (dim, tag):
            notes.append(
                f"Several groups are named '{name}'. The name stands for (dim, tag) = "
                f"{groups[name]}, and {(dim, tag)} goes by its number only."
            )
    return groups


def one_tag_each(
    members: Ints, count: int, dim: int, groups: Names, notes: list[str], top: int = 2
) -> Ints:
    """One tag per element: that of its smallest group, and of equal ones the lowest.

    ``members`` has the pairs of an element and the tag of a group that it is in, and ``top``
    is the dimension of the cells.
    """
    items, tags = members[:, 0], as_tags(members[:, 1], len(members), "Physical tags")
    result = np.full(count, UNTAGGED)
    result[items] = tags
    if (result[items] == tags).all():
        return result
    which, sizes = np.unique(tags, return_inverse=True, return_counts=True)[1:]
    best = best_of_each(items, sizes[which], tags)
    result[items[best]] = tags[best]
    lost = result[items] != tags
    names = {tag: f" ('{name}')" for name, d, tag in groups if d == dim}
    losers = ", ".join(f"{tag}{names.get(tag, '')}" for tag in np.unique(tags[lost])[:10])
    kind = "cell" if dim == top else "face" if dim == 2 else "edge"
    notes.append(
        f"Found {counted(len(np.unique(items[lost])), kind)} in several physical groups. Each "
        f"{kind} has one tag, that of its smallest group, so these groups are incomplete: "
        f"{losers}. Make the groups disjoint."
    )
    return result


def straightened(count: int) -> str:
    """The warning for cells that have more nodes than corners."""
    return (
        f"Straightened {counted(count, 'high-order cell')}: only the corners are used, so curved "
        "edges become chords."
    )
