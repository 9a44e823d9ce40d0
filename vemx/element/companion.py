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
from vemx.element.enhanced import EnhancedElement
from vemx.element.polygons import fan
from vemx.polynomials import lanes
from vemx.polynomials.monomials import dimension
from vemx.polynomials.quadrature import barycentric, lobatto_rule, simplex_rule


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
    return np.linalg.inv(_triangle_basis(degree, nodes)[:, dimension(degree - 3, 2) :])


def nodal_functions(degree: int, points: Floats) -> Floats:
    """(q, 3k): the phi_z at barycentric points, z running around the triangle."""
    return _triangle_basis(degree, points)[:, dimension(degree - 3, 2) :] @ _nodal_coefficients(
        degree
    )


@cache
def _lattice(degree: int) -> tuple[Floats, Floats]:
    """Good nodes for P_k on a triangle, and the coefficients of their Lagrange functions."""
    kind, spacing = basix.LatticeType.gll, basix.LatticeSimplexMethod.isaac
    reference = basix.create_lattice(basix.CellType.triangle, degree, kind, True, spacing)
    nodes = barycentric(np.asarray(reference))
    return nodes, np.linalg.inv(_triangle_basis(degree, nodes))


def _triangle_dofs(element: EnhancedElement) -> Ints:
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

    def __init__(self, element: EnhancedElement) -> None:
        self.element = element
        cells, k = element.cells, element.degree
        self._lanes = np.arange(cells.lanes)
        self._nodes = _triangle_dofs(element) * cells.lanes + self._lanes

        rule, size = simplex_rule(2, 2 * k + 3)[0], dimension(k, 2)
        self._points, self._weights = cells.quadrature(2 * k + 3)
        self._nodal = nodal_functions(k, rule)
        weights = self._weights * np.tile(bubble(rule), len(cells.shares))[:, None]
        gram = element.basis.gram(self._points, weights, size, size)
        inverse = lanes.invert_lower(lanes.cholesky(gram)[0])
        self._inverse_gram = lanes.inner(inverse, inverse)

    def _to_boundary(self, values: Floats, nodes: Ints) -> Floats:
        """Sum numbers at some of the triangles' nodes into the boundary dofs."""
        size = (self.element.num_boundary + 1) * len(self._lanes)
        return sum_by(nodes, values, size).reshape(-1, len(self._lanes))[:-1]

    def _spread(self, defects: Floats, nodal: Floats) -> Floats:
        """(t q, lanes): the sum of defect_z phi_z, given the phi_z at q points."""
        at_nodes = np.append(defects, np.zeros(len(self._lanes)))[self._nodes]
        return lanes.shared_product(nodal, at_nodes).reshape(-1, len(self._lanes))

    def _collect(self, values: Floats, nodal: Floats) -> Floats:
        """The transpose of `_spread`."""
        at_nodes = lanes.shared_product(nodal.T, values.reshape(-1, len(nodal), len(self._lanes)))
        return self._to_boundary(at_nodes, self._nodes)

    def _factors(self, dofs: Floats) -> tuple[Floats, Floats, Floats]:
        """The elliptic projection, the defects and v_P."""
        element, boundary = self.element, self.element.num_boundary
        elliptic = lanes.apply(element.elliptic_projection, dofs)
        defects = dofs[:boundary] - lanes.apply(element.dof_matrix[:boundary], elliptic)
        missing = lanes.apply(element.l2_projection, dofs) - elliptic
        nodal = self._weights * self._spread(defects, self._nodal)
        missing -= element.basis.moments(self._points, nodal)
        return elliptic, defects, lanes.apply(self._inverse_gram, missing)

    def _pull_back(self, elliptic: Floats, defects: Floats, bubbles: Floats) -> Floats:
        """The transpose of `_factors`."""
        element, boundary = self.element, self.element.num_boundary
        missing = lanes.apply(self._inverse_gram, bubbles)
        values = self._weights * element.basis.combination(missing, self._points)
        defects = defects - self._collect(values, self._nodal)
        elliptic = elliptic - missing
        elliptic -= lanes.apply(lanes.transposed(element.dof_matrix[:boundary]), defects)
        dofs = lanes.apply(lanes.transposed(element.elliptic_projection), elliptic)
        dofs += lanes.apply(lanes.transposed(element.l2_projection), missing)
        dofs[:boundary] += defects
        return dofs

    def apply(self, dofs: Floats, points: Floats) -> Floats:
        """(t, q, lanes): J v at q barycentric points of each triangle, for dofs (dofs, lanes)."""
        element, shape = self.element, (-1, len(points), len(self._lanes))
        elliptic, defects, bubbles = self._factors(dofs)
        places = element.cells.on_simplices(points)
        values = self._spread(defects, nodal_functions(element.degree, points))
        values += element.basis.combination(elliptic, places)
        weight = element.basis.combination(bubbles, places).reshape(shape)
        return values.reshape(shape) + bubble(points)[:, None] * weight

    def apply_transpose(self, values: Floats, points: Floats) -> Floats:
        """The transpose of `apply`."""
        element, shape = self.element, (-1, len(self._lanes))
        # Each factor has degree k, so weights at the few nodes of P_k can stand for the values.
        nodes, coefficients = _lattice(element.degree)
        lagrange = (_triangle_basis(element.degree, points) @ coefficients).T
        places, plain = element.cells.on_simplices(nodes), lanes.shared_product(lagrange, values)
        with_bubble = lanes.shared_product(lagrange * bubble(points), values)
        return self._pull_back(
            element.basis.moments(places, plain.reshape(shape)),
            self._collect(plain, nodal_functions(element.degree, nodes)),
            element.basis.moments(places, with_bubble.reshape(shape)),
        )

    def value_at(self, triangles: Ints, points: Floats) -> Floats:
        """(dofs, lanes): the functional that gives J v at one point of each cell.

        Args:
            triangles: (lanes,), the number of the point's triangle within its cell.
            points: (lanes, 3), barycentric.
        """
        element = self.element
        corners = element.cells.simplices[:, triangles, :, self._lanes]
        basis = element.basis(np.einsum("ldc,lc->dl", corners, points, order="C")[:, None])[:, 0]
        nodes = self._nodes[triangles, :, self._lanes]
        defects = self._to_boundary(nodal_functions(element.degree, points), nodes)
        return self._pull_back(basis, defects, basis * bubble(points))

    def factored_values(
        self, lane: Ints, triangles: Ints, points: Floats, basis: Floats
    ) -> tuple[Floats, Floats, Floats, Ints]:
        """`value_at` for p points in any lanes, given the basis (polynomials, p) at them.

        Returns:
            Weights (m, p) of rows (m, dofs, lanes) that the points of a lane share, those rows,
            and weights (3k, p) of single dofs, with the numbers of those dofs.
        """
        element, count = self.element, len(self._lanes)
        nodes = self._nodes[triangles, :, lane].T // count
        nodal = nodal_functions(element.degree, points).T * (nodes < element.num_boundary)
        nodes %= element.num_boundary
        elliptic = basis - np.einsum("zp,zpi->ip", nodal, element.dof_matrix[nodes, :, lane])
        units, none = lanes.identity(len(basis), count), np.zeros((element.num_boundary, count))
        bubbles = [self._pull_back(0 * unit, none, unit.copy()) for unit in units]
        shared = np.concatenate([element.elliptic_projection, bubbles])
        return np.concatenate([elliptic, basis * bubble(points)]), shared, nodal, nodes
