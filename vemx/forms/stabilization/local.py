"""The local matrices, vectors and numbers of stabilising terms."""

from collections.abc import Iterator
from typing import Any

from vemx.arrays import Floats
from vemx.expression.leaves import Argument, Field
from vemx.expression.nodes import Node
from vemx.forms.cells import Parts, Rules, consistency, local_vectors
from vemx.forms.terms import Key
from vemx.polynomials import lanes
from vemx.space.elements import Batch

#: The block of each argument that a part holds, by the argument's number.
type ArgumentBlocks = dict[int, int]


def _along(number: int, vectors: Floats) -> Floats:
    """(dofs, lanes) along the rows for the test function, or the columns for the trial one."""
    return vectors[None] if number else vectors[:, None]


def _factors(
    parts: Parts, batches: list[Batch], rules: Rules
) -> Iterator[tuple[ArgumentBlocks, Any]]:
    """The cell means of factors whose keys all hold the same arguments."""
    numbers = [leaf.number for leaf in next(iter(parts[0][1]))]
    if not numbers:
        yield {}, sum(rule.mean(terms[()]) for rule, terms in parts)
        return
    elements = [batches[number].element for number in numbers]
    volume = elements[0].cells.volume
    if len(numbers) == 1:
        for block, vectors in local_vectors(parts, elements[0], rules.fields).items():
            yield {numbers[0]: block}, _along(numbers[0], vectors / volume)
    else:
        for pair, matrices in consistency(parts, elements[0], elements[1], rules.fields).items():
            yield dict(enumerate(pair)), matrices / volume


def _product(left: Field, right: Field, rules: Rules) -> Floats:
    """(test dofs or 1, trial dofs or 1, lanes): the product of two remainders."""
    batch = right.space.elements.batch(rules.cells)
    matrices = right.view.matrices(batch, rules)
    if isinstance(right, Argument):
        return matrices
    vectors = lanes.apply(matrices, right.source.values[batch.dofs, right.block])
    if isinstance(left, Argument):
        return _along(left.number, vectors)
    return (vectors * left.source.values[batch.dofs, left.block]).sum(axis=0)[None, None]


def local_stabilization(
    parts: Parts, batches: list[Batch], rules: Rules
) -> Iterator[tuple[tuple[int, ...], Any, Floats]]:
    """The blocks of the arguments, and two factors of (test dofs or 1, trial dofs or 1, lanes).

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
        product = _product(left, right, rules)
        own = {leaf.number: leaf.block for leaf in (left, right) if isinstance(leaf, Argument)}
        for blocks, factor in _factors(factors, batches, rules):
            yield tuple((blocks | own)[number] for number in range(len(batches))), factor, product
