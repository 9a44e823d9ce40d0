"""Values at points."""

from contextlib import suppress
from typing import Any, Literal

import numpy as np
import ufl

from vemx.arrays import Floats, format_point, sum_by
from vemx.expression.evaluation import Fields
from vemx.expression.scalarize import as_expression, scalarize
from vemx.forms.loads import has_constants
from vemx.forms.scattered import Rule, ScatteredEvaluator, ScatteredPoints
from vemx.functionals.placed import as_points
from vemx.functionals.sampling import Sampled
from vemx.functionals.shares import LoadShares
from vemx.mesh.geometries import NamedPoints, has_geometries, named
from vemx.mesh.locate import locate, places_of, touching
from vemx.mesh.native import topology_of
from vemx.mesh.outside import whereabouts
from vemx.mesh.topology import Topology
from vemx.parallel import Comm, on_root, raising_on_all_ranks, summed
from vemx.space.function import Function
from vemx.space.hosting import in_host


def _topology_under(expression: Any) -> Topology:
    """The vemx mesh on which an expression lives."""
    domains = ufl.domain.extract_domains(expression)
    topology = topology_of(domains[0]) if len(domains) == 1 else None
    if topology is None:
        raise ValueError(
            "Points reads a vemx.Function, or an expression of Functions and coordinates on one "
            "vemx mesh. This one lives on no such mesh, or on several."
        )
    return topology


class Points(Sampled):
    """Values at points, through J.

    On a space without J they are values of the L2 projection, averaged over the cells that touch
    the point. A point may miss the boundary by 1e-8 of the domain's size.

    Args:
        points: Rows (x, y) or (x, y, z), or geometries of points. Those from `read_sensors` bring
            their names, which errors then give.
        radius: That of a well, for all points or for each. A value is then the mean over the
            circle or the sphere, as far as that lies in the mesh, and a load is spread over it.
        outside: With ``"nan"``, reading gives NaN at points outside the mesh. As a load, a measure
            or the sensors of an inverse problem, such points are still an error.

    Attributes:
        points: (N, dim), as numbers or as expressions of Constants. To move the points, change
            those, assign to this, or change it in place. A z that a 2D mesh would ignore shows
            only once they are used on a 3D mesh.
    """

    _LOAD, dimension, is_pointwise = "at point", 0, True

    def __init__(
        self, points: Any, *, radius: Any = None, outside: Literal["raise", "nan"] = "raise"
    ) -> None:
        if outside not in ("raise", "nan"):
            raise ValueError(f'outside must be "raise" or "nan", not {outside!r}.')
        super().__init__(radius=radius)
        self._outside_is_nan = outside == "nan"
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
        """The points and the radii, if they can change."""
        moving = [as_expression(self.points)] if has_constants(self.points) else []
        return moving + super().expressions()

    def _centres(self, topology: Topology, degree: int, split: bool) -> tuple[Rule, None]:
        points = self._on_root(topology.comm, topology.dim)
        count = len(points)
        return Rule(points, np.arange(count), np.ones(count), topology.comm.bcast(count)), None

    def _outside(self, topology: Topology, row: int, point: Floats, count: int) -> str:
        comm = topology.comm
        names = self.points.names if isinstance(self.points, NamedPoints) else None
        name = comm.bcast(names[row] if names and comm.rank == 0 else "")
        label = f"{row} ({name!r})" if name else row
        place, hint = whereabouts(topology, point)
        others = f", and {count - 1} more are not on the mesh" if count > 2 else ""
        others = ", and one more is not on the mesh" if count == 2 else others
        return (
            f"Point {label} at {format_point(point)} lies {place}{others}. {hint} "
            "Correct the point or leave it out."
        )

    def __call__(self, uh: Any) -> Floats:
        """The values of a Function or a UFL expression on every rank, in one row for each point.

        An expression is read as in a term with `measure`.
        """
        is_plain = isinstance(uh, Function) and not self._outside_is_nan
        if is_plain or not isinstance(uh, ufl.core.expr.Expr):
            return super().__call__(uh)
        uh = in_host(uh) if isinstance(uh, Function) else uh
        topology = _topology_under(uh)
        roots, rule = scalarize(uh), self._rule(topology, 0)
        fields = Fields(topology, roots).refresh()
        missing = rule.rows[locate(topology, rule.points).missing if self._outside_is_nan else []]
        rule = rule.only(~np.isin(rule.rows, missing))
        places = ScatteredPoints(topology, rule, self._locate(topology, rule))
        values, evaluate = np.zeros((rule.size, len(roots))), ScatteredEvaluator(fields, places)
        with raising_on_all_ranks(topology.comm):
            for i, root in enumerate(roots if len(places.rows) else []):
                weighted = places.weights * evaluate.spread(evaluate(root))[0]
                values[:, i] = sum_by(places.rows, weighted, rule.size)
        values[missing] = np.nan
        if isinstance(uh, Function):
            self._check_reading(uh.function_space)
        return summed(topology.comm, values).reshape(rule.size, *uh.ufl_shape)

    def add_to_estimate(self, shares: LoadShares, weights: Floats) -> None:
        """Give each point's strength to the cells that touch it. Collective."""
        topology = shares.space.topology
        if self._has_radius(topology.comm):
            super().add_to_estimate(shares, weights)
            return
        located = locate(topology, self._on_root(topology.comm, topology.dim))
        strengths = located.route.send(np.abs(weights).reshape(-1, shares.size)[located.found])
        which, cells, _ = touching(topology, places_of(topology, located))
        np.add.at(shares.forces, cells, strengths[which] / np.sqrt(np.bincount(which)[which, None]))
