"""Readings of point sources from closed forms."""

import warnings

import numpy as np
from scipy import special
from scipy.stats import qmc

import vemx


def halton(count, dim=2):
    return 0.05 + 0.9 * qmc.Halton(dim, scramble=False).random(count + 1)[1:]


def in_square(points, sources, b=(0.0, 0.0)):
    """(points, sources): Green's function of -Laplace u + b . grad u on the unit square.

    With u = exp(b . (x - z) / 2) w, the equation for w has the decay |b|^2 / 4 and no drift.
    """
    x, z, b = np.asarray(points)[:, None, None], np.asarray(sources)[None, :, None], np.array(b)
    if b.any():
        shifts = 2.0 * np.array([(i, j) for i in range(-2, 3) for j in range(-2, 3)])
        images = [
            np.prod(s) * special.k0(np.hypot(*b) / 2 * np.linalg.norm(x - z * s - shifts, axis=-1))
            for s in np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
        ]
        return np.exp((x - z)[:, :, 0] @ b / 2) * sum(images).sum(axis=-1) / (2 * np.pi)
    total = 0.0
    for sign in (1, -1):  # The images of the Green's function of a strip.
        along = np.cosh(np.pi * (x[..., 0] - sign * z[..., 0] - 2.0 * np.arange(-5, 6)))
        far, near = (along - np.cos(np.pi * (x[..., 1] + s * z[..., 1])) for s in (1, -1))
        total = total + sign * np.log(far / near).sum(axis=-1)
    return total / (4 * np.pi)


def in_square_since(points, source, lags):
    """(lags, points): the heat equation's solution on the unit square, for a unit source."""
    shifts = 2.0 * np.array([(i, j) for i in range(-2, 3) for j in range(-2, 3)])
    total, lags = 0.0, np.maximum(lags, 1e-12)[:, None, None]
    for signs in np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]):
        squares = ((points[:, None] - signs * source - shifts) ** 2).sum(axis=-1)
        total = total + np.prod(signs) * special.exp1(squares / (4 * lags)).sum(axis=-1)
    return total / (4 * np.pi)


def random_sources(rng, count):
    """Places at least 0.2 apart in [0.15, 0.85]^2, and strengths from 0.5 to 1.5."""
    while True:
        places = rng.uniform(0.15, 0.85, (count, 2))
        if (np.linalg.norm(places[:, None] - places, axis=2) + np.eye(count)).min() >= 0.2:
            return places, rng.uniform(0.5, 1.5, count)


def noisy(exact, share, seed=0):
    """Readings with a share of their root mean square as noise, and that noise."""
    noise = share * np.sqrt(np.mean(exact**2))
    return exact + noise * np.random.default_rng(seed).standard_normal(exact.shape), noise


def matched(result, places):
    """The number of the nearest source found, for each true one."""
    return np.linalg.norm(np.asarray(places)[:, None] - result.points, axis=2).argmin(axis=1)


def assert_found(result, places, strengths, deviations=3.5):
    """The count is right, and the truth lies within some reported deviations."""
    assert len(result.points) == len(places), result
    order = matched(result, places)
    assert (np.abs(result.points[order] - places) < deviations * result.point_std[order]).all(), (
        result
    )
    errors = np.abs(result.strengths[order] - strengths)
    assert (errors < deviations * result.strength_std[order]).all(), result


def quietly():
    return warnings.catch_warnings(action="ignore", category=vemx.VemxWarning)
