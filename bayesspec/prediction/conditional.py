"""The Gaussian distribution at a point, given a few neighbours or given every site."""

import numpy as np
from scipy.linalg import LinAlgError, cholesky

from bayesspec.covariance.matern import Kernel
from bayesspec.runtime.arrays import Array, kernel

REDUNDANT = 1e-10  # a conditional variance this small, relative to the sill, is rounding


def local_weights(
    covariance: Kernel, sites: Array, noise: Array, index: Array, targets: Array
) -> tuple[Array, Array]:
    """Simple kriging weights on `sites[index]`, and the latent field's conditional variance."""
    points = np.concatenate([sites[index], targets[:, None]], axis=1)
    return _solve(covariance.blocks(points), noise, index)


def dense_factor(matrix: Array) -> Array:
    """The lower Cholesky factor, with the least jitter that a smooth field needs."""
    for jitter in REDUNDANT * np.array([0.01, 1, 1e2]):
        try:
            return cholesky(matrix + np.diag(jitter * np.diag(matrix)), lower=True)
        except LinAlgError:
            continue
    return cholesky(matrix + np.diag(1e4 * REDUNDANT * np.diag(matrix)), lower=True)


@kernel
def _solve(blocks: Array, noise: Array, index: Array) -> tuple[Array, Array]:
    """Factor each block as U' D U. Unused and redundant neighbours get no weight."""
    sets, size = index.shape
    weights, variance = np.zeros((sets, size)), np.empty(sets)
    # Rows are padded so that the inner loop runs over whole vector registers.
    width = (size + 8) // 8 * 8
    upper, inverse = np.zeros((size + 1, width)), np.zeros(size + 1)
    row = np.zeros(width)
    for s in range(sets):
        for i in range(size + 1):
            inverse[i] = 0.0
            if i < size and index[s, i] < 0:
                continue
            for j in range(i, size + 1):
                row[j] = blocks[s, j, i]
            if i < size:
                row[i] += noise[index[s, i]]
            floor = REDUNDANT * row[i]
            start = np.uint64(i // 8 * 8)
            for k in range(0, i - 3, 4):
                a, b = upper[k, i] * inverse[k], upper[k + 1, i] * inverse[k + 1]
                c, d = upper[k + 2, i] * inverse[k + 2], upper[k + 3, i] * inverse[k + 3]
                for u in range(start, np.uint64(width)):
                    row[u] -= (
                        a * upper[k, u]
                        + b * upper[k + 1, u]
                        + c * upper[k + 2, u]
                        + d * upper[k + 3, u]
                    )
            for k in range(i // 4 * 4, i):
                a = upper[k, i] * inverse[k]
                for u in range(start, np.uint64(width)):
                    row[u] -= a * upper[k, u]
            for j in range(i, size + 1):
                upper[i, j] = row[j]
            if row[i] > floor:
                inverse[i] = 1 / row[i]
        variance[s] = max(upper[size, size], 0.0)
        for i in range(size - 1, -1, -1):
            total = upper[i, size]
            for j in range(i + 1, size):
                total -= upper[i, j] * weights[s, j]
            weights[s, i] = total * inverse[i]
    return weights, variance


@kernel
def combine(weights: Array, index: Array, columns: Array) -> Array:
    """The weighted sums of the rows `columns[index]`, shape (targets, columns)."""
    out = np.zeros((len(index), columns.shape[1]))
    for i in range(len(index)):
        for k in range(index.shape[1]):
            if index[i, k] >= 0:
                for c in range(columns.shape[1]):
                    out[i, c] += weights[i, k] * columns[index[i, k], c]
    return out
