"""How often point sources are found, and how often their ellipses hold the truth."""

import numpy as np
import pytest
from leaks import halton, in_square, matched, noisy, quietly, random_sources
from mpi4py import MPI
from ufl import as_vector, dot, dx, grad

import vemx

from support import arguments, clamped, stiffness


def problem_on(cells, b=(0.0, 0.0)):
    V, u, v = arguments(vemx.create_voronoi(MPI.COMM_WORLD, cells), 2)
    a = stiffness(u, v) + dot(as_vector(b), grad(u)) * v * dx if any(b) else stiffness(u, v)
    return vemx.PointSourceProblem(a, vemx.Points(halton(24)), bcs=clamped(V))


@pytest.mark.long
@pytest.mark.parametrize(
    ("cells", "share", "b"),
    [(1024, 1e-2, (0, 0)), (1024, 1e-3, (0, 0)), (1024, 1e-2, (8, 6)), (256, 1e-3, (0, 0))],
)
def test_up_to_three_sources_are_found_and_their_ellipses_are_honest(cells, share, b):
    problem, right, held = problem_on(cells, b), np.zeros(3), []
    for count, seed in np.ndindex(3, 40):
        places, strengths = random_sources(np.random.default_rng([count, seed]), count + 1)
        readings, noise = noisy(
            in_square(halton(24), places, b) @ strengths, share, 40 * count + seed
        )
        with quietly():
            result = problem.solve(readings, noise=noise, sign=1)
        if len(result.points) != len(places):
            continue
        order = matched(result, places)
        errors = result.points[order] - places
        right[count] += (np.linalg.norm(errors, axis=1) < 0.05).all()
        inverses = np.linalg.inv(result.covariances[order, :2, :2])
        held += list(np.einsum("ni,nij,nj->n", errors, inverses, errors) < -2 * np.log(0.05))
    print(f"right: {right / 40}, held: {np.mean(held):.3f} of {len(held)}")
    assert (right >= 36).all()
    assert 0.85 <= np.mean(held) <= 0.99


def test_pure_noise_gives_no_source():
    problem = problem_on(64)
    for seed in range(40):
        result = problem.solve(np.random.default_rng(seed).standard_normal(24), noise=1.0)
        assert result.points.shape == (0, 2)
    assert result.covariances.shape == (0, 3, 3)
    assert str(result).startswith("no point source")
