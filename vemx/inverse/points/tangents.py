"""How the state changes with the unknowns of point sources: one tangent solve for each."""

import numpy as np
import ufl

from vemx.arrays import Floats
from vemx.functionals.base import FunctionalSet
from vemx.functionals.forms import Functionals
from vemx.functionals.points import Points
from vemx.inverse.forward import ForwardMap
from vemx.inverse.points.locator import switched_on
from vemx.inverse.sensors import Sampler
from vemx.solvers.stages import Stage


def sensitivities(
    forward: ForwardMap, sites: Floats, strengths: Floats, sets: list[FunctionalSet]
) -> list[Floats]:
    """(functionals, times, unknowns) for each set, by each source's site and strength. Collective.

    A steady problem has one time, and the time zero is left out.
    """
    space, dim, count = forward.space, forward.space.mesh.dim, len(sites)
    samplers = [Sampler(functionals, space, "target") for functionals in sets]
    v, measure = ufl.TestFunction(space), Points(sites[:, :dim]).measure
    parts = [*(v.dx(axis) for axis in range(dim)), v]
    forms = Functionals([part * measure(i) for i in range(count) for part in parts])
    unit = Sampler(forms, space, "sources").loads(slice(None)).reshape(-1, count, dim + 1)
    moved, value = unit[:, :, :dim] * strengths[:, None], unit[:, :, dim:]

    def loads(stage: Stage) -> Floats:
        columns = [moved, value]
        if forward.times is not None:
            # The share of a stage has kinks, so its slope is taken over about a time step.
            starts, span = sites[:, dim:], forward.times[-1] / len(forward.stepper.stages)
            early, late = np.maximum(starts - span, 0.0), starts + span
            slope = (switched_on(stage, late) - switched_on(stage, early)) / (late - early)
            share = switched_on(stage, starts)
            columns = [share * moved, slope * strengths[:, None] * value, share * value]
        return np.concatenate(columns, axis=2).reshape(len(unit), count * (sites.shape[1] + 1))

    sweep = (u for stage, u in forward.stepper.tangent(loads) if stage.output is not None)
    readings = [[sampler.read(u) for sampler in samplers] for u in sweep]
    return [np.stack(by_time, axis=1) for by_time in zip(*readings, strict=True)]
