"""The warnings about point sources."""

import numpy as np

from vemx.arrays import format_point
from vemx.errors import option
from vemx.inverse.points.locator import Explanation
from vemx.inverse.points.result import PointSourceResult
from vemx.parallel import Comm, warn

#: With fewer readings than this for each source, other sources often explain them as well.
_READINGS_A_SOURCE = 6
#: A strength is in doubt if its deviation exceeds this share of it, while the discretisation error
#: of some reading is this many times its noise.
_LOOSE, _COARSE = 0.05, 30.0


def warn_of_doubts(
    comm: Comm, result: PointSourceResult, found: Explanation, is_counted: bool
) -> None:
    """Warn of a poor fit, a coarse mesh, few readings and loose strengths. Collective."""
    count, data = len(result.points), result.fit.measurements
    if not found.is_resolved:
        warn(
            comm,
            "Two degrees differ by more than a tenth on many readings of these sources. So the "
            "mesh does not resolve them, and they are in doubt. Refine it, or raise the degree.",
        )
    elif is_counted and not found.passes:
        warn(
            comm,
            "No number of point sources explains the readings within their noise. The information "
            f"criterion chose {count}, and that number is in doubt. Check {option('noise')} and "
            "the model. The source may also be spread out.",
        )
    result.fit.warn_of_misfit(comm, "" if is_counted else f"Or leave out {option('count')}.")
    if data.count < _READINGS_A_SOURCE * count:
        warn(
            comm,
            f"There are {data.count} readings for {count} source{'s' * (count > 1)}. With fewer "
            f"than {_READINGS_A_SOURCE} sensors a source, other sources may explain them as well, "
            "and the deviations are too small. Add sensors.",
        )
    sizes, spreads = np.abs(result.strengths), result.strength_std
    is_coarse = (found.errors**2 > _COARSE**2 * (data.deviations**2 - found.errors**2))[data.used]
    for i in np.flatnonzero(is_coarse.any() & (spreads > _LOOSE * sizes) & (spreads <= sizes / 3)):
        warn(
            comm,
            f"The mesh's error far exceeds the noise of some readings, and leaves the strength of "
            f"source {i} at {format_point(result.points[i])} loose. That error is only estimated, "
            "so the deviations may be too small. Refine the mesh about the source.",
        )
    for i in np.flatnonzero(spreads > sizes / 3):
        warn(
            comm,
            f"The strength {result.strengths[i]:.3g} of source {i} at "
            f"{format_point(result.points[i])} has the deviation {result.strength_std[i]:.3g}, so "
            "it is barely determined. Near a Dirichlet boundary the readings give only strength "
            "times distance, and of two close sources only the sum. Add a sensor near it.",
        )
