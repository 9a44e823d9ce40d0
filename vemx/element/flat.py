"""The stabilisation of flat polyhedra, such as the prisms of a thin layer.

A cell of width h and thickness t has two stiffnesses: about t for a function that is constant
across it, and h^2 / t for one that varies across it. One weight for both would lock the first kind
or leave the second without control. So the dofs get the low weight, and `stiffness_across` adds
terms that vanish on a prism's functions of the first kind.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vemx.arrays import Floats, Ints, entries_of, sum_by
from vemx.element.enhanced import EnhancedElement
from vemx.element.faces import Sides, face_elements
from vemx.polynomials import lanes
from vemx.polynomials.cells import unpacked

if TYPE_CHECKING:
    from vemx.mesh.polyhedra.topology import Polyhedra

#: A face is a wall of a flat cell if the cosine between their normals is below this.
WALL = 0.5
#: The width over the thickness from which only prisms and tetrahedra are accurate.
VERY_FLAT = 25


class Flatness(NamedTuple):
    """The shape of cells as that of the boxes with the same second moments.

    Attributes:
        ratio: (lanes,), twice the thickness over the width, but at most 1.
        thickness: (lanes,).
        normal: (3, lanes), the direction across.
    """

    ratio: Floats
    thickness: Floats
    normal: Floats

    @staticmethod
    def of(frame: Floats) -> "Flatness | None":
        """That of cells with frames (6, lanes), or None if no ratio is below 1."""
        # For a flat cell, the frame's squares sum to more than 3.7 times this mean of theirs.
        mean = (frame[0] * frame[2] * frame[5]) ** (2 / 3)
        if not ((frame**2).sum(axis=0) > 3.7 * mean).any():
            return None
        _, values, directions = np.linalg.svd(unpacked(frame).transpose(2, 0, 1))
        ratio = np.minimum(2 * values[:, 1] / values[:, 0], 1)
        if (ratio == 1).all():
            return None
        return Flatness(ratio, np.sqrt(12) / values[:, 0], directions[:, 0].T)


def _springs(element: EnhancedElement, nodes: Floats) -> Floats:
    """The squared differences of the remainder between nodes that are at most about 1 apart."""
    squares = ((nodes[:, :, None] - nodes[:, None]) ** 2).sum(axis=0)
    springs = -np.exp(-squares / 2)
    lanes.diagonal(springs)[:] -= springs.sum(axis=1)
    remainder = element.remainder(len(springs))
    return lanes.product(lanes.transposed(remainder), lanes.product(springs, remainder), True)


def _missed_slope(element: EnhancedElement, normal: Floats) -> Floats:
    """The mean square of the part of degree k in the derivative across. It ties the moments."""
    k = element.degree
    slope = sum(normal[axis] * element.projected((axis,), k) for axis in range(3))
    highest = np.ascontiguousarray(np.asarray(slope)[element.size(k - 1) :])
    return lanes.inner(highest, highest)


def _add_walls(sides: Sides, normal: Floats, product: Floats) -> None:
    """Add each wall's own stabilisation. What is constant across is a polynomial there."""
    faces, lane = sides.cells.mesh.faces, np.arange(len(sides.faces)) // sides.cells.num_faces
    walls = np.flatnonzero(np.abs((faces.axes[sides.faces, 2] * normal.T[lane]).sum(axis=1)) < WALL)
    for group, element in face_elements(sides.family, faces, sides.faces[walls]):
        own = element.stabilization
        slots = sides.slots[sides.starts[walls[group]] + np.arange(len(own))[:, None]]
        np.add.at(product, (slots[:, None], slots[None], lane[walls[group]]), own)


def stiffness_across(
    element: EnhancedElement, sides: Sides, nodes: Floats, flat: Flatness
) -> Floats:
    """(dofs, dofs, lanes): the added stabilisation, given the nodes (3, n, lanes) of the dofs."""
    product = _springs(element, nodes / flat.thickness)
    if element.degree > 1:
        _add_walls(sides, flat.normal, product)
    product *= 3 / (nodes.shape[1] * flat.thickness**2)
    if element.degree > 1:
        product += _missed_slope(element, flat.normal)
    return product * ((1 - flat.ratio) * element.cells.volume)


def unlike_prisms(mesh: "Polyhedra") -> tuple[Ints, Floats]:
    """The owned cells that are very flat but no prisms or tetrahedra, and width over thickness."""
    frame = mesh.shapes.frame[: mesh.cells.num_owned]
    widths = mesh.shapes.diameter[: len(frame)] * np.linalg.norm(frame, axis=1) / np.sqrt(12)
    cells = np.flatnonzero((widths > VERY_FLAT) & (np.diff(mesh.side_offsets)[: len(frame)] > 4))
    if (flat := Flatness.of(frame[cells].T)) is None:
        return cells[:0], widths[:0]
    sides, counts = entries_of(mesh.side_offsets, cells), np.diff(mesh.side_offsets)[cells]
    of, faces = np.arange(len(cells)).repeat(counts), mesh.side_faces[sides]
    cosines = (mesh.faces.axes[faces, 2] * flat.normal.T[of]).sum(axis=1)
    up = np.where(
        np.abs(cosines) < WALL, 0, np.sign(cosines) * np.where(mesh.outward[sides], 1, -1)
    )
    walls = sum_by(of, mesh.faces.shapes.area[faces] * (up == 0), len(cells))
    # A prism's walls have at least 3.5 times this area, and its floor is split as its ceiling is.
    is_prism = walls > 2 * np.sqrt(mesh.shapes.volume[cells] * flat.thickness)
    is_prism &= sum_by(of, up, len(cells)) == 0
    found = ~is_prism & (VERY_FLAT * flat.ratio < 2)
    return cells[found], 2 / flat.ratio[found]
