import numpy as np
import pytest

from vemx.expression import trigonometry

PAIRS = [(trigonometry.sin, np.sin), (trigonometry.cos, np.cos)]


@pytest.mark.parametrize(("ours", "numpys"), PAIRS)
@pytest.mark.parametrize("scale", [1e-300, 1e-8, 1, 10, 9e4, 1e18])
def test_values_agree_to_two_units_in_the_last_place(ours, numpys, scale):
    x = scale * np.random.default_rng(0).uniform(-1, 1, (300, 200)).T
    assert (np.abs(ours(x) - numpys(x)) <= 2 * np.spacing(np.abs(numpys(x)))).all()


@pytest.mark.parametrize(("ours", "numpys"), PAIRS)
def test_zeros_keep_their_digits_and_extrema_their_value(ours, numpys):
    x = np.arange(-10000, 10000) * (np.pi / 2)
    assert ours(x) == pytest.approx(numpys(x), rel=1e-14, abs=0)
    extreme = np.abs(numpys(x)) == 1
    assert (ours(x)[extreme] == numpys(x)[extreme]).all()


@pytest.mark.parametrize("ours", [trigonometry.sin, trigonometry.cos])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_stays_so(ours, bad):
    x = np.ones(10000)
    x[77] = bad
    with np.errstate(invalid="ignore"):
        assert np.flatnonzero(np.isnan(ours(x))).tolist() == [77]
