"""The companion operator J on a batch of cells.

On each triangle, J v = (elliptic projection) + sum_z defect_z phi_z + bubble * v_P. Here z runs
over the nodes on the polygon's boundary, defect_z is v minus its elliptic projection at z, phi_z
is z's function in the P_k element whose interior dofs are moments, and the polynomial v_P makes
v - J v orthogonal to P_k. J is kept as these three factors.
"""

from functools import cache

import basix
import numpy as np

from vemx.arrays import Floats, Ints, sum_by
from vemx.element import lanes
from vemx.element.base import Element
from vemx.element.cells import fan
from vemx.element.polynomials import dimension
from vemx.element.quadrature import lobatto_rule, triangle_rule


def bubble(points: Floats) -> Floats:
    """The cubic bubble with mean one, at barycentric points (..., 3)."""
    return 60 * points[..., 0] * points[..., 1] * points[..., 2]


def _triangle_basis(degree: int, points: Floats) -> Floats:
    """(q, dimension): orthonormal polynomials of the triangle, by rising degree."""
    reference = np.ascontiguousarray(points[:, 1:])
    kind = basix.PolynomialType.legendre
    return np.asarray(
        basix.tabulate_polynomials(kind, basix.CellType.triangle, degree, reference)
    ).T


@cache
def _nodal_coefficients(degree: int) -> Floats:
    """The phi_z have no moments up to degree k - 3, so only the 3k highest coefficients."""
    s = lobatto_rule(degree)[0][:-1, None]
    corners = np.eye(3)
    nodes = np.concatenate([(1 - s) * corners[i] + s * corners[(i + 1) % 3] for i in range(3)])
    return np.linalg.inv(_triangle_basis(degree, nodes)[:, dimension(degree - 3) :])


def nodal_functions(degree: int, points: Floats) -> Floats:
    """(q, 3k): the phi_z at barycentric points, z running around the triangle."""
    return _triangle_basis(degree, points)[:, dimension(degree - 3) :] @ _nodal_coefficients(degree)


def _triangle_dofs(element: Element) -> Ints:
    """(t, 3k, lanes): the dof at each node of each triangle; one past the last if interior."""
    cells, k, none = element.cells, element.degree, element.num_boundary
    n = cells.num_vertices
    start = fan(n)[:, :, None] if cells.triangles is None else cells.triangles
    on_boundary = (start < n) & (np.roll(start, -1, axis=1) == (start + 1) % n)
    dofs = np.empty((len(start), 3, k, start.shape[2]), dtype=np.int64)
    dofs[:, :, 0] = np.where(start < n, start, none)
    along = n + start[:, :, None] * (k - 1) + np.arange(k - 1)[:, None]
    dofs[:, :, 1:] = np.where(on_boundary[:, :, None], along, none)
    return np.broadcast_to(dofs.reshape(len(start), 3 * k, -1), (len(start), 3 * k, cells.lanes))


class LocalCompanion:
    """The factors of J on a batch of H1 elements."""

    def __init__(self, element: Element) -> None:
        self.element = element
        cells, k = element.cells, element.degree
        self._lanes = np.arange(cells.lanes)
        self._nodes = _triangle_dofs(element) * cells.lanes + self._lanes

        rule = triangle_rule(2 * k + 3)[0]
        points, weights = cells.quadrature(2 * k + 3)
        values = element.basis(points)
        weighted = (values * weights).reshape(len(values), -1, len(rule), cells.lanes)
        moments = nodal_functions(k, rule).T @ weighted
        #: (boundary dofs, dimension, lanes): the means of phi_z p_i.
        self._nodal_moments = np.stack([self._to_boundary(m) for m in moments], axis=1)
        weighted *= bubble(rule)[:, None]
        gram = lanes.product(weighted.reshape(values.shape), lanes.transposed(values))
        inverse = lanes.invert_lower(lanes.cholesky(gram)[0])
        self._inverse_gram = lanes.inner(inverse, inverse)

    def _to_boundary(self, at_nodes: Floats) -> Floats:
        """Sum numbers (t, 3k, lanes) at the triangles' nodes into the boundary dofs."""
        size = (self.element.num_boundary + 1) * len(self._lanes)
        return sum_by(self._nodes, at_nodes, size).reshape(-1, len(self._lanes))[:-1]

    def factors(self, dofs: Floats) -> tuple[Floats, Floats, Floats]:
        """The elliptic projection, the defects and v_P, for dofs (dofs, columns, lanes)."""
        element, boundary = self.element, self.element.num_boundary
        elliptic = lanes.product(element.elliptic_projection, dofs)
        defects = dofs[:boundary] - lanes.product(element.dof_matrix[:boundary], elliptic)
        missing = lanes.product(element.l2_projection, dofs) - elliptic
        missing -= lanes.inner(self._nodal_moments, defects)
        return elliptic, defects, lanes.product(self._inverse_gram, missing)

    def _pull_back(self, elliptic: Floats, defects: Floats, bubbles: Floats) -> Floats:
        """The transpose of `factors`."""
        element, boundary = self.element, self.element.num_boundary
        missing = lanes.product(self._inverse_gram, bubbles)
        defects = defects - lanes.product(self._nodal_moments, missing)
        elliptic = elliptic - missing - lanes.inner(element.dof_matrix[:boundary], defects)
        dofs = lanes.inner(element.elliptic_projection, elliptic)
        dofs += lanes.inner(element.l2_projection, missing)
        dofs[:boundary] += defects
        return dofs

    def apply(self, dofs: Floats, points: Floats) -> Floats:
        """(t, q, lanes): J v at q barycentric points of each triangle, for dofs (dofs, lanes)."""
        element = self.element
        elliptic, defects, bubbles = self.factors(dofs[:, None])
        basis = element.basis(element.cells.on_triangles(points))
        values = lanes.inner(np.concatenate([elliptic, bubbles], axis=1), basis)
        smooth, weight = values.reshape(2, -1, len(points), len(self._lanes))
        at_nodes = np.append(defects, np.zeros(len(self._lanes)))[self._nodes]
        nodal = nodal_functions(element.degree, points) @ at_nodes
        return smooth + nodal + bubble(points)[:, None] * weight

    def apply_transpose(self, values: Floats, points: Floats) -> Floats:
        """The transpose of `apply`."""
        element = self.element
        basis = element.basis(element.cells.on_triangles(points))
        both = np.stack([values, bubble(points)[:, None] * values])
        moments = lanes.product(basis, lanes.transposed(both.reshape(2, -1, len(self._lanes))))
        defects = self._to_boundary(nodal_functions(element.degree, points).T @ values)
        return self._pull_back(moments[:, :1], defects[:, None], moments[:, 1:])[:, 0]

    def functional(self, triangles: Ints, points: Floats, weights: Floats) -> Floats:
        """(dofs, lanes): the weighted sum of J v over points in one triangle of each cell.

        Args:
            triangles: (lanes,), the number of the triangle within its cell.
            points: (q, lanes, 3), barycentric.
            weights: (q, lanes).
        """
        element = self.element
        corners = element.cells.triangle_points[:, triangles, :, self._lanes]
        basis = element.basis(np.einsum("ldc,qlc->dql", corners, points, order="C"))
        moments = lanes.product(basis, np.stack([weights, weights * bubble(points)], axis=1))
        nodal = nodal_functions(element.degree, points.reshape(-1, 3)).reshape(*weights.shape, -1)
        at_nodes = np.zeros(self._nodes.shape)
        at_nodes[triangles, :, self._lanes] = np.einsum("qlz,ql->lz", nodal, weights)
        defects = self._to_boundary(at_nodes)[:, None]
        return self._pull_back(moments[:, :1], defects, moments[:, 1:])[:, 0]
