"""The linear effects of a panel: their priors, and their posterior given the parameters."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from bayesspec.models.panel.covariance import (
    STATION_DECAY,
    STATION_NUGGET,
    STATION_SILL,
    TREND_SD,
    station_covariance,
)
from bayesspec.models.panel.mean import PanelMean
from bayesspec.runtime.arrays import Array


class Effects(NamedTuple):
    """The linear effects' Gaussian posterior given the parameters."""

    mean: Array
    root: Array  # of the covariance
    log_likelihood: float


def counts_of(mean: PanelMean) -> Array:
    """The effects with a station's prior, those with a trend's, and all of them."""
    return np.array([mean.station_count, mean.regional_count * (not mean.centred), mean.size])


def station_factor(theta: Array, lags: Array, count: int) -> Array:
    matrix = station_covariance(theta, lags[:count, :count]) + theta[STATION_NUGGET] * np.eye(count)
    return cholesky(matrix, lower=True)


def solve_effects(
    theta: Array, lags: Array, counts: Array, gram: Array, log_determinant: float
) -> Effects:
    """`gram` is that of the whitened columns, the response last. The root is upper triangular."""
    stations, trends, size = counts
    prior = station_factor(theta, lags, stations)
    precision = gram[:-1, :-1].copy()
    precision[:stations, :stations] += cho_solve((prior, True), np.eye(stations))
    departures = np.arange(stations, stations + trends)
    precision[departures, departures] += theta[TREND_SD] ** -2
    # Not `solve_gram`: a likelihood must fail where that would add jitter.
    factor = cholesky(precision, lower=True)
    root = solve_triangular(factor, np.eye(size), lower=True).T
    explained = gram[:-1, -1] @ root
    value = -0.5 * (gram[-1, -1] - explained @ explained + log_determinant)
    log_roots = np.log(np.diag(factor)).sum() + np.log(np.diag(prior)).sum()
    value -= log_roots + trends * np.log(theta[TREND_SD])
    return Effects(root @ explained, root, value)


def prior_gradient(theta: Array, lags: Array, counts: Array, effects: Effects) -> Array:
    """Of the log-likelihood, in the parameters of the effects' priors. The rest are zero."""
    stations, trends, _ = counts
    moments = effects.root @ effects.root.T + np.outer(effects.mean, effects.mean)
    inverse = cho_solve((station_factor(theta, lags, stations), True), np.eye(stations))
    slope = (inverse @ moments[:stations, :stations] @ inverse - inverse) / 2
    smooth = slope * station_covariance(theta, lags[:stations, :stations])
    gradient = np.zeros(len(theta))
    gradient[STATION_SILL] = smooth.sum() / theta[STATION_SILL]
    gradient[STATION_DECAY] = -(smooth * lags[:stations, :stations]).sum()
    gradient[STATION_NUGGET] = np.trace(slope)
    squares = np.diag(moments)[stations : stations + trends].sum()
    gradient[TREND_SD] = (squares / theta[TREND_SD] ** 2 - trends) / theta[TREND_SD]
    return gradient
