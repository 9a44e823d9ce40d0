"""The coefficients of one field in a form, and the stabilising factors that follow from them.

Every factor scales with the form and keeps its sign.
"""

from copy import copy
from functools import cached_property, reduce
from itertools import combinations, permutations

import numpy as np

from vemx.arrays import Bools
from vemx.expression import nodes
from vemx.expression.leaves import CellMeasure, Field, InRegion, Region
from vemx.expression.nodes import ONE, ZERO, Node
from vemx.forms.stabilization.couplings import Coupling, at_zero_gradient
from vemx.forms.stabilization.reactions import own_leaves
from vemx.polynomials.monomials import MultiIndex, multiplicity, of_order
from vemx.space.functionspace import FunctionSpace

#: The share of speed times diameter that advection adds to the factor.
ADVECTION_SHARE = 0.05
DIAMETER = CellMeasure(source="CellDiameter").node

type Pair = tuple[int, int]

#: Displacement gradients. The first two keep angles: a dilation and a rotation. The others shear.
_DILATION, _ROTATION = np.array([[1, 0], [0, 1]]), np.array([[0, 1], [-1, 0]])
_STRETCH, _SHEAR = np.array([[1, 0], [0, -1]]), np.array([[0, 1], [1, 0]])


def trace_weight(v: Field, w: Field) -> float:
    """A term's share in the mean eigenvalue of the coefficient of its order; 1/2 for A_xx."""
    count = len(of_order(v.order, v.space.family.dim))
    return (v.derivative == w.derivative) / (count * multiplicity(v.derivative))


class Coefficients:
    """The couplings of one field, summed over their integrals.

    Attributes:
        region: The simplices on which there are any, or None for all.
        components: The components of the test function that have any.
    """

    def __init__(self, couplings: list[Coupling], space: FunctionSpace) -> None:
        self._space, self._axes = space, of_order(1, space.family.dim)
        masks = {id(c.integral.region): c.integral.region for c in couplings}
        regions = {key: Region(mask) for key, mask in masks.items() if mask is not None}
        self.region: Bools | None = None
        if regions and len(regions) == len(masks):
            self.region = reduce(np.logical_or, [region.mask for region in regions.values()])
        self._entries: dict[tuple[int, MultiIndex, int, MultiIndex], Node] = {}
        for integral, v, w, node in couplings:
            if integral.region is not None:
                node = InRegion(source=regions[id(integral.region)]).node.choose(node, 0)
            key = v.component, v.derivative, w.component, w.derivative
            self._entries[key] = self._entry(*key) + node
        self.components = sorted({key[0] for key in self._entries})

    def _entry(self, row: int, alpha: MultiIndex, column: int, beta: MultiIndex) -> Node:
        return self._entries.get((row, alpha, column, beta), ZERO)

    def reaction(self, component: int) -> Node:
        """The coefficient of u v."""
        return self._entry(component, (), component, ())

    def diffusion_tensor(self, c: int) -> list[list[Node]]:
        """The A of A grad(u) . grad(v), for one component."""
        return [[self._entry(c, i, c, j) for j in self._axes] for i in self._axes]

    def diffusion(self, component: int) -> Node:
        """The mean eigenvalue of that tensor."""
        rows = self.diffusion_tensor(component)
        return nodes.total(row[i] for i, row in enumerate(rows)) / len(rows)

    def _first_order(self, c: int) -> tuple[list[Node], list[Node]]:
        """The factors of grad(u) v, and those of u grad(v)."""
        return [self._entry(c, (), c, i) for i in self._axes], [
            self._entry(c, i, c, ()) for i in self._axes
        ]

    def velocity(self, component: int) -> list[Node]:
        """The b of b . grad(u) v, to which integration by parts adds that of -u b . grad(v)."""
        return [a - b for a, b in zip(*self._first_order(component), strict=True)]

    def speed(self, component: int) -> Node:
        """The length of the velocity."""
        return nodes.length(*self.velocity(component))

    def is_advected(self, component: int) -> Node:
        """Whether the terms of first order are an advection.

        Where both kinds stand beside a reaction that outweighs them, they are something else: a
        time derivative that is tested with b . grad(v), or the hoop strain of a body of revolution.
        """
        if any(all(node is ZERO for node in kind) for kind in self._first_order(component)):
            return ONE
        return self.speed(component).apply("GT", 2 * DIAMETER * abs(self.reaction(component)))

    def upwind_sign(self, component: int) -> Node:
        """The sign of the diffusion, or else of a reaction that outweighs the advection, or 1."""
        diffusion = self.diffusion(component)
        is_negative = (DIAMETER * self.reaction(component)).apply("LT", -self.speed(component))
        return diffusion.apply("EQ", 0).choose(is_negative.choose(-1, 1), diffusion.sign())

    def has_hoop_strain(self, pair: Pair) -> bool:
        """Whether a displacement's value acts as a strain, as in a body of revolution."""
        return any(
            all(any(n is not ZERO for n in kind) for kind in self._first_order(c)) for c in pair
        )

    @cached_property
    def displacements(self) -> dict[Pair, Node]:
        """The pairs of components that may be an elastic displacement, and where they are."""
        pairs = combinations(self.components, 2) if self._space.block_size > 1 else ()
        found = {
            pair: self._at_rest(pair)._is_elastic(pair) for pair in pairs if self._cross(*pair)
        }
        return {pair: where for pair, where in found.items() if where is not ZERO}

    def _cross(self, a: int, b: int) -> bool:
        """Whether a derivative of each component acts on another derivative of the other."""
        return any(
            self._entry(a, i, b, j) is not ZERO and self._entry(b, j, a, i) is not ZERO
            for i, j in permutations(self._axes, 2)
        )

    def _at_rest(self, pair: Pair) -> "Coefficients":
        """A nonlinear material's coefficients without deformation, if it is stiff then."""
        leaves = own_leaves(nodes.total(self._entries.values()), self._space)
        if not (functions := [w.value.source for w in leaves if w.value.order]):
            return self
        is_stiff = nodes.where_finite(at_zero_gradient(self.stiffness(pair), functions)).apply(
            "NE", 0
        )
        rest = copy(self)
        rest._entries = {
            key: is_stiff.choose(at_zero_gradient(node, functions), node)
            for key, node in self._entries.items()
        }
        return rest

    def _is_elastic(self, pair: Pair) -> Node:
        """Whether rotations and strains do not act on each other, as they do in other systems.

        Without any shear stiffness, as in div u div v + u . v, the mean eigenvalue must serve.
        """
        size, strains = abs(self.stiffness(pair)), (_DILATION, _STRETCH, _SHEAR)
        mixed = [
            self._product(pair, *both) for x in strains for both in permutations((x, _ROTATION))
        ]
        has_shear = abs(self._least_stiffness(pair)).apply("GT", 1e-13 * size)
        has_shear = self.reaction(pair[0]).apply("EQ", 0).choose(1, has_shear)
        return nodes.length(*mixed).apply("LE", 0.1 * size).choose(has_shear, 0)

    def stiffness(self, pair: Pair) -> Node:
        """The mean eigenvalue of the tensor that couples two displacement gradients."""
        return (self.diffusion(pair[0]) + self.diffusion(pair[1])) / 2

    def rotation_stiffness(self, pair: Pair) -> Node:
        """That tensor on a small rotation. It is zero for a form in the strains."""
        return self._at_rest(pair)._product(pair, _ROTATION, _ROTATION)

    def _product(self, pair: Pair, x: np.ndarray, y: np.ndarray) -> Node:
        return nodes.total(
            self._entry(pair[a], (i,), pair[b], (j,)) * float(x[a, i] * y[b, j] / 2)
            for a, i, b, j in np.ndindex(2, 2, 2, 2)
        )

    def _eigenvalues(self, pair: Pair, *plane: np.ndarray) -> tuple[Node, Node]:
        """The mean of that tensor's two eigenvalues on a plane of gradients, and half their gap."""
        a, b, c, d = (self._product(pair, x, y) for x in plane for y in plane)
        return (a + d) / 2, nodes.length(ZERO if a is d else a - d, b + c) / 2

    def _least_stiffness(self, pair: Pair) -> Node:
        mean, radius = self._eigenvalues(pair, _DILATION, _ROTATION)
        turning = mean - self.stiffness(pair).sign() * radius
        mean, radius = self._eigenvalues(pair, _STRETCH, _SHEAR)
        mean += turning
        # The least eigenvalue |mean| - radius has a kink where the two are equal. This is smooth
        # there, and equal to it both there and where it is far below the other.
        size = nodes.length(mean, radius)
        smooth = mean * abs((mean - radius) / size * ((mean + radius) / size))
        return radius.apply("EQ", 0).choose(mean, smooth)

    def shear_stiffness(self, pair: Pair) -> Node:
        """A smooth stand-in for the least stiffness of a material, which is 2 mu if isotropic.

        It is the least stiffness among the shears, plus that among dilations and rotations. The
        second is zero in linear elasticity. Under a prestress it cancels the pressure's part in
        the first, and it makes the sum the same for a body that has turned. A nonlinear material
        may lose its stiffness, but the result keeps the sign that it has at rest.
        """
        least, rest = self._least_stiffness(pair), self._at_rest(pair)
        return least if rest is self else rest.stiffness(pair).sign() * abs(least)
