"""One cell's element, for inspection."""

import numpy as np
from numpy.typing import ArrayLike

from vemx.arrays import Floats, entries_of
from vemx.polynomials.cells import unpacked
from vemx.polynomials.monomials import exponents, monomials, of_order
from vemx.space.elements import Elements


class LocalElement:
    """The matrices of one cell with n dofs, for the N polynomials of degree k.

    Dofs are ordered by vertices, edges (counterclockwise from the first vertex) and moments.
    Polynomials are given by their coefficients in `basis`, against which the moments are taken.

    Attributes:
        cell: The cell's number.
        vertices: (vertices, 2), counterclockwise.
        area: The cell's area.
        centroid: Its area centroid.
        diameter: The largest distance of two vertices.
        triangles: (triangles, 3, 2), the sub-triangulation.
        centre: The centre z0 of the fan, or None if the cell is not a fan.
        dofs: (n,), the global numbers of the dofs.
        dof_matrix: (n, N), the dofs of the basis polynomials.
        elliptic_projection: (N, n).
        l2_projection: (N, n).
        gradient_projection: (2, polynomials of degree k - 1, n), of the gradient in L2.
        stabilization: (n, n), the default stabilisation with the factor 1.
        dofi_dofi: (n, n), the paper's stabilisation, with its monomial moments.
        to_paper_dofs: (n, n), takes dofs to the paper's, whose moments are against monomials.
    """

    def __init__(self, elements: Elements, cell: int) -> None:
        topology, cells = elements.topology, np.array([cell])
        batch, shapes = elements.batch(cells, keep=False), topology.shapes
        element, (offsets, vertices) = batch.element, topology.incidence(0)
        self.cell = int(topology.cell_ids[cell])
        self.degree = element.degree
        self.vertices = topology.points[vertices[entries_of(offsets, cells)]]
        self.area = float(shapes.volume[cell])
        self.centroid = shapes.centroid[cell].copy()
        self.diameter = float(shapes.diameter[cell])
        self.triangles = topology.nodes[
            topology.simplices[entries_of(topology.simplex_offsets, cells)]
        ]
        self.centre = topology.centres[cell].copy() if topology.star_shaped[cell] else None
        self.dofs = elements.dofmap.numbering.numbers[batch.dofs[:, 0]]
        self.dof_matrix = element.dof_matrix[..., 0]
        self.elliptic_projection = element.elliptic_projection[..., 0]
        self.l2_projection = element.l2_projection[..., 0]
        self.gradient_projection = np.stack(
            [element.operator(a)[..., 0] for a in of_order(1, topology.dim)]
        )
        self.stabilization = element.stabilization[..., 0]
        self.dofi_dofi = element.dofi_dofi[..., 0]
        self.to_paper_dofs = element.to_paper_dofs[..., 0]
        self._to_basis = element.basis.to_basis[..., 0]
        self._whitening = unpacked(shapes.frame[cell])

    def __repr__(self) -> str:
        return f"<vemx cell {self.cell}: {len(self.vertices)} vertices, {len(self.dofs)} dofs>"

    def basis(self, points: ArrayLike) -> Floats:
        """(points, N): the basis at points (points, 2).

        It is ordered by degree, orthonormal for the mean over the cell, and starts with 1.
        """
        relative = np.atleast_2d(np.asarray(points, dtype=float)) - self.centroid
        return (self._to_basis @ monomials(self._whitening @ relative.T, self.degree)).T

    def basis_gradients(self, points: ArrayLike) -> Floats:
        """(points, N, 2): the gradients of the basis at points (points, 2)."""
        relative = np.atleast_2d(np.asarray(points, dtype=float)) - self.centroid
        powers = exponents(self.degree, len(self.centroid))
        lowered = np.maximum(powers[:, None] - np.eye(len(self.centroid), dtype=int), 0)
        whitened = (relative @ self._whitening.T)[:, None, None]
        return self._to_basis @ (powers * (whitened**lowered).prod(axis=-1)) @ self._whitening
