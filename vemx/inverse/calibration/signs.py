"""Keeping a conductivity, a stiffness or a storage from changing its sign.

The terms that pair derivatives of one order form a small matrix in each cell, such as the tensor
of the conductivity. A step is refused if one of its eigenvalues changes sign.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.expression.evaluation import Fields, at_cells
from vemx.expression.leaves import FacetMeasure
from vemx.forms.blocks import Blocks
from vemx.forms.terms import Integral, Terms
from vemx.parallel import anywhere


class _Tensor:
    """The coefficients of terms that are summed, each with its integral and its key."""

    def __init__(self, terms: Terms, members: list[tuple[Integral, Any]]) -> None:
        self._roots = [integral.terms[key] for integral, key in members]
        self._fields = Fields(terms.topology, self._roots, terms.form.gradient)
        self._members, self._rows = members, dict[Any, int]()
        for leaf in (leaf for _, key in members for leaf in key):
            self._rows.setdefault((leaf.component, leaf.derivative), len(self._rows))

    def inertia(self) -> Floats:
        """(2, local cells): how many eigenvalues are positive and negative, or NaN."""
        samples, size = at_cells(self._fields.refresh(), self._roots), len(self._rows)
        matrices = np.zeros((samples.shape[1], size, size))
        for values, (integral, key) in zip(samples, self._members, strict=True):
            if integral.measure == "dx" and integral.region is not None:
                inside = integral.region[self._fields.topology.simplex_offsets[:-1]]
                values = np.where(inside, values, 0.0)
            row, column = (self._rows[leaf.component, leaf.derivative] for leaf in key)
            matrices[:, row, column] += values / 2
            matrices[:, column, row] += values / 2
        is_finite = np.isfinite(matrices).all(axis=(1, 2))
        values = np.linalg.eigvalsh(np.where(is_finite[:, None, None], matrices, 0.0))
        least = 1e-13 * np.abs(values).max(axis=1, keepdims=True)
        counts = [(values > least).sum(axis=1), (values < -least).sum(axis=1)]
        return np.where(is_finite, counts, np.nan)


def _tensors(terms: Terms) -> list[tuple[int, _Tensor]]:
    """Those of a bilinear form, each with its order. All cell integrals are summed."""
    groups = defaultdict(list)
    for integral in (i for i in terms.integrals if i.measure != "dS"):
        for (v, w), coefficient in integral.terms.items():
            needs_facet = any(isinstance(leaf.value, FacetMeasure) for leaf in coefficient.leaves)
            if v.order == w.order and not needs_facet:
                place = None if integral.measure == "dx" else integral
                groups[v.order, place].append((integral, (v, w)))
    return [(order, _Tensor(terms, members)) for (order, _), members in groups.items()]


class Signs:
    """Watches the coefficients of an operator and of a storage. All methods are collective.

    Attributes:
        is_strict: Whether reaction and exchange terms must keep their signs too.
    """

    def __init__(self, operator: Blocks, storage: Blocks | None) -> None:
        self._comm, self.is_strict = operator.layouts[0].comm, True
        self._tensors = [
            (order > 0 or blocks is storage, tensor)
            for blocks in filter(None, (operator, storage))
            for terms in blocks.diagonal().values()
            for order, tensor in _tensors(terms)
        ]

    def present(self) -> list[Floats]:
        """The signs for the present values of the parameters."""
        return [t.inertia() for is_essential, t in self._tensors if is_essential or self.is_strict]

    def differ_from(self, before: list[Floats]) -> bool:
        """Whether a sign has turned, or a coefficient is no longer finite."""
        has_turned = False
        for old, new in zip(before, self.present(), strict=True):
            has_turned |= bool(((new - old).prod(axis=0) < 0).any())
            has_turned |= bool((np.isnan(new) & ~np.isnan(old)).any())
        return anywhere(self._comm, has_turned)
