"""Values at points."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vemx.arrays import Floats, format_point
from vemx.expression.scalarize import as_expression
from vemx.forms.loads import has_constants
from vemx.functionals.placed import as_points, outside_hint
from vemx.functionals.sampling import OutsideError, Sampled, Samples, sample
from vemx.functionals.shares import LoadShares
from vemx.mesh.locate import locate, places_of, touching
from vemx.parallel import on_root
from vemx.space.functionspace import FunctionSpace


class Points(Sampled):
    """Values at points, through J.

    On a space without J they are values of the L2 projection, averaged over the cells that touch
    the point. A point may miss the boundary by 1e-8 of the domain's size.

    Attributes:
        points: (N, 2), as numbers or as expressions of Constants. To move the points, change
            those, assign to this, or change it in place.
    """

    _LOAD, is_pointwise = "at point", True

    def __init__(self, points: ArrayLike) -> None:
        super().__init__()
        self.points: Any = points
        # Bad points are reported when they are used, because only then are all ranks present.
        with suppress(ValueError):
            self.points = points if has_constants(points) else as_points(points, "Points")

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
            others = f", and so do {error.count - 1} more" if error.count > 1 else ""
            raise ValueError(
                f"Point {error.row} at {format_point(error.point)} lies outside the mesh{others}. "
                + outside_hint(space)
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
