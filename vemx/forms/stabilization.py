"""The stabilisation of bilinear forms."""

from collections.abc import Iterator
from math import comb
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.element import lanes
from vemx.forms.cells import Blocks, Parts, Quadrature, consistency
from vemx.forms.terms import Integral, Key, is_callback
from vemx.parallel import warn
from vemx.space import nodes
from vemx.space.dofmap import Batch
from vemx.space.evaluation import Fields, NonFiniteError, quadrature_degree
from vemx.space.functionspace import FunctionSpace
from vemx.space.local import LocalElement
from vemx.space.nodes import Node
from vemx.space.scalarize import components

#: The ratio of Lamé's constants above which a factor that is read from the form locks.
LOCKING = 100.0


def trace_weight(key: Key) -> float:
    """A term's share in the mean eigenvalue of the coefficient of its order; 1/2 for A_xx."""
    v, u = key
    order = sum(v.alpha)
    return (v.alpha == u.alpha) / ((order + 1) * comb(order, v.alpha[0]))


def _of_equal_order(terms: dict[Key, Node]) -> dict[Key, Node]:
    return {(v, u): node for (v, u), node in terms.items() if sum(v.alpha) == sum(u.alpha)}


def _lame_ratio(parts: Parts) -> float:
    """The largest ratio of the coefficients of v0_x u1_y and v0_y u0_y, which are lambda and mu."""
    means: dict[tuple[Any, ...], Any] = {(0, (1, 0), 1, (0, 1)): 0.0, (0, (0, 1), 0, (0, 1)): 0.0}
    for rule, terms in parts:
        for (v, u), node in terms.items():
            if (key := (v.component, v.alpha, u.component, u.alpha)) in means:
                means[key] = means[key] + rule.mean(node)
    bulk, shear = np.abs(np.broadcast_arrays(*means.values()))
    return float(np.max(bulk / np.where(shear > 0, shear, np.inf)))


class Stabilization:
    """One of the choices of `vemx.form`, on a space.

    Attributes:
        roots: The nodes of a factor that the user gave.
    """

    def __init__(self, choice: Any, space: FunctionSpace) -> None:
        self._space = space
        self._choice: Any = 1.0 if isinstance(choice, str) and choice == "dofi" else choice
        self.follows_form = isinstance(self._choice, str)
        self._is_diagonal = self.follows_form and choice == "diagonal"
        self.active = choice is not None and space.sobolev > 0
        self.roots: list[Node] = []
        self._watches = self.follows_form and self.active and space.shape == (2,)
        self._stiffest = 0.0
        if self.active and not self.follows_form and not is_callback(choice):
            (factor,) = self.roots = components(self._choice, ())
            degree = quadrature_degree(space.mesh.polygons, factor.degree, factor.polynomial)
            self._integral = Integral("dx", None, degree, True, {}, "the stabilization")

    def _shares(
        self, parts: Parts, batch: Batch, fields: Fields
    ) -> Iterator[tuple[tuple[int, int], Any, Quadrature, Node]]:
        """The factor of a block is the sum of its weights times the means of its nodes."""
        if not self.follows_form:
            rule = Quadrature(fields, self._integral, batch.cells, batch.element.basis)
            yield from (((c, c), 1.0, rule, self.roots[0]) for c in range(self._space.block_size))
            return
        for rule, terms in parts:
            for (v, u), node in terms.items():
                if weight := trace_weight((v, u)):
                    scale = batch.element.stabilization_weight(sum(v.alpha))
                    yield (v.component, u.component), weight * scale, rule, node

    def blocks(self, parts: Parts, batch: Batch, fields: Fields) -> Blocks:
        """What is added to the local matrices of some bilinear terms."""
        element, size = batch.element, self._space.block_size
        if not self.active:
            return {}
        if is_callback(self._choice):
            return dict.fromkeys([(c, c) for c in range(size)], self._from_callback(batch))
        factors: dict[tuple[int, int], Any] = {}
        for block, weight, rule, node in self._shares(parts, batch, fields):
            factors[block] = factors.get(block, 0.0) + weight * rule.mean(node)
        if self._watches:
            self._stiffest = max(self._stiffest, _lame_ratio(parts))
        if not self._is_diagonal:
            return {block: factor * element.stabilization for block, factor in factors.items()}

        principal = [(rule, _of_equal_order(terms)) for rule, terms in parts]
        matrices, remainder = consistency(principal, element, element, fields), element.remainder()
        blocks = {}
        for c in range(size):
            if (c, c) in factors:
                entries, factor = lanes.diagonal(matrices[c, c]), factors[c, c]
                # The factor is a floor: the consistency matrix can vanish on a dof.
                scales = np.sign(factor) * np.maximum(np.abs(entries), np.abs(factor))
                blocks[c, c] = lanes.inner(remainder * scales[:, None], remainder)
        return blocks

    def warn_of_locking(self) -> None:
        """Say once if the blocks so far were of a nearly incompressible material. Collective."""
        comm = self._space.mesh.comm
        if self._watches and (ratio := comm.allreduce(self._stiffest, max)) > LOCKING:
            self._watches = False
            warn(
                comm,
                f"The material is nearly incompressible, with lambda / mu = {ratio:.3g}. The "
                "default stabilisation grows with lambda, so the displacements may come out far "
                "too small. Give the shear modulus as its factor: vemx.form(a, stabilization=mu).",
            )

    def varies_with(self, unknown: Any, integrals: list[Integral]) -> bool:
        """Whether `slopes` has something to add for some bilinear terms."""
        if self._is_diagonal or is_callback(self._choice):
            return False
        roots = [c for i in integrals for key, c in i.terms.items() if trace_weight(key)]
        leaves = nodes.leaves_of(roots if self.follows_form else self.roots)
        return any(leaf.source is unknown for leaf in leaves)

    def slopes(
        self, parts: Parts, batch: Batch, fields: Fields, function: Any, unknown: Any
    ) -> Blocks:
        """What a change of the factor adds to the derivative of blocks times a Function."""
        element = batch.element
        blocks: Blocks = {}
        for (row, column), weight, rule, node in self._shares(parts, batch, fields):
            remainder = lanes.apply(element.stabilization, function.values[batch.dofs, column])
            for leaf in (leaf for leaf in node.leaves if leaf.value.source is unknown):
                operator = element.operator(leaf.value.alpha, fields.kind)
                try:
                    moments = rule.moments(nodes.differentiate(node, leaf), len(operator))
                except NonFiniteError:  # A second derivative, as of u^1.5, is not owed to us.
                    continue
                change = lanes.apply(lanes.transposed(operator[: len(moments)]), moments * weight)
                block = row, leaf.value.component
                blocks[block] = blocks.get(block, 0.0) + remainder[:, None] * change
        return blocks

    def _from_callback(self, batch: Batch) -> Floats:
        size = batch.element.size
        result = np.empty((size, size, len(batch.cells)))
        for lane, cell in enumerate(batch.cells):
            local = LocalElement(self._space.dofmap, cell)
            matrix = np.asarray(self._choice(local), dtype=float)
            if matrix.shape != (size, size) or not np.isfinite(matrix).all():
                raise ValueError(
                    f"For cell {local.cell} the stabilization must return a finite matrix of shape "
                    f"{(size, size)}, but it returned one of shape {matrix.shape}, or with NaN."
                )
            result[:, :, lane] = matrix
        return result
