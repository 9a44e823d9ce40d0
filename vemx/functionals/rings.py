"""The circles and spheres over which a point or a line with a radius is spread."""

from typing import Any

import numpy as np

from vemx.arrays import Floats, format_point
from vemx.forms.loads import current_values
from vemx.forms.scattered import Rule
from vemx.mesh.locate import locate
from vemx.mesh.topology import Topology
from vemx.parallel import raising_on_all_ranks
from vemx.polynomials.quadrature import interval_rule

#: The least and the greatest number of points on a circle, in 2D and in 3D.
_COUNTS = {2: (32, 1024), 3: (12, 48)}
#: Between those, a circle has this many points in the width of the smallest cell that it meets.
_PER_CELL = 8


def current_radii(radius: Any, count: int) -> Floats:
    """One positive number for each of some points or lines."""
    given = np.asarray(current_values(radius))
    is_real = given.dtype.kind in "iuf" and given.shape in ((), (count,))
    if not (is_real and np.isfinite(given).all() and (given > 0).all()):
        raise ValueError(
            f"radius must be a positive number, or one for each of the {count} entries, not "
            f"{radius!r}. Leave it out for no radius."
        )
    return np.broadcast_to(given.astype(np.float64), (count,))


def _directions(dim: int, count: int, axes: Floats | None) -> tuple[Floats, Floats]:
    """Unit vectors (axes or 1, q, dim) on a circle or a sphere, and weights (q,) of their mean."""
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    circle, shares = np.column_stack([np.cos(angles), np.sin(angles)]), np.full(count, 1 / count)
    if dim == 2:
        return circle[None], shares
    if axes is None:
        s, weights = interval_rule(count - 1)
        z = (2 * s - 1).repeat(count)
        across = np.sqrt(1 - z**2)[:, None] * np.tile(circle, (len(s), 1))
        return np.column_stack([across, z])[None], np.outer(weights, shares).ravel()
    first = np.cross(axes, np.eye(3)[np.abs(axes).argmin(axis=1)])
    plane = np.stack([first, np.cross(axes, first)], axis=1)
    return circle @ (plane / np.linalg.norm(plane, axis=2, keepdims=True)), shares


def cell_sizes(topology: Topology, points: Floats) -> Floats:
    """The diameter of the cell at each of this rank's points, or NaN outside. Collective."""
    located, sizes = locate(topology, points), np.full(len(points), np.nan)
    cells = topology.simplex_cells[located.simplices]
    sizes[located.found] = located.route.reply(topology.shapes.diameter[cells])
    return sizes


def spread(topology: Topology, rule: Rule, radii: Floats, axes: Floats | None = None) -> Rule:
    """Move each point's weight to the part of its circle or sphere within the mesh. Collective.

    Args:
        topology: The mesh.
        rule: The centres, which stay in the result without a weight.
        radii: (p,), one for each centre.
        axes: (p, 3), the normals of circles in 3D. Without them the centres get spheres.
    """
    dim, used = topology.dim, np.flatnonzero(rule.weights)
    centres, radii, axes = rule.points[used], radii[used], None if axes is None else axes[used]

    def ring(count: int) -> tuple[Floats, Floats, Floats]:
        directions, shares = _directions(dim, count, axes)
        points = centres[:, None] + radii[:, None, None] * directions
        sizes = cell_sizes(topology, points.reshape(-1, dim)).reshape(points.shape[:2])
        return points, shares * np.isfinite(sizes), sizes

    least, most = _COUNTS[dim]
    points, shares, sizes = ring(least)
    crossed = np.fmax.reduce(2 * np.pi * radii[:, None] / sizes, axis=None, initial=0.0)
    # A multiple of four points keeps the symmetry of a half or a quarter of a model.
    count = topology.comm.bcast(min(4 * int(np.ceil(_PER_CELL * crossed / 4)), most))
    if count > least:
        points, shares, _ = ring(count)
    is_inside = np.isfinite(cell_sizes(topology, centres))
    with raising_on_all_ranks(topology.comm):
        for i in np.flatnonzero(is_inside & ~shares.any(axis=1))[:1]:
            raise ValueError(
                f"At the radius {radii[i]:g} around {format_point(centres[i])} there is no mesh. "
                "Give the radius in the mesh's units."
            )
    which, place = np.nonzero(shares)
    weights = rule.weights[used[which]] * shares[which, place] / shares.sum(axis=1)[which]
    return Rule(
        np.concatenate([rule.points, points[which, place]]),
        np.concatenate([rule.rows, rule.rows[used[which]]]),
        np.concatenate([np.zeros(len(rule.rows)), weights]),
        rule.size,
    )
