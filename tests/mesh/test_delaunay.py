import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from vemx.mesh.delaunay import moved, triangulate


def as_set(corners):
    return set(map(tuple, np.sort(corners.reshape(-1, 3), axis=1).tolist()))


@given(st.integers(1, 200), st.sampled_from([1e-4, 1e-2, 0.5]), st.integers(0, 1000))
def test_flips_give_qhulls_triangles(count, distance, seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-0.5, 0.5, (count, 2))
    mesh = triangulate(points)
    for _ in range(3):
        points = points + rng.uniform(-distance, distance, points.shape)
        mesh = moved(mesh, points)
        assert np.array_equal(mesh.points[:count], points)
        assert as_set(mesh.starts) == as_set(Delaunay(mesh.points).simplices)


def test_small_moves_need_no_new_triangulation():
    rng = np.random.default_rng(0)
    points = rng.uniform(-0.5, 0.5, (2000, 2))
    mesh = triangulate(points)
    assert moved(mesh, points + rng.normal(0, 0.01, points.shape)) is mesh


def test_points_may_meet_and_part_again():
    apart = np.array([(0.0, 0.0), (0.1, 0.0), (0.2, 0.0), (0.1, 0.3)])
    mesh = moved(moved(triangulate(apart), apart[[0, 0, 2, 3]]), apart[[2, 1, 0, 3]])
    assert as_set(mesh.starts) == as_set(Delaunay(mesh.points).simplices)
