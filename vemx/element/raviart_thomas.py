"""The companion of a flux: a Raviart-Thomas field on the triangles of each cell.

J v is the L2 projection of v onto degree k, plus two corrections. The first has the normal traces
and the divergence that the projection misses. The second is the curl of a function that vanishes
on the cell's boundary, so it changes neither, and it restores the moments up to degree k.
"""

from functools import cache
from typing import TYPE_CHECKING

import basix
import numpy as np

from vemx.arrays import Floats, Ints
from vemx.element.polygons import PolygonCells, fan
from vemx.polynomials import lanes
from vemx.polynomials.quadrature import gauss_rule, simplex_rule
from vemx.polynomials.simplices import barycentric_gradients

if TYPE_CHECKING:
    from vemx.element.flux import FluxElement


def _reference_fields(degree: int, points: Floats) -> Floats:
    """(value and two derivatives, q, fields, 2): a Raviart-Thomas basis, at barycentric points."""
    element = basix.create_element(
        basix.ElementFamily.RT, basix.CellType.triangle, degree + 1, basix.LagrangeVariant.legendre
    )
    return np.asarray(element.tabulate(1, np.ascontiguousarray(points[:, 1:])))


@cache
def _least_field(degree: int) -> Floats:
    """(fields, data): the smallest field on the reference triangle that has given data.

    The data are the fluxes at the Gauss points of each side, and the divergence times the area at
    the points of the rule of degree 2 k. Size is measured as on an equilateral triangle, so that
    no corner is special.
    """
    s, corners = gauss_rule(degree + 1)[0][:, None], np.eye(3)
    rows = [
        _reference_fields(degree, (1 - s) * corners[i] + s * corners[(i + 1) % 3])[0] @ normal
        for i, normal in enumerate([(0, -1), (1, 1), (-1, 0)])
    ]
    _, by_x, by_y = _reference_fields(degree, simplex_rule(2, 2 * degree)[0])
    rows.append((by_x[..., 0] + by_y[..., 1]) / 2)
    points, weights = simplex_rule(2, 2 * degree + 2)
    values = _reference_fields(degree, points)[0]
    mass = np.einsum("q,qia,ab,qjb->ij", weights, values, [[2, 1], [1, 2]], values, optimize=True)
    orthonormal = np.linalg.inv(np.linalg.cholesky(mass)).T
    return orthonormal @ np.linalg.pinv(np.concatenate(rows) @ orthonormal, 1e-10)


def _sides(cells: PolygonCells) -> tuple[Ints, Ints]:
    """The triangles' sides. Side 3 i + j leaves corner j of triangle i.

    Returns:
        (edges, lanes): the side that is each edge of the cell.
        (inner edges, 2, lanes): the two sides that meet in each other edge.
    """
    n = cells.num_vertices
    triangles = fan(n)[:, :, None] if cells.triangles is None else cells.triangles
    shape = 3 * len(triangles), triangles.shape[2]
    start, end = triangles.reshape(shape), np.roll(triangles, -1, axis=1).reshape(shape)
    pair = (1 + np.minimum(start, end)) * (n + 1) + np.maximum(start, end)
    order = np.argsort(np.where((start < n) & (end == (start + 1) % n), start, pair), axis=0)
    order = np.broadcast_to(order, (len(order), cells.lanes))
    return order[:n], order[n:].reshape(-1, 2, cells.lanes)


def _solve(a: Floats, b: Floats) -> Floats:
    """The solutions of a x = b, in the sense of least squares if a has more rows than columns."""
    q, r = np.linalg.qr(a.transpose(2, 0, 1))
    return np.linalg.solve(r, q.swapaxes(1, 2) @ b.transpose(2, 0, 1)).transpose(1, 2, 0)


class FluxCompanion:
    """J on a batch of flux elements. Its private methods take several columns of dofs at once."""

    def __init__(self, element: "FluxElement") -> None:
        self.element, self._cells, self._degree = element, element.cells, element.family.degree
        self._size, self._lanes = element.size(self._degree), np.arange(element.cells.lanes)
        self._corners, self._areas = self._cells.simplices, self._cells.shares * self._cells.volume
        self._outer, self._inner = _sides(self._cells)

    def _polynomial(self, coefficients: Floats, points: Floats) -> Floats:
        """(t, q, columns, lanes): a polynomial of degree k, at the points of each triangle."""
        basis = self.element.basis(self._cells.on_simplices(points), self._degree)
        values = lanes.inner(basis[: len(coefficients)], coefficients)
        return values.reshape(len(self._areas), len(points), *values.shape[1:])

    def _inner_fluxes(self, surplus: Floats) -> Floats:
        """(3 t, columns, lanes): the fluxes that carry off each triangle's surplus.

        They cross the inner edges only, and have about the least L2 norm, which spares slivers.
        """
        count, (first, second) = len(self._areas), self._inner.swapaxes(0, 1)
        sides = self._corners - np.roll(self._corners, 1, axis=2)
        costs = (sides**2).sum(axis=(0, 2)) / self._areas
        ease = (costs[first // 3, self._lanes] + costs[second // 3, self._lanes]) ** -0.5
        outward, edges = np.zeros((3 * count, *first.shape)), np.arange(len(first))[:, None]
        outward[first, edges, self._lanes], outward[second, edges, self._lanes] = ease, -ease
        # The surpluses add up to zero, so the last triangle's balance follows from the others'.
        balances = outward.reshape(count, 3, *first.shape).sum(axis=1)[:-1]
        q, r = np.linalg.qr(balances.transpose(2, 1, 0))
        fluxes = q @ np.linalg.solve(r.swapaxes(1, 2), surplus[:-1].transpose(2, 0, 1))
        return lanes.product(outward, fluxes.transpose(1, 2, 0))

    def _missed(self, dofs: Floats, projection: Floats) -> Floats:
        """(t, data, columns, lanes): what `_least_field` takes, for v minus its projection."""
        element, cells, k, size = self.element, self._cells, self._degree, self._size
        fluxes, source = lanes.product(element.normal_fluxes, dofs), np.zeros(projection.shape[1:])
        source[: len(element.divergence)] = lanes.product(element.divergence, dofs)
        for axis, part in enumerate(projection):
            normals = cells.normals[axis].repeat(k + 1, axis=0)
            fluxes -= lanes.inner(element.basis_on_edges[:size] * normals, part)
            source -= lanes.product(element.slopes[axis, :, :size], part)
        points, weights = simplex_rule(2, 2 * k)
        source = self._polynomial(source, points) * self._areas[:, None, None]
        count, tail = len(source), source.shape[2:]
        sides = np.zeros((3 * count, k + 1, *tail))
        sides[self._outer, :, :, self._lanes] = np.moveaxis(fluxes.reshape(-1, k + 1, *tail), 3, 1)
        data = np.concatenate([sides.reshape(count, -1, *tail), source], axis=1)
        signed = np.concatenate([-np.tile(gauss_rule(k + 1)[1], 3), weights])
        inner = self._inner_fluxes(np.einsum("q,tqcl->tcl", signed, data))
        data[:, : 3 * (k + 1)] += inner.reshape(count, 3, *tail).repeat(k + 1, axis=1)
        return data

    def _field(self, data: Floats, points: Floats) -> Floats:
        """(2, t q, columns, lanes): the fields with those data, by Piola's map."""
        table = _reference_fields(self._degree, points)[0].transpose(2, 0, 1)
        table = table @ _least_field(self._degree)
        reference = table[:, None] @ data.reshape(*data.shape[:2], -1)
        reference = reference.reshape(*reference.shape[:3], *data.shape[2:])
        piola = (self._corners[:, :, 1:] - self._corners[:, :, :1]) / (2 * self._areas[:, None])
        return np.einsum("ital,atqcl->itqcl", piola, reference).reshape(2, -1, *data.shape[2:])

    def _curls(self, points: Floats) -> Floats:
        """(2, t q, polynomials, lanes): the curls of b p, for the p up to degree k - 1.

        The function b is the sum of the inner edges' quadratic bubbles.
        """
        element, count, low = self.element, len(self._areas), self.element.size(self._degree - 1)
        by_side = np.ones((3 * count, len(self._lanes)))
        by_side[self._outer, self._lanes] = 0.0
        is_inner, following = by_side.reshape(count, 3, -1), np.roll(points, -1, axis=1)
        slopes = barycentric_gradients(self._corners.swapaxes(1, 2)).swapaxes(1, 2)
        bubble = ((points * following) @ is_inner).reshape(-1, 1, len(self._lanes))
        rise = following @ (slopes * is_inner) + points @ (np.roll(slopes, -1, axis=2) * is_inner)
        basis = element.basis(self._cells.on_simplices(points), self._degree)[:low]
        by_x, by_y = (
            rise[axis].reshape(bubble.shape) * lanes.transposed(basis)
            + bubble * lanes.inner(basis, element.slopes[axis, :low, :low])
            for axis in range(2)
        )
        return np.stack([by_y, -by_x])

    def _values(self, dofs: Floats, points: Floats) -> Floats:
        """(2, t, q, columns, lanes): J v, for dofs (dofs, columns, lanes)."""
        element, k = self.element, self._degree
        projection = np.stack([lanes.product(element.projected((), k, c), dofs) for c in range(2)])
        data = self._missed(dofs, projection)
        values = self._field(data, points)
        if k > 0:  # The moments against gradients are right already, and for k = 0 those are all.
            rule, (places, weights) = (
                simplex_rule(2, 2 * k + 1)[0],
                self._cells.quadrature(2 * k + 1),
            )
            tests = element.basis(places, k) * weights
            of_curls, excess = (
                np.concatenate([lanes.product(tests, part) for part in field])
                for field in (self._curls(rule), self._field(data, rule))
            )
            amounts = _solve(of_curls, excess)
            values -= np.stack([lanes.product(part, amounts) for part in self._curls(points)])
        polynomial = np.stack([self._polynomial(part, points) for part in projection])
        return polynomial + values.reshape(polynomial.shape)

    def apply(self, dofs: Floats, points: Floats) -> Floats:
        """(2, t, q, lanes): J v at q barycentric points of each triangle, for (dofs, lanes)."""
        return self._values(dofs[:, None], points)[:, :, :, 0]

    def apply_transpose(self, values: Floats, points: Floats) -> Floats:
        """The transpose of `apply`."""
        units = lanes.identity(self.element.divergence.shape[1], len(self._lanes))
        return np.einsum("itqdl,itql->dl", self._values(units, points), values)
