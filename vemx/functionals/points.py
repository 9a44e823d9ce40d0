"""Values at points."""

from contextlib import suppress
from typing import Any

import numpy as np

from vemx.arrays import Floats, format_point
from vemx.expression.scalarize import as_expression
from vemx.forms.loads import has_constants
from vemx.functionals.placed import as_points
from vemx.functionals.sampling import OutsideError, Sampled, Samples, sample
from vemx.functionals.shares import LoadShares
from vemx.mesh.geometries import NamedPoints, named
from vemx.mesh.locate import locate, places_of, touching
from vemx.mesh.outside import whereabouts
from vemx.parallel import on_root
from vemx.space.functionspace import FunctionSpace


class Points(Sampled):
    """Values at points, through J.

    On a space without J they are values of the L2 projection, averaged over the cells that touch
    the point. A point may miss the boundary by 1e-8 of the domain's size.

    Args:
        points: Rows (x, y), or geometries of points. Those from `read_sensors` bring their names,
            which errors then give.

    Attributes:
        points: (N, 2), as numbers or as expressions of Constants. To move the points, change
            those, assign to this, or change it in place.
    """

    _LOAD, is_pointwise = "at point", True

    def __init__(self, points: Any) -> None:
        super().__init__()
        self.points: Any = points
        # Bad points are reported when they are used, because only then are all ranks present.
        with suppress(ValueError):
            if not has_constants(points):
                names = points.names if isinstance(points, NamedPoints) else None
                self.points = named(as_points(points, "Points"), names)

    def __len__(self) -> int:
        return 0 if self.points is None else len(self.coordinates())

    def coordinates(self) -> Floats:
        """(N, 2): where this rank's points are now."""
        return as_points(self.points, "Points")

    _current_places = coordinates

    def expressions(self) -> list[Any]:
        """The points, if they can move."""
        return [as_expression(self.points)] if has_constants(self.points) else []

    def _sample(self, space: FunctionSpace) -> Samples:
        comm = space.mesh.comm
        points = on_root(comm, self.coordinates)
        points = np.zeros((0, 2)) if points is None else points
        count = comm.bcast(len(points))
        try:
            return sample(
                space.elements, points, np.arange(len(points)), np.ones(len(points)), count
            )
        except OutsideError as error:
            names = self.points.names if isinstance(self.points, NamedPoints) else None
            name = comm.bcast(names[error.row] if names and comm.rank == 0 else "")
            label = f"{error.row} ({name!r})" if name else error.row
            place, hint = whereabouts(space.topology, error.point)
            others = f", and {error.count - 1} more are not on the mesh" if error.count > 2 else ""
            others = ", and one more is not on the mesh" if error.count == 2 else others
            raise ValueError(
                f"Point {label} at {format_point(error.point)} lies {place}{others}. {hint} "
                "Correct the point or leave it out."
            ) from None

    def add_to_estimate(self, shares: LoadShares, weights: Floats) -> None:
        """Give each point's strength to the cells that touch it. Collective."""
        topology = shares.space.topology
        points = on_root(topology.comm, self.coordinates)
        located = locate(topology, np.zeros((0, topology.dim)) if points is None else points)
        strengths = located.route.send(
            np.abs(weights).reshape(-1, shares.space.block_size)[located.found]
        )
        which, cells, _ = touching(topology, places_of(topology, located))
        np.add.at(shares.forces, cells, strengths[which] / np.sqrt(np.bincount(which)[which, None]))
