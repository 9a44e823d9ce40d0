"""The public call."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vemx.arrays import Bools, Floats
from vemx.expression.evaluation import NonFiniteError
from vemx.forms.discretisation import read_matrix
from vemx.inverse.calibration.descent import Minimum
from vemx.inverse.calibration.model import Model
from vemx.inverse.calibration.parameters import Parameters, restored_on_failure
from vemx.inverse.calibration.penalty import Penalty
from vemx.inverse.calibration.result import Calibration
from vemx.inverse.calibration.search import Search
from vemx.inverse.calibration.uncertainty import Uncertainty
from vemx.inverse.fit import Fit
from vemx.inverse.forward import ForwardMap
from vemx.inverse.measurements import Measurements
from vemx.inverse.refined import one_degree_higher, quietly
from vemx.parallel import warn
from vemx.solvers.diagnosis import SolverError
from vemx.solvers.evolution import Evolution
from vemx.solvers.linear import LinearProblem
from vemx.solvers.nonlinear import NonlinearProblem
from vemx.space.bcs import DirichletBC

#: By dimension, the most dofs that are solved for only to estimate the discretisation error.
_MOST_DOFS = {2: 500_000, 3: 50_000}


def _check_problem(problem: Any, load: Any, bcs: Any) -> None:
    if isinstance(problem, Evolution):
        return
    if not isinstance(problem, LinearProblem | NonlinearProblem):
        raise ValueError(
            "problem must be a LinearProblem, a NonlinearProblem or an Evolution, not a "
            f"{type(problem).__name__}. Make one from the forms."
        )
    if load is not None or bcs is not None:
        raise ValueError(
            f"load and bcs are for an Evolution. A {type(problem).__name__} has its own, so "
            "leave them out."
        )


def _finer_readings(forward: ForwardMap, problem: Any, load: Any, bcs: Any) -> Floats | str:
    """The readings with the next higher degree, or why there are none."""
    most = _MOST_DOFS[forward.layout.spaces[0].mesh.dim]
    try:
        with quietly():
            finer = one_degree_higher(forward, problem, bcs=bcs, load=load, most_dofs=most)
            return finer.readings()
    except (ValueError, SolverError, NonFiniteError) as error:
        return f"With the next higher degree: {error}"


def _report(
    model: Model,
    data: Measurements,
    found: Minimum,
    outliers: Bools,
    steps: int,
    finer: Floats | str,
) -> Calibration:
    """The result, after the warnings that it deserves."""
    parameters, point, errors = model.parameters, found.point, Uncertainty(found)
    count, level = len(point.constants), point.level if data.background else None
    labels = parameters.labels + ["the background"] * data.background
    values = np.append(point.constants, [point.level] * data.background)
    fit = Fit(data, point.predicted, errors.fitted, level, outliers)
    doubts = errors.doubts(labels, values)
    doubts += [
        f"The readings do not see {parameters.name_of(field)}, so it is left at its guess. Add "
        "readings that depend on it."
        for field, is_seen in zip(parameters.fields, found.sees_fields, strict=True)
        if not is_seen
    ]
    names = [parameters.name_of(field) for field in parameters.fields]
    doubts += [
        f"The readings cannot tell the fields {names[i]} and {names[j]} apart: a change of one is "
        "made up for by the other, so the regulariser decides between them. Fix one of them, or "
        "add readings of another kind."
        for i, j in found.confused_fields
    ]
    if not doubts and found.promise > max(1.0, 1e-3 * fit.chi_square()[0]):
        doubts.append(
            "The calibration stopped short of a minimum: further steps make the solve fail, turn "
            "the sign of a coefficient, or meet a kink. Check the model and the guess."
        )
    for message in dict.fromkeys(model.doubts(point) + doubts):
        warn(model.comm, message)
    fit.warn_of_misfit(model.comm, "A finer mesh or time step, or another guess, may help too.")

    note, shifts = finer if isinstance(finer, str) else None, np.zeros(len(values))
    if not isinstance(finer, str):
        weights = data.without(outliers).linearised(point.predicted)[1]
        shifts = errors.shifts(np.sqrt(weights) * (point.readings - finer))
    deviations = np.hypot(errors.std, shifts)
    rows = zip(parameters.labels, point.constants, deviations, strict=False)
    lines = [f"{label} = {value:.6g} +- {std:.2g}" for label, value, std in rows]
    if note and count:
        lines += [f"The discretisation error is not included. {note}"]
    elif len(coarse := np.flatnonzero(np.abs(shifts) > errors.std)):
        which = ", ".join(labels[i] for i in coarse)
        lines += [f"A finer mesh or time step would narrow the deviation of {which}."]
    alpha = found.subspace.alpha if parameters.fields else None
    lines += [
        f"{parameters.name_of(f)}: a field, with alpha = {alpha:.3g}" for f in parameters.fields
    ]
    strengths = np.triu(np.nan_to_num(np.abs(errors.correlations)), 1)
    if strengths.any():
        i, j = np.unravel_index(strengths.argmax(), strengths.shape)
        lines += [
            f"strongest correlation: {errors.correlations[i, j]:+.3f}, {labels[i]} with {labels[j]}"
        ]
    return Calibration(
        values=parameters.by_parameter(point.constants),
        std=parameters.by_parameter(deviations[:count]),
        discretisation_error=None if note else parameters.by_parameter(shifts[:count]),
        note=note,
        labels=labels,
        correlations=errors.correlations,
        background_std=float(deviations[count]) if data.background else None,
        alpha=alpha,
        steps=steps,
        fit=fit,
        _lines=lines,
    )


def calibrate(
    problem: LinearProblem | NonlinearProblem | Evolution,
    parameters: Sequence[Any],
    sensors: Any,
    readings: Any,
    *,
    noise: Any = None,
    regularizer: Any = None,
    alpha: float | None = None,
    load: Any = None,
    bcs: Sequence[DirichletBC] | None = None,
    missing: str = "raise",
    below: Any = None,
    robust: bool = False,
    background: bool = False,
    names: Sequence[str] | None = None,
) -> Calibration:
    """Fit Constants and Functions that a problem holds to readings. Collective.

    The parameters start from their present values. They are left at the fit, and so is the
    solution of a steady problem. After a failure or an interrupt, all are as they were.

    Args:
        problem: The model.
        parameters: A list of Constants, of any shape, and of vemx Functions.
        sensors: The functionals that were read. With several fields, a pair ``(sensors, Q)`` with
            their field's space, or a list of such pairs.
        readings: Their values, of the shape (times, sensors) for an `Evolution`, or a table from
            `read_sensors`.
        noise: The readings' standard deviation: one for all, or one for each. Only a table that
            has its own may leave it out.
        regularizer: For a Function, the bilinear form that penalises its departure from the
            guess; a list for several. By default it prefers smooth departures.
        alpha: The regulariser's weight against the chi-square. By default it is chosen so that
            the misfit matches the noise.
        load: The load of an `Evolution`.
        bcs: The Dirichlet conditions of an `Evolution`.
        missing: ``"skip"`` leaves out readings that are NaN.
        below: A mask of the readings that are detection limits.
        robust: Whether to find outliers and set them aside.
        background: Whether to fit a constant level that all readings share.
        names: A name for each parameter, for the summary and the warnings.

    Raises:
        ValueError: If the problem does not hold a parameter.
        RuntimeError: If it cannot be solved at the guess, or the search does not converge.
    """
    _check_problem(problem, load, bcs)
    if isinstance(problem, Evolution):
        storage = read_matrix(problem.m, "m", problem.layout)
        changing = [] if problem.time is None else [problem.time]
    else:
        storage, changing = None, problem.functions
    unknowns = Parameters(problem.layout.comm, parameters, names)
    with restored_on_failure(unknowns.given + changing):
        forward = ForwardMap(problem, sensors, bcs=bcs, load=load)
        field_data = {
            "missing": missing,
            "below": below,
            "robust": robust,
            "background": background,
        }
        data = Measurements.read(forward, readings, noise=noise, needs_noise=True, **field_data)
        model = Model(forward, unknowns, storage, takes_logarithms=regularizer is None)
        search = Search(model, Penalty(model, regularizer, alpha), data)
        found, outliers = search.run()
        model.move_to(found.point)
        finer: Floats | str = found.point.readings
        if len(found.point.constants) or data.background:
            finer = _finer_readings(forward, problem, load, bcs)
        return _report(model, data, found, outliers, search.steps, finer)
