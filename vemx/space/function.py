"""Functions of a virtual element space."""

from typing import Any, NoReturn

import dolfinx
import numpy as np
import ufl

from vemx.arrays import Floats
from vemx.element import lanes
from vemx.element.base import Derivatives, Projection, degree_of_derivative
from vemx.element.polynomials import MultiIndex, dimension, monomials, of_order
from vemx.element.quadrature import barycentric
from vemx.mesh.core import Mesh
from vemx.mesh.native import broken_space
from vemx.space.functionspace import FunctionSpace, check_space
from vemx.space.interpolation import Interpolant
from vemx.space.sites import Sites


class Function(ufl.Coefficient):
    """A function of a virtual element space, and a UFL coefficient.

    Attributes:
        function_space: Its space.
        x: Its dofs, with ``x.array`` and ``x.petsc_vec`` as in DOLFINx. A cell's moments are
            against its orthonormal basis, the first being the mean.
        name: Its name in files and plots.
    """

    def __init__(self, V: FunctionSpace, name: str | None = None) -> None:
        check_space(V)
        super().__init__(V)
        self.function_space = V
        self.x = dolfinx.la.vector(V.dofmap.index_map, V.block_size)
        self.name = "f" if name is None else name
        self._seen = np.zeros(0)
        self._polynomials: dict[tuple[MultiIndex, Derivatives], Floats] = {}

    def __new__(cls, *args: Any, **kwargs: Any) -> "Function":
        """Skip UFL's choice between coefficients and cofunctions, which needs a position."""
        return object.__new__(cls)

    def __str__(self) -> str:
        return str(self.name)

    @property
    def values(self) -> Floats:
        """``x.array`` as (local dofs, components)."""
        return self.x.array.reshape(-1, self.function_space.block_size)

    def copy(self) -> "Function":
        """A function with the same space, name and dofs."""
        other = Function(self.function_space, self.name)
        other.x.array[:] = self.x.array
        return other

    def sub(self, *_: int) -> NoReturn:
        """Refuse, since a component cannot share this function's dofs."""
        raise ValueError(
            "Function.sub and Function.split are not supported. Write uh[i] in forms, or "
            "interpolate that into a scalar space, which is exact."
        )

    split = sub

    def evaluate(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse ``uh(point)`` and ``uh.eval``, since finding a point is collective."""
        raise ValueError(
            f"The Function {self} cannot be called or taken as a number. For its values at points, "
            "use vemx.Points(points)(uh)."
        )

    eval = evaluate

    def interpolate(self, g: Any) -> None:
        """Take the dofs of a given function.

        Args:
            g: A number, a callable of ``x[0], x[1]``, a UFL expression, or a Function on any mesh
                of the domain.
        """
        space = self.function_space
        if isinstance(g, Function) and g.function_space == space:
            self.x.array[:] = g.x.array
        else:
            self.values[:] = Interpolant(
                space.dofmap, g, space.shape, "The function to interpolate"
            )()
        self.x.scatter_forward()

    def synchronise(self) -> None:
        """Give the ghosts their owners' dofs, and drop what old dofs gave. Collective."""
        self.x.scatter_forward()
        if self._polynomials and not np.array_equal(self._seen, self.x.array):
            self._polynomials.clear()

    def polynomials(self, alpha: MultiIndex = (0, 0), kind: Derivatives = "l2") -> Floats:
        """(components, monomials, local cells): a derivative in the cells' whitened monomials.

        The result is kept until `synchronise` finds other dofs.
        """
        space = self.function_space
        if space.degree == 0:
            return self.values.T[:, None]
        kind = "l2" if alpha == (0, 0) and not isinstance(kind, Projection) else kind
        if (alpha, kind) not in self._polynomials:
            # One pass over the elements serves a whole gradient.
            count = space.mesh.polygons.cells.size
            degree = degree_of_derivative(space.degree, alpha, kind)
            shape = (space.block_size, dimension(degree), count)
            found = {a: np.empty(shape) for a in of_order(sum(alpha))}
            for batch in space.dofmap.batches():
                dofs = self.values[batch.dofs].swapaxes(1, 2)
                for a, result in found.items():
                    coefficients = lanes.product(batch.element.operator(a, kind), dofs)
                    monomial = batch.element.basis_up_to(degree).as_monomials(coefficients)
                    result[:, :, batch.cells] = monomial.swapaxes(0, 1)
            self._seen = self.x.array.copy()
            self._polynomials.update({(a, kind): result for a, result in found.items()})
        return self._polynomials[alpha, kind]

    def projection(self) -> dolfinx.fem.Function:
        """The L2 projection onto degree k, as a DG Function on the triangulation."""
        self.synchronise()
        space = self.function_space
        result = dg_function(space.mesh, space.degree, space.shape, self.name)
        fill_dg(space.mesh, result, self.polynomials())
        return self.as_snapshot(result)

    def gradient(self) -> dolfinx.fem.Function:
        """The L2 projection of the gradient onto degree k - 1, as a DG Function."""
        self.synchronise()
        space = self.function_space
        degree = max(space.degree - 1, 0)
        result = dg_function(space.mesh, degree, (*space.shape, 2), f"grad_{self.name}")
        if space.degree > 0:
            both = np.stack([self.polynomials(alpha) for alpha in of_order(1)], axis=1)
            fill_dg(space.mesh, result, both.reshape(2 * space.block_size, *both.shape[2:]))
        return self.as_snapshot(result)

    def as_snapshot(self, copy: Any) -> Any:
        """Note on a DOLFINx Function that it shows this one as it is now."""
        copy.vemx_snapshot_of = self.count()
        return copy


def dg_function(mesh: Mesh, degree: int, shape: tuple[int, ...], name: str) -> Any:
    """A discontinuous Lagrange Function on the triangulation. Collective."""
    spaces = mesh.dg_spaces
    if (degree, shape) not in spaces:
        spaces[degree, shape] = broken_space(mesh.triangulation, degree, shape)
    return dolfinx.fem.Function(spaces[degree, shape], name=name)


def fill_dg(mesh: Mesh, function: Any, polynomials: Floats) -> None:
    """Set a DG Function of the same degree to polynomials (components, monomials, cells)."""
    space = function.function_space
    points = barycentric(space.element.interpolation_points)
    values, dofs = function.x.array.reshape(-1, len(polynomials)), space.dofmap.list
    for start in range(0, len(dofs), 4096):
        triangles = np.arange(start, min(start + 4096, len(dofs)))
        sites = Sites(mesh.polygons, triangles, points)
        basis = monomials(sites.whitened, space.ufl_element().embedded_superdegree)
        values[dofs[triangles]] = np.einsum("nqm,cnm->mqc", basis, polynomials[:, :, sites.cells])
