"""The matrix-valued Whittle likelihood of Matsuda (2013, eqs. 7 and 8).

    log L = -1/2 sum_b [n_b log |E_b| + tr(E_b^-1 G_b)],   E_b = sum_c f_cb B_c + diag(k_b)

Band b has n_b ordinates, whose outer products sum to G_b. Term c, of which the nugget is the last,
has the scalar spectrum f_c and the matrix of coregionalisation B_c. k_b are the variances of known
errors. With one variable every B_c is 1.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.elementary import log


class MatrixBands(NamedTuple):
    """The last four arguments of `matrix_whittle`."""

    known: Array
    size: Array
    gram: Array
    observed: Array

    @classmethod
    def of(cls, ordinates: Any, observed: Array) -> "MatrixBands":
        """From `Pooled` ordinates. `observed` has a row for each row that was tiled."""
        by_group = np.array([observed[rows[0]] for rows in ordinates.members], dtype=float)
        by_band = np.repeat(by_group, np.diff(ordinates.starts), axis=0)
        known = ordinates.noise.known.reshape(len(by_band), -1) * by_band
        return cls(known, ordinates.count, ordinates.gram, by_band)

    def weighted(self, weight: float) -> "MatrixBands":
        """Those whose log-likelihood is `weight` times this one."""
        return self._replace(size=weight * self.size, gram=weight * self.gram)


@kernel
def matrix_whittle(
    spectra: Array, coregion: Array, known: Array, count: Array, gram: Array, observed: Array
) -> tuple[float, Array, Array]:
    """The log-likelihood, and its gradients in `spectra` and `coregion`.

    The shapes are (terms, bands), (terms, a, a), (bands, a), (bands,), (bands, a, a) and
    (bands, a), where `observed` is 0 for a variable that a band lacks.
    """
    terms, bands = spectra.shape
    size = gram.shape[1]
    if size == 1:
        return _scalar_whittle(spectra, coregion, known.reshape(bands), count, gram.reshape(bands))
    by_spectra, by_coregion = np.zeros((terms, bands)), np.zeros((terms, size, size))
    value = 0.0
    inverse, solved = np.empty((size, size)), np.empty((size, size))
    for b in range(bands):
        for i in range(size):
            for j in range(size):
                total = known[b, i] * (i == j)
                for c in range(terms):
                    total += spectra[c, b] * coregion[c, i, j]
                inverse[i, j] = total if observed[b, i] * observed[b, j] else 1.0 * (i == j)
        log_determinant = _invert(inverse)
        if not np.isfinite(log_determinant):
            return -np.inf, by_spectra, by_coregion
        value -= 0.5 * count[b] * log_determinant
        for i in range(size):
            for j in range(size):
                total = 0.0
                for k in range(size):
                    total += inverse[i, k] * gram[b, k, j]
                solved[i, j] = total
            value -= 0.5 * solved[i, i]
        for i in range(size):
            for j in range(size):
                slope = -count[b] * inverse[i, j]
                for k in range(size):
                    slope += solved[i, k] * inverse[k, j]
                slope *= 0.5 * observed[b, i] * observed[b, j]
                for c in range(terms):
                    by_spectra[c, b] += slope * coregion[c, i, j]
                    by_coregion[c, i, j] += slope * spectra[c, b]
    return value, by_spectra, by_coregion


@kernel
def _scalar_whittle(
    spectra: Array, coregion: Array, known: Array, count: Array, squares: Array
) -> tuple[float, Array, Array]:
    """The same for one variable, in long loops that can be vectorised."""
    terms, bands = spectra.shape
    by_spectra, by_coregion = np.zeros((terms, bands)), np.zeros((terms, 1, 1))
    expected, slopes = known.copy(), np.empty(bands)
    for c in range(terms):
        factor, spectrum = coregion[c, 0, 0], spectra[c]
        for b in range(bands):
            expected[b] += factor * spectrum[b]
    value = 0.0
    for b in range(bands):
        precision = 1 / expected[b]
        value -= 0.5 * (count[b] * log(expected[b]) + squares[b] * precision)
        slopes[b] = 0.5 * (squares[b] * precision - count[b]) * precision
    if not np.isfinite(value):
        return -np.inf, by_spectra, by_coregion
    for c in range(terms):
        factor, spectrum, out, total = coregion[c, 0, 0], spectra[c], by_spectra[c], 0.0
        for b in range(bands):
            out[b] = factor * slopes[b]
            total += slopes[b] * spectrum[b]
        by_coregion[c, 0, 0] = total
    return value, by_spectra, by_coregion


@kernel
def _invert(matrix: Array) -> float:
    """Invert a positive definite matrix in place, and return its log determinant or NaN."""
    log_determinant = 0.0
    for k in range(len(matrix)):
        pivot = matrix[k, k]
        if not pivot > 0:
            return np.nan
        log_determinant += np.log(pivot)
        matrix[k, k] = 1.0
        for j in range(len(matrix)):
            matrix[k, j] /= pivot
        for i in range(len(matrix)):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant


def expected_matrices(spectra: Array, coregion: Array, known: Array, observed: Array) -> Array:
    """Each band's expectation, with the identity in the place of variables that it lacks."""
    both = observed[:, :, None] * observed[:, None, :] > 0
    identity = np.eye(observed.shape[1])
    total = np.tensordot(spectra, coregion, (0, 0)) + known[..., None] * identity
    return np.where(both, total, identity)


def score_weights(expected: Array, slopes: Array, count: Array) -> tuple[Array, Array]:
    """The expected curvature, and each band's weight in the score, shape (bands, a, a, k).

    `slopes` holds the derivatives of `expected` in k parameters along its last axis.
    """
    inverse = np.linalg.inv(expected)
    weights = 0.5 * np.einsum("buv,bvwk,bwx->buxk", inverse, slopes, inverse, optimize=True)
    size = slopes.shape[-1]
    counted = weights * count[:, None, None, None]
    return counted.reshape(-1, size).T @ slopes.reshape(-1, size), weights
