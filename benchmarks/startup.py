"""A whole script on 100 cells, in vemx or in plain DOLFINx, as the command line says."""

import sys

import ufl
from mpi4py import MPI

if sys.argv[1] in ("vemx", "voronoi"):
    import vemx

    if sys.argv[1] == "voronoi":
        mesh = vemx.create_voronoi(MPI.COMM_WORLD, 100)
    else:
        mesh = vemx.create_unit_square(MPI.COMM_WORLD, 10, 10)
    V = vemx.functionspace(mesh, ("VEM", 1))
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)
    Problem, options = vemx.LinearProblem, None
else:
    from dolfinx import fem, mesh
    from dolfinx.fem.petsc import LinearProblem as Problem

    square = mesh.create_unit_square(MPI.COMM_WORLD, 10, 10, mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("Lagrange", 1))
    square.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(square.topology)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets), V)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
Problem(a, L, bcs=[bc], petsc_options=options, petsc_options_prefix="startup_").solve()
