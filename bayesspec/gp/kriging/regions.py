"""Conditioning one small region on its terms, with a single factorisation for all its points."""

import numpy as np
from scipy.linalg import solve_triangular

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.groups import Terms
from bayesspec.inference.gaussian import REDUNDANT
from bayesspec.runtime.arrays import Array, inlined, kernel
from bayesspec.runtime.threads import chunks

_TARGETS = 256  # at a time, which stay in the cache
_WIDE = 32  # columns, from which LAPACK is the quicker


class Region:
    def __init__(self, terms: Terms, number: int) -> None:
        self._terms, self._own = terms, terms.sets[number]
        self.points, self._weights, self._owner = _gather(terms.points, terms.weights, self._own)

    def at_points(self, rows: Array) -> Array:
        """A row for each term, shared out among the points that stand for it."""
        return rows[self._owner] * self._weights[:, None]

    def factor(self, covariance: Kernel, k: int) -> tuple[Array, Array]:
        """The upper Cholesky factor under the terms' kernel `k`, and their whitened columns."""
        factor, columns = self._upper(covariance, k), self._terms.columns[k][self._own]
        solve_lower(factor, columns, 0)
        return factor, columns

    def whiten(self, upper: Array, cross: Array) -> Array:
        """Covariances with its points, a row for each, as those with its whitened terms."""
        starts = np.flatnonzero(np.diff(self._owner.astype(np.int64), prepend=-1))
        rows = np.add.reduceat(cross * self._weights[:, None], starts)
        if rows.shape[1] < _WIDE:
            solve_lower(upper, rows, 0)
            return rows
        upper = upper + np.diag(np.where(upper.diagonal() > 0, 0, np.inf))  # a redundant term
        return solve_triangular(upper.T, rows, lower=True, check_finite=False)

    def krige(
        self, covariance: Kernel, k: int, columns: Array, targets: Array
    ) -> tuple[Array, Array]:
        """`columns` of all the terms kriged to the targets, and the variance that is explained."""
        factor, columns = self._upper(covariance, k), columns[self._own]
        solve_lower(factor, columns, 0)
        kriged, explained = np.empty((len(targets), columns.shape[1])), np.empty(len(targets))
        for part in chunks(len(targets), _TARGETS):
            cross = covariance.matrix(self.points, targets[part])
            kriged[part], explained[part] = _krige(
                factor, columns, cross, self._weights, self._owner
            )
        return kriged, explained

    def _upper(self, covariance: Kernel, k: int) -> Array:
        between = covariance.blocks(self.points[None])[0]
        return _factor(between, self._weights, self._owner, self._terms.noises[k][self._own])


@kernel
def _gather(points: Array, weights: Array, terms: Array) -> tuple[Array, Array, Array]:
    most = len(terms) * weights.shape[1]
    found, weight, owner = (
        np.empty((most, points.shape[2])),
        np.empty(most),
        np.empty(most, np.uint64),
    )
    used = 0
    for t, term in enumerate(terms):
        for p in range(weights.shape[1]):
            if weights[term, p] > 0:
                for d in range(points.shape[2]):
                    found[used, d] = points[term, p, d]
                weight[used], owner[used], used = weights[term, p], t, used + 1
    return found[:used], weight[:used], owner[:used]


@kernel
def _factor(between: Array, weights: Array, owner: Array, noise: Array) -> Array:
    """From the lower triangle of the points' covariance. A redundant term gets a row of zeros."""
    size = len(noise)
    upper, sums = np.zeros((size, size)), np.empty(len(weights))
    first = 0
    for t in range(size):
        stop = first
        while stop < len(owner) and owner[stop] == t:
            stop += 1
        sums[:first] = 0.0
        for i in range(first, stop):
            for j in range(first):
                sums[j] += weights[i] * between[i, j]
            for j in range(first, i + 1):
                upper[t, t] += (1 if i == j else 2) * weights[i] * weights[j] * between[i, j]
        for j in range(first):
            upper[owner[j], t] += weights[j] * sums[j]
        first = stop
    for t in range(size):
        floor = REDUNDANT * (upper[t, t] + noise[t])
        upper[t, t] += noise[t]
        _eliminate(upper, upper, t, t)
        scale = 1 / np.sqrt(upper[t, t]) if upper[t, t] > floor else 0.0
        for j in range(t, size):
            upper[t, j] *= scale
    return upper


@inlined
def _eliminate(upper: Array, rows: Array, t: int, start: int) -> None:
    """Take from row `t`, from column `start` on, its projections on the rows before it."""
    first, width = np.uint64(start), np.uint64(rows.shape[1])
    row = rows[t]
    for k in range(0, t - 3, 4):
        a, b, c, d = upper[k, t], upper[k + 1, t], upper[k + 2, t], upper[k + 3, t]
        for j in range(first, width):
            row[j] -= a * rows[k, j] + b * rows[k + 1, j] + c * rows[k + 2, j] + d * rows[k + 3, j]
    for k in range(t // 4 * 4, t):
        a = upper[k, t]
        for j in range(first, width):
            row[j] -= a * rows[k, j]


@kernel
def solve_lower(upper: Array, rows: Array, first: int) -> None:
    """Divide `rows`, which are zero before the `first`, in place by the transpose of the factor."""
    _substitute(upper[first:, first:], rows[first:])


@kernel
def solve_upper(upper: Array, rows: Array) -> None:
    """Divide `rows` in place by the factor."""
    size = len(upper)
    for t in range(size - 1, -1, -1):
        row, rest = rows[t], t + 1 + (size - t - 1) // 4 * 4
        for k in range(t + 1, rest, 4):
            a, b, c, d = upper[t, k], upper[t, k + 1], upper[t, k + 2], upper[t, k + 3]
            for j in range(len(row)):
                row[j] -= (
                    a * rows[k, j] + b * rows[k + 1, j] + c * rows[k + 2, j] + d * rows[k + 3, j]
                )
        for k in range(rest, size):
            for j in range(len(row)):
                row[j] -= upper[t, k] * rows[k, j]
        row *= 1 / upper[t, t] if upper[t, t] > 0 else 0.0


@inlined
def _substitute(upper: Array, rows: Array) -> None:
    """Inlined: a call between kernels would round by the order in which they were cached."""
    for t in range(len(upper)):
        _eliminate(upper, rows, t, 0)
        scale = 1 / upper[t, t] if upper[t, t] > 0 else 0.0
        for j in range(rows.shape[1]):
            rows[t, j] *= scale


@kernel
def _krige(
    upper: Array, columns: Array, cross: Array, weights: Array, owner: Array
) -> tuple[Array, Array]:
    rows, explained = np.zeros((len(upper), cross.shape[1])), np.zeros(cross.shape[1])
    for i in range(len(cross)):
        for j in range(cross.shape[1]):
            rows[owner[i], j] += weights[i] * cross[i, j]
    _substitute(upper, rows)
    for t in range(len(rows)):
        for j in range(rows.shape[1]):
            explained[j] += rows[t, j] ** 2
    return np.dot(rows.T, columns), explained
