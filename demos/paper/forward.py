"""The three forward experiments: a smooth load, and a point load on two kinds of mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI
from ufl import div, dx, grad, inner

import vemx

from . import printed
from .comparison import Check, Column, Comparison, Outcome, Tolerance, factor, percent, rate_check
from .setting import (
    MOVED_VERTEX,
    NORMS,
    Progress,
    against_finest,
    clamped_space,
    distorted_squares,
    laplacian,
    sine_bump,
)

CORNER_LOAD = (0.1, 0.1)


def flux_and_reaction(w: Any, mesh: vemx.Mesh) -> tuple[Any, Any]:
    """A grad(w) + b w and gamma w, with the coefficients of the paper's general problem."""
    x, y = position = ufl.SpatialCoordinate(mesh)
    diffusion = ufl.as_matrix([[1 + y**2, -x * y], [-x * y, 1 + x**2]])
    return diffusion * grad(w) + position * w, (x**2 + y**3) * w


def general_form(V: vemx.FunctionSpace) -> vemx.Form:
    """The paper's B_h."""
    (flux, reaction), v = flux_and_reaction(ufl.TrialFunction(V), V.mesh), ufl.TestFunction(V)
    return vemx.form((inner(flux, grad(v)) + reaction * v) * dx, stabilization="dofi")


def academic(comm: MPI.Intracomm, levels: int = 5, progress: Progress = iter) -> Outcome:
    """A smooth solution on non-convex cells, with the load tested by Pi v and by J v."""
    solutions, errors = [], []
    for n in progress([5, 10, 20, 40, 80][:levels]):
        V, bcs = clamped_space(vemx.create_unit_square(comm, n, n, "nonconvex"))
        v, exact, row = ufl.TestFunction(V), sine_bump(V.mesh), {}
        flux, reaction = flux_and_reaction(exact, V.mesh)
        for Q, tested in (("Pi", v), ("J", vemx.Companion(V)(v))):
            load = (reaction - div(flux)) * tested * dx(degree=12)
            uh = vemx.Function(V, "u_h")
            vemx.LinearProblem(general_form(V), load, bcs=bcs, u=uh).solve()
            for name, norm in NORMS.items():
                row[f"{name}, Q={Q}"] = vemx.errornorm(uh, exact, norm=norm, relative=True)
        solutions.append(uh)
        errors.append(row)

    study = vemx.convergence_table(solutions, errors)
    columns, rates = [Column("h", study.sizes, printed.ACADEMIC["h"], pattern=".5f")], []
    for name, ours in study.errors.items():
        allowed, rate = (0.5, 1) if name.startswith("err_1") else (15, 2)
        columns.append(Column(name, ours, printed.ACADEMIC[name], percent(allowed)))
        rates.append(rate_check(study, name, rate))
    return Outcome(
        "Table 1: a smooth solution on non-convex cells",
        {"errors": Comparison("Relative errors against the exact solution", columns)},
        {"against the exact solution": study},
        solutions[1].function_space.mesh,
        solutions[-1],
        further_checks=rates if levels >= 5 else [],
    )


def green(c: tuple[float, float]) -> Callable[[Any], Any]:
    """Green's function of the unit square with the pole c.

    That of the strip 0 < x < 1 is log |sin(pi (z + conj c) / 2) / sin(pi (z - c) / 2)| / (2 pi).
    Images of c in the lines y = 0 and y = 1 close the strip; they decay like exp(-pi distance).
    """

    def values(x: Any) -> Any:
        sine_x = [np.sin(np.pi / 2 * (x[0] + side * c[0])) ** 2 for side in (1, -1)]
        ratio = 1.0
        for shift in range(-4, 7, 2):
            for sign in (1, -1):
                sinh_y = np.sinh(np.pi / 2 * (x[1] - shift - sign * c[1])) ** 2
                ratio = ratio * ((sine_x[0] + sinh_y) / (sine_x[1] + sinh_y)) ** sign
        return np.log(ratio) / (4 * np.pi)

    return values


def point_response(
    mesh: vemx.Mesh, form: Callable[[vemx.FunctionSpace], vemx.Form], c: tuple[float, float]
) -> vemx.Function:
    """The solution for the load v -> (J v)(c)."""
    V, bcs = clamped_space(mesh)
    load = vemx.Points([c]).as_source()
    return vemx.LinearProblem(form(V), load, bcs=bcs, u=vemx.Function(V, "u_h")).solve()


def _point_load_table(
    solutions: list[vemx.Function], table: printed.Table, tolerances: dict[str, Tolerance]
) -> tuple[vemx.ConvergenceTable, Comparison]:
    """The errors against the finest level. They compare with the paper's if that is its finest."""
    errors, complete = against_finest(solutions), len(solutions) == len(table["h"])
    study = vemx.convergence_table(solutions, errors)
    columns = [Column("h", study.sizes, table["h"], pattern=".5f")]
    for name, ours in errors.items():
        rates = [*study.rates[name][:-1], None, None]
        columns += [
            Column(name, ours, table[name], tolerances[name] if complete else None),
            Column(f"rate of {name}", rates, table[f"rate of {name}"], pattern=".3f"),
        ]
    return study, Comparison(f"Relative errors against level {len(solutions)}", columns)


def voronoi(comm: MPI.Intracomm, levels: int = 6, progress: Progress = iter) -> Outcome:
    """Poisson's equation with a point load inside a cell."""
    solutions, errors = [], []
    for cells in progress([25, 100, 400, 1600, 6400, 25600][:levels]):
        mesh = vemx.create_voronoi(comm, cells, seed=0, lloyd=20)
        solutions.append(point_response(mesh, laplacian, CORNER_LOAD))
        errors.append(vemx.errornorm(solutions[-1], green(CORNER_LOAD), relative=True))

    tolerances = {"err_1": percent(30), "err_0": factor(2)}
    study, comparison = _point_load_table(solutions, printed.VORONOI, tolerances)
    name = "err_0 against Green's function"
    exact = vemx.convergence_table(solutions, {name: errors})
    counts = Column("cells", [uh.function_space.mesh.num_cells for uh in solutions], pattern="d")
    return Outcome(
        "Table 2: a point load on Voronoi meshes",
        {
            "errors": comparison,
            "green": Comparison("Not in the paper", [counts, Column(name, errors)]),
        },
        {"against the finest level": study, "against the exact solution": exact},
        solutions[1].function_space.mesh,
        solutions[-1],
        {"points": [CORNER_LOAD]},
        [rate_check(exact, name, 1)] if levels >= 6 else [],
    )


def distorted(comm: MPI.Intracomm, levels: int = 6, progress: Progress = iter) -> Outcome:
    """The general problem with a point load at a vertex."""
    solutions, mesh = [], distorted_squares(comm)
    for level in progress(list(range(6))[:levels]):
        mesh = vemx.refine(mesh) if level else mesh
        solutions.append(point_response(mesh, general_form, MOVED_VERTEX))

    tolerances = {"err_1": percent(25), "err_0": percent(20)}
    study, comparison = _point_load_table(solutions, printed.DISTORTED, tolerances)
    rates = [
        Check(f"rate of err_0 from level {level}", rate, 0.95, 1.15)
        for level, rate in enumerate(study.rates["err_0"][:-1], start=1)
    ]
    return Outcome(
        "Table 3: a point load on distorted squares",
        {"errors": comparison},
        {"against the finest level": study},
        solutions[0].function_space.mesh,
        solutions[-1],
        {"points": [MOVED_VERTEX]},
        rates if levels >= 6 else [],
    )
