"""The companion operator J of the C1 elements, on a batch of cells.

On each triangle, J v = (elliptic projection) + (extension of the defect) + bubble * v_P. The
defect is v minus its elliptic projection. Its value and gradient are known on the polygon's edges.
On an edge inside the polygon they follow by the same formulas, from the dofs at its ends and zero
for the others. The extension is a Hsieh-Clough-Tocher function, and the polynomial v_P makes
v - J v orthogonal to P_k.

The triangles must be split: second derivatives of v jump at a hanging node, and no C1 function
that is a polynomial on each triangle could follow them.

Beside a short edge, v's own defect dies away within about that edge's length. The extension carries
the edge's slope across the whole thin triangle instead. So a point inside such a sliver reads the
L2 projection, which is accurate there.
"""

import numpy as np

from vemx.arrays import Floats, Ints, sum_by
from vemx.element import macro
from vemx.element.enhanced import EnhancedElement
from vemx.element.hermite import Edges
from vemx.element.polygons import fan
from vemx.polynomials import lanes
from vemx.polynomials.monomials import MultiIndex, expand_product
from vemx.polynomials.quadrature import simplex_rule
from vemx.polynomials.simplices import barycentric_gradients

#: A triangle is a sliver if its shortest side is below this fraction of its longest.
SLIVER = 0.1
#: A point with a smaller barycentric coordinate lies on a side of its triangle.
_ON_SIDE = 1e-9


def _sides(element: EnhancedElement) -> tuple[Ints, Floats]:
    """What gives the data of `macro.extension` on the sides of the triangles.

    Returns:
        The dofs (d, t, 3, lanes) of each side, which are one past the last boundary dof where it
        has none, and their weights (d, 2 q, t, 3, lanes).
    """
    cells, k, (per_vertex, per_edge, _) = element.cells, element.degree, element.family.entity_dofs
    n, corners, lane = cells.num_vertices, cells.simplices, np.arange(cells.lanes)
    start = fan(n)[:, :, None] if cells.triangles is None else cells.triangles
    start = np.broadcast_to(start, corners.shape[1:])
    end = np.roll(start, -1, axis=1)

    def dofs_of(exists: np.ndarray, first: Ints, count: int) -> Ints:
        return np.where(exists, first + np.arange(count)[:, None, None, None], element.num_boundary)

    dofs = [dofs_of(vertex < n, per_vertex * vertex, per_vertex) for vertex in (start, end)]
    is_edge = (start < n) & (end == (start + 1) % n)
    dofs.append(dofs_of(is_edge, per_vertex * n + per_edge * start, per_edge))

    tangents = np.roll(corners, -1, axis=2) - corners
    inward = np.roll(corners, 1, axis=2) - corners - tangents / 2
    scales = cells.scales[np.stack([start, end]) % n, lane]
    edges = Edges(k, 2, tangents, cells.directions[start % n, lane], scales)
    s = macro.side_fractions(k + macro.BUBBLE_DEGREE)
    slopes = sum(inward[axis] * edges.weights((axis,), s) for axis in range(2))
    return np.concatenate(dofs), np.concatenate([edges.weights((), s), slopes], axis=1)


class SmoothCompanion:
    """The factors of J on a batch of C1 elements. Its methods also take a derivative ``alpha``."""

    def __init__(self, element: EnhancedElement) -> None:
        self.element = element
        cells, k = element.cells, element.degree
        dofs, self._traces = _sides(element)
        self._side_dofs = dofs * cells.lanes + np.arange(cells.lanes)
        self._polynomials, self._bubbles, self._extension = macro.building_blocks(k)
        corners = cells.simplices.swapaxes(1, 2)
        gradients = barycentric_gradients(corners.reshape(2, 3, -1)).reshape(corners.shape)
        #: (axes, reference axes, t, lanes).
        self._rates = gradients[:, 1:]
        lengths = np.hypot(*(corners - np.roll(corners, 1, axis=1)))
        self._is_sliver = lengths.min(axis=0) < SLIVER * lengths.max(axis=0)

        points, weights = simplex_rule(2, 2 * k)
        values = element.basis(cells.on_simplices(points))
        values = values.reshape(len(values), -1, len(points), cells.lanes)
        #: (t x the triangle's polynomials, the cell's, lanes).
        self._restriction = np.ascontiguousarray(
            ((macro.orthonormal(k, points).T * weights) @ values).transpose(1, 2, 0, 3)
        ).reshape(-1, len(values), cells.lanes)
        by_triangle = self._restriction.reshape(len(cells.shares), len(values), -1)
        weighted = (self._polynomials.T @ self._bubbles @ by_triangle).reshape(
            len(cells.shares), -1, cells.lanes
        ) * cells.shares[:, None]
        gram = lanes.inner(self._restriction, weighted.reshape(self._restriction.shape))
        inverse = lanes.invert_lower(lanes.cholesky(gram)[0])
        self._inverse_gram = lanes.inner(inverse, inverse)

    def _restrict(self, polynomial: Floats) -> Floats:
        """(t, polynomials, lanes): a cell's polynomial in those of each triangle."""
        return lanes.apply(self._restriction, polynomial).reshape(-1, *polynomial.shape)

    def _gather(self, parts: Floats) -> Floats:
        """The transpose of `_restrict`."""
        return lanes.apply(lanes.transposed(self._restriction), parts.reshape(-1, parts.shape[-1]))

    def coefficients(self, dofs: Floats) -> Floats:
        """(t, coefficients, lanes): J v in the basis of `macro.tabulate`, for (dofs, lanes)."""
        element, boundary, cells = self.element, self.element.num_boundary, self.element.cells
        elliptic = lanes.apply(element.elliptic_projection, dofs)
        defects = dofs[:boundary] - lanes.apply(element.dof_matrix[:boundary], elliptic)
        on_sides = np.append(defects, np.zeros(cells.lanes))[self._side_dofs]
        traces = np.einsum("dqtsl,dtsl->tsql", self._traces, on_sides)
        result = self._extension @ traces.reshape(len(traces), -1, cells.lanes)
        missing = lanes.apply(element.l2_projection, dofs) - elliptic
        missing -= self._gather(cells.shares[:, None] * (self._polynomials.T @ result))
        result += self._bubbles @ self._restrict(lanes.apply(self._inverse_gram, missing))
        return result + self._polynomials @ self._restrict(elliptic)

    def pull_back(self, coefficients: Floats) -> Floats:
        """The transpose of `coefficients`."""
        element, boundary, cells = self.element, self.element.num_boundary, self.element.cells
        missing = lanes.apply(self._inverse_gram, self._gather(self._bubbles.T @ coefficients))
        moments = cells.shares[:, None] * (self._polynomials @ self._restrict(missing))
        traces = self._extension.T @ (coefficients - moments)
        traces = traces.reshape(len(traces), 3, -1, cells.lanes)
        on_sides = np.einsum("dqtsl,tsql->dtsl", self._traces, traces)
        defects = sum_by(self._side_dofs, on_sides, (boundary + 1) * cells.lanes)
        defects = defects.reshape(-1, cells.lanes)[:-1]
        elliptic = self._gather(self._polynomials.T @ coefficients) - missing
        elliptic -= lanes.apply(lanes.transposed(element.dof_matrix[:boundary]), defects)
        dofs = lanes.apply(lanes.transposed(element.elliptic_projection), elliptic)
        dofs += lanes.apply(lanes.transposed(element.l2_projection), missing)
        dofs[:boundary] += defects
        return dofs

    def _tables(self, points: Floats, alpha: MultiIndex) -> list[tuple[Floats, Floats]]:
        """The parts of a derivative: reference tables (q, coefficients), and weights (t, lanes)."""
        degree, ones = self.element.degree + macro.BUBBLE_DEGREE, np.ones(self._rates.shape[2:])
        parts = expand_product([self._rates[axis] for axis in alpha]).items()
        return [(macro.tabulate(degree, points, beta), ones * share) for beta, share in parts]

    def apply(self, dofs: Floats, points: Floats) -> Floats:
        """(t, q, lanes): J v at q barycentric points of each triangle."""
        return self._tables(points, ())[0][0] @ self.coefficients(dofs)

    def apply_transpose(self, values: Floats, points: Floats, alpha: MultiIndex = ()) -> Floats:
        """The transpose of `apply`."""
        tables = self._tables(points, alpha)
        return self.pull_back(np.sum([t.T @ (values * w[:, None]) for t, w in tables], axis=0))

    def sums_at(
        self, lane: Ints, triangles: Ints, points: Floats, weights: Floats, alpha: MultiIndex = ()
    ) -> Floats:
        """(dofs, lanes): the functionals that add up J v at weighted points (p, 3) in any lanes.

        Inside a sliver they take the L2 projection of v.
        """
        in_sliver = self._is_sliver[triangles, lane] & (points > _ON_SIDE).all(axis=1)
        sums = np.zeros((2, *self._is_sliver.shape, len(self._bubbles)))
        for table, shares in self._tables(points, alpha):
            factors = weights * shares[triangles, lane]
            np.add.at(sums, (in_sliver.astype(int), triangles, lane), table * factors[:, None])
        of_companion, of_projection = np.ascontiguousarray(sums.swapaxes(2, 3))
        moments = self._gather(self._polynomials.T @ of_projection)
        projected = lanes.apply(lanes.transposed(self.element.l2_projection), moments)
        return self.pull_back(of_companion) + projected
