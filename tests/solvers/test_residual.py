"""Whatever reason PETSc gives for stopping, the true residual decides."""

import numpy as np
import pytest
from ufl import dx

import vemx

from support import arguments, stiffness

pytestmark = pytest.mark.parallel


def strip(comm, length, options):
    """-u'' = 1 with u(0) = 0 and u'(length) = 0, whose maximum is length^2 / 2."""
    mesh = vemx.create_rectangle(comm, [(0, 0), (length, 1)], [length, 1])
    V, u, v = arguments(mesh, 1)
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, lambda x: x[0] < 0.5), V)
    uh = vemx.LinearProblem(stiffness(u, v), v * dx, bcs=[bc], petsc_options=options).solve()
    return vemx.Points([(length, 0)])(uh)[0]


def test_running_out_of_sweeps_is_an_error(comm):
    with pytest.raises(RuntimeError, match=r"richardson with sor.*ksp_max_it"):
        strip(comm, 400, {"ksp_type": "richardson", "pc_type": "sor"})


@pytest.mark.parametrize("preconditioner", ["sor", "hypre"])
def test_enough_sweeps_are_accepted(comm, preconditioner):
    found = strip(comm, 6, {"ksp_type": "richardson", "pc_type": preconditioner})
    assert found == pytest.approx(18, rel=1e-7)


def test_a_fixed_number_of_iterations_is_only_warned_of(comm):
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "none", "ksp_max_it": 2}
    options["ksp_convergence_test"] = "skip"
    with pytest.warns(vemx.VemxWarning, match="leaves the relative residual"):
        strip(comm, 40, options)


def two_squares(comm, width):
    """Cells 0 to 29 fill the unit square, and the others a square that is detached from it."""
    cells, points, offsets = vemx.create_voronoi(comm, 30).arrays()
    return vemx.create_mesh(
        comm,
        np.append(cells, cells + len(points)),
        np.vstack([points, width * points + (2, 0)]),
        offsets=np.append(offsets, offsets[1:] + offsets[-1]),
    )


@pytest.mark.parametrize(("method", "k"), [("minres", 1), ("cg", 3), ("cr", 1)])
@pytest.mark.parametrize("width", [1.0, 5e-4])
def test_a_detached_piece_without_a_condition_is_an_error(comm, method, k, width):
    V, u, v = arguments(two_squares(comm, width), k)
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, lambda x: x[0] < 1.5), V)
    options = {"ksp_type": method, "pc_type": "jacobi"}
    with pytest.raises(RuntimeError, match=r"singular.*detached part.*cell 30"):
        vemx.LinearProblem(stiffness(u, v), v * dx, bcs=[bc], petsc_options=options).solve()


def test_a_detached_piece_with_a_reaction_is_solved(comm):
    _, u, v = arguments(two_squares(comm, 1.0), 2)
    options = {"ksp_type": "minres", "pc_type": "jacobi"}
    uh = vemx.LinearProblem(stiffness(u, v) + u * v * dx, v * dx, petsc_options=options).solve()
    assert vemx.errornorm(uh, 1.0) < 1e-7


def test_ranks_without_cells_take_part_in_the_search_for_detached_pieces(comm):
    _, u, v = arguments(vemx.create_unit_square(comm, 1, 1), 1)
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    uh = vemx.LinearProblem(stiffness(u, v) + u * v * dx, v * dx, petsc_options=options).solve()
    assert vemx.errornorm(uh, 1.0) < 1e-7
