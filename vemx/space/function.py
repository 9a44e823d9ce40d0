"""Functions of a virtual element space."""

from itertools import product
from math import prod
from typing import Any, NoReturn

import dolfinx
import numpy as np
import ufl

from vemx.arrays import Floats
from vemx.element.element import Derivatives, Projection, degree_of_derivative
from vemx.expression.places import SimplexPoints
from vemx.mesh.core import Mesh
from vemx.mesh.native import Lagrange
from vemx.polynomials import lanes
from vemx.polynomials.monomials import MultiIndex, dimension, of_order
from vemx.polynomials.quadrature import barycentric
from vemx.porting import Instead
from vemx.space.functionspace import FunctionSpace, check_space
from vemx.space.interpolation import Interpolant


class Function(ufl.Coefficient):
    """A function of a virtual element space, and a UFL coefficient.

    Attributes:
        function_space: Its space.
        x: Its dofs, with ``x.array`` and ``x.petsc_vec`` as in DOLFINx. A cell's moments are
            against its orthonormal basis, the first being the mean.
        name: Its name in files and plots.
    """

    _cpp_object = Instead(
        "Use vemx.write and vemx.dirichletbc, or pass uh.projection() or vemx.Companion(V)(uh), "
        "which are DOLFINx Functions on mesh.triangulation."
    )
    dtype = np.dtype(np.float64)

    def __init__(self, V: FunctionSpace, name: str | None = None) -> None:
        check_space(V)
        super().__init__(V)
        self.function_space = V
        self.x = V.dofmap.vectors(V.block_size).zeros()
        self.name = "f" if name is None else name
        self._projected_dofs = np.zeros(0)
        self._polynomials: dict[tuple[MultiIndex, Derivatives], Floats] = {}

    def __new__(cls, *args: Any, **kwargs: Any) -> "Function":
        """Skip UFL's choice between coefficients and cofunctions, which needs a position."""
        return object.__new__(cls)

    def __str__(self) -> str:
        return str(self.name)

    @property
    def values(self) -> Floats:
        """``x.array`` as (local dofs, copies)."""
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
            "use vemx.Points(points)(uh). A DOLFINx Function's interpolate takes "
            "vemx.Companion(V)(uh) or uh.projection()."
        )

    eval = evaluate

    def __call__(self, side: Any, *_: Any) -> Any:
        """The restriction to a side. DOLFINx's ``interpolate`` comes here with points."""
        return super().__call__(side) if isinstance(side, str) else self.evaluate()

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
                space.elements, g, space.shape, "The function to interpolate"
            )()
        self.x.scatter_forward()

    def synchronise(self) -> None:
        """Update the ghosts, and forget the polynomials of earlier dofs. Collective."""
        self.x.scatter_forward()
        if self._polynomials and not np.array_equal(self._projected_dofs, self.x.array):
            self._polynomials.clear()

    def polynomials(self, alpha: MultiIndex = (), kind: Derivatives = "l2") -> Floats:
        """(components, monomials, local cells): a derivative in the cells' whitened monomials.

        The result is kept until `synchronise` finds other dofs.
        """
        space, family = self.function_space, self.function_space.family
        if family.polynomial_degree == 0 and not family.is_virtual:
            return self.values.T[:, None]
        kind = kind if alpha or isinstance(kind, Projection) else "l2"
        if (alpha, kind) not in self._polynomials:
            degree = degree_of_derivative(family.polynomial_degree, alpha, kind)
            shape = (space.block_size, dimension(degree, family.dim), space.topology.cells.size)
            # One pass over the elements serves all derivatives of this order.
            found = {
                a: np.empty((family.value_size, *shape)) for a in of_order(len(alpha), family.dim)
            }
            for batch in space.elements.batches():
                dofs, basis = (
                    self.values[batch.dofs].swapaxes(1, 2),
                    batch.element.basis_up_to(degree),
                )
                for a, part in product(found, range(family.value_size)):
                    coefficients = lanes.product(batch.element.operator(a, kind, part), dofs)
                    found[a][part][:, :, batch.cells] = basis.as_monomials(coefficients).swapaxes(
                        0, 1
                    )
            self._projected_dofs = self.x.array.copy()
            for a, result in found.items():
                self._polynomials[a, kind] = result.reshape(prod(space.shape), *shape[1:])
        return self._polynomials[alpha, kind]

    def projection(self) -> dolfinx.fem.Function:
        """The L2 projection onto degree k, as a DG Function on the triangulation."""
        self.synchronise()
        space = self.function_space
        degree = space.family.highest_projection(0)
        result = FrozenCopy(space.mesh.lagrange_space(degree, space.shape, False), self, self.name)
        fill_dg(space.mesh, result, self.polynomials()[:, : dimension(degree, space.family.dim)])
        return result

    def gradient(self) -> dolfinx.fem.Function:
        """The L2 projection of the gradient onto degree k - 1, as a DG Function."""
        self.synchronise()
        space = self.function_space
        space.family.check_gradient()
        degree, dim = space.family.polynomial_degree, space.family.dim
        broken = space.mesh.lagrange_space(max(degree - 1, 0), (*space.shape, dim), False)
        result = FrozenCopy(broken, self, f"grad_{self.name}")
        if degree > 0:
            parts = np.stack([self.polynomials(alpha) for alpha in of_order(1, dim)], axis=1)
            fill_dg(space.mesh, result, parts.reshape(dim * len(parts), *parts.shape[2:]))
        return result


class FrozenCopy(dolfinx.fem.Function):
    """A DOLFINx Function that shows a vemx Function as it was when the copy was made."""

    def __init__(self, lagrange: Lagrange, original: Function, name: str) -> None:
        super().__init__(lagrange.space, lagrange.vectors.zeros(), name)
        self._original = original.count()

    def shows(self, function: Function) -> bool:
        """Whether it was made from a Function."""
        return self._original == function.count()


def dg_function(mesh: Mesh, degree: int, shape: tuple[int, ...], name: str) -> Any:
    """A discontinuous Lagrange Function on the triangulation. Collective."""
    return mesh.lagrange_space(degree, shape, False).function(name)


def fill_dg(mesh: Mesh, function: Any, polynomials: Floats) -> None:
    """Set a DG Function of the same degree to polynomials (components, monomials, cells)."""
    space = function.function_space
    points = barycentric(space.element.interpolation_points)
    values, dofs = function.x.array.reshape(-1, len(polynomials)), space.dofmap.list
    for start in range(0, len(dofs), 4096):
        triangles = np.arange(start, min(start + 4096, len(dofs)))
        places = SimplexPoints(mesh.topology, triangles, points)
        basis = places.monomials(space.ufl_element().embedded_superdegree)
        values[dofs[triangles]] = np.einsum("nqm,cnm->mqc", basis, polynomials[:, :, places.cells])
