"""Where polyhedra meet without saying so: repeated vertices, and faces that lie on each other.

Both show on the free faces, which only one cell lists. `conforming` joins what is found here.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from vemx.arrays import Array, Bools, Floats, Ints, entries_of, offsets_of, rows_of
from vemx.mesh.boxes import SPARSE, bounds_of, volumes_of, with_tilted
from vemx.mesh.data import MeshData
from vemx.mesh.polyhedra.faces import flattened
from vemx.mesh.polyhedra.sides import Oriented, rounding_of, some_rings
from vemx.mesh.seams import CONTACT, NARROW, merged
from vemx.mesh.tree import BoxTree

#: In widths of the larger face: how far a hanging node may fall short and still get a warning.
ASTRAY = 0.15


class FreeFaces:
    """The geometry of the sides that only one cell lists.

    Attributes:
        scale: The length that tolerances are relative to. It is capped by the cell's thickness, so
            that the two sides of a thin cell do not count as touching.
        thickness: Of its cell.
        width: Of the face itself.
        bulge: How far a warped face may be from the faces that cover it.
        room: The volume that each has to itself.
    """

    def __init__(self, mesh: Oriented) -> None:
        data, shapes, sides = mesh.data, mesh.shapes, mesh.free
        self.sides, self.rings = sides, some_rings(data.sides, sides)
        self.cells = np.searchsorted(data.side_offsets, sides, side="right") - 1
        self.normal, self.area = shapes.normal[sides], shapes.area[sides]
        volumes = mesh.volumes[self.cells]
        thickness = 2 * volumes / np.add.reduceat(shapes.area, data.side_offsets[:-1])[self.cells]
        self.thickness, self.width = thickness, shapes.width[sides]
        self.scale = np.minimum(self.width, 100 * thickness)
        self.bulge = np.minimum(2 * shapes.warp[sides], thickness / 4)
        self.room = volumes / np.diff(data.side_offsets)[self.cells]
        self.rounding = rounding_of(data.points)

    @cached_property
    def opposed(self) -> tuple[Ints, Ints]:
        """The larger and the smaller of faces that have opposite normals, and whose boxes meet."""
        return _opposed_pairs(self)


def repeated_vertices(points: Floats, starts: Ints, ends: Ints, caps: Floats) -> tuple[Ints, Ints]:
    """Pairs of different vertices in one place, among those of edges with capped lengths."""
    lengths = np.minimum(np.linalg.norm(points[ends] - points[starts], axis=1), caps)
    reach = np.full(len(points), np.inf)
    np.minimum.at(reach, starts, lengths)
    np.minimum.at(reach, ends, lengths)
    vertices = np.flatnonzero(reach < np.inf)
    x, reach = points[vertices], CONTACT * reach[vertices] + rounding_of(points)
    boxes = bounds_of(x[:, None], reach)
    i, j = BoxTree(boxes).query(boxes)
    i, j = i[i < j], j[i < j]
    near = np.linalg.norm(x[i] - x[j], axis=1) <= np.minimum(reach[i], reach[j])
    return vertices[i[near]], vertices[j[near]]


def is_listed(rings: MeshData, which: Ints, vertices: Ints) -> Bools:
    """Whether each of some polygons has a given vertex."""
    count = len(rings.points)
    keys, wanted = np.sort(rows_of(rings.offsets) * count + rings.corners), which * count + vertices
    return keys.take(np.searchsorted(keys, wanted), mode="clip") == wanted


class Planes(NamedTuple):
    """Planes in which polygons are drawn for Shapely."""

    origins: Floats
    axes: Floats

    @staticmethod
    def of(rings: MeshData) -> "Planes":
        """The polygons' own planes, in which they run counterclockwise."""
        return Planes(rings.points[rings.corners[rings.offsets[:-1]]], flattened(rings)[1])

    def places(self, planes: Ints, points: Floats) -> Floats:
        """(n, 3): the coordinates of points, each in its plane and then above it."""
        axes, x = self.axes[planes], points - self.origins[planes]
        # Written out, this gives a vertex the same digits wherever it stands in the array.
        return axes[:, :, 0] * x[:, :1] + axes[:, :, 1] * x[:, 1:2] + axes[:, :, 2] * x[:, 2:]

    def polygons(self, planes: Ints, rings: MeshData) -> Array:
        """Each ring as a polygon in its plane."""
        import shapely

        of = rows_of(rings.offsets)
        places = self.places(planes[of], rings.points[rings.corners])[:, :2]
        return shapely.polygons(shapely.linearrings(places, indices=of))


class Contacts(NamedTuple):
    """Pairs of free faces that look at each other from close by.

    Attributes:
        large, small: Their positions among the free faces.
        gap: How far they are apart at most, over their scale. It is zero if they only overlap.
        distance: How far the small one's vertices are from the large one, to either side.
    """

    large: Ints
    small: Ints
    gap: Floats
    distance: Floats

    def take(self, which: Array) -> "Contacts":
        """Some of the pairs."""
        return Contacts(self.large[which], self.small[which], self.gap[which], self.distance[which])


def _opposed_pairs(free: FreeFaces) -> tuple[Ints, Ints]:
    rings, padding = free.rings, NARROW * free.scale + free.bulge + free.rounding
    x, starts, pad = rings.points[rings.corners], rings.offsets[:-1], padding[:, None]
    upright = np.hstack(
        [np.minimum.reduceat(x, starts) - pad, np.maximum.reduceat(x, starts) + pad]
    )
    thin = np.flatnonzero(free.room < SPARSE * volumes_of(upright))
    hulls = x[entries_of(rings.offsets, thin)], offsets_of(rings.sizes[thin])
    boxes = with_tilted(upright, thin, *hulls, padding[thin])
    i, j = BoxTree(boxes).query(boxes)
    i, j = np.compress(free.cells[i] < free.cells[j], [i, j], axis=1)
    opposed = np.einsum("ij,ij->i", free.normal[i], free.normal[j]) < -0.7
    i, j = i[opposed], j[opposed]
    swap = free.area[j] > (1 + 1e-6) * free.area[i]
    return np.where(swap, j, i), np.where(swap, i, j)


def _is_hidden(free: FreeFaces, contacts: Contacts, areas: Floats) -> Bools:
    """Whether nearer faces cover one of a pair, as where a thin cell lies between the two."""
    faces, both = np.concatenate([contacts.large, contacts.small]), np.tile(areas, 2)
    order = np.lexsort((np.tile(contacts.distance, 2), faces))
    faces, shares = faces[order], (both / free.area[faces])[order]
    before = np.cumsum(shares) - shares
    is_hidden = np.empty(len(faces), dtype=bool)
    is_hidden[order] = before - before[np.searchsorted(faces, faces)] > 1 - shares / 2
    return is_hidden[: len(areas)] | is_hidden[len(areas) :]


def find_contacts(free: FreeFaces) -> Contacts:
    """The faces that cover part of each other, up to a narrow gap."""
    import shapely

    large, small = free.opposed
    if len(large) == 0:
        return Contacts(large, small, np.zeros(0), np.zeros(0))
    planes, rings = Planes.of(free.rings), some_rings(free.rings, small)
    under, starts = large.repeat(rings.sizes), rings.offsets[:-1]
    heights = planes.places(under, rings.points[rings.corners])[:, 2]
    heights[is_listed(free.rings, under, rings.corners)] = 0.0
    scale = np.minimum(free.scale[large], 100 * free.scale[small])
    noise = free.bulge[large] + free.rounding
    gap = np.maximum(np.maximum.reduceat(heights, starts) - noise, 0) / scale
    distance = np.maximum.reduceat(np.abs(heights), starts)
    # Thin cells that reach far into each other overlap, however little that is for their width.
    depth = np.minimum(NARROW * scale, 0.02 * free.thickness[large]) + noise
    is_near = (gap <= NARROW) & (np.minimum.reduceat(heights, starts) >= -depth)
    contacts = Contacts(large, small, gap, distance).take(is_near)
    if len(contacts.large) == 0:
        return contacts

    pairs = contacts.large, contacts.small
    a, b = (planes.polygons(contacts.large, some_rings(free.rings, faces)) for faces in pairs)
    shared = shapely.intersection(shapely.make_valid(a), shapely.make_valid(b))
    areas, least = shapely.area(shared), np.minimum(*(free.scale[faces] for faces in pairs))
    noise = CONTACT * least + free.rounding + contacts.distance
    is_wide = 2 * areas > np.minimum(noise * shapely.length(shared), free.area[contacts.small])
    contacts = contacts.take(is_wide)
    return contacts.take(~_is_hidden(free, contacts, areas[is_wide]))


def find_wedges(free: FreeFaces) -> Contacts:
    """The faces that share a vertex with a larger one and rise from it at a small angle.

    That is what a hanging node leaves if it lies too far from its face to count as a contact.
    """
    import shapely

    large, small = free.opposed
    # The two sides of a notch that is meant have faces of about one size.
    large, small = np.compress(free.area[small] < 0.75 * free.area[large], [large, small], axis=1)
    if len(large) == 0:
        return Contacts(large, small, np.zeros(0), np.zeros(0))
    planes, rings = Planes.of(free.rings), some_rings(free.rings, small)
    under, starts = large.repeat(rings.sizes), rings.offsets[:-1]
    is_shared = is_listed(free.rings, under, rings.corners)
    heights = np.where(is_shared, 0.0, planes.places(under, rings.points[rings.corners])[:, 2])
    distance = np.maximum.reduceat(heights, starts)
    clear = distance - free.bulge[large] - free.rounding
    is_wedge = (clear > CONTACT * free.scale[large]) & (clear < ASTRAY * free.width[large])
    is_wedge &= np.logical_or.reduceat(is_shared, starts)
    wedges = Contacts(large, small, clear / free.scale[large], distance).take(is_wedge)
    if len(wedges.large) == 0:
        return wedges
    pairs = wedges.large, wedges.small
    a, b = (planes.polygons(wedges.large, some_rings(free.rings, faces)) for faces in pairs)
    areas = shapely.area(shapely.intersection(shapely.make_valid(a), shapely.make_valid(b)))
    return wedges.take(areas > 0.7 * free.area[wedges.small])


def along_cracks(free: FreeFaces, contacts: Contacts, on_crack: Bools) -> Bools:
    """Which contacts belong to a cut that has a repeated vertex."""
    count = len(free.sides)
    nodes = MeshData(np.empty((count, 2)), np.zeros(1, np.int64), np.arange(count))
    cuts = merged(nodes, contacts.large, contacts.small).corners
    is_cracked = np.logical_or.reduceat(on_crack[free.rings.corners], free.rings.offsets[:-1])
    return np.isin(cuts[contacts.large], cuts[is_cracked])
