"""Narrow gaps between whole edges, which leave cells detached although they seem to meet."""

import numpy as np

from vemx.arrays import Ints, format_point
from vemx.errors import option
from vemx.mesh.boxes import bounds_of
from vemx.mesh.data import MeshData
from vemx.mesh.seams import CONTACT, NARROW, FreeEdges
from vemx.mesh.shapes import Shapes


def gap_doubts(data: MeshData, shapes: Shapes, corners: Ints) -> list[str]:
    """A warning if the middle of a free edge, which leaves one of ``corners``, nearly meets one."""
    free = FreeEdges(data, shapes, corners)
    middles = free.origin + free.tangent / 2
    own, other = free.tree.query(bounds_of(middles[:, None]))
    along, depth = free.coordinates(other, middles[own])
    turn = (free.tangent[own] * free.tangent[other]).sum(axis=1)
    gap = (-depth - free.rounding) / np.minimum(free.scale[own], free.scale[other])
    facing = (turn < -0.99 * free.length[own] * free.length[other]) & (along > 0)
    facing &= (along < free.length[other]) & (free.cells[own] != free.cells[other])
    return [
        f"Cells {free.cells[own[i]]} and {free.cells[other[i]]} miss each other by a narrow gap of "
        f"{-depth[i]:.3g} at {format_point(middles[own[i]])}. It counts as boundary, so nothing "
        "flows across it. Snap their vertices together, or pass "
        f"{option('weld', False)} if the gap is meant."
        for i in np.flatnonzero(facing & (gap > CONTACT / 2) & (gap <= NARROW))[:1]
    ]
