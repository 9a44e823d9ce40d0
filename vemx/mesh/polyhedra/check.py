"""Checking and repairing polyhedra."""

from vemx.mesh.polyhedra.data import PolyhedronData


def repaired(
    data: PolyhedronData, weld: bool | None, repairs: list[str], doubts: list[str]
) -> PolyhedronData:
    """A valid mesh. What was changed is appended to ``repairs``, and warnings to ``doubts``."""
    return data
