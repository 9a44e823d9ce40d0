"""The companion operator J on polyhedra: one recursion from the edges to the faces to the cells.

On an edge J v = v. In a face or a cell, J v = P + E(J v - P) + hat * q. Here P is the L2 projection
of v, E extends from the boundary, hat is the sum of the inner nodes' hat functions, and the
polynomial q restores the moments up to degree k. So J v has the degree k + 1 on each simplex.

E sets the Bernstein coefficients off the boundary to zero. On a cone x = z + t (y - z) that gives
t^(k + 1) times the value at y, and hat = 1 - t.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from vemx.arrays import Bools, Floats, Ints, sum_by
from vemx.element.element import Element
from vemx.element.faces import Sides, face_elements
from vemx.polynomials import lanes
from vemx.polynomials.monomials import multiplicity, of_order
from vemx.polynomials.quadrature import lagrange_basis, lobatto_rule, simplex_rule
from vemx.polynomials.simplices import determinant


def bernstein(degree: int, points: Floats) -> Floats:
    """(q, polynomials): the Bernstein polynomials at barycentric points, numbered by `of_order`."""
    indices = of_order(degree, points.shape[1])
    return np.column_stack([multiplicity(a) * points[:, a].prod(axis=1) for a in indices])


class _Reference(NamedTuple):
    """The Bernstein polynomials of one degree on a simplex.

    Attributes:
        corners: (polynomials, degree), the corners whose mean is each one's lattice point.
        lattice: Those points, barycentric.
        fit: From a polynomial's values there to its coefficients.
        weights: From coefficients of f to weights on the lattice that give the mean of f p.
    """

    corners: Ints
    lattice: Floats
    fit: Floats
    weights: Floats


@cache
def _reference(degree: int, dim: int) -> _Reference:
    corners = np.array(of_order(degree, dim + 1))
    lattice = np.eye(dim + 1)[corners].mean(axis=1)
    fit, (points, weights) = (
        np.linalg.inv(bernstein(degree, lattice)),
        simplex_rule(dim, 2 * degree),
    )
    values = bernstein(degree, points)
    return _Reference(corners, lattice, fit, fit.T @ (values.T * weights) @ values)


def _match(nodes: Ints, boundary: Ints, degree: int) -> tuple[Ints, Bools]:
    """Find the lattice points and the nodes of simplices (t, dim + 1, lanes) on the boundary.

    Returns:
        For each lattice point (t, points, lanes or 1), its number among those of the boundary's
        simplices (b, dim, lanes), or -1; and whether each node is an inner one.
    """
    dim = boundary.shape[1]
    own, below = _reference(degree, dim).corners, _reference(degree, dim - 1).corners
    if np.array_equal(nodes[:, :-1], boundary) and (nodes[:, -1] == nodes[0, -1]).all():
        source = np.full((len(nodes), len(own), 1), -1)
        source[:, own[:, -1] < dim, 0] = np.arange(len(nodes) * len(below)).reshape(len(nodes), -1)
        return source, np.broadcast_to(np.arange(dim + 1)[:, None] == dim, nodes.shape)
    # A lattice point is known by its lane and the sorted nodes whose mean it is.
    keys = np.concatenate(
        [
            np.sort(n[:, c], axis=2).reshape(-1, degree, n.shape[2])
            for n, c in ((boundary, below), (nodes, own))
        ]
    )
    count, width = len(boundary) * len(below), nodes.shape[2]
    keys = np.insert(keys, 0, np.arange(width), axis=1).swapaxes(1, 2).reshape(-1, degree + 1)
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    source = (first[inverse] // width)[count * width :].reshape(len(nodes), len(own), width)
    source[source >= count] = -1
    return source, source[:, own[:, 0] == own[:, -1]] < 0


class _Extension:
    """J in a batch of polygons or polyhedra, given its Bernstein coefficients on their boundary.

    Args:
        element: Their element.
        corners: (dim, t, dim + 1, lanes), of their simplices.
        nodes, boundary: As `_match` takes them.
    """

    def __init__(self, element: Element, corners: Floats, nodes: Ints, boundary: Ints) -> None:
        self._element, dim, width = element, len(corners), element.cells.lanes
        self._reference = reference = _reference(element.degree + 1, dim)
        source, is_inner = _match(nodes, boundary, element.degree + 1)
        self._is_given, self._source = source >= 0, np.maximum(source, 0) * width + np.arange(width)
        self._count = len(boundary) * len(_reference(element.degree + 1, dim - 1).corners)
        volumes = determinant((corners[:, :, 1:] - corners[:, :, :1]).swapaxes(1, 2))
        self._shares = (volumes / volumes.sum(axis=0))[:, None]
        corners, is_inner = np.ascontiguousarray(corners), is_inner.astype(float)
        self._lattice = (reference.lattice @ corners).reshape(dim, -1, width)
        self._hat = reference.lattice @ is_inner
        (points, weights), size = simplex_rule(dim, 2 * element.degree + 1), element.basis.size
        weights = (self._shares * weights[:, None] * (points @ is_inner)).reshape(-1, width)
        gram = element.basis.gram((points @ corners).reshape(dim, -1, width), weights, size, size)
        inverse = lanes.invert_lower(lanes.cholesky(gram)[0])
        self._inverse_gram = lanes.inner(inverse, inverse)

    def _values(self, polynomial: Floats) -> Floats:
        return self._element.basis.combination(polynomial, self._lattice).reshape(self._hat.shape)

    def _moments(self, weights: Floats) -> Floats:
        return self._element.basis.moments(self._lattice, weights.reshape(-1, weights.shape[2]))

    def apply(self, dofs: Floats, trace: Floats) -> Floats:
        """(t, polynomials, lanes): the coefficients, given a trace's (b, polynomials, lanes)."""
        fit, weights = self._reference.fit, self._reference.weights
        projection = fit @ self._values(lanes.apply(self._element.l2_projection, dofs))
        defect = self._is_given * (trace.ravel()[self._source] - projection)
        q = lanes.apply(self._inverse_gram, self._moments(self._shares * (weights @ defect)))
        return projection + defect - fit @ (self._hat * self._values(q))

    def transpose(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The transpose of `apply`: its parts for the dofs and for the trace."""
        fit, weights = self._reference.fit, self._reference.weights
        q = lanes.apply(self._inverse_gram, self._moments(self._hat * (fit.T @ coefficients)))
        defect = self._is_given * (coefficients - weights.T @ (self._shares * self._values(q)))
        projection = self._moments(fit.T @ (coefficients - defect))
        trace = sum_by(self._source, defect, self._count * defect.shape[2])
        return lanes.apply(lanes.transposed(self._element.l2_projection), projection), trace


@cache
def _along_edge(degree: int) -> Floats:
    """From the dofs of an edge, in their order along it, to its Bernstein coefficients."""
    reference = _reference(degree + 1, 1)
    return reference.fit @ lagrange_basis(lobatto_rule(degree)[0], reference.lattice[:, 1])


@cache
def _mirrored(degree: int) -> Ints:
    """The number of each coefficient of a triangle once its first two corners are swapped."""
    indices = of_order(degree, 3)
    return np.array([indices.index(tuple(sorted((1, 0, 2)[c] for c in a))) for a in indices])


class _FaceGroup(NamedTuple):
    """Sides of one shape, as the lanes of a plane element.

    Attributes:
        extension: J on them.
        dofs: (their dofs, lanes), places in the flat (dofs, lanes) of the cells.
        edges: (edges, k + 1), their dofs along each edge.
        targets: (triangles, polynomials, lanes), places in the cells' flat trace.
    """

    extension: _Extension
    dofs: Ints
    edges: Ints
    targets: Ints


def _face_groups(sides: Sides) -> Iterator[_FaceGroup]:
    cells, k = sides.cells, sides.family.degree
    mesh, mirrored = cells.mesh, _mirrored(k + 1)
    for group, element in face_elements(sides.family, mesh.faces, sides.faces):
        faces, n, lane = sides.faces[group], element.cells.num_vertices, group // cells.num_faces
        first = mesh.faces.triangle_offsets[faces]
        steps = np.arange(mesh.faces.triangle_offsets[faces[0] + 1] - first[0])[:, None]
        nodes = mesh.faces.triangles[first + steps].swapaxes(1, 2)
        nodes[:, :2] -= mesh.faces.offsets[faces]
        nodes[:, 2] += n
        ring = np.column_stack([np.arange(n), np.roll(np.arange(n), -1)])
        boundary = np.broadcast_to(ring[:, :, None], (n, 2, len(group)))
        corners = mesh.faces.corners_in_plane(faces, first + steps)

        slots = sides.slots[
            sides.starts[group] + np.arange(n * k + element.family.entity_dofs[2])[:, None]
        ]
        inside = n + np.arange(n * (k - 1)).reshape(n, k - 1)
        own, offsets = cells.sides[group], mesh.triangle_offsets
        triangles = offsets[own] - offsets[cells.sides[lane * cells.num_faces]] + steps
        order = np.where(mesh.outward[own], mirrored[:, None], np.arange(len(mirrored))[:, None])
        yield _FaceGroup(
            _Extension(element, corners, nodes, boundary),
            slots * cells.lanes + lane,
            np.column_stack([ring[:, 0], inside, ring[:, 1]]),
            (triangles[:, None] * len(mirrored) + order) * cells.lanes + lane,
        )


class SolidCompanion:
    """J on a batch of polyhedra, with the methods of `LocalCompanion`."""

    def __init__(self, element: Element, sides: Sides) -> None:
        cells, self._degree = sides.cells, element.degree + 1
        nodes, self._faces = cells.simplex_nodes, list(_face_groups(sides))
        self._inside = _Extension(element, cells.simplices, nodes, nodes[: cells.num_triangles, :3])
        self._shape = len(nodes), len(of_order(self._degree, 4)), cells.lanes

    def coefficients(self, dofs: Floats) -> Floats:
        """(t, polynomials, lanes): the Bernstein coefficients of J v, for dofs (dofs, lanes)."""
        trace, along = (
            np.empty(sum(f.targets.size for f in self._faces)),
            _along_edge(self._degree - 1),
        )
        for faces in self._faces:
            own = dofs.ravel()[faces.dofs]
            trace[faces.targets] = faces.extension.apply(own, along @ own[faces.edges])
        return self._inside.apply(dofs, trace)

    def pull_back(self, coefficients: Floats) -> Floats:
        """The transpose of `coefficients`."""
        (dofs, trace), along = self._inside.transpose(coefficients), _along_edge(self._degree - 1)
        for faces in self._faces:
            own, on_edges = faces.extension.transpose(trace[faces.targets])
            on_edges = along.T @ on_edges.reshape(len(faces.edges), len(along), -1)
            own[faces.edges[:, :-1]] += on_edges[:, :-1]
            own[faces.edges[:, -1]] += on_edges[:, -1]
            dofs += sum_by(faces.dofs, own, dofs.size).reshape(dofs.shape)
        return dofs

    def apply(self, dofs: Floats, points: Floats) -> Floats:
        """(t, q, lanes): J v at q barycentric points of each tetrahedron."""
        return bernstein(self._degree, points) @ self.coefficients(dofs)

    def apply_transpose(self, values: Floats, points: Floats) -> Floats:
        """The transpose of `apply`."""
        return self.pull_back(bernstein(self._degree, points).T @ np.ascontiguousarray(values))

    def sums_at(self, lane: Ints, tetrahedra: Ints, points: Floats, weights: Floats) -> Floats:
        """(dofs, lanes): the functionals that add up J v at weighted points (p, 4) in any lanes."""
        coefficients, values = np.zeros(self._shape), bernstein(self._degree, points)
        np.add.at(coefficients.swapaxes(1, 2), (tetrahedra, lane), values * weights[:, None])
        return self.pull_back(coefficients)
