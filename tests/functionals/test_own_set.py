"""A user's subclass of FunctionalSet."""

import numpy as np
import pytest
from scipy import sparse

import vemx

from support import arguments, assert_close, clamped, dense, green, rate, sines, stiffness

pytestmark = pytest.mark.parallel


class Doubled(vemx.FunctionalSet):
    """Twice the values at points, with nothing but the two required methods."""

    def __init__(self, points):
        self.points = vemx.Points(points)

    def __len__(self):
        return len(self.points)

    def matrix(self, space):
        matrix, shape = self.points.matrix(space)
        return 2 * sparse.csr_matrix(matrix), shape


def poisson(mesh, load, k=1):
    V, u, v = arguments(mesh, k)
    return vemx.LinearProblem(stiffness(u, v), load, bcs=clamped(V))


def test_it_is_a_load_and_a_sensor(comm):
    mesh, points = vemx.create_voronoi(comm, 30), np.mgrid[0.2:0.8:3j, 0.2:0.8:3j].reshape(2, -1).T
    own, plain = Doubled(points), vemx.Points(points)
    uh = poisson(mesh, own.as_source(np.arange(9.0)), 2).solve()
    assert_close(dense(uh), 2 * dense(poisson(mesh, plain.as_source(np.arange(9.0)), 2).solve()))
    assert (own + plain)(uh) == pytest.approx(np.append(2 * plain(uh), plain(uh)))

    V, u, v = arguments(mesh, 2)
    mine, theirs = (
        vemx.InverseSourceProblem(stiffness(u, v), H, V, bcs=clamped(V)) for H in (own, plain)
    )
    readings = theirs.predict(sines(mesh))
    assert_close(
        dense(mine.solve(2 * readings, alpha=4e-6).source),
        dense(theirs.solve(readings, alpha=1e-6).source),
        1e-9,
    )


@pytest.mark.parametrize("k", [1, 2])
def test_it_guides_refinement_as_a_point_load_does(comm, k):
    place = (0.43, 0.56)
    load = Doubled([place]).as_source(0.5)
    steps = list(
        vemx.adapt(
            lambda mesh: poisson(mesh, load, k), vemx.create_unit_square(comm, 4, 4), max_dofs=2000
        )
    )
    steps = steps[len(steps) // 2 :: 2]
    errors = np.array([vemx.errornorm(step.solution, green(step.mesh, place)) for step in steps])
    assert rate([step.dofs for step in steps], errors) < -0.85 * (k + 1) / 2
    ratios = np.array([step.estimate for step in steps]) / errors
    assert ratios.max() < 3 * ratios.min()


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (np.ones((1, 4)), "SciPy sparse matrix and the shape"),
        ((sparse.eye_array(1, 99), (1,)), "a column for each local dof"),
    ],
    ids=["dense", "wrong size"],
)
def test_a_wrong_matrix_is_named(comm, result, message):
    class Wrong(Doubled):
        def matrix(self, space):
            return result

    with pytest.raises(ValueError, match=message):
        poisson(vemx.create_unit_square(comm, 1, 1), Wrong([(0.5, 0.5)]).as_source()).solve()


def test_the_module_of_version_0_1_still_names_it():
    from vemx.forms.functionals import FunctionalSet

    assert FunctionalSet is vemx.FunctionalSet


def test_a_matrix_with_nan_is_named(comm):
    class Broken(Doubled):
        def matrix(self, space):
            matrix, shape = super().matrix(space)
            return matrix * np.nan, shape

    with pytest.raises(ValueError, match="Row 0 of the matrix of Broken"):
        poisson(vemx.create_unit_square(comm, 1, 1), Broken([(0.5, 0.5)]).as_source()).solve()
