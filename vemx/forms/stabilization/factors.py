"""The coefficients of one field in a form, and the stabilising factors that follow from them.

Every factor scales with the form and keeps its sign.
"""

from itertools import permutations
from math import comb

import numpy as np

from vemx.arrays import Bools
from vemx.element.polynomials import MultiIndex, of_order
from vemx.forms.stabilization.couplings import Coupling
from vemx.space import nodes
from vemx.space.nodes import BY_CELL, ZERO, Leaf, Node, number

#: The share of speed times diameter that advection adds to the factor.
ADVECTION_SHARE = 0.05
DIAMETER = nodes.leaf(Leaf("CellDiameter"), BY_CELL)

_VALUE, _AXES, _HALF = (0, 0), of_order(1), number(0.5)
#: Displacement gradients. The first two keep angles: a dilation and a rotation. The others shear.
_DILATION, _ROTATION = np.array([[1, 0], [0, 1]]), np.array([[0, 1], [-1, 0]])
_STRETCH, _SHEAR = np.array([[1, 0], [0, -1]]), np.array([[0, 1], [1, 0]])


def trace_weight(v: Leaf, w: Leaf) -> float:
    """A term's share in the mean eigenvalue of the coefficient of its order; 1/2 for A_xx."""
    return (v.derivative == w.derivative) / ((v.order + 1) * comb(v.order, v.derivative[0]))


class Coefficients:
    """The couplings of one field, summed over their integrals.

    Attributes:
        region: The triangles on which there are any, or None for all.
        displacements: The pairs of components whose gradients are coupled as in elasticity.
    """

    def __init__(self, couplings: list[Coupling]) -> None:
        regions = list({id(c.integral.region): c.integral.region for c in couplings}.values())
        self.region: Bools | None = None
        if regions and all(region is not None for region in regions):
            self.region = regions[0] if len(regions) == 1 else np.any(np.array(regions), axis=0)
        self._entries: dict[tuple[int, MultiIndex, int, MultiIndex], Node] = {}
        for integral, v, w, node in couplings:
            if integral.region is not None:
                node = nodes.operation(
                    "if", nodes.leaf(Leaf("region", integral.region)), node, ZERO
                )
            key = v.component, v.derivative, w.component, w.derivative
            self._entries[key] = self._entry(*key) + node
        self.components = sorted({key[0] for key in self._entries})
        self.displacements: list[tuple[int, int]] = []
        for a, b in permutations(self.components, 2):
            taken = {c for pair in self.displacements for c in pair}
            if a < b and taken.isdisjoint((a, b)) and self._are_coupled(a, b):
                self.displacements.append((a, b))

    def _entry(self, row: int, alpha: MultiIndex, column: int, beta: MultiIndex) -> Node:
        return self._entries.get((row, alpha, column, beta), ZERO)

    def _are_coupled(self, a: int, b: int) -> bool:
        """Whether a derivative of each component acts on the other derivative of the other."""
        return any(
            self._entry(a, i, b, j) is not ZERO and self._entry(b, j, a, i) is not ZERO
            for i, j in permutations(_AXES)
        )

    def reaction(self, component: int) -> Node:
        """The coefficient of u v."""
        return self._entry(component, _VALUE, component, _VALUE)

    def diffusion_tensor(self, component: int) -> list[list[Node]]:
        """The A of A grad(u) . grad(v)."""
        return [[self._entry(component, i, component, j) for j in _AXES] for i in _AXES]

    def diffusion(self, component: int) -> tuple[Node, Node]:
        """The mean of the two eigenvalues of that tensor, and half their distance."""
        return _eigenvalues(self.diffusion_tensor(component))

    def velocity(self, component: int) -> list[Node]:
        """The b of b . grad(u) v, to which integration by parts adds that of -u b . grad(v)."""
        c = component
        return [self._entry(c, _VALUE, c, i) - self._entry(c, i, c, _VALUE) for i in _AXES]

    def speed(self, component: int) -> Node:
        """The length of the velocity."""
        return nodes.length(*self.velocity(component))

    def stiffness(self, pair: tuple[int, int]) -> Node:
        """The mean eigenvalue of the tensor that couples two displacement gradients."""
        return _HALF * (self.diffusion(pair[0])[0] + self.diffusion(pair[1])[0])

    def _plane(self, pair: tuple[int, int], *gradients: np.ndarray) -> tuple[Node, Node]:
        """The eigenvalues of that tensor on the plane of two gradients, as `diffusion` has them."""

        def product(x: np.ndarray, y: np.ndarray) -> Node:
            return nodes.total(
                number(x[a, i] * y[b, j] / 2) * self._entry(pair[a], _AXES[i], pair[b], _AXES[j])
                for a, i, b, j in np.ndindex(2, 2, 2, 2)
            )

        return _eigenvalues([[product(x, y) for y in gradients] for x in gradients])

    def shear_stiffness(self, pair: tuple[int, int]) -> Node:
        """A smooth stand-in for the least stiffness of a material, which is 2 mu if isotropic.

        It is the least stiffness among the shears, plus that among dilations and rotations. The
        second is zero in linear elasticity. Under a prestress it cancels the pressure's part in
        the first, and it makes the sum the same for a body that has turned.
        """
        mean, radius = self._plane(pair, _DILATION, _ROTATION)
        turning = mean - nodes.sign(self.stiffness(pair)) * radius
        mean, radius = self._plane(pair, _STRETCH, _SHEAR)
        mean += turning
        # The least eigenvalue |mean| - radius has a kink where the two are equal. This is smooth
        # there, and equal to it both there and where it is far below the other.
        size = nodes.length(mean, radius)
        smooth = mean * nodes.operation("Abs", (mean - radius) / size * ((mean + radius) / size))
        return nodes.where("EQ", radius, ZERO, mean, smooth)


def _eigenvalues(matrix: list[list[Node]]) -> tuple[Node, Node]:
    """The mean of the eigenvalues of a 2 x 2 matrix's symmetric part, and half their distance."""
    (a, b), (c, d) = matrix
    return _HALF * (a + d), _HALF * nodes.length(ZERO if a is d else a - d, b + c)
