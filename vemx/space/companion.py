"""The companion operator J, from a virtual element space into a Lagrange space."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from vemx.arrays import Floats, Ints
from vemx.element.companion import LocalCompanion
from vemx.element.quadrature import barycentric
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace, check_space
from vemx.space.scalarize import Marker


class Companion:
    """The paper's operator J, which gives a virtual function a continuous, computable stand-in.

    J v equals v on the polygons' edges and has the same moments up to degree k. It is applied
    through its factors on each cell, and never stored as a matrix.

    Attributes:
        function_space: The virtual element space.
        space: DOLFINx's Lagrange space of degree k + 3 on the triangulation.
    """

    def __init__(self, V: FunctionSpace) -> None:
        check_space(V)
        if V.sobolev != 1:
            raise ValueError(
                f"The companion is defined for sobolev=1, not for sobolev={V.sobolev}. On this "
                "space, write loads with v itself; Points and LineIntegrals use the projection."
            )
        self.function_space = V
        if ("companion", V.shape) not in V.dofmap.cache:
            element = ("Lagrange", V.degree + 3, V.shape) if V.shape else ("Lagrange", V.degree + 3)
            space = dolfinx.fem.functionspace(V.mesh.triangulation, element)
            V.dofmap.cache["companion", V.shape] = space
        self.space = V.dofmap.cache["companion", V.shape]
        self._points = barycentric(self.space.element.interpolation_points)
        self._owned = self.space.dofmap.index_map.size_local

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
            return Marker(V.ufl_domain(), self, "J") * v
        result = dolfinx.fem.Function(self.space, name=v.name)
        v.synchronise()
        self.apply(v.values, result.x.array.reshape(-1, V.block_size))
        result.x.scatter_forward()
        return result

    def _batches(self, cells: Ints | None = None) -> Iterator[tuple[Ints, LocalCompanion, Ints]]:
        """The virtual dofs, the factors, and the Lagrange dofs (t, q, lanes) of each batch."""
        V, lagrange = self.function_space, self.space.dofmap.list
        for batch in V.dofmap.batches(cells):
            count = len(batch.element.cells.shares)
            triangles = V.mesh.polygons.sub.offsets[batch.cells] + np.arange(count)[:, None]
            yield batch.dofs, batch.companion, lagrange.take(triangles, axis=0).swapaxes(1, 2)

    def apply(self, virtual: Floats, lagrange: Floats) -> None:
        """Write J v on all local cells. Both arrays are (local dofs, components)."""
        for dofs, local, nodes in self._batches():
            for c in range(virtual.shape[1]):
                lagrange[nodes, c] = local.apply(virtual[dofs, c], self._points)

    def add_transpose(self, lagrange: Floats, virtual: Floats, cells: Ints | None = None) -> None:
        """Add J^T b to local dofs, for a vector b that is zero outside some local cells.

        The entries at ghosts count too, so neither vector needs communication. A node that
        several triangles share is taken by the first that comes, which leaves zero behind.
        """
        for dofs, local, nodes in self._batches(cells):
            share = self._shares(nodes)
            for c in range(virtual.shape[1]):
                values = lagrange[nodes, c] * share
                lagrange[nodes, c] = 0.0
                np.add.at(
                    virtual[:, c], dofs.ravel(), local.apply_transpose(values, self._points).ravel()
                )

    @cached_property
    def _scratch(self) -> Ints:
        return np.empty(self._owned + self.space.dofmap.index_map.num_ghosts, dtype=np.int32)

    def _shares(self, nodes: Ints) -> Floats:
        """True at one place of each node."""
        places = np.arange(nodes.size, dtype=np.int32).reshape(nodes.shape)
        self._scratch[nodes] = places
        return self._scratch[nodes] == places

    @property
    def mat(self) -> PETSc.Mat:
        """J as a PETSc operator with ``mult`` and ``multTranspose``. First use is collective."""
        if "_mat" not in vars(self):
            V = self.function_space
            sizes = ((self._owned * V.block_size, None), (V.num_owned, None))
            self._mat = PETSc.Mat().createPython(sizes, _Operator(Companion(V)), comm=V.mesh.comm)
            self._mat.setUp()
        return self._mat


class _Operator:
    """The context of J's PETSc matrix."""

    def __init__(self, companion: Companion) -> None:
        self._companion = companion
        self._virtual = Function(companion.function_space)
        self._lagrange = dolfinx.fem.Function(companion.space).x.array.reshape(
            -1, companion.function_space.block_size
        )

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._virtual.x.array[: x.local_size] = x.array_r
        self._virtual.x.scatter_forward()
        self._companion.apply(self._virtual.values, self._lagrange)
        y.array_w[:] = self._lagrange.ravel()[: y.local_size]

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._lagrange[:] = self._virtual.x.array[:] = 0.0
        self._lagrange.ravel()[: x.local_size] = x.array_r
        self._companion.add_transpose(self._lagrange, self._virtual.values)
        self._virtual.x.scatter_reverse(dolfinx.la.InsertMode.add)
        y.array_w[:] = self._virtual.x.array[: y.local_size]
