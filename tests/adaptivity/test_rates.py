import numpy as np
import pytest
from adaptivity import cases

import vemx

from support import rate


def study(case, mesh, max_dofs, norm):
    """The dofs and the errors of all steps, last first, if the estimate follows them."""
    build, exact = case
    steps = list(vemx.adapt(build, mesh, max_dofs=max_dofs, norm=norm))[::-1]
    kind = "L2" if norm == "L2" else "H1-semi"
    errors = np.array([vemx.errornorm(s.solution, exact(s.mesh), norm=kind) for s in steps])
    ratios = [s.estimate for s in steps] / errors
    assert ratios.mean() / 3 < ratios.min() and ratios.max() < 3 * ratios.mean()
    dofs = np.array([s.dofs for s in steps])
    assert max_dofs / 2 < dofs[0] <= max_dofs
    return dofs[dofs > 150], errors[dofs > 150]


@pytest.mark.long
@pytest.mark.parametrize("start", ["squares", "voronoi"])
@pytest.mark.parametrize(("k", "max_dofs", "slope"), [(1, 36_000, -0.9), (2, 4000, -1.3)])
def test_a_point_load_converges_as_a_smooth_one_would(comm, start, k, max_dofs, slope):
    mesh = vemx.create_voronoi(comm, 25)
    if start == "squares":
        mesh = vemx.create_unit_square(comm, 4, 4)
    dofs, errors = study(cases.point_load(k), mesh, max_dofs, "L2")
    assert rate(dofs, errors) <= slope
    # Parseval's identity for the sine series of Green's function.
    m = np.arange(1, 2000)[:, None]
    x, y = np.sin(np.pi * m * cases.PLACE).T
    size = np.linalg.norm(2 * np.outer(x, y) / (np.pi**2 * (m**2 + m.T**2)))
    assert k > 1 or errors[0] / size < 2e-4


@pytest.mark.parametrize("k", [1, *(pytest.param(k, marks=pytest.mark.long) for k in (2, 3))])
def test_a_corner_singularity_converges_optimally(comm, k):
    dofs, errors = study(cases.corner(k), cases.l_shape(comm), 4000, "energy")
    assert rate(dofs, errors) <= -0.98 * k / 2


@pytest.mark.long
@pytest.mark.parametrize("case", [cases.line_load, cases.jumping_flux])
def test_loads_on_curves_converge_optimally(comm, case):
    dofs, errors = study(case(), vemx.create_unit_square(comm, 4, 4), 15_000, "energy")
    assert rate(dofs, errors) <= -0.45
