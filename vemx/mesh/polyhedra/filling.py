"""Tetrahedra for a polyhedron that is not star-shaped.

The cell is peeled. Its front, the triangles around what is still empty, starts as its surface.
Each step tries some points in the hollow, and joins the best to all triangles that it fully sees.
A pocket that is left over is closed from one point, after taking in the tetrahedra that hide part
of it. So every tetrahedron has an inner node.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from vemx.arrays import Bools, Floats, Ints, groups_by
from vemx.compilation import compiled
from vemx.mesh.data import MeshError
from vemx.mesh.polyhedra.vectors import Vector, between, cross, dot

type Triangle = tuple[int, int, int]
type Tetrahedron = tuple[int, int, int, int]

#: For each attempt: the least height of a tetrahedron over the cell's thickness, which falls at
#: each retreat, and the number of points that a step tries.
_ATTEMPTS = [(3e-2, 24), (1e-2, 32), (1e-2, 48), (3e-3, 64), (1e-3, 96), (1e-4, 128)]


@compiled
def _enters(a: Vector, b: Vector, c: Vector, work: Floats) -> bool:
    """Whether a triangle enters the tetrahedron of the origin and the three unit vectors."""
    for axis in range(3):
        work[0, axis], work[1, axis], work[2, axis] = a[axis], b[axis], c[axis]
    size, old = 3, 0
    for plane in range(4):
        new, count = 8 - old, 0
        for i in range(old, old + size):
            work[i, 3] = 1 - work[i, 0] - work[i, 1] - work[i, 2]
        for i in range(size):
            u, v = old + i, old + (i + 1) % size
            # The margin lets a triangle share corners and edges with the tetrahedron.
            here, there = work[u, plane] - 1e-8, work[v, plane] - 1e-8
            for share in range(int(here <= 0), 1 + int((here > 0) != (there > 0))):
                for axis in range(3):
                    step = here / (here - there) * (work[v, axis] - work[u, axis]) if share else 0.0
                    work[new + count, axis] = work[u, axis] + step
                count = min(count + 1, 7)
        size, old = count, new
    return size > 0


@compiled
def _is_clear(x: Floats, a: int, b: int, c: int, obstacles: Ints, work: Floats) -> bool:
    """Whether no obstacle enters the tetrahedron of three rows of x and its last row."""
    apex = len(x) - 1
    u, v, w = between(x, apex, a), between(x, apex, b), between(x, apex, c)
    i, j, k = cross(v, w), cross(w, u), cross(u, v)
    scale = 1 / dot(u, i)
    for t in range(len(obstacles)):
        p, q = between(x, apex, obstacles[t, 0]), between(x, apex, obstacles[t, 1])
        r = between(x, apex, obstacles[t, 2])
        p = scale * dot(p, i), scale * dot(p, j), scale * dot(p, k)
        q = scale * dot(q, i), scale * dot(q, j), scale * dot(q, k)
        r = scale * dot(r, i), scale * dot(r, j), scale * dot(r, k)
        least = min(max(p[0], q[0], r[0]), max(p[1], q[1], r[1]), max(p[2], q[2], r[2]))
        if least > 1e-8 and _enters(p, q, r, work):
            return False
    return True


@compiled
def _seen(x: Floats, front: Ints, heights: Floats, least: float) -> Bools:
    """Which triangles the last point sees fully, and from high enough."""
    # A line of sight that leaves the hollow comes back through a triangle that faces away.
    obstacles, work = front[heights <= 0], np.empty((16, 4))
    seen = heights > least
    for t in range(len(front)):
        seen[t] = seen[t] and _is_clear(x, front[t, 0], front[t, 1], front[t, 2], obstacles, work)
    return seen


@compiled
def _free_paths(x: Floats, front: Ints, starts: Floats, directions: Floats, own: Ints) -> Floats:
    """How far rays from their own triangles run before they meet another one."""
    paths = np.full(len(own), np.inf)
    for k in range(len(own)):
        ray = directions[k, 0], directions[k, 1], directions[k, 2]
        for t in range(len(front)):
            a = front[t, 0]
            u, v = between(x, a, front[t, 1]), between(x, a, front[t, 2])
            start = starts[k, 0] - x[a, 0], starts[k, 1] - x[a, 1], starts[k, 2] - x[a, 2]
            p, q = cross(ray, v), cross(start, u)
            scale = 1 / dot(u, p)
            first, second, path = scale * dot(start, p), scale * dot(ray, q), scale * dot(v, q)
            if t != own[k] and first >= 0 and second >= 0 and first + second <= 1 and path > 0:
                paths[k] = min(paths[k], path)
    return paths


def _turned(a: int, b: int, c: int) -> Triangle:
    """The same triangle, starting at its least node."""
    return (a, b, c) if a < b and a < c else (b, c, a) if b < c else (c, a, b)


def _reverse(triangle: Triangle) -> Triangle:
    return triangle[0], triangle[2], triangle[1]


def _faces(tetrahedron: Tetrahedron) -> list[Triangle]:
    """Counterclockwise as seen from inside."""
    a, b, c, d = tetrahedron
    return [_turned(a, b, c), _turned(b, a, d), _turned(c, b, d), _turned(a, c, d)]


def _add(front: dict[Triangle, None], triangles: Iterable[Triangle]) -> None:
    """Add triangles to a front, in which opposite ones cancel."""
    for triangle in triangles:
        if _reverse(triangle) in front:
            del front[_reverse(triangle)]
        else:
            front[triangle] = None


def _normals(corners: Floats) -> Floats:
    """Of triangles (t, 3, 3), twice as long as their areas."""
    u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    return u[:, (1, 2, 0)] * v[:, (2, 0, 1)] - u[:, (2, 0, 1)] * v[:, (1, 2, 0)]


def _heights(corners: Floats, points: Floats) -> Floats:
    """(points, triangles): how far points lie on the inner side of triangles' planes."""
    normals = _normals(corners)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return points @ normals.T - (normals * corners[:, 0]).sum(axis=1)


def _neighbours(front: Ints) -> tuple[Ints, Ints]:
    """The pairs of triangles that are alone on an edge."""
    ends = front[:, (1, 2, 0)]
    keys = (np.minimum(front, ends) * (front.max() + 1) + np.maximum(front, ends)).ravel()
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    starts = starts[:-1][np.diff(starts) == 2]
    return order[starts] // 3, order[starts + 1] // 3


class _Peeling:
    """One attempt to fill a surface.

    Attributes:
        nodes: The surface's points, followed by the inner ones.
        front: The triangles around the hollow, as the keys of a dict, which keeps their order.
        behind: The tetrahedron on the inner side of each triangle that has one.
    """

    def __init__(self, points: Floats, triangles: Ints, least: float, seed: int) -> None:
        self.nodes, self._least, self._random = points, least, np.random.default_rng(seed)
        self.surface = dict.fromkeys(_turned(*t) for t in triangles.tolist())
        self.front, self._num_points = dict(self.surface), len(points)
        self.behind: dict[Triangle, Tetrahedron] = {}

    def _join(self, triangles: Iterable[Triangle], point: Floats) -> None:
        for triangle in triangles:
            tetrahedron = (*triangle, len(self.nodes))
            self.behind.update(dict.fromkeys(faces := _faces(tetrahedron), tetrahedron))
            _add(self.front, map(_reverse, faces))
        self.nodes = np.vstack([self.nodes, point])

    def _remove(self, tetrahedra: Iterable[Tetrahedron]) -> None:
        for tetrahedron in tetrahedra:
            _add(self.front, faces := _faces(tetrahedron))
            for face in faces:
                del self.behind[face]

    def _candidates(self, front: Ints, count: int) -> Floats:
        """Points halfway across the hollow, some from very near the triangles' edges."""
        random, corners = self._random, self.nodes[front]
        own = random.integers(len(front), size=count)
        weights = random.uniform(0.05, 1, (count, 3)) ** random.choice([1, 1, 2, 6], (count, 1))
        starts = (weights[:, :, None] * corners[own]).sum(axis=1) / weights.sum(axis=1)[:, None]
        normals = _normals(corners[own])
        paths = _free_paths(self.nodes, front, starts, normals, own)
        points = (
            starts + (np.minimum(paths, 1e30) * random.uniform(0.3, 0.6, count))[:, None] * normals
        )
        return points[paths < np.inf]

    def _widened(
        self, pocket: Ints, point: Floats
    ) -> tuple[dict[Triangle, None], list[Tetrahedron]] | None:
        """The triangles around a pocket and the tetrahedra that make it star-shaped, and those."""
        around = dict.fromkeys(map(tuple, pocket.tolist()))
        taken: list[Tetrahedron] = []
        while around:
            triangles = list(around)
            heights = _heights(self.nodes[np.array(triangles)], point[None])[0]
            hidden = [_reverse(triangles[t]) for t in np.flatnonzero(heights <= self._least)]
            if not hidden:
                return around, taken
            if not all(triangle in self.behind for triangle in hidden):
                return None
            for tetrahedron in dict.fromkeys(self.behind[triangle] for triangle in hidden):
                taken.append(tetrahedron)
                _add(around, _faces(tetrahedron))
        return None

    def _close(self, pocket: Ints, count: int) -> bool:
        """Fill a part of the front from one point, if it is a closed surface and that is found."""
        starts, ends = pocket.ravel(), pocket[:, (1, 2, 0)].ravel()
        size, corners = len(self.nodes), self.nodes[pocket]
        if not np.array_equal(np.sort(starts * size + ends), np.sort(ends * size + starts)):
            return False
        nodes = np.unique(pocket)
        groups = [group for group in (nodes, nodes[nodes < self._num_points]) if len(group)]
        means = [self.nodes[group].mean(axis=0) for group in groups]
        points = np.vstack([*means, self._candidates(pocket, count)])
        heights = _heights(corners, points)
        is_fixed = np.array([tuple(t) in self.surface for t in pocket.tolist()])
        points, heights = (
            a[(heights[:, is_fixed] > self._least).all(1)] for a in (points, heights)
        )
        order = np.lexsort((-heights.min(axis=1), (heights <= self._least).sum(axis=1)))
        for point in points[order[:6]]:
            if found := self._widened(pocket, point):
                self._remove(found[1])
                self._join(found[0], point)
                return True
        return False

    def close_pockets(self, count: int) -> None:
        """Fill the parts of the hollow for which one point will do."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        front = np.array(list(self.front))
        pairs = _neighbours(front)
        graph = coo_array((np.ones(len(pairs[0])), pairs), shape=(len(front), len(front)))
        for part in groups_by(connected_components(graph, directed=False)[1]):
            self._close(front[part], count)

    def peel(self, count: int) -> bool:
        """Join the point that shrinks the front most to what it sees, if any sees something."""
        triangles = list(self.front)
        front, most, best = np.array(triangles), -np.inf, None
        points, (first, second) = self._candidates(front, count), _neighbours(front)
        x = np.vstack([self.nodes, np.zeros(3)])
        for point, heights in zip(points, _heights(x[front], points), strict=True):
            x[-1] = point
            seen = _seen(x, front, heights, self._least)
            # Two triangles that are joined to the point leave no new one on their common edge.
            gain = np.count_nonzero(seen[first] & seen[second]) - 0.9 * np.count_nonzero(seen)
            if seen.any() and gain > most:
                most, best = gain, (point, seen)
        if best is not None:
            self._join([triangles[t] for t in np.flatnonzero(best[1])], best[0])
        return best is not None

    def retreat(self) -> None:
        """Remove the tetrahedra next to the hollow, which is too narrow, and ask for less."""
        self._least /= 3
        outside = (_reverse(triangle) for triangle in self.front)
        self._remove(dict.fromkeys(self.behind[t] for t in outside if t in self.behind))

    def run(self, count: int) -> bool:
        """Whether the cell could be filled."""
        smallest, stalled, retreats = len(self.front), 0, 0
        while self.front and retreats < 6:
            is_stuck = not self.peel(count)
            if self.front:
                self.close_pockets(count)
            stalled = 0 if len(self.front) < smallest else stalled + 1
            smallest = min(smallest, len(self.front))
            if self.front and (is_stuck or stalled > 4 + len(self.front) // 8):
                self.retreat()
                smallest, stalled, retreats = len(self.front), 0, retreats + 1
        return not self.front


def _six_volumes(nodes: Floats, tetrahedra: Ints) -> Floats:
    corners = nodes[tetrahedra]
    return (_normals(corners) * (corners[:, 3] - corners[:, 0])).sum(axis=1)


def _is_filling(nodes: Floats, tetrahedra: Ints, surface: Iterable[Triangle], six: float) -> bool:
    """Whether positive tetrahedra meet face to face, end at the surface and have its volume."""
    faces = Counter(face for tetrahedron in tetrahedra.tolist() for face in _faces(tetrahedron))
    free, volumes = {f for f in faces if _reverse(f) not in faces}, _six_volumes(nodes, tetrahedra)
    is_matched = max(faces.values()) == 1 and free == set(surface)
    return bool(is_matched and volumes.min() > 0 and abs(volumes.sum() - six) < 1e-8 * six)


def fill(points: Floats, triangles: Ints) -> tuple[Floats, Ints]:
    """Fill a closed surface with tetrahedra, without any new point on it.

    Args:
        points: (n, 3), of about unit size.
        triangles: (t, 3), counterclockwise as seen from inside.

    Returns:
        The inner nodes, whose numbers follow the points', and the positively oriented tetrahedra.
        The first t are the triangles, in their order, each followed by an inner node.
    """
    normals = _normals(points[triangles])
    six = -(normals * (points[triangles[:, 0]] - points[0])).sum()
    thickness = six / (1.5 * np.linalg.norm(normals, axis=1).sum())
    for seed, (height, count) in enumerate(_ATTEMPTS if six > 0 else []):
        peeling = _Peeling(np.ascontiguousarray(points), triangles, height * thickness, seed)
        if not peeling.run(count):
            continue
        standing = [peeling.behind[triangle] for triangle in peeling.surface]
        others = sorted(set(peeling.behind.values()).difference(standing))
        tetrahedra = np.array(standing + others)
        tetrahedra[: len(triangles), :3] = triangles
        if _is_filling(peeling.nodes, tetrahedra, peeling.surface, six):
            used = np.union1d(np.arange(len(points)), tetrahedra)
            return peeling.nodes[used[len(points) :]], np.searchsorted(used, tetrahedra)
    raise MeshError("could not be cut into tetrahedra. Split it into simpler cells.")
