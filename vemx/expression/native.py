"""The values of DOLFINx Functions on the triangulation."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any, cast

import basix
import dolfinx
import numpy as np

from vemx.arrays import Floats
from vemx.communicators import make_room
from vemx.expression.places import SimplexPoints
from vemx.parallel import Comm, anywhere
from vemx.polynomials.monomials import MultiIndex, expand_product


def compiled_by_ffcx[T](compile_: Callable[..., T], comm: Comm) -> T:
    """Call ``fem.form`` or ``fem.Expression``, in a temporary folder if FFCx's cache fails.

    A cache may be read-only, full, or locked by a compilation that was killed. The errors that
    come of it are of many kinds, and a fault in the form itself simply comes again. Collective.
    """
    result = None
    with suppress(Exception):
        result = compile_()
    if not anywhere(comm, result is None):
        return cast(T, result)
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return compile_(jit_options={"cache_dir": folder})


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
        if np.iscomplexobj(function.x.array):
            raise ValueError(f"{function} is complex, but vemx computes with real numbers.")
        self._source = self.function = function
        plain = not element.is_mixed and not element.is_symmetric and not space.component()
        if not plain or element.family_name != "P":
            make_room(space.mesh.comm)
            family = ("DG", element.embedded_superdegree, function.ufl_shape)
            self.function = dolfinx.fem.Function(dolfinx.fem.functionspace(space.mesh, family))
            self._expression = function
        if not plain:  # DOLFINx interpolates a plain element without compiling anything.
            points = self.function.function_space.element.interpolation_points
            expression = partial(dolfinx.fem.Expression, function, points)
            self._expression = compiled_by_ffcx(expression, space.mesh.comm)

    def refresh(self) -> None:
        """Take up the current values. Collective."""
        self._source.x.scatter_forward()
        if self.function is not self._source:
            self.function.interpolate(self._expression)
            self.function.x.scatter_forward()


def _reference_weights(places: SimplexPoints, alpha: MultiIndex) -> dict[MultiIndex, Any]:
    """A derivative as a combination of those on the reference simplex, each with weights (t, m)."""
    if not alpha:
        return {(): np.ones(places.simplices.shape)}
    corners = places.topology.nodes[places.topology.simplices[places.simplices]]
    inverse = np.linalg.inv(corners[:, :, 1:] - corners[:, :, :1]).transpose(2, 3, 0, 1)
    return expand_product([inverse[axis] for axis in alpha])


def native_values(
    function: Any, component: int, alpha: MultiIndex, places: SimplexPoints
) -> Floats:
    """(q, m): one component of a derivative of a Lagrange function."""
    space, order, triangles = function.function_space, len(alpha), places.simplices
    dim = places.topology.dim
    dofs = space.dofmap.list[triangles].swapaxes(1, 2)
    values = function.x.array.reshape(-1, space.dofmap.index_map_bs)[dofs, component]
    points = np.ascontiguousarray(places.barycentric.reshape(-1, dim + 1)[:, 1:])
    tables = space.element.basix_element.tabulate(order, points)[..., 0]
    result = np.zeros((len(triangles), len(places.barycentric), len(places.cells)))
    for beta, weight in _reference_weights(places, alpha).items():
        table = tables[basix.index(*(beta.count(axis) for axis in range(dim)))]
        if places.barycentric.ndim == 2:
            result += weight[:, None] * (table @ values)
        else:
            table = table.reshape(*places.shape, table.shape[-1])
            result += weight * np.einsum("qmd,dm->qm", table, values[0])
    return result.reshape(places.shape)
