"""Measurements of vemx's solvers, each in a process of its own."""

from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

import vemx
from benchmarks.model import comm, create, honeycomb, poisson, timed
from benchmarks.probes import WARM_UP, load_mesh, serve

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
OPTIONS = {
    "default": None,
    "multigrid": {"ksp_type": "cg", "pc_type": "hypre"},
    "direct": {"ksp_type": "preonly"},
}


def _by_plain_mumps(a: Any, L: Any, bcs: list[Any]) -> Any:
    """Cholesky's factorisation of the whole matrix, in the ordering that MUMPS chooses."""
    A, b = vemx.assemble_system(a, L, bcs)
    A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    solver, x = PETSc.KSP().create(comm), b.duplicate()
    solver.setOperators(A)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")
    solver.solve(b, x)
    return x.array.copy()


def _solution(arrays: Any, k: int, method: str) -> Any:
    a, L, bcs = poisson(create(arrays), k)
    if method == "plain MUMPS":
        return _by_plain_mumps(a, L, bcs)
    return vemx.LinearProblem(a, L, bcs=bcs, petsc_options=OPTIONS[method]).solve().x.array


def solve(mesh: str, k: int, method: str) -> dict[str, float]:
    """From arrays to the solution."""
    arrays = load_mesh(mesh)
    _solution(honeycomb(min(len(arrays[2]), WARM_UP // k)).arrays(), k, method)
    return {"seconds": timed(lambda: _solution(arrays, k, method))[0]}


def difference(mesh: str, k: int) -> float:
    """The largest difference of the default solver's dofs from MUMPS's, over the largest dof."""
    ours, theirs = (_solution(load_mesh(mesh), k, method) for method in ("default", "plain MUMPS"))
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


def _hanging_block(u: Any) -> Any:
    """The residual of a neo-Hookean body under its own weight."""
    v, F = ufl.TestFunction(u.function_space), ufl.Identity(2) + ufl.grad(u)
    dilation = ufl.ln(ufl.det(F))
    energy = (ufl.tr(F.T * F) / 2 - dilation + dilation**2) * ufl.dx
    return ufl.derivative(energy, u, v) + 0.1 * v[1] * ufl.dx


def _on_the_left(x: Any) -> Any:
    return np.isclose(x[0], 0)


def newton(mesh: str) -> dict[str, float]:
    """A Newton step at k = 2, and one of P_2 with as many dofs, each from a second solve."""

    def step(problem: Any, u: Any) -> float:
        problem.solve()
        u.x.array[:] = 0
        return timed(problem.solve)[0] / problem.solver.getIterationNumber()

    V = vemx.functionspace(create(load_mesh(mesh)), ("VEM", 2, (2,)))
    u, held = vemx.Function(V), vemx.dirichletbc((0, 0), vemx.boundary_dofs(V, _on_the_left), V)
    ours = step(vemx.NonlinearProblem(_hanging_block(u), u, bcs=[held]), u)

    fem, side = dolfinx.fem, round(np.sqrt(V.dim / 8))
    W = fem.functionspace(dolfinx.mesh.create_unit_square(comm, side, side), ("P", 2, (2,)))
    w, dofs = fem.Function(W), fem.locate_dofs_geometrical(W, _on_the_left)
    native = fem.petsc.NonlinearProblem(
        _hanging_block(w),
        w,
        bcs=[fem.dirichletbc(np.zeros(2), dofs, W)],
        petsc_options=MUMPS | {"snes_rtol": 1e-10, "snes_error_if_not_converged": True},
        petsc_options_prefix="native_",
    )
    return {"vemx": ours, "native": step(native, w)}


if __name__ == "__main__":
    serve(globals(), speaks=comm.rank == 0)
