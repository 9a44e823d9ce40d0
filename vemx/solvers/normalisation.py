"""What makes eigenmodes unique: their signs, the basis of a repeated value, and free constants."""

import numpy as np
import ufl
from petsc4py import PETSc

from vemx.arrays import Bools, Floats
from vemx.expression.scalarize import as_expression
from vemx.forms.assemblers import VectorAssembler
from vemx.forms.discretisation import read
from vemx.forms.layout import Layout
from vemx.parallel import anywhere, first_number, summed
from vemx.solvers.blocks import multiply
from vemx.space.functionspace import FunctionSpace

#: The basis is fixed for values that are repeated up to this often.
_MOST_PROBES = 12


def _probe(space: FunctionSpace, random: np.random.Generator) -> Floats:
    """The owned dofs of a positive function without any symmetry, the same on any ranks."""
    low, high = space.topology.bounds.reshape(2, -1)
    x = ufl.SpatialCoordinate(space.mesh) - ufl.as_vector((low + high) / 2)
    parts = np.empty(space.shape, dtype=object)
    for index in np.ndindex(space.shape):
        slope = random.uniform(-4, 4, len(low)) / (high - low)
        parts[index] = ufl.exp(ufl.dot(ufl.as_vector(slope.tolist()), x))
    return space.owned_dofs_of(as_expression(parts))


def orient(layout: Layout, values: Floats, noise: Floats, vectors: Floats, masses: Floats) -> None:
    """Turn the modes so that their products with fixed probes form a positive triangle. Collective.

    Args:
        layout: The fields.
        values: The rising eigenvalues.
        noise: The round-off in each.
        vectors: (owned dofs, n), the modes, which are changed in place.
        masses: The mass matrix times the modes.
    """
    is_apart = np.diff(values) > 1e-9 * np.abs(values[1:]) + noise[1:] + noise[:-1]
    groups = np.split(np.arange(len(values)), np.flatnonzero(is_apart) + 1)
    random, count = np.random.default_rng(0), min(max(map(len, groups)), _MOST_PROBES)
    probes = [np.concatenate([_probe(V, random) for V in layout.spaces]) for _ in range(count)]
    products = summed(layout.comm, masses.T @ np.column_stack(probes))
    for group in groups:
        turn, triangle = np.linalg.qr(products[group], mode="complete")
        turn[:, np.flatnonzero(np.diag(triangle) < 0)] *= -1
        vectors[:, group] = vectors[:, group] @ turn


class FreeConstants:
    """The constants that neither form sees, such as the pressure's in a closed box. Collective.

    Attributes:
        pinned: Which owned dofs to hold at zero, one for each such constant.
    """

    def __init__(self, layout: Layout, A: PETSc.Mat, M: PETSc.Mat, fixed: Bools) -> None:
        self._comm, self.pinned = layout.comm, np.zeros(len(fixed), dtype=bool)
        self._found: list[tuple[Floats, Floats]] = []
        uneven = np.random.default_rng(layout.comm.rank).standard_normal(len(fixed))
        for field, space in enumerate(layout.spaces if len(layout) > 1 else ()):
            for component, index in enumerate(np.ndindex(space.shape)):
                ones = layout.embedded(field, space.constant(component))
                if anywhere(self._comm, ones[fixed].any() | multiply(M, ones[:, None]).any()):
                    continue
                forces = multiply(A, np.column_stack([ones, ones * uneven]))
                of_ones, of_others = summed(self._comm, np.abs(forces).sum(axis=0))
                if of_ones <= 1e-10 * of_others:
                    form = read(ufl.TestFunction(space)[index] * ufl.dx, space)
                    mean = VectorAssembler(form).assemble() / space.topology.volume
                    self._found.append((ones, layout.embedded(field, mean)))
                    dofs = np.flatnonzero(np.abs(ones) > 0.5)
                    self.pinned[dofs[: int(first_number(self._comm, len(dofs)) == 0)]] = True

    def remove(self, vectors: Floats) -> None:
        """Give those components of (owned dofs, n) the mean zero."""
        for ones, mean in self._found:
            vectors -= np.outer(ones, summed(self._comm, mean @ vectors))
