"""The joint likelihood of x and of y = g(x) + error, with x latent and g integrated out.

The linear part of g acts on the latent x exactly. The rest is linearised about where x alone puts
itself at y's times. Times and values are standardised, and every linear effect has a normal prior.

With a spread w, y follows an exponentially weighted mean of the past of x. That mean is then the
oscillator z, and x = z + w z'. The delay is the mean lag, of which w is a part.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesspec.inference.op import log_likelihood
from bayesspec.models.asynchronous.kalman import (
    Adjoint,
    Gains,
    run_adjoint,
    run_gains,
    run_means,
    steps_between,
)
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks

# The parameter vector. The last five of the positive ones are the prior sds of groups of effects.
X_SD, X_TIMESCALE, X_DAMPING, X_NOISE, NOISE, ERROR_SD, ERROR_TIMESCALE, SPREAD = range(8)
CURVATURE, DRIFT, SEASON, X_TREND, VAGUE, SLOPE, DELAY, SIZE = range(8, 16)
_STATE_SDS = [X_SD, X_SD, ERROR_SD]
_JITTER = 1e-10
_SEGMENT = 640  # readings


class Linearised(NamedTuple):
    """The readings of x and then of y, each in order of time."""

    time: Array
    value: Array
    variance: Array  # known noise
    bend: Array  # (readings of y,) the slope of g there, less its mean slope
    columns: Array  # (readings of y, effects of y)
    harmonics: Array  # the angular frequencies in the mean of x
    groups: Array  # each effect's prior sd, as an entry of theta: those of x first


class Timeline(NamedTuple):
    """The readings of both series in order of time, with y moved back by the delay."""

    order: Array
    time: Array
    steps: Array
    loadings: Array  # on the three states. The last is one for y, and zero for x.
    noise: Array


class Segment(NamedTuple):
    rows: slice
    gains: Gains
    mean: Array  # the columns of the mean of x
    columns: Array  # of all the effects, then the readings
    start: Array  # the states' means before it


class Solved(NamedTuple):
    """Effects are in units of their prior sd."""

    line: Timeline
    segments: list[Segment]
    mixing: Array  # from the columns to a root of the effects' covariance, then the residuals
    value: float


class Smoothed(NamedTuple):
    """An entry for each reading of y, with the effects integrated out."""

    error: Array  # standardised, one step ahead
    solved: Array  # K^-1 times the residuals
    precision: Array  # the diagonal of K^-1
    mean: Array  # of the latent x
    variance: Array


def relation_potential(data: Linearised, theta: Any) -> Any:
    return log_likelihood(relation_kernel, theta, *data)


def x_columns(time: Array, harmonics: Array) -> Array:
    """The level, the trend and the season of x."""
    angles = time[:, None] * harmonics
    return np.column_stack([np.ones(len(time)), time, np.cos(angles), np.sin(angles)])


def shifted_times(theta: Array, d: Linearised) -> Array:
    time = d.time.copy()
    time[len(time) - len(d.bend) :] -= theta[DELAY] - theta[SPREAD]
    return time


def _timeline(theta: Array, d: Linearised) -> Timeline:
    count, time = len(d.time) - len(d.bend), shifted_times(theta, d)
    loadings, noise = np.zeros((len(time), 3)), d.variance + _JITTER
    loadings[:count, :2] = 1, theta[SPREAD] / theta[X_TIMESCALE]
    loadings[count:, 0], loadings[count:, 2] = theta[SLOPE] + d.bend, 1
    noise[:count] += theta[X_NOISE] ** 2
    noise[count:] += theta[NOISE] ** 2
    order = np.argsort(time, kind="stable")
    steps = steps_between(time[order], theta[[X_TIMESCALE, ERROR_TIMESCALE]])
    return Timeline(order, time[order], steps, loadings.take(order, axis=0), noise[order])


def _segment(
    theta: Array, d: Linearised, line: Timeline, rows: slice, start: Array
) -> tuple[Gains, Array, Array]:
    """Its gains; the columns of the mean of x; and those of all the effects and the readings."""
    order, loadings, variances = line.order[rows], line.loadings[rows], theta[_STATE_SDS] ** 2
    gains = run_gains(
        line.steps[rows], theta[X_DAMPING], variances, loadings, line.noise[rows], start
    )
    mean = x_columns(line.time[rows], d.harmonics)
    columns = np.zeros((len(order), len(d.groups) + 1))
    own = order - (len(d.time) - len(d.bend))
    columns[:, : mean.shape[1]], columns[:, -1] = mean * loadings[:, :1], d.value[order]
    columns[own >= 0, mean.shape[1] : -1] = d.columns[own[own >= 0]]
    return Gains(*gains), mean, columns


def solve(theta: Array, d: Linearised) -> Solved:
    """Segments fit the processor's cache, which keeps the cost of a reading constant."""
    line, sds, segments = _timeline(theta, d), np.append(theta[d.groups], 1), []
    covariance, means = np.zeros((3, 3)), np.zeros((3, len(sds)))
    gram, value = np.zeros((len(sds), len(sds))), 0.0
    for rows in chunks(len(d.time), _SEGMENT):
        gains, mean, columns = _segment(theta, d, line, rows, covariance)
        segments.append(Segment(rows, gains, mean, columns, means))
        errors, path = run_means(gains.transition, gains.gain, line.loadings[rows], columns, means)
        errors *= np.sqrt(gains.precision)[:, None]
        gram += errors.T @ errors
        value += np.log(gains.precision[gains.precision != 0]).sum()
        covariance, means = gains.covariance[-1].copy(), path[-1].copy()
    # The factor's last row holds the regression. The unit that is added there is taken off below.
    factor, failed = lapack.dpotrf(gram * sds * sds[:, None] + np.eye(len(sds)), lower=1)
    mixing = lapack.dtrtri(factor, lower=1)[0].T
    mixing[:, -1] *= factor[-1, -1]
    value = (value + 1 - factor[-1, -1] ** 2) / 2 - np.log(np.diag(factor)[:-1]).sum()
    return Solved(line, segments, mixing, -np.inf if failed else value)


def effects_of(theta: Array, d: Linearised, s: Solved) -> tuple[Array, Array]:
    """The effects' posterior mean, and a root of their covariance."""
    scaled = theta[d.groups, None] * s.mixing[:-1]
    return -scaled[:, -1], scaled[:, :-1]


def _adjoints(
    theta: Array, d: Linearised, s: Solved
) -> Iterator[tuple[slice, Array, Array, Array, Adjoint]]:
    """From the last segment: its rows, the columns of the mean of x and their mixing, the
    standardised one-step errors, and the adjoint of the mixed columns."""
    mixing = np.append(theta[d.groups], 1)[:, None] * s.mixing
    r, N, variances = np.zeros((3, len(mixing))), np.zeros((3, 3)), theta[_STATE_SDS] ** 2
    for rows, gains, mean, columns, means in reversed(s.segments):
        loadings = s.line.loadings[rows]
        errors, path = run_means(
            gains.transition, gains.gain, loadings, columns @ mixing, means @ mixing
        )
        found = run_adjoint(tuple(gains), theta[X_DAMPING], variances, loadings, errors, path, r, N)
        standard = errors[:, -1] * np.sqrt(gains.precision)
        yield rows, mean, mixing[: mean.shape[1]], standard, Adjoint(*found)


def smooth_y(theta: Array, d: Linearised) -> Smoothed:
    """At the readings of y. Give them an infinite variance to find the latent x from x alone."""
    s, found = solve(theta, d), np.empty((len(Smoothed._fields), len(d.time)))
    for rows, mean, mixing, errors, a in _adjoints(theta, d, s):
        left = a.smoothed - mean @ mixing
        variance = np.maximum(a.variance + (left[:, :-1] ** 2).sum(axis=1), 0)
        precision = a.precision - (a.solved[:, :-1] ** 2).sum(axis=1)
        found[:, s.line.order[rows]] = errors, a.solved[:, -1], precision, left[:, -1], variance
    return Smoothed(*found[:, len(d.time) - len(d.bend) :])


def reading_terms(theta: Array, d: Linearised) -> Array:
    """The log density of each reading of y, given x and the others."""
    found = smooth_y(theta, d)
    return (np.log(found.precision / (2 * np.pi)) - found.solved**2 / found.precision) / 2


def relation_kernel(theta: Array, *data: Array) -> tuple[float, Array]:
    d, gradient = Linearised(*data), np.zeros(SIZE)
    s = solve(theta, d)
    if not np.isfinite(s.value):
        return -np.inf, gradient
    scales, of_y = theta[[X_TIMESCALE, ERROR_TIMESCALE]], s.line.loadings[:, 2]
    widened = -np.diff(of_y, prepend=0)  # how each gap changes with the delay
    cos, sin = slice(2, 2 + len(d.harmonics)), slice(2 + len(d.harmonics), None)
    by_variances, by_spread = np.zeros(3), 0.0
    for rows, mean, mixing, _, found in _adjoints(theta, d, s):
        is_y, is_x = of_y[rows], 1 - of_y[rows]
        by_noise = np.einsum("ij,ij->i", found.solved, found.solved) - found.precision
        gradient[X_NOISE] += theta[X_NOISE] * (by_noise @ is_x)
        gradient[NOISE] += theta[NOISE] * (by_noise @ is_y)
        gradient[X_DAMPING] += found.by_damping
        gradient[[X_TIMESCALE, ERROR_TIMESCALE]] -= (
            np.einsum("ij,ij->j", found.by_steps, s.line.steps[rows]) / scales
        )
        by_variances += found.by_variances
        by_spread += is_x @ found.by_loading[:, 1] / scales[0]
        # The slope and the delay also move the columns of the mean of x, in the rows of y.
        by_mean = -(found.solved @ mixing.T)
        gradient[SLOPE] += is_y @ (found.by_loading[:, 0] + np.einsum("ij,ij->i", by_mean, mean))
        turned = by_mean[:, sin] * mean[:, cos] - by_mean[:, cos] * mean[:, sin]
        gradient[DELAY] -= (is_y * s.line.loadings[rows, 0]) @ (
            by_mean[:, 1] + turned @ d.harmonics
        )
        gradient[DELAY] += widened[rows] @ found.by_steps @ (1 / scales)
    gradient[X_SD] = 2 * theta[X_SD] * by_variances[:2].sum()
    gradient[ERROR_SD] = 2 * theta[ERROR_SD] * by_variances[2]
    gradient[SPREAD] = by_spread - gradient[DELAY]
    gradient[X_TIMESCALE] -= by_spread * theta[SPREAD] / scales[0]
    by_log_sd = np.bincount(d.groups, (s.mixing[:-1] ** 2).sum(axis=1) - 1, SLOPE)[CURVATURE:]
    gradient[CURVATURE:SLOPE] = by_log_sd / np.maximum(theta[CURVATURE:SLOPE], 1e-300)
    return s.value, gradient
