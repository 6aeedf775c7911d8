"""Textbook twins for grids, written without bayesspec."""

import numpy as np

from tests.reference import covariance, gaussian


def cells(shape):
    return np.argwhere(np.ones(shape)).astype(float)


def field(shape, seed, missing=0.25, nugget=0.1, length=4.0, nu=1.0, **more):
    """With mean 3 and unit sill."""
    rng, points = np.random.default_rng(seed), cells(shape)
    matrix = covariance(points, points, 1.0, length, nu, **more) + nugget * np.eye(len(points))
    values = 3 + gaussian(matrix, rng).reshape(shape)
    return np.where(rng.random(shape) < missing, np.nan, values)


def sar_covariance(points, c, variance, period=128):
    """In two dimensions, from the moving-average weights of (I - A)^-1 as a power series."""
    term = np.zeros((period, period))
    term[0, 0] = 1.0
    total = np.zeros_like(term)
    for power in range(150):  # (I - A)^-2 = sum (k + 1) A^k
        total += (power + 1) * term
        term = c * sum(np.roll(term, step, axis) for step in (1, -1) for axis in (0, 1))
    lags = (points[:, None] - points).astype(int)
    return variance * total[lags[..., 0], lags[..., 1]]


def fourier_frequencies(shape):
    return 2 * np.pi * cells(shape) / shape


def waves(grid):
    """exp(-i j . omega) / sqrt(n): a row for each Fourier frequency, a column for each datum."""
    seen = np.argwhere(~np.isnan(grid))
    return np.exp(-1j * fourier_frequencies(grid.shape) @ seen.T) / np.sqrt(len(seen))


def expected_periodogram(grid, matrix):
    w = waves(grid)
    return np.sum(w @ matrix * w.conj(), axis=1).real


def whittle(grid, expected):
    """Eq. 2.13 or 2.14 as a log-likelihood, with the mean integrated out."""
    w, y = waves(grid), grid[~np.isnan(grid)]
    share = len(y) / grid.size
    one, data = w.sum(axis=1), w @ y
    information = np.sum(np.abs(one) ** 2 / expected)
    mean = np.sum((one.conj() * data).real / expected) / information
    terms = np.log(expected) + np.abs(data - mean * one) ** 2 / expected
    return -0.5 * (share * terms.sum() + np.log(share * information))
