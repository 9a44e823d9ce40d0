"""Functionals that are written as linear forms."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from vemx.arrays import Floats
from vemx.expression.nodes import Node
from vemx.forms.assemblers import VectorAssembler
from vemx.forms.discretisation import read_linear
from vemx.forms.form import as_form, is_callback
from vemx.forms.rebuilding import rebuilt
from vemx.forms.tabulation import Triplets
from vemx.functionals.base import FunctionalSet
from vemx.functionals.shares import LoadShares
from vemx.space.functionspace import FunctionSpace


class Functionals(FunctionalSet):
    """Any linear forms in ``v`` or ``J(v)``. They follow their Constants and Functions."""

    def __init__(self, forms: Iterable[Any]) -> None:
        self.forms = [as_form(L) for L in (forms if isinstance(forms, Iterable) else [forms])]

    def __len__(self) -> int:
        return len(self.forms)

    @property
    def space(self) -> FunctionSpace | None:
        """The space of their test function."""
        given = (L.ufl_form for L in self.forms if isinstance(L.ufl_form, ufl.Form))
        return next((v.ufl_function_space() for L in given for v in L.arguments()), None)

    def on(self, space: FunctionSpace) -> "Functionals":
        """The same forms in the test function of another space of the mesh."""
        return Functionals(rebuilt(L, lambda _: space) for L in self.forms)

    def expressions(self) -> list[Any]:
        """The integrands of their forms, and the places of their measures."""
        forms = (L.ufl_form for L in self.forms if isinstance(L.ufl_form, ufl.Form))
        integrals = [integral for L in forms for integral in L.integrals()]
        supports = (i.subdomain_data() for i in integrals)
        places = [e for s in supports if isinstance(s, FunctionalSet) for e in s.expressions()]
        return [integral.integrand() for integral in integrals] + places

    def roots(self, space: FunctionSpace) -> list[Node] | None:
        """The coefficients on which the values depend, or None if they depend on more."""
        read = [read_linear(L, space) for L in self.forms]
        if any(t.loads or t.over("dH") or is_callback(t.form.stabilization) for t in read):
            return None
        return [node for terms in read for node in terms.roots]

    def matrix(self, space: FunctionSpace) -> tuple[sparse.coo_array, tuple[int, ...]]:
        """This rank's share, (N, local dofs), and the shape of the values. Collective."""
        triplets = Triplets((len(self), space.num_local))
        for i, L in enumerate(self.forms):
            values = VectorAssembler(read_linear(L, space, f"Functional {i}")).assemble()
            columns = np.flatnonzero(values)
            triplets.add(np.array(i), columns, values[columns])
        return triplets.matrix(), (len(self),)

    def add_to_estimate(self, shares: LoadShares, weights: Floats) -> None:
        """Hand over the forms themselves. Collective."""
        read = (read_linear(L, shares.space) for L in self.forms)
        shares.forms += zip(read, weights.tolist(), strict=True)
