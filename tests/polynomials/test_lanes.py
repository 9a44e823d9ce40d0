"""Products of stacks of matrices, against NumPy's, for few lanes and for enough to need kernels."""

import numpy as np
import pytest

from vemx.polynomials import lanes

WIDTHS = pytest.mark.parametrize("width", [3, 8, 261, 1003])
random = np.random.default_rng(0).standard_normal


@WIDTHS
def test_a_product_fills_the_array_that_it_is_given_and_no_more(width):
    a, b, stacked = random((7, 4, width)), random((4, 5, width)), np.zeros((9, 5, width))
    lanes.product(a, b, out=stacked[:7])
    assert np.allclose(stacked[:7], np.einsum("ikl,kjl->ijl", a, b), rtol=0, atol=1e-13)
    assert not stacked[7:].any()


@WIDTHS
@pytest.mark.parametrize("stacks", [(), (2, 3)])
def test_a_matrix_that_all_lanes_share(width, stacks):
    matrix, b = random((5, 7)).T, random((*stacks, 5, 2 * width))[..., ::2]
    found = lanes.shared_product(matrix, b)
    assert found.shape == (*stacks, 7, width)
    assert np.allclose(found, np.einsum("ik,...kl->...il", matrix, b), rtol=0, atol=1e-13)


@WIDTHS
def test_a_multiple_is_added_in_place(width):
    for factor in (2.5, random(width), random((7, 1, width))):
        total, a = random((2, 7, 6, width))
        expected = total + factor * a
        lanes.add_scaled(total, factor, a)
        assert np.allclose(total, expected, rtol=0, atol=1e-13)
