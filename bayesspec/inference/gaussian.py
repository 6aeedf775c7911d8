"""Dense Gaussian algebra that every model uses."""

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.special import ndtri

from bayesspec.runtime.arrays import Array

REDUNDANT = 1e-10  # a conditional variance this small, relative to the sill, is rounding


def dense_factor(matrix: Array) -> Array:
    """The lower Cholesky factor, with the least jitter that a smooth field needs."""
    for jitter in REDUNDANT * np.array([0.01, 1, 1e2]):
        try:
            return cholesky(matrix + np.diag(jitter * np.diag(matrix)), lower=True)
        except LinAlgError:
            continue
    return cholesky(matrix + np.diag(1e4 * REDUNDANT * np.diag(matrix)), lower=True)


def coefficient_draws(
    coefficients: Array, roots: Array, which: Array, rng: np.random.Generator
) -> Array:
    """A Gaussian draw for each entry of `which`, the number of a row of `gls`'s results.

    The normals are stratified, so that the summary of a point estimate has little noise.
    """
    size = coefficients.shape[1]
    strata = np.tile(ndtri((np.arange(which.size) + 0.5) / which.size), (size, 1))
    draws = rng.permuted(strata, axis=1).T.reshape(*which.shape, size)
    for k, (centre, root) in enumerate(zip(coefficients, roots, strict=True)):
        draws[which == k] = centre + draws[which == k] @ root.T
    return draws
