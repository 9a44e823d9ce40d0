"""The three inverse experiments: 2 pi^2 sin(pi x) sin(pi y) from means and from point values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
import ufl
from mpi4py import MPI

import vemx

from . import printed
from .comparison import Check, Column, Comparison, Outcome, absolute, percent, rate_check
from .setting import (
    OMEGA,
    Progress,
    against_finest,
    clamped_space,
    laplacian,
    mixed_mesh,
    sine_bump,
)

#: A source, and its errors by name.
type Recovered = tuple[vemx.Function, dict[str, float]]

#: The paper only draws its two subdomains. These, as (x0, y0, x1, y1), are our choice.
BOXES = [(0.125, 0.125, 0.375, 0.5), (0.5, 0.5, 0.875, 0.75)]
ALPHA_SUBDOMAINS, ALPHA_OMEGA = 1.013e-5, 1.847e-7
SENSORS = np.array([(4, 4), (6, 2), (2, 6), (2, 2), (6, 6), (1, 3), (3, 3)]) / 8
COUNTS = (1, 3, 5, 7)

# The paper prints no alpha and no noise for its point measurements. These are FITTED to its
# table: one alpha for exact data; and an offset of all readings, with one alpha for each entry.
FITTED_ALPHA = 5.17e-6
FITTED_OFFSET = -0.001704831
FITTED_ALPHA_UNIT = 7.0368744e-08
FITTED_MULTIPLES = {
    2: (45, 46, 48, 48),
    4: (54, 70, 80, 88),
    8: (54, 70, 86, 108),
    16: (54, 72, 84, 108),
    32: (55, 72, 84, 108),
    64: (54, 72, 84, 108),
}

# What err_1(f) tends to as h -> 0, from an independent computation.
LIMIT_SUBDOMAINS, LIMIT_OMEGA, LIMIT_INTEGRATED = 0.12277, 0.042817, 2.96317


def inverse_problem(mesh: vemx.Mesh, sensors: Any) -> vemx.InverseSourceProblem:
    """As in the paper: one space for state and source, both zero on the boundary, and B = a_h."""
    V, bcs = clamped_space(mesh)
    a = laplacian(V)
    return vemx.InverseSourceProblem(a, sensors, V, bcs=bcs, regularizer=a, source_bcs=bcs)


def true_source(mesh: vemx.Mesh) -> Any:
    return 2 * ufl.pi**2 * sine_bump(mesh)


def exact_means(boxes: Sequence[Sequence[float]]) -> np.ndarray:
    """The means of sin(pi x) sin(pi y)."""
    low, high = np.pi * np.array(boxes)[:, :2], np.pi * np.array(boxes)[:, 2:]
    return ((np.cos(low) - np.cos(high)) / (high - low)).prod(axis=1)


def exact_values(points: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * points).prod(axis=1)


def recover(mesh: vemx.Mesh, sensors: Any, readings: np.ndarray, alpha: float) -> Recovered:
    """The source for exact readings, with the errors of the forward model and of the source."""
    problem, f = inverse_problem(mesh, sensors), true_source(mesh)
    source = problem.solve(readings, alpha=alpha).source
    source.name = "f_h"
    return source, {
        "err(m)": float(np.linalg.norm(problem.predict(f) - readings) / np.linalg.norm(readings)),
        "err_1(f)": vemx.errornorm(source, f, norm="H1-semi", relative=True),
    }


def _all_errors(recovered: list[Recovered]) -> dict[str, list[Any]]:
    errors = {name: [row[name] for _, row in recovered] for name in ("err(m)", "err_1(f)")}
    return errors | against_finest([source for source, _ in recovered], "(f_h)")


def extrapolated(errors: Sequence[float]) -> float:
    """The limit of an error whose square is limit^2 + C h^2, from the last two levels."""
    return float(np.sqrt(max(4 * errors[-1] ** 2 - errors[-2] ** 2, 0) / 3))


def _limit_check(name: str, errors: Sequence[float], limit: float) -> Check:
    return Check(f"{name} extrapolated to h = 0", extrapolated(errors), *percent(0.1)(limit))


def _outcome_for_means(
    title: str,
    recovered: list[Recovered],
    boxes: Sequence[Sequence[float]],
    table: printed.Table,
    limit: float,
) -> Outcome:
    meshes, errors = [f.function_space.mesh for f, _ in recovered], _all_errors(recovered)
    study = vemx.convergence_table(meshes, errors)
    columns = [Column("h", study.sizes, table["h"], pattern=".4f")]
    columns += [Column(name, ours, table[name]) for name, ours in errors.items()]
    rates = {"err(m)": 2, "err_1(f_h)": 1, "err_0(f_h)": 2}
    checks = [rate_check(study, name, rate) for name, rate in rates.items()]
    checks.append(_limit_check("err_1(f)", errors["err_1(f)"], limit))
    caption = f"Relative errors; those of f_h are against level {len(recovered)}"
    return Outcome(
        title,
        {"errors": Comparison(caption, columns)},
        {"exact data": study},
        min(meshes, key=lambda mesh: abs(mesh.hmax - 0.14)),
        recovered[-1][0],
        {"regions": [shapely.box(*box) for box in boxes]},
        checks if len(recovered) == len(table["h"]) else [],
    )


def subdomains(comm: MPI.Intracomm, levels: int = 6, progress: Progress = iter) -> Outcome:
    """Two means, on uniformly refined triangles."""
    sensors, recovered = vemx.Averages([shapely.box(*box) for box in BOXES]), []
    for n in progress([5, 10, 20, 40, 80, 160][:levels]):
        mesh = vemx.create_unit_square(comm, n, n, "triangle")
        recovered.append(recover(mesh, sensors, exact_means(BOXES), ALPHA_SUBDOMAINS))
    title = "Table 4: a source from its state's means over two subdomains"
    return _outcome_for_means(title, recovered, BOXES, printed.SUBDOMAINS, LIMIT_SUBDOMAINS)


def _errors_if_integrated(mesh: vemx.Mesh) -> list[float]:
    """The full H1 error if the datum, exact or with the offset, is a mean read as an integral."""
    v = ufl.TestFunction(vemx.functionspace(mesh, ("VEM", 1)))
    integral = vemx.Functionals([v * ufl.dx(1, subdomain_data=mesh.cell_tags)])
    problem, mean = inverse_problem(mesh, integral), exact_means([OMEGA])
    results = [problem.solve(mean + shift, alpha=ALPHA_OMEGA) for shift in (0, FITTED_OFFSET)]
    return [vemx.errornorm(r.source, true_source(mesh), norm="H1", relative=True) for r in results]


def omega(comm: MPI.Intracomm, levels: int = 5, progress: Progress = iter) -> Outcome:
    """One mean, on polygons inside its region and triangles outside."""
    recovered, integrated = [], []
    for level in progress(list(range(5))[:levels]):
        mesh = mixed_mesh(comm, level)
        recovered.append(recover(mesh, vemx.Averages([1]), exact_means([OMEGA]), ALPHA_OMEGA))
        integrated.append(_errors_if_integrated(mesh))

    title = "Table 5: a source from its state's mean over [0.25, 0.75]^2"
    outcome = _outcome_for_means(title, recovered, [OMEGA], printed.OMEGA, LIMIT_OMEGA)
    exact, shifted = np.transpose(integrated)
    outcome.comparisons["integrated"] = Comparison(
        "err_1(f) comes near the printed one if the operator integrates while the datum is a mean",
        [
            outcome.comparisons["errors"].columns[0],
            Column("exact datum", exact, printed.OMEGA["err_1(f)"], pattern=".5f"),
            Column("with the fitted offset", shifted, printed.OMEGA["err_1(f)"], pattern=".5f"),
        ],
    )
    if levels >= 5:
        outcome.further_checks.append(_limit_check("integrated err_1(f)", exact, LIMIT_INTEGRATED))
    return outcome


def centre_value(source: vemx.Function) -> float:
    return float(vemx.Points([(0.5, 0.5)])(source)[0])


def fitted_row(mesh: vemx.Mesh, n: int) -> list[float]:
    """f_h(0.5, 0.5) on n x n squares by the fitted recipe, which drops sensors off the vertices."""
    row = []
    for count, multiple in zip(COUNTS, FITTED_MULTIPLES[n], strict=True):
        kept = SENSORS[:count][(n * SENSORS[:count] % 1 == 0).all(axis=1)]
        problem = inverse_problem(mesh, vemx.Points(kept))
        readings = exact_values(kept) + FITTED_OFFSET
        row.append(centre_value(problem.solve(readings, alpha=multiple * FITTED_ALPHA_UNIT).source))
    return row


def points(comm: MPI.Intracomm, levels: int = 6, progress: Progress = iter) -> Outcome:
    """One to seven point values, on squares."""
    meshes, fitted, recovered = [], [], {f"N={count}": [] for count in COUNTS}
    for n in progress(list(FITTED_MULTIPLES)[:levels]):
        meshes.append(mesh := vemx.create_unit_square(comm, n, n))
        fitted.append(fitted_row(mesh, n))
        for count, rows in zip(COUNTS, recovered.values(), strict=True):
            where = SENSORS[:count]
            rows.append(recover(mesh, vemx.Points(where), exact_values(where), FITTED_ALPHA))

    h = Column("h", [mesh.hmax for mesh in meshes], printed.POINTS["h"], pattern=".5f")
    plain, recipe = [h], [h]
    for (name, rows), ours in zip(recovered.items(), np.transpose(fitted), strict=True):
        values = [centre_value(source) for source, _ in rows]
        plain.append(Column(name, values, printed.POINTS[name], percent(0.1), start=2))
        recipe.append(Column(name, ours, printed.POINTS[name], absolute(1e-6)))
    by_count = {name: _all_errors(rows) for name, rows in recovered.items()}
    studies = {
        error: vemx.convergence_table(meshes, {name: by_count[name][error] for name in by_count})
        for error in by_count["N=1"]
    }
    return Outcome(
        "Table 6: a source from N point values of its state",
        {
            "one-alpha": Comparison(
                f"f_h(0.5, 0.5) for exact data and the fitted alpha = {FITTED_ALPHA}", plain
            ),
            "recipe": Comparison("f_h(0.5, 0.5) with the fitted offset and alphas", recipe),
        },
        studies,
        meshes[:3][-1],
        recovered["N=7"][-1][0],
        {"points": SENSORS},
    )
