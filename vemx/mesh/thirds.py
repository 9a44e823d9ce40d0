"""The triangulation with each triangle split in three at its centroid."""

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.mesh.data import MeshData
from vemx.mesh.locate import locate
from vemx.mesh.topology import Topology
from vemx.parallel import first_number
from vemx.polynomials.simplices import barycentric_gradients


def triangles_as_cells(topology: Topology) -> MeshData:
    """The owned triangles as the cells of a mesh, whose own fans are their thirds. Collective."""
    count, tags = topology.num_owned_simplices, topology.cell_tags
    nodes, corners = np.unique(topology.simplices[:count].ravel(), return_inverse=True)
    return MeshData(
        topology.nodes[nodes],
        3 * np.arange(count + 1),
        corners,
        None if tags is None else tags[topology.simplex_cells[:count]],
        None,
        {name: group for name, group in topology.groups.items() if group[0] == 2},
        first_number(topology.comm, count) + np.arange(count),
        topology.node_numbering.numbers[nodes],
    )


def cut_at_thirds(topology: Topology, segments: Floats) -> tuple[Ints, Floats]:
    """Cut segments (n, 2, 2) that lie in one triangle each where they pass into another third.

    Returns:
        The segment of each piece, and the pieces' ends. Collective.
    """
    located = locate(topology, segments.mean(axis=1))
    vectors = located.route.send((segments[:, 1] - segments[:, 0])[located.found])
    gradients = barycentric_gradients(topology.nodes[topology.simplices[located.simplices]].T)
    middle, slope = located.coordinates, np.einsum("dcm,md->mc", gradients, vectors)
    # Two barycentric coordinates are equal on the border between two thirds.
    with np.errstate(divide="ignore", invalid="ignore"):
        cuts = 0.5 - (middle - np.roll(middle, 1, axis=1)) / (slope - np.roll(slope, 1, axis=1))
    fractions = np.zeros((len(segments), 5))
    fractions[located.found, :3] = located.route.reply(np.clip(np.nan_to_num(cuts), 0, 1))
    fractions[:, -1] = 1.0
    fractions.sort(axis=1)
    which, first = np.nonzero(np.diff(fractions, axis=1) > 0)
    ends = fractions[which[:, None], first[:, None] + [0, 1], None]
    return which, segments[which, :1] + ends * np.diff(segments[which], axis=1)
