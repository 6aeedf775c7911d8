"""The joint likelihood of x and of y = g(x) + error, with x latent and g integrated out.

The linear part of g acts on the latent x exactly. The rest is linearised about where x alone puts
itself at y's times. Times and values are standardised, and every linear effect has a normal prior.

With a spread w, y follows an exponentially weighted mean of the past of x. That mean is then the
oscillator z, and x = z + w z'. The delay is the mean lag, of which w is a part.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesspec.likelihoods.op import log_likelihood
from bayesspec.likelihoods.pair_filter import Adjoint, Gains, run_adjoint, run_gains, run_means
from bayesspec.runtime.arrays import Array

# The parameter vector. The last five of the positive ones are the prior sds of groups of effects.
X_SD, X_TIMESCALE, X_DAMPING, X_NOISE, NOISE, ERROR_SD, ERROR_TIMESCALE, SPREAD = range(8)
CURVATURE, DRIFT, SEASON, X_TREND, VAGUE, SLOPE, DELAY, SIZE = range(8, 16)
_JITTER = 1e-10


class Linearised(NamedTuple):
    """The readings of x and then of y, each in order of time."""

    time: Array
    value: Array
    variance: Array  # known noise
    bend: Array  # (readings of y,) the slope of g there, less its mean slope
    columns: Array  # (readings of y, effects of y)
    harmonics: Array  # the angular frequencies in the mean of x
    groups: Array  # each effect's prior sd, as an entry of theta: those of x first


class Solved(NamedTuple):
    """On the merged timeline. Effects are in units of their prior sd."""

    order: Array
    steps: Array
    variances: Array
    loadings: Array
    gains: Gains
    columns: Array  # of the effects, then the readings
    mixing: Array  # from those to a root of the effects' posterior covariance, then the residuals
    value: float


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


def solve(theta: Array, d: Linearised) -> Solved:
    count, time = len(d.time) - len(d.bend), shifted_times(theta, d)
    loadings, noise = np.zeros((len(time), 3)), d.variance + _JITTER
    loadings[:count, :2] = 1, theta[SPREAD] / theta[X_TIMESCALE]
    loadings[count:, 0], loadings[count:, 2] = theta[SLOPE] + d.bend, 1
    noise[:count] += theta[X_NOISE] ** 2
    noise[count:] += theta[NOISE] ** 2
    columns, own = np.zeros((len(time), len(d.groups) + 1)), 2 + 2 * len(d.harmonics)
    columns[:, :own] = x_columns(time, d.harmonics) * loadings[:, :1]
    columns[count:, own:-1], columns[:, -1] = d.columns, d.value
    order = np.argsort(time, kind="stable")
    columns, loadings, time = columns[order], loadings[order], time[order]
    steps = np.diff(time, prepend=time[0])[:, None] / theta[[X_TIMESCALE, ERROR_TIMESCALE]]
    variances = theta[[X_SD, X_SD, ERROR_SD]] ** 2
    gains = Gains(*run_gains(steps, theta[X_DAMPING], variances, loadings, noise[order]))

    errors = run_means(
        gains.moves, gains.gain, loadings, columns, np.empty((2, 3, columns.shape[1]))
    )
    errors *= np.sqrt(gains.precision)[:, None]
    sds = np.append(theta[d.groups], 1)
    gram = errors.T @ errors * sds * sds[:, None] + np.eye(len(sds))
    # The factor's last row holds the regression. The unit that was added there is taken off below.
    factor, failed = lapack.dpotrf(gram, lower=1)
    mixing = lapack.dtrtri(factor, lower=1)[0].T
    mixing[:, -1] *= factor[-1, -1]
    value = np.log(gains.precision[gains.precision != 0]).sum() + 1 - factor[-1, -1] ** 2
    value = -np.inf if failed else value / 2 - np.log(np.diag(factor)[:-1]).sum()
    return Solved(order, steps, variances, loadings, gains, columns, mixing, value)


def effects_of(theta: Array, d: Linearised, s: Solved) -> tuple[Array, Array]:
    """The effects' posterior mean, and a root of their covariance."""
    scaled = theta[d.groups, None] * s.mixing[:-1]
    return -scaled[:, -1], scaled[:, :-1]


def smooth(theta: Array, d: Linearised, s: Solved) -> tuple[Array, Array, Adjoint]:
    """The mixing for unscaled columns, the mixed columns' one-step errors, and their adjoint."""
    mixing = np.append(theta[d.groups], 1)[:, None] * s.mixing
    means = np.empty((len(s.order), 3, len(mixing)))
    errors = run_means(s.gains.moves, s.gains.gain, s.loadings, s.columns @ mixing, means)
    found = run_adjoint(*s.gains, theta[X_DAMPING], s.variances, s.loadings, errors, means)
    return mixing, errors, Adjoint(*found)


def latent_x(theta: Array, d: Linearised) -> tuple[Array, Array]:
    """Its mean and variance at the times of y, less the delay. Give y an infinite variance to
    leave it out."""
    s = solve(theta, d)
    mixing, _, found = smooth(theta, d, s)
    rows = np.argsort(s.order)[len(d.time) - len(d.bend) :]
    mean = x_columns(shifted_times(theta, d)[s.order[rows]], d.harmonics)
    left = found.smoothed[rows] - mean @ mixing[: mean.shape[1]]
    return left[:, -1], np.maximum(found.variance[rows] + (left[:, :-1] ** 2).sum(axis=1), 0)


def reading_terms(theta: Array, d: Linearised) -> Array:
    """The log density of each reading of y, given x and the others."""
    s = solve(theta, d)
    found, rows = smooth(theta, d, s)[2], np.argsort(s.order)[len(d.time) - len(d.bend) :]
    precision = found.precision[rows] - (found.solved[rows, :-1] ** 2).sum(axis=1)
    return (np.log(precision / (2 * np.pi)) - found.solved[rows, -1] ** 2 / precision) / 2


def relation_kernel(theta: Array, *data: Array) -> tuple[float, Array]:
    d, gradient = Linearised(*data), np.zeros(SIZE)
    s = solve(theta, d)
    if not np.isfinite(s.value):
        return -np.inf, gradient
    mixing, _, found = smooth(theta, d, s)
    is_y, time = s.loadings[:, 2], shifted_times(theta, d)[s.order]
    by_noise = np.einsum("ij,ij->i", found.solved, found.solved) - found.precision
    by_y = by_noise @ is_y
    gradient[X_NOISE], gradient[NOISE] = (
        theta[X_NOISE] * (by_noise.sum() - by_y),
        theta[NOISE] * by_y,
    )
    gradient[X_SD] = 2 * theta[X_SD] * found.by_variances[:2].sum()
    gradient[ERROR_SD] = 2 * theta[ERROR_SD] * found.by_variances[2]
    gradient[X_DAMPING] = found.by_damping
    scales = theta[[X_TIMESCALE, ERROR_TIMESCALE]]
    gradient[[X_TIMESCALE, ERROR_TIMESCALE]] = -(found.by_steps * s.steps).sum(axis=0) / scales
    by_log_sd = np.bincount(d.groups, (s.mixing[:-1] ** 2).sum(axis=1) - 1, SLOPE)[CURVATURE:]
    gradient[CURVATURE:SLOPE] = by_log_sd / np.maximum(theta[CURVATURE:SLOPE], 1e-300)

    # The slope and the delay also move the columns of the mean of x, in the rows of y.
    mean, count = x_columns(time, d.harmonics), len(d.harmonics)
    by_mean = -(found.solved @ mixing[: mean.shape[1]].T)
    gradient[SLOPE] = is_y @ (found.by_loading[:, 0] + np.einsum("ij,ij->i", by_mean, mean))
    cos, sin = slice(2, 2 + count), slice(2 + count, None)
    by_time = (
        by_mean[:, 1]
        + (by_mean[:, sin] * mean[:, cos] - by_mean[:, cos] * mean[:, sin]) @ d.harmonics
    )
    gradient[DELAY] = -(is_y * s.loadings[:, 0]) @ by_time - np.diff(is_y) @ (
        found.by_steps[1:] @ (1 / scales)
    )
    by_spread = (1 - is_y) @ found.by_loading[:, 1] / scales[0]
    gradient[SPREAD] = by_spread - gradient[DELAY]
    gradient[X_TIMESCALE] -= by_spread * theta[SPREAD] / scales[0]
    return s.value, gradient
