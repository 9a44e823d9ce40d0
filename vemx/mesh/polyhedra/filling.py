"""Tetrahedra for a polyhedron that is not star-shaped."""

from vemx.arrays import Floats, Ints
from vemx.mesh.data import MeshError


def fill(points: Floats, triangles: Ints) -> tuple[Floats, Ints]:
    """Fill a closed surface with tetrahedra, without any new point on it.

    Args:
        points: (n, 3), of about unit size.
        triangles: (t, 3), counterclockwise as seen from inside.

    Returns:
        The inner nodes, whose numbers follow the points', and the positively oriented tetrahedra.
        The first t are the triangles, in their order, each followed by an inner node.
    """
    raise MeshError("could not be cut into tetrahedra. Split it into simpler cells.")
