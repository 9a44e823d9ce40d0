"""The points that a command is given, checked against its mesh."""

from argparse import Namespace
from typing import Any

from vemx.arrays import format_point
from vemx.errors import about
from vemx.functionals.points import Points
from vemx.mesh.core import Mesh
from vemx.space.functionspace import FunctionSpace


def coordinates(mesh: Mesh) -> str:
    """The values that an option for a point takes on a mesh."""
    return " ".join("XYZ"[: mesh.dim])


def check_dimensions(args: Namespace, mesh: Mesh) -> None:
    """Refuse the options' points unless they have as many coordinates as the mesh."""
    for name in ("point", "probe"):
        for point in getattr(args, name, []):
            if len(point) != mesh.dim:
                raise ValueError(
                    f"--{name} {format_point(point)} has {len(point)} coordinates, but the mesh is "
                    f"{mesh.dim}D. Write --{name} {coordinates(mesh)}."
                )


def located(points: Any, space: FunctionSpace, origin: str) -> Points:
    """Points that lie in the mesh. One that does not is refused now, and not after the solve."""
    found = Points(points)
    if len(found):
        with about(origin):
            found.matrix(space)
    return found
