"""A Kalman filter and smoother for sums of autoregressions, as in Deb (2018, eq. 3.4).

The state holds each autoregression at a block's stations, and a station observes their sum. Many
columns are filtered at once, since they share the gains. Time is cut into segments that fit the
processor's cache. The smoother filters each segment again, so memory does not grow with time.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesspec.runtime.arrays import Array, inlined, kernel
from bayesspec.runtime.threads import chunks

_SEGMENT_ENTRIES = 60_000
_LEAST_TIMES = 16  # in a segment


class System(NamedTuple):
    stations: int
    covariance: Array  # (size, size) of the state, whose size is a multiple of `stations`
    decay: Array  # (size,)
    gaps: Array  # (times,) since the time before. The first is infinite.
    first: Array  # (times + 1,) each time's first observation
    station: Array  # of each observation
    noise: Array


class Filtered(NamedTuple):
    """One segment. A state is a matrix: the covariance, then a mean for each column."""

    times: slice
    rows: slice
    start: Array  # the state before the segment
    end: Array
    transition: Array  # (times, size) the correlation with the time before
    states: Array  # (times, size, size + columns), predicted
    # With L L' the covariance of a time's one-step errors, an observation's row of:
    scaled: Array  # L^-1 times their covariance with the state, then times minus the errors
    inverses: Array  # L^-1, with a column for each station
    log_determinant: float

    @property
    def whitened(self) -> Array:
        return -self.scaled[:, len(self.end) :]


class Smoothed(NamedTuple):
    """With K the observations' covariance and z the columns."""

    filtered: Filtered
    solved: Array  # K^-1 z
    precision: Array  # the diagonal of K^-1
    # (times, size, size + columns): N, then r. With the prediction (a, P), the smoothed state has
    # mean a + P r and covariance P - P N P.
    adjoints: Array

    @property
    def squares(self) -> Array:
        """Each row's sum of squares of K^-1 z."""
        return np.einsum("ij,ij->i", self.solved, self.solved)


def run_filter(system: System, columns: Array) -> Iterator[Filtered]:
    size = len(system.decay)
    state = np.zeros((size, size + columns.shape[1]))
    for times in chunks(len(system.gaps), max(_SEGMENT_ENTRIES // state.size, _LEAST_TIMES)):
        found = _filter_segment(system, columns, times, state, None)
        state = found.end
        yield found


def run_smoother(
    system: System,
    columns: Array,
    starts: Sequence[tuple[slice, Array]] | None = None,
    mixing: Array | None = None,
) -> Iterator[Smoothed]:
    """From the last segment to the first, for `columns @ mixing`.

    `starts` are the `times` and `start` of the filter's segments, if it has run already.
    """
    if starts is None:
        starts = [(found.times, found.start) for found in run_filter(system, columns)]
    size = len(system.decay)
    adjoint = np.zeros((size, size + columns.shape[1]))
    for times, start in reversed(starts):
        found = _filter_segment(system, columns, times, start, mixing)
        first = system.first[times.start : times.stop + 1] - found.rows.start
        station = system.station[found.rows]
        solved = _backward(found.transition, first, station, found.scaled, found.inverses, adjoint)
        yield Smoothed(found, *solved)


def _filter_segment(
    system: System, columns: Array, times: slice, start: Array, mixing: Array | None
) -> Filtered:
    first, size = system.first[times.start : times.stop + 1], len(start)
    rows, state = slice(first[0], first[-1]), start.copy()
    columns = np.ascontiguousarray(columns[rows])
    if mixing is not None:
        columns, state[:, size:] = columns @ mixing, state[:, size:] @ mixing
    transition = np.exp(-system.gaps[times, None] * system.decay)
    observations = first - first[0], system.station[rows], system.noise[rows], columns
    found = _forward(system.stations, system.covariance, transition, *observations, state)
    return Filtered(times, rows, start, state, transition, *found)


@kernel
def _forward(
    count: int,
    covariance: Array,
    transition: Array,
    first: Array,
    station: Array,
    noise: Array,
    columns: Array,
    state: Array,
) -> tuple[Array, Array, Array, float]:
    """Moves `state` to the end of the segment. Loops over whole matrices are flat, for speed."""
    size, width = state.shape
    states, scaled = np.empty((len(transition), state.size)), np.empty((len(station), width))
    inverses, rows = np.zeros((len(station), count)), np.empty((count, width))
    matrix, work = np.empty((count, count)), np.empty(count * count)
    gains, change, total = np.empty((count, size)), np.zeros((size, width)), 0.0
    scale, disturbance = np.empty((size, width)), np.zeros((size, width))
    flat, changes, scales, shocks = (
        state.ravel(),
        change.ravel(),
        scale.ravel(),
        disturbance.ravel(),
    )
    for t in range(len(transition)):
        if _fill_scale(transition, t, t - 1, scale):
            for i in range(size):
                for j in range(size):
                    disturbance[i, j] = (1 - scale[i, j]) * covariance[i, j]
        for j in range(len(flat)):
            states[t, j] = flat[j] = scales[j] * flat[j] + shocks[j]
        at, seen = first[t], first[t + 1] - first[t]
        if not seen:
            continue
        for k in range(seen):
            s = station[at + k]
            for j in range(size):
                rows[k, j] = state[s, j]
            for c in range(columns.shape[1]):
                rows[k, np.uint64(size + c)] = state[s, np.uint64(size + c)] - columns[at + k, c]
            for offset in range(count, size, count):
                for j in range(width):
                    rows[k, j] += state[s + offset, j]
            for m in range(k + 1):
                matrix[k, m] = noise[at + k] if m == k else 0.0
            for offset in range(0, size, count):
                for m in range(k + 1):
                    matrix[k, m] += rows[k, np.uint64(offset + station[at + m])]
        inverse = work[: seen * seen].reshape(seen, seen)
        total += invert_factor(matrix, inverse)
        found = scaled[at : at + seen]
        np.dot(inverse, rows[:seen], found)
        for k in range(seen):
            for j in range(size):
                gains[k, j] = found[k, j]
            for m in range(k + 1):
                inverses[at + k, np.uint64(station[at + m])] = inverse[k, m]
        np.dot(gains[:seen].T, found, change)
        for j in range(len(flat)):
            flat[j] -= changes[j]
    return states.reshape(len(transition), size, width), scaled, inverses, total


@inlined
def _fill_scale(transition: Array, t: int, before: int, scale: Array) -> bool:
    """What a step multiplies the state by. False if that is the same as at `before`."""
    if (
        0 <= before < len(transition)
        and transition[t, 0] == transition[before, 0]
        and transition[t, -1] == transition[before, -1]
    ):
        return False
    for i in range(len(scale)):
        for j in range(scale.shape[1]):
            scale[i, j] = transition[t, i] * (transition[t, j] if j < len(scale) else 1.0)
    return True


@kernel
def invert_factor(matrix: Array, inverse: Array) -> float:
    """Fill `inverse` with that of the Cholesky factor, and return the log determinant."""
    size, total = len(inverse), 0.0
    for k in range(size):
        for j in range(size):
            inverse[k, j] = 0.0
        left = matrix[k, k]
        for m in range(k):
            entry = 0.0
            for j in range(m + 1):
                entry += inverse[m, j] * matrix[k, j]
            left -= entry * entry
            for j in range(m + 1):
                inverse[k, j] -= entry * inverse[m, j]
        inverse[k, k], scale = 1.0, 1 / np.sqrt(left)
        for j in range(k + 1):
            inverse[k, j] *= scale
        total += np.log(left)
    return total


@kernel
def _backward(
    transition: Array, first: Array, station: Array, scaled: Array, inverses: Array, state: Array
) -> tuple[Array, Array, Array]:
    """Moves the adjoint `state` to the start of the segment. Work arrays have a row a station."""
    (size, width), count = state.shape, inverses.shape[1]
    weighted, precision = np.empty((len(station), width - size)), np.empty(len(station))
    adjoints, scale = np.empty((len(transition), state.size)), np.empty((size, width))
    solved, moved = np.empty((count, width)), np.empty((count, width))
    gain, left = np.empty((count, size)), np.empty((count, size))
    inner, own = np.empty((count, count)), np.empty((count, count))
    flat, scales = state.ravel(), scale.ravel()
    for t in range(len(transition) - 1, -1, -1):
        at, stop = first[t], first[t + 1]
        if stop > at:
            np.dot(inverses[at:stop].T, scaled[at:stop], solved)
            np.dot(inverses[at:stop].T, inverses[at:stop], own)
            for i in range(count):
                for j in range(size):
                    gain[i, j] = solved[i, j]
            np.dot(gain, state, moved)
            for i in range(count):
                for j in range(size):
                    left[i, j] = moved[i, j]
            np.dot(left, gain.T, inner)
        for k in range(at, stop):
            s = station[k]
            precision[k] = inner[s, s] + own[s, s]
            for c in range(width - size):
                column = np.uint64(size + c)
                moved[s, column] += solved[s, column]
                weighted[k, c] = -moved[s, column]
            for offset in range(0, size, count):  # N changes by the symmetric part of this
                for j in range(count):
                    moved[s, np.uint64(offset + j)] *= 2.0
                    moved[s, np.uint64(offset + j)] -= inner[s, j] + own[s, j]
            for i in range(s, size, count):
                for j in range(width):
                    state[i, j] -= moved[s, j]
        for i in range(size):
            for j in range(i):
                state[i, j] = state[j, i] = (state[i, j] + state[j, i]) / 2
        _fill_scale(transition, t, t + 1, scale)
        for j in range(len(flat)):
            adjoints[t, j] = flat[j]
            flat[j] *= scales[j]
    return weighted, precision, adjoints.reshape(len(transition), size, width)
