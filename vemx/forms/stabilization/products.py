"""The local matrices by which a stabilisation multiplies the dofs of two fields."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.expression.nodes import Node
from vemx.expression.views import Remainder
from vemx.forms.cells import Rules, consistency
from vemx.forms.terms import Integral
from vemx.polynomials import lanes
from vemx.space.elements import Batch, Elements
from vemx.space.local import LocalElement


class Product(Remainder):
    """The view of a field in a stabilising term. This one has the element's own product.

    Attributes:
        roots: The nodes on which the product depends.
    """

    roots: Sequence[Node] = ()

    def matrices(self, batch: Batch, rules: Rules) -> Floats:
        """(dofs, dofs, lanes)."""
        return batch.element.stabilization


class _DofiDofi(Product):
    def matrices(self, batch: Batch, rules: Rules) -> Floats:
        return batch.element.dofi_dofi


DEFAULT, DOFI_DOFI = Product(), _DofiDofi()


class FromCallback(Product):
    """The matrices that a user's callable returns, cell by cell."""

    def __init__(self, callback: Callable[[LocalElement], Any], elements: Elements) -> None:
        self._callback, self._elements = callback, elements

    def matrices(self, batch: Batch, rules: Rules) -> Floats:
        """(dofs, dofs, lanes)."""
        size = len(batch.dofs)
        result = np.empty((size, size, len(batch.cells)))
        for lane, cell in enumerate(batch.cells):
            local = LocalElement(self._elements, cell)
            matrix = np.asarray(self._callback(local), dtype=float)
            if matrix.shape != (size, size) or not np.isfinite(matrix).all():
                raise ValueError(
                    f"For cell {local.cell} the stabilization must return a finite matrix of shape "
                    f"{(size, size)}, but it returned one of shape {matrix.shape}, or with NaN."
                )
            result[:, :, lane] = matrix
        return result


class Diagonal(Product):
    """The product that weighs each dof with its diagonal entry in the consistency matrix.

    Args:
        principal: The bilinear terms of one component whose two derivatives have one order.
        floor: Integrals whose sum is the least weight, as that matrix can vanish on a dof.
    """

    def __init__(self, principal: list[Integral], floor: list[Integral]) -> None:
        self._principal, self._floor = principal, floor
        self.roots = [node for integral in principal + floor for node in integral.terms.values()]

    def matrices(self, batch: Batch, rules: Rules) -> Floats:
        """(dofs, dofs, lanes)."""
        element = batch.element
        (matrix,) = consistency(
            rules.parts(self._principal), element, element, rules.fields
        ).values()
        floor = sum(rule.mean(terms[()]) for rule, terms in rules.parts(self._floor))
        least = np.abs(floor) * element.least_weight
        weights = np.sign(floor) * np.maximum(np.abs(lanes.diagonal(matrix)), least)
        remainder = element.remainder()
        return lanes.inner(remainder * weights[:, None], remainder)
