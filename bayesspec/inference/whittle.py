"""The Whittle likelihood of pooled ordinates, with regression coefficients integrated out."""

import numpy as np

from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.elementary import log


@kernel
def restricted_whittle(expected: Array, count: Array, gram: Array) -> tuple[float, Array]:
    """The log-likelihood, up to a constant, and its gradient in `expected`.

    `gram`, shape (bands, p + 1, p + 1), sums the products of the ordinates of p covariates and,
    last, of the response. With p = 0 this is -1/2 sum count * (log E + I / E).
    """
    bands, size = len(expected), gram.shape[1]
    slope = np.zeros(bands)
    flat = gram.reshape(bands, size * size)
    total = np.zeros(size * size)
    value = 0.0
    for b in range(bands):
        value -= 0.5 * count[b] * log(expected[b])
    if not np.isfinite(value):
        return -np.inf, slope
    for b in range(bands):
        weight = 1 / expected[b]
        for k in range(size * size):
            total[k] += weight * flat[b, k]

    # Sweeping the covariates out leaves minus their inverse, their coefficients in the last
    # column, and the residual sum of squares in the corner.
    swept = total.reshape(size, size)
    last = size - 1
    for k in range(last):
        pivot = swept[k, k]
        if not pivot > 0:
            return -np.inf, slope
        value -= 0.5 * np.log(pivot)
        for i in range(size):
            if i != k:
                factor = swept[i, k] / pivot
                for j in range(size):
                    if j != k:
                        swept[i, j] -= factor * swept[k, j]
        for i in range(size):
            swept[i, k] /= pivot
            swept[k, i] = swept[i, k]
        swept[k, k] = -1 / pivot
    value -= 0.5 * swept[last, last]

    for i in range(last):
        for j in range(last):
            swept[i, j] = swept[i, last] * swept[j, last] - swept[i, j]
    for i in range(last):
        swept[i, last] = swept[last, i] = -swept[i, last]
    swept[last, last] = 1.0
    for b in range(bands):
        squares = 0.0
        for k in range(size * size):
            squares += total[k] * flat[b, k]
        slope[b] = 0.5 * (squares / expected[b] - count[b]) / expected[b]
    return value, slope
