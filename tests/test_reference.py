"""Agreement with an independent implementation."""

import json
from pathlib import Path

import numpy as np
import pytest
import ufl
from ufl import dx, grad, inner

import vemx

from support import (
    arguments,
    clamped,
    dense,
    general_operator,
    green,
    interpolated,
    one_cell,
    sines,
)

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())
LOCAL, FORWARD = REFERENCE["a_local"], REFERENCE["b_forward"]


def close(expected):
    return pytest.approx(expected, rel=1e-8, abs=1e-10)


def reference_mesh(comm, case):
    kind = {"squares": "quadrilateral", "nonconvex": "nonconvex"}[case["mesh"]]
    return vemx.create_unit_square(comm, case["n"], case["n"], kind)


def cases(listed):
    return [
        pytest.param(
            c, id=f"{c['mesh']}{c['n']}-k{c['k']}", marks=[pytest.mark.parallel] * (c["n"] == 5)
        )
        for c in listed
    ]


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2, 3])
def test_one_cell(k):
    expected, points = LOCAL[f"k={k}"], LOCAL["points"]
    V, _, _ = arguments(one_cell(LOCAL["vertices"]), k, enhancement="paper")
    cell = V.local(0)
    assert (cell.area, cell.diameter) == close((LOCAL["area"], LOCAL["diameter"]))
    assert cell.centre == close(LOCAL["centroid_is_z0"])

    g = interpolated(V, lambda x: np.exp(x[0] - x[1] / 2) * np.sin(2 * x[0] + 3 * x[1] + 1))
    dofs = dense(g.x.petsc_vec)[cell.dofs]
    assert vemx.Points(points)(g) == close(expected["J_Ih_g"])
    assert cell.basis(points) @ cell.l2_projection @ dofs == close(expected["Pi_k_Ih_g"])
    assert cell.basis(points) @ cell.elliptic_projection @ dofs == close(expected["Pi_nabla_Ih_g"])


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize(
    ("gradient", "key"),
    [("elliptic", "a_h"), ("l2", "B_h_with_A=I_b=0_gamma=0")],
    ids=["elliptic", "l2"],
)
def test_stiffness_of_one_cell(k, gradient, key):
    V, u, v = arguments(one_cell(LOCAL["vertices"]), k, enhancement="paper")
    expected, cell = LOCAL[f"k={k}"], V.local(0)
    from_paper = np.linalg.inv(cell.to_paper_dofs)
    a = vemx.form(inner(grad(u), grad(v)) * dx, stabilization="dofi", gradient=gradient)
    A = dense(vemx.assemble(a))[np.ix_(cell.dofs, cell.dofs)]
    eigenvalues = np.linalg.eigvalsh(from_paper.T @ A @ from_paper)
    assert eigenvalues == close(expected[f"eigenvalues_{key}"])


@pytest.mark.parametrize("case", cases(FORWARD["cases"]))
@pytest.mark.parametrize("name", ["Pi", "J"])
def test_smooth_load(comm, case, name):
    V, _, v = arguments(reference_mesh(comm, case), case["k"], enhancement="paper")
    (a, operator), exact = general_operator(V), sines(V.mesh)
    assert vemx.free_dofs(V, clamped(V)).size == case["free_dofs"]
    Q = vemx.Companion(V)(v) if name == "J" else v
    L = operator(exact) * Q * dx(degree=18)
    uh = vemx.LinearProblem(vemx.form(a, stabilization="dofi"), L, bcs=clamped(V)).solve()
    for key, norm in (("err0", "L2"), ("err1", "H1-semi")):
        assert vemx.errornorm(uh, exact, norm=norm, relative=True) == close(case[name][key])


@pytest.mark.parametrize("case", cases(FORWARD["cases"]))
def test_point_load(comm, case):
    V, u, v = arguments(reference_mesh(comm, case), case["k"], enhancement="paper")
    general = vemx.form(general_operator(V)[0], stabilization="dofi")
    poisson = vemx.form(inner(grad(u), grad(v)) * dx, stabilization="dofi", gradient="elliptic")
    for load in case["point_load"]:
        probes = vemx.Points([*FORWARD["probes"], load["c"]])
        for a, key in ((general, "Ju_h_general"), (poisson, "Ju_h_poisson")):
            uh = vemx.LinearProblem(a, vemx.Points([load["c"]]).as_source(), bcs=clamped(V)).solve()
            assert probes(uh) == close(load[key])
        error = vemx.errornorm(uh, green(V.mesh, load["c"]), relative=True)
        assert error == pytest.approx(load["poisson_err0_against_green"], rel=1e-5)


def test_green_function_of_the_tests(comm):
    mesh = vemx.create_unit_square(comm, 1, 1)
    for c, values in zip(
        [(0.1, 0.1), (0.43126, 0.438584)], FORWARD["green_function_at_probes"], strict=True
    ):
        found = [ufl.as_ufl(green(mesh, c))(tuple(p)) for p in FORWARD["probes"]]
        assert found == pytest.approx(values, rel=1e-7)
