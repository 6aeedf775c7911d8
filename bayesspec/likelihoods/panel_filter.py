"""A Kalman filter and smoother for the separable covariance of Deb (2018, eq. 3.4).

The state is the field at a block's stations. Observations enter one at a time, so a gap costs
nothing and no matrix is inverted. Many columns are filtered at once, since they share the gains.
"""

from typing import NamedTuple

import numpy as np

from bayesspec.runtime.arrays import Array, kernel


class Filtered(NamedTuple):
    first: Array  # (times + 1,) each time's first observation
    station: Array
    keep: Array  # (times,) the correlation with the time before
    states: Array  # (times, stations, stations + columns): the predicted covariance, then means
    gains: Array  # (observations, stations)
    variances: Array  # (observations,) of the one-step errors
    errors: Array  # (observations, columns)

    @property
    def whitened(self) -> Array:
        return self.errors / np.sqrt(self.variances)[:, None]


class Smoothed(NamedTuple):
    """With K the observations' covariance and z the columns."""

    solved: Array  # K^-1 z
    precision: Array  # the diagonal of K^-1
    # (times, stations, stations + columns): N, then r. With the prediction (a, P), the smoothed
    # state has mean a + P r and covariance P - P N P.
    adjoints: Array


def run_filter(
    spatial: Array,
    decay: float,
    time: Array,
    station: Array,
    noise: Array,
    columns: Array,
    timeline: Array | None = None,
) -> Filtered:
    """`time` is sorted. States are kept at the times of `timeline`, which must include it."""
    if timeline is None:
        timeline = time[np.diff(time, prepend=-np.inf) > 0]
    first = np.append(np.searchsorted(time, timeline), len(time))
    keep = np.exp(-decay * np.diff(timeline, prepend=-np.inf))
    found = _forward(spatial, keep, first, station, noise, np.ascontiguousarray(columns))
    return Filtered(first, station, keep, *found)


def run_smoother(filtered: Filtered, errors: Array) -> Smoothed:
    """`errors` are the filter's, or linear combinations of their columns."""
    f = filtered
    return Smoothed(*_backward(f.keep, f.first, f.station, f.gains, f.variances, errors))


@kernel
def _forward(
    spatial: Array, keep: Array, first: Array, station: Array, noise: Array, columns: Array
) -> tuple[Array, Array, Array, Array]:
    size, width = len(spatial), len(spatial) + columns.shape[1]
    states, gains = np.empty((len(keep), size, width)), np.empty((len(station), size))
    variances, errors = np.empty(len(station)), np.empty(columns.shape)
    state, row = np.zeros((size, width)), np.empty(width)
    for t in range(len(keep)):
        rho = keep[t]
        for i in range(size):
            for j in range(width):
                state[i, j] *= rho
            for j in range(size):
                state[i, j] = rho * state[i, j] + (1 - rho * rho) * spatial[i, j]
            for j in range(width):
                states[t, i, j] = state[i, j]
        for k in range(first[t], first[t + 1]):
            s = station[k]
            variances[k] = state[s, s] + noise[k]
            for j in range(width):
                row[j] = state[s, j]
            for c in range(columns.shape[1]):
                row[np.uint64(size + c)] -= columns[k, c]
                errors[k, c] = -row[np.uint64(size + c)]
            inverse = 1 / variances[k]
            for i in range(size):
                gain = gains[k, i] = row[i] * inverse
                for j in range(width):
                    state[i, j] -= gain * row[j]
    return states, gains, variances, errors


@kernel
def _backward(
    keep: Array, first: Array, station: Array, gains: Array, variances: Array, errors: Array
) -> tuple[Array, Array, Array]:
    size, width = gains.shape[1], gains.shape[1] + errors.shape[1]
    solved, precision = np.empty(errors.shape), np.empty(len(station))
    adjoints = np.empty((len(keep), size, width))
    state, row = np.zeros((size, width)), np.empty(width)
    for t in range(len(keep) - 1, -1, -1):
        for k in range(first[t + 1] - 1, first[t] - 1, -1):
            s, inverse = station[k], 1 / variances[k]
            for j in range(width):
                row[j] = 0.0
            for i in range(size):
                gain = gains[k, i]
                for j in range(width):
                    row[j] += gain * state[i, j]
            total = inverse
            for i in range(size):
                total += gains[k, i] * row[i]
                state[s, i] -= row[i]
                state[i, s] -= row[i]
            state[s, s] += total
            precision[k] = total
            for c in range(errors.shape[1]):
                solved[k, c] = errors[k, c] * inverse - row[np.uint64(size + c)]
                state[s, np.uint64(size + c)] += solved[k, c]
        for i in range(size):
            for j in range(width):
                adjoints[t, i, j] = state[i, j]
                state[i, j] *= keep[t]
            for j in range(size):
                state[i, j] *= keep[t]
    return solved, precision, adjoints
