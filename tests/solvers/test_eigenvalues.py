"""Assembled matrices in SLEPc."""

import numpy as np
import pytest
from slepc4py import SLEPc
from ufl import dx, grad, inner

import vemx

from support import arguments, clamped, rate

pytestmark = pytest.mark.parallel

EXACT = np.pi**2 * np.array([2, 5, 5, 8, 10, 10, 13, 13, 17, 17])


def lowest(A, M):
    solver = SLEPc.EPS().create(A.comm)
    solver.setOperators(A, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(len(EXACT) + 2)
    solver.setTolerances(1e-13)
    solver.setTarget(0.0)
    solver.getST().setType("sinvert")
    solver.solve()
    values = [solver.getEigenvalue(i).real for i in range(solver.getConverged())]
    solver.destroy()
    return np.sort(values)[: len(EXACT)]


def forms(mesh, k):
    V, u, v = arguments(mesh, k)
    return V, inner(grad(u), grad(v)) * dx, u * v * dx


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.long
def test_the_first_ten_converge_at_twice_the_degree(comm, k):
    sizes, errors = np.array([8, 16, 32]), []
    for n in sizes:
        V, a, m = forms(vemx.create_voronoi(comm, n * n), k)
        values = lowest(vemx.assemble(a, bcs=clamped(V)), vemx.assemble(m, bcs=clamped(V), diag=0))
        errors.append(np.abs(values / EXACT - 1))
    assert np.max(errors) < 0.3
    assert rate(1 / sizes, errors) == pytest.approx(2 * k, abs=0.3)


def test_the_free_dofs_give_the_same_values(comm):
    V, a, m = forms(vemx.create_voronoi(comm, 50), 2)
    bcs = clamped(V)
    free = vemx.free_dofs(V, bcs)
    assert lowest(*(vemx.assemble(f).createSubMatrix(free, free) for f in (a, m))) == pytest.approx(
        lowest(vemx.assemble(a, bcs=bcs), vemx.assemble(m, bcs=bcs, diag=0.0)), rel=1e-10
    )
