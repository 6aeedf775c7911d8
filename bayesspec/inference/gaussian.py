"""Dense Gaussian algebra that every model uses."""

from math import prod
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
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


def solve_gram(gram: Array) -> tuple[Array, Array]:
    """Regression coefficients, and an upper triangular root of their covariance.

    `gram` holds the products of whitened columns, the response last, plus any prior precision.
    """
    root = np.linalg.inv(dense_factor(gram[:-1, :-1])).T.copy()
    return (root @ (root.T @ gram[:-1, -1:]))[:, 0], root


def krige_dense(factor: Array, cross: Array, prior: Any, columns: Array) -> tuple[Array, Array]:
    """The sites' `columns` kriged to some targets, and the variance that is left there.

    `factor` is that of the sites' covariance, `cross` the targets' covariance with the sites, and
    `prior` the targets' variance.
    """
    both = solve_triangular(factor, np.vstack([cross, columns.T]).T, lower=True, check_finite=False)
    cross, columns = both[:, : len(cross)], both[:, len(cross) :]
    return cross.T @ columns, np.maximum(prior - np.einsum("ij,ij->j", cross, cross), 0)


def coefficient_draws(
    coefficients: Array, roots: Array, weights: Array, rng: np.random.Generator
) -> Array:
    """Gaussian draws, each with a weighted sum of the rows of `gls`'s results for mean and root.

    `weights` has shape (..., rows). The roots must be of one kind: all triangular, or all
    symmetric. The normals are stratified, so that a point estimate's summary has little noise.

    The sds are skewed over a posterior, so it is their square roots that are interpolated. With
    few sites, the sds would make a Matérn's intercept 4% too sure, and their logs 5% too vague.
    """
    shape, count = (*weights.shape[:-1], coefficients.shape[1]), weights[..., 0].size
    strata = np.tile(ndtri((np.arange(count) + 0.5) / count), (shape[-1], 1))
    normals, errors = rng.permuted(strata, axis=1).T.reshape(shape), np.zeros(shape)
    sds = np.linalg.norm(roots, axis=2) + 1e-300
    for own, root, sd in zip(np.moveaxis(weights, -1, 0), roots, sds, strict=True):
        used = own != 0
        errors[used] += own[used, None] * (normals[used] @ root.T) / sd
    return weights @ coefficients + (weights @ np.sqrt(sds)) ** 2 * errors


def in_turn(shape: tuple[int, ...], rows: int) -> Array:
    """Weights by which the draws take the rows one after another."""
    return np.eye(rows)[np.arange(prod(shape)).reshape(shape) % rows]
