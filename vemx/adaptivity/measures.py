"""The residual of the terms with ``H.measure``, which counts as a load on their points or lines."""

import numpy as np

from vemx.expression.evaluation import Fields
from vemx.forms.scattered import ScatteredEvaluator
from vemx.forms.terms import Integral
from vemx.functionals.sampling import Sampled
from vemx.functionals.shares import LoadShares
from vemx.parallel import raising_on_all_ranks


def add_measures(integrals: list[Integral], fields: Fields, shares: LoadShares) -> None:
    """Add terms of a residual, whose keys hold the test function alone. Collective.

    The terms of one measure are summed before they are squared, since the two halves of a term
    such as C (u - stage) v nearly cancel.
    """
    for integral in integrals:
        if any(v.order for (v,) in integral.terms):
            raise ValueError(
                f"The estimator cannot weigh the term {integral.label}, which has a derivative of "
                "the test function. Choose the cells yourself, and call vemx.refine."
            )
    for support in {integral.support: None for integral in integrals}:
        assert isinstance(support, Sampled)
        own = [integral for integral in integrals if integral.support is support]
        places = support.scattered(fields.topology, 2 * max(i.degree for i in own), None)
        evaluate = ScatteredEvaluator(fields, places)
        density = np.zeros((len(places.rows), shares.size))
        with raising_on_all_ranks(fields.topology.comm):
            for integral in own if len(density) else ():
                covered = integral.entry is None or places.rows == integral.entry
                for (v,), node in integral.terms.items():
                    values = evaluate.spread(evaluate.unchecked(node))[0]
                    density[:, v.component] += np.where(covered, values, 0.0)
        if support.dimension == 0 or support.radius is not None:
            np.add.at(shares.forces, places.cells, np.abs(density) * places.weights[:, None])
        else:
            shares.add_lines(places.located, places.weights, density)
