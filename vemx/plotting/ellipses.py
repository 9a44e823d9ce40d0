"""Estimated points with their confidence ellipses."""

from numbers import Real
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.parallel import on_root
from vemx.plotting import common, plot
from vemx.plotting.slices import chosen_plane


def _draw(ax: Any, points: Floats, covariances: Floats, confidence: float) -> None:
    from matplotlib.patches import Ellipse

    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    # This is the quantile of the chi-square distribution with two degrees of freedom.
    quantile = -2 * np.log1p(-confidence)
    style = {"color": "red", "zorder": 7, "path_effects": common.halo(2.5)}
    for number, (point, covariance) in enumerate(zip(points, covariances, strict=True)):
        variances, axes = np.linalg.eigh(covariance)
        width, height = 2 * np.sqrt(quantile * np.maximum(variances, 0.0))
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        ax.add_patch(Ellipse(tuple(point), width, height, angle=angle, fill=False, **style))
        ax.annotate(f"source {number}", point, (6, -12), textcoords="offset points", **style)
    ax.plot(*points.T, "+", markersize=7, **style)
    ax.set(**limits)


def plot_estimates(
    function: Any,
    ax: Any,
    points: Floats,
    covariances: Floats,
    confidence: float,
    options: dict[str, Any],
) -> Any:
    """Draw a function, and over it points with the ellipses of their covariances. Collective.

    In 3D they are projected onto a slice, which by default is level and holds the first point.
    """
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise ValueError(f"confidence must lie between 0 and 1, like 0.95, not {confidence!r}.")
    topology = function.function_space.topology
    if topology.dim == 3:
        if options.get("boundary") or options.get("view") is not None:
            raise ValueError("Ellipses are drawn on a slice. Leave out boundary and view.")
        if len(points) and options.get("slice") is None:
            # A slice in the boundary itself would show nothing.
            low, high = (
                topology.bounds[2::3] + np.ptp(topology.bounds[2::3]) * np.array([1, -1]) / 1e3
            )
            options = options | {"slice": ("z", np.clip(points[0, 2], low, high))}
    ax = plot(function, ax, **options)

    def draw() -> None:
        if topology.dim == 2:
            _draw(ax, points, covariances, confidence)
            return
        plane = chosen_plane(options.get("slice"), topology.bounds)
        _draw(ax, plane.flat(points), plane.axes @ covariances @ plane.axes.T, confidence)

    on_root(topology.comm, draw)
    return ax
