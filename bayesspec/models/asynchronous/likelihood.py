"""The joint likelihood of x and of y = g(x) + error, with x latent and g integrated out.

The linear part of g acts on the latent x exactly. The rest is linearised about where x alone puts
itself at y's times. Times and values are standardised, and every linear effect has a normal prior.

With a spread w, y follows an exponentially weighted mean of the past of x. That mean is then the
oscillator z, and x = z + w z'. The delay is the mean lag, of which w is a part.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesspec.inference.op import log_likelihood
from bayesspec.models.asynchronous import kalman
from bayesspec.models.asynchronous.kalman import (
    Backward,
    Gains,
    run_adjoint,
    run_gains,
    run_means,
    steps_between,
)
from bayesspec.runtime.arrays import Array, inlined, kernel

# The parameter vector. The last five of the positive ones are the prior sds of groups of effects.
X_SD, X_TIMESCALE, X_DAMPING, X_NOISE, NOISE, ERROR_SD, ERROR_TIMESCALE, SPREAD = range(8)
CURVATURE, DRIFT, SEASON, X_TREND, VAGUE, SLOPE, DELAY, SIZE = range(8, 16)
_JITTER = 1e-10
_SEGMENT = 32  # readings, whose columns fit the processor's cache


class Linearised(NamedTuple):
    """The readings of x and then of y, each in order of time."""

    time: Array
    value: Array
    variance: Array  # known noise
    bend: Array  # (readings of y,) the slope of g there, less its mean slope
    columns: Array  # (readings of y, effects of y)
    harmonics: Array  # the angular frequencies in the mean of x
    groups: Array  # each effect's prior sd, as an entry of theta: those of x first


class MergedTimes(NamedTuple):
    """The readings of both series in order of time, with y moved back by the delay."""

    order: Array
    steps: Array
    loadings: Array  # on the three states. The last is one for y, and zero for x.
    noise: Array
    mean: Array  # the columns of the mean of x


class Solved(NamedTuple):
    """Effects are in units of their prior sd."""

    line: MergedTimes
    gains: Gains
    starts: Array  # (segments, 3, columns) the states' means before each segment
    sds: Array  # of the effects, and last a one
    mixing: Array  # from the columns to a root of the effects' covariance, then the residuals
    value: float


class SmoothedStates(NamedTuple):
    """An entry for each reading of y, with the effects integrated out."""

    error: Array  # standardised, one step ahead
    solved: Array  # K^-1 times the residuals
    precision: Array  # the diagonal of K^-1
    mean: Array  # of the latent x
    variance: Array


def relation_potential(data: Linearised, theta: Any) -> Any:
    return log_likelihood(relation_kernel, theta, *data)


@kernel
def x_columns(time: Array, harmonics: Array) -> Array:
    """The level, the trend and the season of x."""
    out = np.empty((len(time), 2 + 2 * len(harmonics)))
    for t in range(len(time)):
        out[t, 0], out[t, 1] = 1.0, time[t]
        for h in range(len(harmonics)):
            out[t, 2 + h] = np.cos(time[t] * harmonics[h])
            out[t, 2 + len(harmonics) + h] = np.sin(time[t] * harmonics[h])
    return out


@kernel
def shifted_times(theta: Array, d: Linearised) -> Array:
    time = d.time.copy()
    for t in range(len(time) - len(d.bend), len(time)):
        time[t] -= theta[DELAY] - theta[SPREAD]
    return time


@kernel
def _timeline(theta: Array, d: Linearised) -> MergedTimes:
    size, count, shifted = len(d.time), len(d.time) - len(d.bend), shifted_times(theta, d)
    order, time = np.empty(size, np.int64), np.empty(size)
    loadings, noise = np.zeros((size, 3)), np.empty(size)
    x, y = 0, count  # the next reading of each series
    for t in range(size):
        if y == size or (x < count and shifted[x] <= shifted[y]):
            loadings[t, 0], loadings[t, 1] = 1, theta[SPREAD] / theta[X_TIMESCALE]
            order[t], sd, x = x, theta[X_NOISE], x + 1
        else:
            loadings[t, 0], loadings[t, 2] = theta[SLOPE] + d.bend[y - count], 1
            order[t], sd, y = y, theta[NOISE], y + 1
        time[t], noise[t] = shifted[order[t]], d.variance[order[t]] + _JITTER + sd * sd
    steps = steps_between(time, theta[X_TIMESCALE], theta[ERROR_TIMESCALE])
    return MergedTimes(order, steps, loadings, noise, x_columns(time, d.harmonics))


@inlined
def _variances(theta: Array) -> tuple[float, float]:
    return theta[X_SD] ** 2, theta[ERROR_SD] ** 2


@kernel
def _columns(d: Linearised, line: MergedTimes, first: int) -> Array:
    """Those of all the effects and then the readings, for the segment from the `first` reading."""
    out = np.zeros((min(_SEGMENT, len(d.time) - first), len(d.groups) + 1))
    of_x, count = line.mean.shape[1], len(d.time) - len(d.bend)
    for i in range(len(out)):
        t, row = first + i, line.order[first + i]
        out[i, -1] = d.value[row]
        for k in range(of_x):
            out[i, k] = line.mean[t, k] * line.loadings[t, 0]
        if row >= count:
            for k in range(d.columns.shape[1]):
                out[i, np.uint64(of_x + k)] = d.columns[row - count, k]
    return out


@kernel
def solve(theta: Array, d: Linearised) -> Solved:
    """The columns are filtered a segment at a time, which keeps the cost of a reading constant."""
    line, width = _timeline(theta, d), len(d.groups) + 1
    gains = run_gains(line.steps, theta[X_DAMPING], _variances(theta), line.loadings, line.noise)
    starts = np.zeros((len(d.time) // _SEGMENT + 2, 3, width))
    means, gram, value = np.empty((_SEGMENT + 1, 3, width)), np.zeros((width, width)), 0.0
    for segment, first in enumerate(range(0, len(d.time), _SEGMENT)):
        errors = _columns(d, line, first)
        _copy(starts[segment], means[0])
        run_means(gains, line.loadings, first, errors, means)
        _copy(means[len(errors)], starts[segment + 1])
        for i in range(len(errors)):
            precision = gains.precision[first + i]
            value += np.log(precision) / 2 if precision else 0.0
            root = np.sqrt(precision)
            for k in range(width):
                errors[i, k] *= root
        part = np.dot(errors.T, errors)
        for j in range(width):
            for k in range(width):
                gram[j, k] += part[j, k]
    sds = np.ones(width)
    for k in range(width - 1):
        sds[k] = theta[d.groups[k]]
    mixing, rest = _integrate_effects(gram, sds)
    value += rest
    return Solved(line, gains, starts, sds, mixing, value if np.isfinite(value) else -np.inf)


@kernel
def _copy(source: Array, out: Array) -> None:
    for i in range(len(source)):
        for j in range(source.shape[1]):
            out[i, j] = source[i, j]


@kernel
def _integrate_effects(gram: Array, sds: Array) -> tuple[Array, float]:
    """`Solved.mixing`, and what the regression adds to the log-likelihood.

    With the priors' precision added, the Gram matrix is L L'. The mixing is the transposed inverse
    of L, whose last pivot, the root of the residuals' sum of squares, is taken as one.
    """
    size, value = len(sds), 0.0
    lower, mixing = np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            total = gram[i, j] * sds[i] * sds[j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = total / lower[j, j]
            elif i < size - 1:
                lower[i, i] = np.sqrt(total + 1)
                value -= np.log(lower[i, i])
            else:
                lower[i, i] = 1.0
                value -= total / 2
        for j in range(i + 1):
            total = 1.0 * (i == j)
            for k in range(j, i):
                total -= lower[i, k] * mixing[j, k]
            mixing[j, i] = total / lower[i, i]
    return mixing, value


def effects_of(theta: Array, d: Linearised, s: Solved) -> tuple[Array, Array]:
    """The effects' posterior mean, and a root of their covariance."""
    scaled = theta[d.groups, None] * s.mixing[:-1]
    return -scaled[:, -1], scaled[:, :-1]


class _Adjoints(NamedTuple):
    """A row for each reading, in the timeline's order."""

    found: Array  # as from `run_adjoint`
    by_mean: Array  # the log-likelihood's derivatives in its row of the columns of the mean of x
    smoothed: Array  # the entries of `SmoothedStates`, if they were asked for


@kernel
def _adjoints(theta: Array, d: Linearised, s: Solved, smooth: bool) -> _Adjoints:
    """The columns are mixed into independent ones, and then smoothed, from the last segment."""
    line, size, width, mixing = s.line, len(d.time), len(s.sds), s.mixing.copy()
    for j in range(width):
        for k in range(width):
            mixing[j, k] *= s.sds[j]
    out = _Adjoints(
        np.empty((size, kalman.FOUND)), np.empty(line.mean.shape), np.empty((size * smooth, 5))
    )
    state, means = (
        Backward(np.zeros((2, 3, width)), np.zeros((2, 6))),
        np.empty((_SEGMENT + 1, 3, width)),
    )
    paths, of_x = np.empty((_SEGMENT * smooth, width)), mixing[: line.mean.shape[1]]
    for segment in range((size - 1) // _SEGMENT, -1, -1):
        first = segment * _SEGMENT
        solved = np.dot(_columns(d, line, first), mixing)
        _copy(np.dot(s.starts[segment], mixing), means[0])
        run_means(s.gains, line.loadings, first, solved, means)
        for i in range(len(solved) * smooth):
            out.smoothed[first + i, 0] = solved[i, -1] * np.sqrt(s.gains.precision[first + i])
        damping, variances = theta[X_DAMPING], _variances(theta)
        run_adjoint(
            s.gains,
            damping,
            variances,
            line.loadings,
            first,
            solved,
            means,
            state,
            out.found,
            paths,
        )
        for i in range(len(solved)):
            t = first + i
            for j in range(len(of_x)):
                total = 0.0
                for k in range(width):
                    total -= solved[i, k] * of_x[j, k]
                out.by_mean[t, j] = total
            if smooth:
                _smoothed_row(
                    out.found[t], solved[i], paths[i], line.mean[t], of_x, out.smoothed[t]
                )
    return out


@kernel
def _smoothed_row(
    found: Array, solved: Array, path: Array, mean: Array, of_x: Array, out: Array
) -> None:
    """All but the first entry of `SmoothedStates`. The last column is that of the residuals."""
    precision, variance = found[kalman.DIAGONAL], found[kalman.VARIANCE]
    for k in range(len(path)):
        for j in range(len(mean)):
            path[k] -= mean[j] * of_x[j, k]
    for k in range(len(path) - 1):
        precision -= solved[k] ** 2
        variance += path[k] ** 2
    out[1], out[2], out[3], out[4] = solved[-1], precision, path[-1], max(variance, 0.0)


def smooth_y(theta: Array, d: Linearised) -> SmoothedStates:
    """At the readings of y. Give them an infinite variance to find the latent x from x alone."""
    s = solve(theta, d)
    is_y = s.line.order >= len(d.time) - len(d.bend)
    return SmoothedStates(*_adjoints(theta, d, s, True).smoothed[is_y].T.copy())


def reading_terms(theta: Array, d: Linearised) -> Array:
    """The log density of each reading of y, given x and the others."""
    found = smooth_y(theta, d)
    return (np.log(found.precision / (2 * np.pi)) - found.solved**2 / found.precision) / 2


@kernel
def relation_kernel(
    theta: Array,
    time: Array,
    value: Array,
    variance: Array,
    bend: Array,
    columns: Array,
    harmonics: Array,
    groups: Array,
) -> tuple[float, Array]:
    """The arguments after the first are those of `Linearised`."""
    d, gradient = (
        Linearised(time, value, variance, bend, columns, harmonics, groups),
        np.zeros(SIZE),
    )
    s = solve(theta, d)
    if not np.isfinite(s.value):
        return -np.inf, gradient
    line, scale, own_scale = s.line, theta[X_TIMESCALE], theta[ERROR_TIMESCALE]
    found, by_mean, _ = _adjoints(theta, d, s, False)
    by_spread = was_y = 0.0
    for t in range(len(time)):
        by_gap, by_own_gap = (
            found[t, kalman.BY_STEP] / scale,
            found[t, kalman.BY_OWN_STEP] / own_scale,
        )
        gradient[X_TIMESCALE] -= by_gap * line.steps[t, 0]
        gradient[ERROR_TIMESCALE] -= by_own_gap * line.steps[t, 1]
        gradient[X_DAMPING] += found[t, kalman.BY_DAMPING]
        gradient[X_SD] += 2 * theta[X_SD] * found[t, kalman.BY_VARIANCE]
        gradient[ERROR_SD] += 2 * theta[ERROR_SD] * found[t, kalman.BY_OWN_VARIANCE]
        is_y = line.loadings[t, 2]
        noise = NOISE if is_y else X_NOISE
        gradient[noise] += 2 * theta[noise] * found[t, kalman.BY_NOISE]
        # A delay widens the gap after a reading of y, and narrows the one before it.
        gradient[DELAY] += (was_y - is_y) * (by_gap + by_own_gap)
        was_y = is_y
        if not is_y:
            by_spread += found[t, kalman.BY_SPEED] / scale
            continue
        # The slope and the delay also move the columns of the mean of x, in the rows of y.
        gradient[SLOPE] += found[t, kalman.BY_LEVEL]
        for j in range(line.mean.shape[1]):
            gradient[SLOPE] += by_mean[t, j] * line.mean[t, j]
        by_time = by_mean[t, 1]
        for h in range(len(harmonics)):
            cos, sin = 2 + h, 2 + len(harmonics) + h
            turned = by_mean[t, sin] * line.mean[t, cos] - by_mean[t, cos] * line.mean[t, sin]
            by_time += harmonics[h] * turned
        gradient[DELAY] -= line.loadings[t, 0] * by_time
    gradient[SPREAD] = by_spread - gradient[DELAY]
    gradient[X_TIMESCALE] -= by_spread * theta[SPREAD] / scale
    for j, group in enumerate(groups):
        by_log_sd = -1.0
        for k in range(len(s.sds)):
            by_log_sd += s.mixing[j, k] ** 2
        gradient[group] += by_log_sd / max(theta[group], 1e-300)
    return s.value, gradient
