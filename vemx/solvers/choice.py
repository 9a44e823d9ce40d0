"""Whether multigrid or a factorisation is the faster way, when a user has chosen no solver."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from vemx.expression.evaluation import Fields, at_cells
from vemx.forms.blocks import Blocks
from vemx.forms.stabilization import couplings
from vemx.forms.stabilization.factors import DIAMETER, Coefficients
from vemx.forms.stabilization.limits import principal_axes
from vemx.forms.stabilization.setting import follows_form
from vemx.forms.terms import Terms
from vemx.parallel import anywhere


class Costs(NamedTuple):
    """Where the balance between the two lies.

    Attributes:
        multigrid_from: The least number of dofs for multigrid, if a matrix is solved with once.
        repeated_from: That number if it is solved with many times.
        solves: How many solves by multigrid cost as much as a factorisation.
        iterations: After how many iterations multigrid hands over.
        largest_factored: Beyond this many dofs, a factorisation is no way out.
    """

    multigrid_from: float
    repeated_from: float
    solves: int
    iterations: int
    largest_factored: float


#: By the mesh's dimension. A factorisation's work grows with the power 1.5 or 2 of the size.
COSTS = {2: Costs(20_000, 1e7, 3, 80, np.inf), 3: Costs(25_000, 100_000, 20, 400, 500_000)}
#: The largest ratio of a diffusion tensor's eigenvalues that multigrid is tried on in 2D.
ANISOTROPY = 30.0
#: The same for its values in different cells. Beyond it a matrix may be singular to round-off.
CONTRAST = 1e7


def default_multigrid(blocks: Blocks, is_repeated: bool) -> str | None:
    """The preconditioner that the size and the form call for, or None for a factorisation."""
    layout = blocks.layouts[0]
    space = layout.spaces[0]
    costs = COSTS[space.mesh.dim]
    if len(layout) > 1 or space.dim < (
        costs.repeated_from if is_repeated else costs.multigrid_from
    ):
        return None
    has_hypre = PETSc.Sys.hasExternalPackage("hypre")
    if space.mesh.dim == 3:
        return "gamg" if space.shape or not has_hypre else "hypre"
    terms, family = blocks.only(), space.family
    is_plain = family.is_virtual and family.has_gradient and family.max_derivative == 1
    is_stable = follows_form(terms.form.stabilization) and not terms.joins_cells
    return "hypre" if has_hypre and is_plain and is_stable and not space.shape else None


def suits_multigrid(terms: Terms) -> bool:
    """Whether the present coefficients do. In 3D, multigrid is always worth a try. Collective.

    In 2D the problem must be ruled by a diffusion of one sign, which a reaction does not oppose.
    """
    topology = terms.topology
    if topology.dim == 3:
        return True
    coefficients = Coefficients(couplings.of_matrix(terms.in_cells), terms.spaces[0])
    fields = Fields(topology, terms.roots, terms.form.gradient).refresh()
    roots = coefficients.diffusion(0), coefficients.reaction(0), DIAMETER * coefficients.speed(0)
    diffusion, reaction, advection = at_cells(fields, roots)
    sizes, _ = principal_axes(fields, coefficients.diffusion_tensor(0))
    least, largest = sizes[:, 0], sizes[:, -1]
    overall = topology.comm.allreduce(largest.max(initial=0.0), max)
    is_fit = (largest <= ANISOTROPY * least) & (overall < CONTRAST * least) & (advection <= least)
    has_one_sign = any(
        not anywhere(topology.comm, ((sign * diffusion <= 0) | (sign * reaction < 0)).any())
        for sign in (1, -1)
    )
    return has_one_sign and not anywhere(topology.comm, not is_fit.all())
