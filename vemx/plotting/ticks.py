"""Axes whose coordinates are printed whole. This module imports Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.ticker import AutoLocator, MaxNLocator

#: The width of a digit, and the least room between two labels, in font sizes.
_DIGIT, _ROOM = 0.64, 1.0


class SpacedLocator(AutoLocator):
    """As many round ticks along x as have room for their labels, whatever the figure's size."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        """The ticks between two limits."""
        axis: Any = self.axis
        length = axis.axes.bbox.width * 72 / axis.axes.figure.dpi
        font_size = axis.get_major_ticks(1)[0].label1.get_fontsize()
        for bins in range(int(np.clip(axis.get_tick_space(), 1, 9)), 0, -1):
            ticks = MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10], min_n_ticks=1).tick_values(
                vmin, vmax
            )
            step = ticks[1] - ticks[0]
            digits = max(map(len, axis.get_major_formatter().format_ticks(ticks)))
            if length * step >= abs(vmax - vmin) * font_size * (_DIGIT * digits + _ROOM):
                return ticks
        inside = [tick for tick in ticks if min(vmin, vmax) <= tick <= max(vmin, vmax)]
        return np.array(inside[len(inside) // 2 :][:1])


def print_whole(ax: Any) -> None:
    """Label both axes without an offset, and with ticks that do not run into each other."""
    if type(ax.xaxis.get_major_locator()) is AutoLocator:
        ax.xaxis.set_major_locator(SpacedLocator())
    for axis in (ax.xaxis, ax.yaxis):
        if hasattr(formatter := axis.get_major_formatter(), "set_useOffset"):
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-4, 9))
