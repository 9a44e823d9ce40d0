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
from vemx.mesh.geometries import NamedPoints, has_geometries, named
from vemx.mesh.locate import locate, places_of, touching
from vemx.mesh.outside import whereabouts
from vemx.parallel import Comm, on_root
from vemx.space.functionspace import FunctionSpace


class Points(Sampled):
    """Values at points, through J.

    On a space without J they are values of the L2 projection, averaged over the cells that touch
    the point. A point may miss the boundary by 1e-8 of the domain's size.

    Args:
        points: Rows (x, y) or (x, y, z), or geometries of points. Those from `read_sensors` bring
            their names, which errors then give.

    Attributes:
        points: (N, dim), as numbers or as expressions of Constants. To move the points, change
            those, assign to this, or change it in place. A z that a 2D mesh would ignore shows
            only once they are used on a 3D mesh.
    """

    _LOAD, is_pointwise = "at point", True

    def __init__(self, points: Any) -> None:
        super().__init__()
        self.points: Any = points
        #: Views of the same coordinates for 2D and 3D, if they suit both.
        self._views: dict[int, Floats] = {}
        # Bad points are reported when they are used, because only then are all ranks present.
        with suppress(ValueError):
            if not has_constants(points):
                names = points.names if isinstance(points, NamedPoints) else None
                array = as_points(points, "Points")
                if array.shape[1] == 3 and (has_geometries(points) or not array[:, 2].any()):
                    self._views = {dim: named(array[:, :dim], names) for dim in (2, 3)}
                self.points = self._views.get(2, named(array, names))

    def __len__(self) -> int:
        return 0 if self.points is None else len(self.coordinates())

    def coordinates(self, dim: int | None = None) -> Floats:
        """(N, dim): where this rank's points are now. By default they keep their columns."""
        return as_points(
            self._views[dim] if dim and self._is_a_view() else self.points, "Points", dim
        )

    def _is_a_view(self) -> bool:
        return any(self.points is view for view in self._views.values())

    def _current_places(self) -> Floats:
        return np.array(self._views[3]) if self._is_a_view() else self.coordinates()

    def _on_root(self, comm: Comm, dim: int) -> Floats:
        """The points on rank 0, and none elsewhere. Collective."""
        if self._is_a_view():
            self.points = self._views[dim]
        points = on_root(comm, lambda: self.coordinates(dim))
        return np.zeros((0, dim)) if points is None else points

    def expressions(self) -> list[Any]:
        """The points, if they can move."""
        return [as_expression(self.points)] if has_constants(self.points) else []

    def _sample(self, space: FunctionSpace) -> Samples:
        comm = space.mesh.comm
        points = self._on_root(comm, space.mesh.dim)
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
        located = locate(topology, self._on_root(topology.comm, topology.dim))
        strengths = located.route.send(
            np.abs(weights).reshape(-1, shares.space.block_size)[located.found]
        )
        which, cells, _ = touching(topology, places_of(topology, located))
        np.add.at(shares.forces, cells, strengths[which] / np.sqrt(np.bincount(which)[which, None]))
