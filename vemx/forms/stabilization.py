"""The stabilisation of bilinear forms, and of the terms of linear forms that stem from them."""

from dataclasses import replace
from math import comb
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.element import lanes
from vemx.forms.cells import Blocks, Parts, Quadrature, consistency
from vemx.forms.terms import Integral, Key, Terms, is_callback, naming
from vemx.space import nodes
from vemx.space.dofmap import Batch
from vemx.space.evaluation import Fields, quadrature_degree
from vemx.space.functionspace import FunctionSpace
from vemx.space.local import LocalElement
from vemx.space.nodes import Node
from vemx.space.scalarize import components


def trace_weight(key: Key) -> float:
    """A term's share in the mean eigenvalue of the coefficient of its order; 1/2 for A_xx."""
    v, u = key
    order = sum(v.alpha)
    return (v.alpha == u.alpha) / ((order + 1) * comb(order, v.alpha[0]))


def _of_equal_order(terms: dict[Key, Node]) -> dict[Key, Node]:
    return {(v, u): node for (v, u), node in terms.items() if sum(v.alpha) == sum(u.alpha)}


class Stabilization:
    """One of the choices of `vemx.form`, on a space.

    Attributes:
        roots: The nodes of a factor that the user gave.
    """

    def __init__(self, choice: Any, space: FunctionSpace) -> None:
        self._space = space
        self._choice: Any = 1.0 if isinstance(choice, str) and choice == "dofi" else choice
        self.follows_form = isinstance(self._choice, str)
        self.active = choice is not None and space.sobolev > 0
        self.roots: list[Node] = []
        if self.active and not self.follows_form and not is_callback(choice):
            (factor,) = self.roots = components(self._choice, ())
            degree = quadrature_degree(space.mesh.polygons, factor.degree, factor.polynomial)
            self._integral = Integral("dx", None, degree, True, {}, "the stabilization")

    def blocks(self, parts: Parts, batch: Batch, fields: Fields) -> Blocks:
        """What is added to the local matrices of some bilinear terms."""
        element, size = batch.element, self._space.block_size
        if not self.active:
            return {}
        if is_callback(self._choice):
            return dict.fromkeys([(c, c) for c in range(size)], self._from_callback(batch))
        if not self.follows_form:
            factor = Quadrature(fields, self._integral, batch.cells, element.basis).mean(
                *self.roots
            )
            return dict.fromkeys([(c, c) for c in range(size)], factor * element.stabilization)

        factors: dict[tuple[int, int], Any] = {}
        for rule, terms in parts:
            for (v, u), node in terms.items():
                if weight := trace_weight((v, u)):
                    share = weight * element.stabilization_weight(sum(v.alpha)) * rule.mean(node)
                    block = (v.component, u.component)
                    factors[block] = factors.get(block, 0.0) + share
        if self._choice == "scaled":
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


#: The ids of the own-space functions that a part depends on, and whether it is linear in one.
type _Dependence = tuple[frozenset[int], bool]


def _reactions(node: Node, own: list[Node], unknown: Any) -> list[tuple[Node, Node]]:
    """Pairs of a function's value and its coefficient, in the factor of the test value."""

    def key_of(part: Node) -> _Dependence:
        return frozenset(id(w.value.source) for w in own if w in part.leaves), part.op == "leaf"

    def key_of_product(a: _Dependence, b: _Dependence) -> _Dependence:
        return a[0] | b[0], a[1] and b[1] and not (a[0] and b[0])

    pairs = []
    free: _Dependence = frozenset(), True
    parts = nodes.split(node, own.__contains__, key_of, key_of_product, free, strip=False)
    for (functions, linear), part in parts.items():
        values = [w for w in own if w.value.alpha == (0, 0) and w in part.leaves]
        slopes = [(w, nodes.differentiate(part, w)) for w in values]
        if linear or id(unknown) in functions:
            pairs += [(w, slope) for w, slope in slopes if linear or w.value.source is unknown]
        elif len(functions) > 1 and any(w not in slope.leaves for w, slope in slopes):
            names = sorted({str(w.value.source) for w in own if w in part.leaves})
            raise ValueError(
                f"It multiplies Functions of the test function's own space ({', '.join(names)}), "
                "so it is ambiguous which of them to stabilise. Write rho.projection() for the one "
                "that is a plain coefficient."
            )
    return pairs


def linearise(terms: Terms, unknown: Any = None) -> list[tuple[Any, list[Integral]]]:
    """The bilinear terms whose stabilisation a linear form's cell integrals inherit.

    Returns:
        For each Function of the test space that is stabilised, that Function and, for each cell
        integral, the terms in which it takes the trial function's place.
    """
    space, integrals = terms.spaces[0], terms.over("dx")
    found: dict[int, tuple[Any, list[Integral]]] = {}
    for i, integral in enumerate(integrals):
        for (v,), node in integral.terms.items():
            leaves = (w for w in node.leaves if w.value.kind == "virtual")
            own = [w for w in leaves if w.value.source.function_space == space]
            if v.alpha == (0, 0):
                with naming(integral.label):
                    pairs = _reactions(node, own, unknown)
            else:
                alike = (w for w in own if sum(w.value.alpha) == sum(v.alpha))
                pairs = [(w, nodes.differentiate(node, w)) for w in alike]
            for w, slope in pairs:
                function, u = w.value.source, w.value._replace(kind="trial", source=None)
                if id(function) not in found:
                    found[id(function)] = function, [replace(old, terms={}) for old in integrals]
                target = found[id(function)][1][i].terms
                target[v, u] = target.get((v, u), nodes.ZERO) + slope
    return list(found.values())
