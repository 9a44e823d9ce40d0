"""The warnings for a bilinear form in any number of fields."""

from collections.abc import Iterator

from vemx.forms.blocks import Blocks
from vemx.forms.stabilization.limits import Limits
from vemx.forms.terms import Terms
from vemx.parallel import warn


def _has_diffusion(terms: Terms) -> bool:
    """Whether a block pairs a derivative of one virtual space with the same of another."""
    keys = (key for integral in terms.in_cells for key in integral.terms)
    are_virtual = all(V.family.is_virtual and not V.family.value_shape for V in terms.spaces)
    return are_virtual and any(v.order and v.derivative == u.derivative for v, u in keys)


def _unstabilised(blocks: Blocks) -> Iterator[str]:
    """The diffusion blocks without a stabilisation whose trial field has none elsewhere either."""
    diffusive = {(b[0], b[1]): terms for b, terms in blocks.terms.items() if _has_diffusion(terms)}
    is_cared_for = {
        column
        for (_, column), terms in diffusive.items()
        if terms.spaces[0] == terms.spaces[1]
        or terms.form.stabilization is None
        or any(key[-1].space == terms.spaces[1] for i in terms.stabilizing for key in i.terms)
    }
    for row, column in (block for block in diffusive if block[1] not in is_cared_for):
        yield (
            f"The gradient of field {column} is tested only with that of another space, as in "
            f"the block [{row}, {column}]. No stabilisation joins two different spaces, so the "
            "solution may oscillate. Give both fields the same family, degree and shape."
        )


def _has_derivative(terms: Terms | None) -> bool:
    """Whether a block differentiates its trial function in the cells."""
    return terms is not None and any(u.order for part in terms.in_cells for _, u in part.terms)


def _mismatched(blocks: Blocks) -> Iterator[str]:
    """The fluxes whose divergence is tested with too few polynomials, and by nothing else."""
    for column, V in enumerate(blocks.layouts[1].spaces):
        rows = enumerate(blocks.layouts[0].spaces)
        tests = [Q for row, Q in rows if _has_derivative(blocks.terms.get((row, column)))]
        is_too_poor = all(not Q.family.is_virtual and Q.degree < V.degree for Q in tests)
        if tests and is_too_poor and not V.family.has_gradient:
            yield (
                f'The divergence of ("{V.family.name}", {V.degree}) has degree {V.degree}, but is '
                f'tested only with ("DG", {tests[0].degree}), so the flux may be far off on any '
                'mesh. Give both the same degree. DOLFINx\'s lowest flux ("RT", 1) corresponds to '
                f'("{V.family.name}", 0).'
            )


class BlockLimits:
    """The `Limits` of each field, and the warnings of spaces that do not suit each other.

    Attributes:
        by_field: The limits of the fields that have a diagonal block.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.by_field = {field: Limits(terms) for field, terms in blocks.diagonal().items()}
        self._comm = blocks.layouts[0].comm
        is_system = blocks.layouts[0].spaces == blocks.layouts[1].spaces
        self._misfits = [*_unstabilised(blocks), *_mismatched(blocks)] if is_system else []

    def check(self) -> None:
        """Warn once of what the current coefficients call for. Collective."""
        for limits in self.by_field.values():
            limits.check()
        pending, self._misfits = self._misfits, []
        for message in pending[:1]:
            warn(self._comm, message)
