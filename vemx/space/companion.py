"""The companion operator J, from a virtual element space into a Lagrange space."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from vemx.arrays import Floats, Ints
from vemx.communicators import free_dropped
from vemx.expression.views import ThroughCompanion, View
from vemx.mesh.native import Lagrange
from vemx.polynomials.quadrature import barycentric
from vemx.space.elements import Batch
from vemx.space.function import FrozenCopy, Function, dg_function
from vemx.space.functionspace import FunctionSpace, check_space


class Companion:
    """The paper's operator J, which gives a virtual function a continuous, computable stand-in.

    J v equals v on the polygons' edges and has the same moments up to degree k. It is applied
    through its factors on each cell, and never stored as a matrix.

    Attributes:
        function_space: The virtual element space.
    """

    def __init__(self, V: FunctionSpace) -> None:
        check_space(V)
        if (degree := V.family.companion_degree) is None:
            raise ValueError(
                f'The companion is defined for "VEM" with sobolev=1, not for {V.family.name}. On '
                "this space, write loads with v itself; Points and LineIntegrals use the "
                "projection."
            )
        self._degree = degree
        self.function_space = V
        # All ranks must make the space together, but a user may read the attribute on one alone.
        if V.mesh.comm.size > 1:
            _ = self.space

    @property
    def space(self) -> dolfinx.fem.FunctionSpace:
        """DOLFINx's Lagrange space of degree k + 3 on the triangulation."""
        return self._lagrange().space

    def _lagrange(self) -> Lagrange:
        V = self.function_space
        return V.mesh.lagrange_space(self._degree, V.shape, continuous=True)

    def __call__(self, v: Any) -> Any:
        """J of a Function, as a DOLFINx Function, or of the test function, as a UFL expression."""
        V = self.function_space
        if not isinstance(v, Function | ufl.Argument) or v.ufl_function_space() != V:
            raise ValueError(
                f"J takes a Function or the test function of its own space, not {v}. Apply "
                "operations afterwards, as in grad(J(v))."
            )
        if isinstance(v, ufl.Argument):
            if v.number() != 0:
                raise ValueError(
                    "J of a trial function is not supported: J serves loads. Write bilinear forms "
                    "in u and v, and take the matrix of J from J.mat."
                )
            return View(V.ufl_domain(), ThroughCompanion(self._degree), "J") * v
        result = FrozenCopy(self._lagrange(), v, v.name)
        v.synchronise()
        apply_companion(v, result)
        result.x.scatter_forward()
        return result

    @cached_property
    def mat(self) -> PETSc.Mat:
        """J as a PETSc operator with ``mult`` and ``multTranspose``. First use is collective."""
        V = self.function_space
        free_dropped(V.mesh.comm)
        rows = self.space.dofmap.index_map.size_local * V.block_size
        sizes, context = ((rows, None), (V.num_owned, None)), _Operator(V, self._lagrange())
        return PETSc.Mat().createPython(sizes, context, comm=V.mesh.comm).setUp()


def _batches(V: FunctionSpace, cells: Ints | None = None) -> Iterator[tuple[Batch, Ints]]:
    """Batches with their triangles (t, lanes)."""
    for batch in V.elements.batches(cells):
        count = len(batch.element.cells.shares)
        yield batch, V.mesh.topology.simplex_offsets[batch.cells] + np.arange(count)[:, None]


def apply_companion(v: Function, target: Any) -> None:
    """Write J v, on all local cells, into a Lagrange or DG Function of the degree of J."""
    V, points = v.function_space, barycentric(target.function_space.element.interpolation_points)
    values = target.x.array.reshape(-1, V.block_size)
    for batch, triangles in _batches(V):
        nodes = target.function_space.dofmap.list.take(triangles, axis=0).swapaxes(1, 2)
        for c in range(V.block_size):
            values[nodes, c] = batch.element.companion.apply(v.values[batch.dofs, c], points)


def add_transpose(V: FunctionSpace, load: Any, vector: Floats, cells: Ints | None = None) -> None:
    """Add J^T b to (local dofs, components), for the vector b of a DG Function of the degree of J.

    It must be zero outside the given local cells. Ghosts count too, so nothing is communicated.
    """
    points = barycentric(load.function_space.element.interpolation_points)
    values = load.x.array.reshape(-1, len(points), V.block_size)
    for batch, triangles in _batches(V, cells):
        for c in range(V.block_size):
            local = batch.element.companion.apply_transpose(
                values[triangles, :, c].swapaxes(1, 2), points
            )
            np.add.at(vector[:, c], batch.dofs.ravel(), local.ravel())


class _Operator:
    """The context of J's PETSc matrix."""

    def __init__(self, V: FunctionSpace, lagrange: Lagrange) -> None:
        self._virtual, self._lagrange, space = Function(V), lagrange.function("Jv"), lagrange.space
        self._broken = dg_function(V.mesh, space.ufl_element().embedded_superdegree, V.shape, "b")
        listed = space.dofmap.list.ravel()
        # For each Lagrange dof, one of the DG dofs at the same node.
        self._places = np.empty(len(self._lagrange.x.array) // V.block_size, dtype=np.int64)
        self._places[listed] = np.arange(len(listed))

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._virtual.x.array[: x.local_size] = x.array_r
        self._virtual.x.scatter_forward()
        apply_companion(self._virtual, self._lagrange)
        y.array_w[:] = self._lagrange.x.array[: y.local_size]

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        virtual, size = self._virtual, self._virtual.function_space.block_size
        owned = self._places[: x.local_size // size]
        self._broken.x.array.reshape(-1, size)[owned] = x.array_r.reshape(-1, size)
        virtual.x.array[:] = 0.0
        add_transpose(virtual.function_space, self._broken, virtual.values)
        virtual.x.scatter_reverse(dolfinx.la.InsertMode.add)
        y.array_w[:] = virtual.x.array[: y.local_size]
