"""The matrix (Pi f, Pi v) between two spaces, on one mesh or on two."""

from dataclasses import replace
from math import prod

import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from vemx.arrays import Bools, Floats
from vemx.expression.places import SimplexPoints
from vemx.forms.assemblers import MatrixAssembler
from vemx.forms.discretisation import read
from vemx.forms.form import form
from vemx.forms.layout import Layout
from vemx.forms.tabulation import Triplets, distributed
from vemx.forms.terms import Integral, Terms
from vemx.mesh.overlay import Overlay, check_cover, sums_by_key
from vemx.mesh.parts import MeshParts
from vemx.parallel import summed
from vemx.polynomials import lanes
from vemx.polynomials.cells import whiten
from vemx.polynomials.monomials import dimension, monomials
from vemx.polynomials.quadrature import simplex_rule
from vemx.space.foreign import check_compatible
from vemx.space.functionspace import FunctionSpace


def confined(terms: Terms, cells: Bools | None) -> Terms:
    """A form that runs only over some local cells, their boundary facets and the facets between."""
    if cells is None:
        return terms
    topology = terms.topology
    sides = cells[topology.facet_cells] | (topology.facet_cells < 0)
    masks = {"dx": cells[topology.simplex_cells], "ds": sides.all(axis=1), "dS": sides.all(axis=1)}
    masks["dH"] = masks["dx"]

    def confine(integrals: list[Integral]) -> list[Integral]:
        return [
            replace(i, region=masks[i.measure] if i.region is None else masks[i.measure] & i.region)
            for i in integrals
        ]

    return replace(
        terms, integrals=confine(terms.integrals), stabilizing=confine(terms.stabilizing)
    )


def _size(space: FunctionSpace) -> int:
    return dimension(space.family.polynomial_degree, space.family.dim)


def _layout(space: FunctionSpace) -> tuple[int, int]:
    """The owned and the total number of the cells' monomial coefficients."""
    size, cells = _size(space) * prod(space.shape), space.mesh.topology.cells
    return size * cells.num_owned, size * cells.total


def _by_components(matrix: sparse.coo_array, size: int) -> sparse.coo_array:
    return (
        matrix
        if size == 1
        else sparse.coo_array(sparse.kron(matrix, sparse.eye_array(size), "coo"))
    )


def _projection(space: FunctionSpace) -> PETSc.Mat:
    """From dofs to the monomial coefficients of the L2 projection."""
    cells, size, parts = space.topology.cells, _size(space), space.family.value_size
    triplets = Triplets((size * parts * cells.total, space.dofmap.numbering.total))
    for batch in space.elements.batches(np.arange(cells.num_owned)):
        rows = (cells.start + batch.cells) * size + np.arange(size)[:, None, None]
        for part in range(parts):
            values = batch.element.basis.as_monomials(batch.element.operator((), "l2", part))
            triplets.add(rows * parts + part, space.dofmap.numbering.numbers[batch.dofs], values)
    sizes = (_layout(space), (space.num_owned, space.dim))
    return distributed(space.mesh.comm, _by_components(triplets.matrix(), space.block_size), sizes)


def _overlay_mass(V: FunctionSpace, F: FunctionSpace, cells: Bools | None) -> PETSc.Mat:
    """The integrals of V's cells' monomials times those of F's."""
    host, other_mesh = V.mesh.topology, F.mesh.topology
    split = MeshParts(other_mesh)
    simplices = np.flatnonzero(split.is_part)
    if cells is not None:
        simplices = simplices[cells[other_mesh.simplex_cells[simplices]]]
    parts, owners = split[simplices], other_mesh.simplex_cells[simplices]
    overlay = Overlay(host, parts)
    relative = (parts.corners - other_mesh.shapes.centroid[owners, None]).T
    whitened = overlay.send(whiten(other_mesh.shapes.frame[owners].T, relative).T)
    numbers = overlay.send(other_mesh.cells.start + owners)

    rows, columns = _size(V), _size(F)
    points, weights = simplex_rule(
        host.dim, V.family.polynomial_degree + F.family.polynomial_degree
    )
    triplets = Triplets((rows * host.cells.total, columns * other_mesh.cells.total))
    volumes = np.array([0.0, parts.volumes.sum()])
    for pieces in overlay.pieces():
        places = SimplexPoints(host, pieces.hosts, pieces.in_host(points))
        corners = np.einsum("cim,mcd->dim", pieces.visitor_corners, whitened[pieces.visitors])
        right = monomials(points @ np.ascontiguousarray(corners), F.family.polynomial_degree)
        left: Floats = (
            places.monomials(V.family.polynomial_degree) * weights[:, None] * pieces.volumes
        )
        blocks = np.moveaxis(lanes.product(left, lanes.transposed(right)), 2, 0)
        keys = (host.cells.start + places.cells) * other_mesh.cells.total + numbers[pieces.visitors]
        pairs, blocks = sums_by_key(keys, blocks)
        mine, others = np.divmod(pairs[:, None, None], other_mesh.cells.total)
        triplets.add(
            mine * rows + np.arange(rows)[:, None],
            others * columns + np.arange(columns),
            blocks,
        )
        volumes[0] += pieces.volumes.sum()
    covered, volume = summed(host.comm, volumes)
    check_cover(host, covered, volume, "the source's mesh", "the state's mesh")
    entries = _by_components(triplets.matrix(), prod(V.shape))
    return distributed(host.comm, entries, (_layout(V), _layout(F)))


class _Factors:
    """The context of the matrix left^T middle right, which would be far larger than its factors."""

    def __init__(self, left: PETSc.Mat, middle: PETSc.Mat, right: PETSc.Mat) -> None:
        self._left, self._middle, self._right = left, middle, right
        self._on_right, self._on_left = middle.createVecs()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._right.mult(x, self._on_right)
        self._middle.mult(self._on_right, self._on_left)
        self._left.multTranspose(self._on_left, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._left.mult(x, self._on_left)
        self._middle.multTranspose(self._on_left, self._on_right)
        self._right.multTranspose(self._on_right, y)


class _InField:
    """The context of a matrix whose rows are those of one field among several."""

    def __init__(self, matrix: PETSc.Mat, layout: Layout, field: int) -> None:
        self._matrix, self._layout, self._field = matrix, layout, field
        self._own = matrix.createVecLeft()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._matrix.mult(x, self._own)
        y.array_w[:] = self._layout.embedded(self._field, self._own.array_r)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._own.array_w[:] = x.array_r[self._layout.slices[self._field]]
        self._matrix.multTranspose(self._own, y)


def in_field(matrix: PETSc.Mat, layout: Layout, field: int) -> PETSc.Mat:
    """A matrix of loads on one field, with zero rows for any others. Collective."""
    if len(layout) == 1:
        return matrix
    sizes = ((layout.num_owned, layout.dim), matrix.getSizes()[1])
    return PETSc.Mat().createPython(sizes, _InField(matrix, layout, field), layout.comm).setUp()


def mass_between(V: FunctionSpace, F: FunctionSpace, cells: Bools | None = None) -> PETSc.Mat:
    """The load in V of each of F's dofs, without stabilisation. Collective.

    Between two meshes it is an operator with ``mult`` and ``multTranspose`` only.

    Args:
        V: The test space.
        F: The trial space, on any mesh of the domain.
        cells: The local cells of F's mesh over which to integrate; all by default.
    """
    if V.mesh.topology is F.mesh.topology:
        mass = ufl.inner(ufl.TrialFunction(F), ufl.TestFunction(V)) * ufl.dx
        return MatrixAssembler(confined(read(form(mass, stabilization=None)), cells)).assemble()
    check_compatible(V.mesh.topology, F.mesh.topology)
    factors = _Factors(_projection(V), _overlay_mass(V, F, cells), _projection(F))
    sizes = ((V.num_owned, V.dim), (F.num_owned, F.dim))
    return PETSc.Mat().createPython(sizes, factors, comm=V.mesh.comm).setUp()
