"""The values of DOLFINx Functions on the triangulation."""

from typing import Any

import basix
import dolfinx
import numpy as np

from vemx.arrays import Floats
from vemx.element.hermite import expand
from vemx.element.polynomials import MultiIndex
from vemx.mesh.polygons import Polygons
from vemx.space.sites import Sites


class LagrangeView:
    """A Function itself if its components are Lagrange functions, else a DG copy. Collective."""

    def __init__(self, function: Any) -> None:
        space = function.function_space
        element = space.ufl_element()
        if element.is_quadrature:
            raise ValueError(
                f"{function} lives on a quadrature element, whose points vemx does not use. "
                "Interpolate its data into a DG space on mesh.triangulation."
            )
        self._source = self.function = function
        plain = not element.is_mixed and not element.is_symmetric and not space.component()
        if not plain or element.family_name != "P":
            family = ("DG", element.embedded_superdegree, function.ufl_shape)
            self.function = dolfinx.fem.Function(dolfinx.fem.functionspace(space.mesh, family))
            points = self.function.function_space.element.interpolation_points
            self._expression = dolfinx.fem.Expression(function, points)

    def refresh(self) -> None:
        """Take up the present values. Collective."""
        self._source.x.scatter_forward()
        if self.function is not self._source:
            self.function.interpolate(self._expression)
            self.function.x.scatter_forward()


def _reference_weights(polygons: Polygons, triangles: Any, alpha: MultiIndex) -> list[Floats]:
    """A derivative as a combination of the reference derivatives (order - j, j), by j."""
    if alpha == (0, 0):
        return [np.ones(triangles.shape)]
    x, y = np.moveaxis(polygons.nodes[polygons.triangles[triangles]], (-1, -2), (0, 1))
    determinant = (x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])
    inverse = np.array([[y[2] - y[0], y[0] - y[1]], [x[0] - x[2], x[1] - x[0]]]) / determinant
    return expand(inverse[0], inverse[1], *alpha)


def native_values(function: Any, component: int, alpha: MultiIndex, sites: Sites) -> Floats:
    """(q, m): one component of a derivative of a Lagrange function."""
    space, order, triangles = function.function_space, sum(alpha), sites.triangles
    dofs = space.dofmap.list[triangles].swapaxes(1, 2)
    values = function.x.array.reshape(-1, space.dofmap.index_map_bs)[dofs, component]
    points = np.ascontiguousarray(sites.barycentric.reshape(-1, 3)[:, 1:])
    tables = space.element.basix_element.tabulate(order, points)[..., 0]
    result = np.zeros((len(triangles), len(sites.barycentric), len(sites.cells)))
    for j, weight in enumerate(_reference_weights(sites.polygons, triangles, alpha)):
        table = tables[basix.index(order - j, j)]
        if sites.barycentric.ndim == 2:
            result += weight[:, None] * (table @ values)
        else:
            table = table.reshape(*sites.shape, table.shape[-1])
            result += weight * np.einsum("qmd,dm->qm", table, values[0])
    return result.reshape(sites.shape)
