"""A Matplotlib artist for a closed surface. This module imports Matplotlib."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from mpl_toolkits.mplot3d import proj3d

from vemx.arrays import Floats, Ints, cross


class Surface(PolyCollection):
    """Faces that are drawn from the back to the front, each with its edges, whatever the view.

    Matplotlib's own 3D collections sort every triangle alone and draw those that face away, so
    hidden edges show through them.

    Args:
        shapes: (n, 3, 3), triangles and then edges, which repeat their last corner.
        faces: The face of each.
        samples: (faces, 3, 3), a triangle of each face that is counterclockwise from outside.
        colors: (n, 4).
        widths: The width of each edge, and 0 for a triangle.
    """

    def __init__(
        self,
        shapes: Floats,
        faces: Ints,
        samples: Floats,
        colors: Floats,
        widths: Floats,
        **style: Any,
    ) -> None:
        style = {"rasterized": True, "joinstyle": "round", **style}
        super().__init__([], **style)
        self.shapes, self.faces, self.samples = shapes, faces, samples
        self.colors, self.widths = colors, widths

    def _projected(self, points: Floats) -> Floats:
        columns = proj3d.proj_transform(*points.reshape(-1, 3).T, self.axes.M)  # type: ignore[union-attr]
        return np.column_stack(columns).reshape(points.shape)

    def do_3d_projection(self) -> float:
        """Choose and sort what is seen. 3D Axes call this before they draw."""
        a, b, c = self._projected(self.samples).swapaxes(0, 1)
        seen = np.flatnonzero((cross(b - a, c - a) > 0)[self.faces])
        shapes, faces = self._projected(self.shapes[seen]), self.faces[seen]
        depths = np.full(len(self.samples), -np.inf)
        np.maximum.at(depths, faces, shapes[..., 2].max(axis=1))
        order = np.lexsort((faces, -depths[faces]))
        self.set_verts(shapes[order, :, :2])  # type: ignore[arg-type]
        self.set_color(self.colors[seen[order]])  # type: ignore[arg-type]
        # Smoothing the triangles' borders would leave seams between them.
        self.set_antialiased(self.widths[seen[order]] > 0)  # type: ignore[arg-type]
        self.set_linewidth(self.widths[seen[order]])  # type: ignore[arg-type]
        return float(shapes[..., 2].min(initial=np.inf))
