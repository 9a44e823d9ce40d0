"""From the solids and the faces that a file lists to polyhedra with tags."""

from dataclasses import replace

import numpy as np

from vemx.arrays import Floats, Ints, entries_of, offsets_of, ranges
from vemx.io import vtu
from vemx.io.formats import solids
from vemx.io.formats.blocks import POLYHEDRON, VOXEL
from vemx.mesh.check import counted
from vemx.mesh.data import UNTAGGED, MeshData, MeshError, as_coordinates
from vemx.mesh.polyhedra.data import PolyhedronData, as_faces, from_faces, number_faces

#: The offsets and the corners of some polygons.
type Rings = tuple[Ints, Ints]


def face_numbers(*lists: Rings) -> list[Ints]:
    """For each list, numbers that rings share if they have the same vertices in a cycle."""
    sizes = np.concatenate([np.diff(offsets) for offsets, _ in lists])
    used, corners = np.unique(np.concatenate([rings[1] for rings in lists]), return_inverse=True)
    both = MeshData(np.empty((len(used), 0)), offsets_of(sizes), corners)
    ends = np.cumsum([len(offsets) - 1 for offsets, _ in lists])
    return np.split(number_faces(as_faces(both)[0])[0], ends[:-1])


def from_solids(
    points: Floats, nodes: Ints, starts: Ints, counts: Ints, tags: Ints | None
) -> PolyhedronData:
    """Standard solids, each with ``counts`` corners from its start in ``nodes``."""
    points = _in_space(points)
    owners, sizes, corners = solids.all_faces(nodes, starts, counts, points)
    offsets = offsets_of(np.bincount(owners, minlength=len(starts)))
    return from_faces(corners, points, offsets, offsets_of(sizes), tags)


def _in_space(points: Floats) -> Floats:
    points = as_coordinates(points)
    if points.shape[1] != 3:
        raise MeshError("The cells are 3D, but the points have no z. Save all three coordinates.")
    return points


def from_elements(
    points: Floats,
    nodes: Ints,
    starts: Ints,
    counts: Ints,
    types: Ints,
    face_sizes: Ints,
    tags: Ints | None,
) -> PolyhedronData:
    """Standard solids and polyhedra in their order, as `blocks` describes them."""
    nodes, listed = nodes.copy(), types == POLYHEDRON
    voxels = starts[types == VOXEL, None]
    nodes[voxels + np.arange(8)] = nodes[voxels + solids.CUBE_FROM_ROWS]
    points = _in_space(points)
    owners, sizes, corners = solids.all_faces(nodes, starts[~listed], counts[~listed], points)
    cell_ends, face_ends = np.cumsum(counts[listed]), np.cumsum(face_sizes)
    if face_sizes.sum() != counts[listed].sum() or not np.isin(cell_ends, face_ends).all():
        raise MeshError("The polyhedra's faces are missing or damaged. Save the mesh again.")
    holders = np.flatnonzero(listed)[np.searchsorted(cell_ends, face_ends)]
    owners = np.append(np.flatnonzero(~listed)[owners], holders)
    sizes = np.append(sizes, face_sizes)
    corners = np.append(corners, nodes[ranges(starts[listed], counts[listed])])
    for face in np.flatnonzero(sizes < 3)[:1]:
        raise MeshError(
            f"Cell {owners[face]} has a face of {sizes[face]} vertices, but a face needs at least "
            "3. Remove it."
        )
    order = np.argsort(owners, kind="stable")
    offsets = offsets_of(np.bincount(owners, minlength=len(starts)))
    corners = corners[entries_of(offsets_of(sizes), order)]
    return from_faces(corners, points, offsets, offsets_of(sizes[order]), tags)


def _with_tags(data: PolyhedronData, of_sides: Ints, faces: Ints, tags: Ints) -> PolyhedronData:
    """Give each side the first tag of its face, unless it has one."""
    if len(tags) == 0:
        return data
    of_faces = np.full(max(of_sides.max(initial=0), faces.max()) + 1, UNTAGGED)
    of_faces[faces[::-1]] = tags[::-1]
    found, old = of_faces[of_sides], data.sides.cell_tags
    if old is not None:
        found = np.where(old == UNTAGGED, found, old)
    if (found == UNTAGGED).all():
        return data
    return replace(data, sides=replace(data.sides, cell_tags=found))


def with_face_tags(
    data: PolyhedronData, rings: Rings, tags: Ints, notes: list[str]
) -> PolyhedronData:
    """Tag faces, and note the polygons that are none. A vertex of -1 is not part of the mesh."""
    if len(tags) == 0:
        return data
    of_sides, faces = face_numbers((data.sides.offsets, data.corners), rings)
    known, tagged = np.isin(faces, of_sides), tags != UNTAGGED
    if not known.all():
        lost = np.unique(tags[tagged & ~known])[:10].tolist()
        notes.append(
            f"Ignored {counted(np.count_nonzero(~known), 'surface element')} that no cell has as "
            f"a face{f', with the tags {lost}' if lost else ''}. Mesh the surfaces together with "
            "the volumes, in Gmsh by embedding them."
        )
    faces, tags = faces[known & tagged], tags[known & tagged]
    first, which = np.unique(faces, return_index=True, return_inverse=True)[1:]
    if (tags != tags[first][which]).any():
        notes.append("Some faces are listed with several tags. Each keeps its first.")
    return _with_tags(data, of_sides, faces, tags)


def with_written_tags(
    data: PolyhedronData, faces: Ints, vertices: Ints, numbers: Ints | None, notes: list[str]
) -> PolyhedronData:
    """Restore the face tags that `vemx.write` keeps in field arrays, which filters copy unchanged.

    Args:
        data: The polyhedra of the file.
        faces: Rows of a number of vertices and a tag.
        vertices: Those of all these faces, as they were numbered when they were written.
        numbers: That number for each point, or -1; None if the file has lost them.
        notes: Warnings are added to this.
    """
    if len(faces) == 0:
        return data
    if faces[:, 0].min() < 3 or faces[:, 0].sum() != len(vertices):
        raise MeshError(
            f"The arrays '{vtu.TAGGED_FACES}' and '{vtu.FACE_VERTICES}' disagree. Keep both, or "
            "remove both."
        )
    labelled = data.corners if numbers is None else numbers[data.corners]
    of_sides, wanted = face_numbers(
        (data.sides.offsets, labelled), (offsets_of(faces[:, 0]), vertices)
    )
    if numbers is None and not np.isin(wanted, of_sides).all():
        notes.append(
            f"No face tags were read from the array '{vtu.TAGGED_FACES}': it lists vertices that "
            "are not faces, as happens when a filter renumbers the points. Write the whole mesh "
            f"with vemx.write and keep its array '{vtu.VERTEX_LABELS}', or use vemx.mark_facets."
        )
        return data
    if (labelled < 0).any():
        notes.append(
            "A filter has added points, and the faces that have them have no tags. Keep whole "
            "cells, as Threshold does, or tag the faces with vemx.mark_facets."
        )
    return _with_tags(data, of_sides, wanted, faces[:, 1])
