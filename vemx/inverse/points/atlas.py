"""Many functions as polynomials on each cell, held on rank 0, where they are quick to evaluate."""

import numpy as np

from vemx.arrays import Bools, Floats, Ints, best_of_each, offsets_of, ranges
from vemx.mesh.boxes import bounds_of
from vemx.mesh.locate import nearest_simplices, rounding
from vemx.mesh.tree import SimplexTree
from vemx.parallel import first_number, gather
from vemx.polynomials.cells import whiten
from vemx.polynomials.monomials import dimension, monomials, positions
from vemx.space.functionspace import FunctionSpace


def _derivatives(degree: int, dim: int) -> Floats:
    """(monomials, dim x monomials): from the monomials' values to their derivatives."""
    numbers = positions(degree, dim)
    matrix = np.zeros((len(numbers), dim, len(numbers)))
    for alpha, number in numbers.items():
        for i, axis in enumerate(alpha):
            matrix[numbers[alpha[:i] + alpha[i + 1 :]], axis, number] += 1
    return matrix.reshape(len(numbers), -1)


class Projector:
    """The L2 projections of a space's functions on some owned cells, in their monomials."""

    def __init__(self, space: FunctionSpace, cells: Ints) -> None:
        self._space, self._count = space, len(cells)
        self._parts = [
            (
                rows,
                batch.dofs.T,
                batch.element.basis.to_basis.T
                @ batch.element.operator((), "l2").transpose(2, 0, 1),
            )
            for rows, batch in space.elements.batches_at(cells)
        ]

    def __call__(self, columns: Floats) -> Floats:
        """(all ranks' cells, monomials, n) on rank 0, for columns (owned dofs, n). Collective."""
        space, numbering = self._space, self._space.dofmap.numbering
        local = np.empty((numbering.size, columns.shape[1]))
        local[: len(columns)] = columns
        numbering.update(local)
        size = dimension(space.family.polynomial_degree, space.mesh.dim)
        result = np.empty((self._count, size, columns.shape[1]))
        for rows, dofs, matrices in self._parts:
            result[rows] = matrices @ local[dofs]
        return gather(space.mesh.comm, result)


class Atlas:
    """Some cells of a mesh, gathered. Making it is collective, and only rank 0 can use it.

    Attributes:
        dim: The dimension.
        size: The edge of the square or the cube that has the cells' volume.
        diameters: Those of the cells.
    """

    def __init__(self, space: FunctionSpace, cells: Ints) -> None:
        topology, comm, shapes = space.topology, space.mesh.comm, space.topology.shapes
        self.dim, self._degree = topology.dim, space.family.polynomial_degree
        self._derivatives = _derivatives(self._degree, self.dim)
        self._rounding = rounding(topology)
        sizes = np.diff(topology.simplex_offsets)[cells]
        simplices = topology.simplices[ranges(topology.simplex_offsets[cells], sizes)]
        self._simplices = gather(comm, simplices + first_number(comm, len(topology.nodes)))
        self._nodes = gather(comm, topology.nodes)
        parts = topology.cell_ids, shapes.centroid, shapes.diameter, shapes.volume, shapes.box
        self._ids, self._centroids, self.diameters, volumes, boxes = (
            gather(comm, part[cells]) for part in parts
        )
        frames, sizes = gather(comm, shapes.frame[cells]), gather(comm, sizes)
        self.size = float(volumes.sum()) ** (1 / self.dim)
        if comm.rank == 0:
            axes = np.broadcast_to(np.eye(self.dim)[:, :, None], (self.dim, self.dim, len(sizes)))
            self._frames = whiten(frames.T, axes).transpose(2, 0, 1).copy()
            self._cells = np.arange(len(sizes)).repeat(sizes)
            offsets = offsets_of(sizes)
            self._tree = SimplexTree(self._nodes, self._simplices, offsets, boxes, volumes)

    def nearest(self, points: Floats) -> tuple[Floats, Ints]:
        """The nearest place in the cells to each finite point, and the cell that holds it."""
        places, cells = points.copy(), np.empty(len(points), dtype=np.int64)
        left, reach = np.arange(len(points)), self._rounding + 1e-12 * self.size
        while len(left):
            asked, offsets = points[left], self._tree.offsets
            which, runs = self._tree.query(bounds_of(asked[:, None], reach))
            distances, simplices, coordinates = nearest_simplices(
                self._nodes, self._simplices, offsets[runs], offsets[runs + 1], asked[which], reach
            )
            near = np.flatnonzero(distances <= reach)
            ids = self._ids[self._cells[simplices[near]]]
            best = near[best_of_each(which[near], distances[near], ids)]
            cells[left[which[best]]] = self._cells[simplices[best]]
            if len(outside := best[distances[best] > 0]):
                corners = self._nodes[self._simplices[simplices[outside]]]
                moves = np.einsum("pc,pcd->pd", coordinates[outside], corners - corners[:, :1])
                places[left[which[outside]]] = corners[:, 0] + moves
            left, reach = np.delete(left, which[best]), max(4 * reach, self.size / 32)
        return places, cells

    def spread(self, count: int) -> Floats:
        """About so many points that cover the cells evenly: a simplex's centre for each box."""
        centres = sum(self._nodes[corner] for corner in self._simplices.T) / (self.dim + 1)
        # The shift keeps the centres of a structured mesh off the boxes' faces and middles.
        scaled = (centres - centres.min(axis=0)) * count ** (1 / self.dim) / self.size
        boxes, within = np.divmod(scaled + np.sqrt([0.1, 0.2, 0.3])[: self.dim], 1.0)
        keys = np.ravel_multi_index(boxes.astype(np.int64).T, boxes.max(axis=0).astype(int) + 1)
        return centres[best_of_each(keys, ((within - 0.5) ** 2).sum(axis=1))]

    def monomials(self, places: Floats, cells: Ints) -> Floats:
        """(p, 1 + dim, monomials): the values and the gradients of the cells' monomials."""
        frames = self._frames[cells]
        whitened = np.einsum("pab,pb->ap", frames, places - self._centroids[cells])
        values = monomials(whitened, self._degree).T
        slopes = (values @ self._derivatives).reshape(len(cells), self.dim, values.shape[1])
        return np.concatenate([values[:, None], frames.swapaxes(1, 2) @ slopes], axis=1)


def owned_among(space: FunctionSpace, cells: Bools | None) -> Ints:
    """The owned cells in a mask of the local ones; by default all."""
    count = space.topology.cells.num_owned
    return np.arange(count) if cells is None else np.flatnonzero(cells[:count])
