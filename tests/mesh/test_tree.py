"""The box tree misses nothing, and finds little else, in any dimension."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vemx.mesh.boxes import simplex_boxes
from vemx.mesh.tree import BoxTree


def rotation(rng, dim):
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


@pytest.mark.parametrize("dim", [2, 3])
@given(seed=st.integers(0, 999), thin=st.sampled_from([1, 1e-3, 1e-12, 0]), far=st.booleans())
def test_simplices_that_share_a_point_are_found(dim, seed, thin, far):
    rng = np.random.default_rng(seed)
    count, scales = rng.integers(1, 70), np.where(np.arange(dim) < rng.integers(dim), 1, thin)
    shapes = rng.normal(size=(count, dim + 1, dim)) * scales @ rotation(rng, dim)
    simplices = shapes + rng.normal(size=(count, 1, dim)) + 5e6 * far
    inside = np.einsum("nc,ncd->nd", rng.dirichlet(np.ones(dim + 1), count), simplices)
    tree, padding = BoxTree(simplex_boxes(simplices)), 1e-15 * np.abs(simplices).max()
    for size in range(1, dim + 2):
        visitors = inside[:, None] + rng.normal(size=(count, size, dim)) * scales
        visitors[:, -1] = inside
        asked, found = tree.query(simplex_boxes(visitors, padding))
        assert np.array_equal(asked[asked == found], np.arange(count))


@pytest.mark.parametrize(("dim", "long"), [(2, 1), (3, 1), (3, 2)])
def test_a_point_among_slanted_needles_or_plates_meets_few_boxes(dim, long):
    rng, side = np.random.default_rng(0), round(4096 ** (1 / (dim - long)))
    places = np.indices([1] * long + [side] * (dim - long)).reshape(dim, -1).T
    corners = (places[:, None] + np.eye(dim + 1, dim)) / np.where(np.arange(dim) < long, 1, side)
    corners = corners @ rotation(rng, dim)
    asked, _ = BoxTree(simplex_boxes(corners)).query(simplex_boxes(corners.mean(1, keepdims=True)))
    assert len(corners) <= len(asked) < 5 * len(corners)
