"""The plane elements that the faces of polyhedra carry, and what the cells need of them."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vemx.arrays import Array, Floats, Ints, entries_of, offsets_of, ranges
from vemx.compilation import compiled
from vemx.element.element import Element
from vemx.element.family import Family
from vemx.element.polyhedra import PolyhedronCells
from vemx.polynomials import lanes
from vemx.polynomials.cells import whiten
from vemx.polynomials.monomials import dimension, substituted

if TYPE_CHECKING:
    from vemx.mesh.polyhedra.faces import Faces


def face_elements(family: Family, faces: "Faces", which: Ints) -> Iterator[tuple[Ints, Element]]:
    """Groups of positions in a list of faces, each with a plane family's element."""
    for alike in faces.alike(which):
        size = faces.sizes[which[alike[0]]] * family.degree + dimension(family.degree, 2)
        count = int(np.clip(2**18 // size**2, 1, 3000))
        for start in range(0, len(alike), count):
            group = alike[start : start + count]
            yield group, family.element(faces.geometry(which[group]))


class FaceMoments(NamedTuple):
    """What the cells on both sides of each face share. Monomials are in its whitened coordinates.

    Attributes:
        offsets: Where each face's dofs start, in the order of the plane element.
        integrals: (dofs, monomials), of each dof's function times the monomials up to degree k.
        means: (faces, moments, monomials), the face's moment dofs of these monomials.
    """

    offsets: Ints
    integrals: Floats
    means: Floats

    @staticmethod
    def of(family: Family, faces: "Faces") -> "FaceMoments":
        """Those of a plane family on all faces."""
        size, count = dimension(family.degree, 2), family.entity_dofs[2]
        offsets = offsets_of(faces.sizes * sum(family.entity_dofs[:2]) + count)
        integrals, means = np.empty((offsets[-1], size)), np.empty((len(faces.sizes), count, size))
        for group, element in face_elements(family, faces, np.arange(len(faces.sizes))):
            of_monomials = element.basis.to_monomials
            moments = lanes.product(of_monomials * element.cells.volume, element.l2_projection)
            _store(moments, offsets[group], integrals)
            means[group] = of_monomials[:, :count].T
        return FaceMoments(offsets, integrals, means)


@compiled
def _store(moments: Floats, starts: Ints, integrals: Floats) -> None:
    for lane in range(len(starts)):
        for dof in range(moments.shape[1]):
            for i in range(moments.shape[0]):
                integrals[starts[lane] + dof, i] = moments[i, dof, lane]


@compiled
def _add_fluxes(
    on_faces: Floats, normals: Floats, integrals: Floats, firsts: Ints, starts: Ints, slots: Array,
    out: Floats,
) -> None:  # fmt: skip
    count = len(firsts) // len(out)
    for side in range(len(firsts)):
        lane = side // count
        for j in range(starts[side + 1] - starts[side]):
            row, slot = firsts[side] + j, slots[starts[side] + j]
            for i in range(on_faces.shape[0]):
                total = 0.0
                for b in range(on_faces.shape[1]):
                    total += on_faces[i, b, side] * integrals[row, b]
                for axis in range(3):
                    out[lane, slot, axis, i] += total * normals[side, axis]


class Sides:
    """The faces of a batch of polyhedra, as its cells see them.

    Args:
        family: The family that the faces carry.
        cells: The cells.

    Attributes:
        faces: The face of each side.
        starts: Where each side's dofs start in `slots`.
        slots: For each dof of each side's element, its number among those of the cell.
    """

    def __init__(self, family: Family, cells: PolyhedronCells) -> None:
        self.family, self.cells, mesh = family, cells, cells.mesh
        if family not in mesh.face_moments:
            mesh.face_moments[family] = FaceMoments.of(family, mesh.faces)
        self._shared: FaceMoments = mesh.face_moments[family]
        self.faces = mesh.side_faces[cells.sides]
        counts = [len(cells.entities(dim)) * n for dim, n in enumerate(family.entity_dofs)]
        self._firsts = offsets_of(np.array(counts))
        self.num_dofs = int(self._firsts[-1])
        self.starts = offsets_of(
            self._shared.offsets[self.faces + 1] - self._shared.offsets[self.faces]
        )
        self.slots = self._slots()

    def _slots(self) -> Array:
        mesh, (_, along, moments) = self.cells.mesh, self.family.entity_dofs
        corners, sizes = (
            entries_of(mesh.corner_offsets, self.cells.sides),
            mesh.faces.sizes[self.faces],
        )
        if not along:
            return mesh.slots[0, corners]
        slots, starts = np.empty(self.starts[-1], dtype=np.int32), self.starts[:-1]
        slots[ranges(starts, sizes)] = mesh.slots[0, corners]
        flipped, steps = (
            mesh.faces.flipped[ranges(mesh.faces.offsets[self.faces], sizes)],
            np.arange(along),
        )
        on_edges = mesh.slots[1, corners, None] * along + np.where(
            flipped[:, None], steps[::-1], steps
        )
        slots[ranges(starts + sizes, sizes * along)] = self._firsts[1] + on_edges.ravel()
        own = (self.starts[1:, None] - moments + np.arange(moments)).reshape(self.cells.lanes, -1)
        slots[own] = np.arange(*self._firsts[2:])
        return slots

    @cached_property
    def _charts(self) -> Floats:
        """(3, 3, sides): each whitened coordinate of the cell in the face's linear monomials."""
        cells, faces = self.cells, self.cells.mesh.faces
        first, second, _ = faces.axes.take(self.faces, axis=0).transpose(1, 2, 0)
        (a, b, c), (x, y) = faces.shapes.frame[self.faces].T, faces.shapes.centroid[self.faces].T
        origins = faces.origins(self.faces) - cells.centroids.repeat(cells.num_faces, axis=0)
        # The face's centroid, and a unit step along each of its whitened coordinates.
        chart = [origins.T + x * first + y * second, (first - b / c * second) / a, second / c]
        return whiten(cells.frame.repeat(cells.num_faces, axis=1), np.stack(chart, axis=1))

    def _restricted(self, degree: int) -> Floats:
        """(the cell's monomials, the face's, sides): the former in terms of the latter."""
        return substituted(self._charts, degree) if degree else np.ones((1, 1, len(self.faces)))

    def moments_of_monomials(self) -> Floats:
        """(monomials, faces x moments, lanes): the faces' own dofs of the cells' monomials."""
        means = np.ascontiguousarray(self._shared.means.take(self.faces, axis=0).T)
        moments = lanes.product(self._restricted(self.family.degree), means)
        by_lane = moments.reshape(*moments.shape[:2], self.cells.lanes, -1).transpose(0, 3, 1, 2)
        return by_lane.reshape(len(moments), -1, self.cells.lanes)

    def fluxes(self, degree: int) -> Floats:
        """(3, monomials, dofs, lanes): the boundary's integrals of v m n, over the volume."""
        cells, shared = self.cells, self._shared
        scales = np.where(cells.mesh.outward[cells.sides], 1, -1) / cells.volume.repeat(
            cells.num_faces
        )
        normals = cells.mesh.faces.axes[self.faces, 2] * scales[:, None]
        out = np.zeros((cells.lanes, self.num_dofs, 3, dimension(degree, 3)))
        firsts, on_faces = shared.offsets[self.faces], self._restricted(degree)
        _add_fluxes(on_faces, normals, shared.integrals, firsts, self.starts, self.slots, out)
        return np.ascontiguousarray(out.transpose(2, 3, 1, 0))
