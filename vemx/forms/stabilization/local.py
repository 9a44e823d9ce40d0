"""The local matrices, vectors and numbers of stabilising terms."""

from collections.abc import Iterator, Mapping
from typing import Any

from vemx.arrays import Floats
from vemx.element import lanes
from vemx.forms.cells import Parts, Rules, consistency, local_vectors
from vemx.forms.terms import Key
from vemx.space.dofmap import Batch
from vemx.space.nodes import Leaf, Node

#: The component of each argument that a part holds, by the argument's kind.
type Components = dict[str, int]


def _along(kind: str, vectors: Floats) -> Floats:
    """(dofs, lanes) along the rows for the test function, or the columns for the trial one."""
    return vectors[:, None] if kind == "test" else vectors[None]


def _factors(
    parts: Parts, batches: Mapping[str, Batch], rules: Rules
) -> Iterator[tuple[Components, Any]]:
    """The cell means of factors whose keys are arguments of the same kinds."""
    kinds = [leaf.kind for leaf in next(iter(parts[0][1]))]
    if not kinds:
        yield {}, sum(rule.mean(terms[()]) for rule, terms in parts)
        return
    elements = [batches[kind].element for kind in kinds]
    area = elements[0].cells.area
    if len(kinds) == 1:
        for component, vectors in local_vectors(parts, elements[0], rules.fields).items():
            yield {kinds[0]: component}, _along(kinds[0], vectors / area)
    else:
        for block, matrices in consistency(parts, elements[0], elements[1], rules.fields).items():
            yield dict(zip(kinds, block, strict=True)), matrices / area


def _product(left: Leaf, right: Leaf, batches: Mapping[str, Batch], rules: Rules) -> Floats:
    """(test dofs or 1, trial dofs or 1, lanes): the product of two remainders."""
    if right.kind != "virtual":
        return right.view.product(batches["test"], rules)
    batch = right.source.function_space.dofmap.batch(rules.cells)
    dofs = right.source.values[batch.dofs, right.component]
    vectors = lanes.apply(right.view.product(batch, rules), dofs)
    if left.kind != "virtual":
        return _along(left.kind, vectors)
    return (vectors * left.source.values[batch.dofs, left.component]).sum(axis=0)[None, None]


def local_stabilization(
    parts: Parts, batches: Mapping[str, Batch], rules: Rules
) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """The components of the arguments, and (test dofs or 1, trial dofs or 1, lanes) for each.

    A term is the mean of a factor times a product of remainders. Each argument stands in one of
    the two: in the factor if the term is a derivative by something that the factor depends on.

    Args:
        parts: The terms, with their rules.
        batches: The batch of the test space and of the trial space, as far as the form has them.
        rules: The rules of that batch.
    """
    by_remainders: dict[Key, list[tuple[Any, dict[Key, Node]]]] = {}
    for rule, terms in parts:
        for key, node in terms.items():
            by_remainders.setdefault(key[-2:], []).append((rule, {key[:-2]: node}))
    for (left, right), factors in by_remainders.items():
        product = _product(left, right, batches, rules)
        for components, factor in _factors(factors, batches, rules):
            components |= {leaf.kind: leaf.component for leaf in (left, right)}
            yield tuple(components[kind] for kind in batches), factor * product
