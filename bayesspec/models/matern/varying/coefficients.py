"""How much regression coefficients vary over space, given the normal equations of GLS."""

import numpy as np
from scipy.linalg import solve_triangular

from bayesspec.inference.gaussian import dense_factor
from bayesspec.models.matern.varying.surfaces import Surfaces
from bayesspec.runtime.arrays import Array

PRIOR_VARIATION = 0.3  # the mean of the exponential prior on a surface's standard deviation
_SCALES = np.geomspace(1e-3, 10, 41)
_FLAT, _PINNED = 1e-6, 1e14


def penalty(surfaces: Surfaces, columns: int, scales: Array) -> Array:
    """The prior precision of all the coefficients, where the surfaces have sds `scales`."""
    each = np.repeat(scales**-2.0, surfaces.root.shape[1])
    return np.diag(np.append(np.zeros(columns - len(each)), each))


def published_penalty(surfaces: Surfaces, columns: int, sd: float) -> Array:
    """Plain GLS on the splines alone. The slight ridge serves splines that cover no site."""
    matrix = penalty(surfaces, columns, np.full(len(surfaces.columns), sd * _FLAT**-0.5))
    matrix[surfaces.columns, surfaces.columns] = _PINNED / sd**2
    return matrix


def scale_draws(
    surfaces: Surfaces, gram: Array, sd: float, count: int, rng: np.random.Generator
) -> Array:
    """Posterior draws, shape (count, surfaces), of each surface's sd in units of `sd`.

    Each comes from its posterior on a grid given the others' modes. The first row is the mode.
    """

    def log_posterior(scales: Array) -> float:
        precision = penalty(surfaces, len(gram) - 1, sd * scales)
        factor = dense_factor(gram[:-1, :-1] + precision)
        explained = solve_triangular(factor, gram[:-1, -1], lower=True)
        evidence = explained @ explained / 2 - np.log(np.diag(factor)).sum()
        logs = np.log(scales).sum()
        return evidence + (1 - surfaces.root.shape[1]) * logs - scales.sum() / PRIOR_VARIATION

    size = len(surfaces.columns)
    mode, draws = np.full(size, PRIOR_VARIATION), np.empty((count, size))
    for j in list(range(size)) * min(size, 2):
        own = np.arange(size) == j
        logs = np.array([log_posterior(np.where(own, scale, mode)) for scale in _SCALES])
        mode[j] = _SCALES[logs.argmax()]
        cumulative = np.cumsum(np.append(0, np.exp(logs - logs.max())))
        edges = np.log(_SCALES[0]) + (np.arange(len(logs) + 1) - 0.5) * np.log(
            _SCALES[1] / _SCALES[0]
        )
        draws[:, j] = np.exp(np.interp(rng.random(count) * cumulative[-1], cumulative, edges))
    draws[0] = mode
    return draws
