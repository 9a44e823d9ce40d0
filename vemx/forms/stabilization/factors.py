"""The coefficients of one field in a form, and the stabilising factors that follow from them.

Every factor scales with the form and keeps its sign.
"""

from copy import copy
from functools import cached_property, reduce
from itertools import combinations, permutations, product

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

#: The components of a field that are a displacement along each axis.
type Displacement = tuple[int, ...]
#: Two of these components, each with its axis.
type Plane = tuple[tuple[int, int], ...]

#: Displacement gradients in a plane. A dilation and a rotation keep angles. The others shear.
_DILATION, _ROTATION = np.array([[1, 0], [0, 1]]), np.array([[0, 1], [-1, 0]])
_STRETCH, _SHEAR = np.array([[1, 0], [0, -1]]), np.array([[0, 1], [1, 0]])


def trace_weight(v: Field, w: Field) -> float:
    """A term's share in the mean eigenvalue of the coefficient of its order; 1/2 for A_xx."""
    count = len(of_order(v.order, v.space.family.dim))
    return (v.derivative == w.derivative) / (count * multiplicity(v.derivative))


def _planes(displacement: Displacement) -> list[Plane]:
    return list(combinations(((c, axis) for axis, c in enumerate(displacement)), 2))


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

    def bending(self, component: int) -> Node:
        """The sum of the coefficients of u_xx v_xx and of its like along the other axes."""
        seconds = (axis + axis for axis in self._axes)
        return nodes.total(self._entry(component, alpha, component, alpha) for alpha in seconds)

    def resistance(self) -> Node:
        """The harmonic mean of the eigenvalues of R in R u . v, or zero if they differ in sign.

        For Darcy's law it is one over the mean conductivity. The arithmetic mean would follow the
        least conductivity, and spoil the head in an anisotropic medium.
        """
        a, b, c, d = (self._entry(i, (), j, ()) for i, j in np.ndindex(2, 2))
        if a is d and b is ZERO and c is ZERO:
            return a
        mean = (a + d) / 2
        coupling = (b + c) / 2 / mean
        share = (a / mean) * (d / mean) - coupling * coupling
        return share.apply("GT", 0).choose(mean * share, 0)

    def conductivity_tensor(self) -> list[list[Node]]:
        """The inverse of the R in R u . v, times its determinant."""
        a, b, c, d = (self._entry(i, (), j, ()) for i, j in np.ndindex(2, 2))
        return [[d, ZERO - b], [ZERO - c, a]]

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

    def has_hoop_strain(self, displacement: Displacement) -> bool:
        """Whether a displacement's value acts as a strain, as in a body of revolution."""
        return any(
            all(any(n is not ZERO for n in kind) for kind in self._first_order(c))
            for c in displacement
        )

    @cached_property
    def displacements(self) -> dict[Displacement, Node]:
        """The components that may be an elastic displacement, and where they are."""
        found = {
            group: self._at_rest(group)._is_elastic(group)
            for group in combinations(self.components, len(self._axes))
            if self._space.family.has_gradient
            and all(self._cross(*p) for p in combinations(group, 2))
        }
        return {group: where for group, where in found.items() if where is not ZERO}

    def _cross(self, a: int, b: int) -> bool:
        """Whether a derivative of each component acts on another derivative of the other."""
        return any(
            self._entry(a, i, b, j) is not ZERO and self._entry(b, j, a, i) is not ZERO
            for i, j in permutations(self._axes, 2)
        )

    def _at_rest(self, displacement: Displacement) -> "Coefficients":
        """A nonlinear material's coefficients without deformation, if it is stiff then."""
        leaves = own_leaves(nodes.total(self._entries.values()), self._space)
        if not (functions := [w.value.source for w in leaves if w.value.order]):
            return self
        stiffness = at_zero_gradient(self.stiffness(displacement), functions)
        is_stiff = nodes.where_finite(stiffness).apply("NE", 0)
        rest = copy(self)
        rest._entries = {
            key: is_stiff.choose(at_zero_gradient(node, functions), node)
            for key, node in self._entries.items()
        }
        return rest

    def _is_elastic(self, displacement: Displacement) -> Node:
        """Whether rotations and strains do not act on each other, as they do in other systems.

        Without any shear stiffness, as in div u div v + u . v, the mean eigenvalue must serve.
        """
        size, strains = abs(self.stiffness(displacement)), (_DILATION, _STRETCH, _SHEAR)
        mixed = [
            self._product(plane, *both)
            for plane, x in product(_planes(displacement), strains)
            for both in permutations((x, _ROTATION))
        ]
        has_shear = abs(self._least_stiffness(displacement)).apply("GT", 1e-13 * size)
        has_shear = self.reaction(displacement[0]).apply("EQ", 0).choose(1, has_shear)
        return nodes.length(*mixed).apply("LE", 0.1 * size).choose(has_shear, 0)

    def stiffness(self, displacement: Displacement) -> Node:
        """The mean eigenvalue of the tensor that couples two displacement gradients."""
        return nodes.total(map(self.diffusion, displacement)) / len(displacement)

    def rotation_stiffness(self, displacement: Displacement) -> Node:
        """That tensor on small rotations. It is zero for a form in the strains."""
        rest, planes = self._at_rest(displacement), _planes(displacement)
        return nodes.total(rest._product(plane, _ROTATION, _ROTATION) for plane in planes)

    def _product(self, plane: Plane, x: np.ndarray, y: np.ndarray) -> Node:
        components, axes = zip(*plane, strict=True)
        return nodes.total(
            self._entry(components[a], (axes[i],), components[b], (axes[j],))
            * float(x[a, i] * y[b, j] / 2)
            for a, i, b, j in np.ndindex(2, 2, 2, 2)
        )

    def _eigenvalues(self, plane: Plane, *gradients: np.ndarray) -> tuple[Node, Node]:
        """The mean of that tensor's two eigenvalues on two gradients' span, and half their gap."""
        a, b, c, d = (self._product(plane, x, y) for x in gradients for y in gradients)
        return (a + d) / 2, nodes.length(ZERO if a is d else a - d, b + c) / 2

    def _least_in(self, plane: Plane, sign: Node) -> Node:
        mean, radius = self._eigenvalues(plane, _DILATION, _ROTATION)
        turning = mean - sign * radius
        mean, radius = self._eigenvalues(plane, _STRETCH, _SHEAR)
        mean += turning
        # The least eigenvalue |mean| - radius has a kink where the two are equal. This is smooth
        # there, and equal to it both there and where it is far below the other.
        size = nodes.length(mean, radius)
        smooth = mean * abs((mean - radius) / size * ((mean + radius) / size))
        return radius.apply("EQ", 0).choose(mean, smooth)

    def _least_stiffness(self, displacement: Displacement) -> Node:
        """In 3D, the harmonic mean over the three planes, since fibres may stiffen one of them."""
        sign = self.stiffness(displacement).sign()
        parts = [self._least_in(plane, sign) for plane in _planes(displacement)]
        if len(parts) == 1:
            return parts[0]
        return nodes.total(parts).sign() * len(parts) / nodes.total(ONE / abs(p) for p in parts)

    def shear_stiffness(self, displacement: Displacement) -> Node:
        """A smooth stand-in for the least stiffness of a material, which is 2 mu if isotropic.

        It is the least stiffness among the shears, plus that among dilations and rotations. The
        second is zero in linear elasticity. Under a prestress it cancels the pressure's part in
        the first, and it makes the sum the same for a body that has turned. A nonlinear material
        may lose its stiffness, but the result keeps the sign that it has at rest.
        """
        least, rest = self._least_stiffness(displacement), self._at_rest(displacement)
        return least if rest is self else rest.stiffness(displacement).sign() * abs(least)
