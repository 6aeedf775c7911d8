"""A panel's parameter vector, and the covariances in space and time that it describes."""

import numpy as np

from bayesspec.gp.covariance.table import correlation_table, locate, log_slope_at, value_at
from bayesspec.runtime.arrays import Array, kernel

# Each season's nugget follows these. A drift of zero has no state, and a nu of zero stands for the
# exponential, which needs no table.
SILL, SPACE_DECAY, TIME_DECAY, STATION_SILL, STATION_DECAY, STATION_NUGGET, TREND_SD = range(7)
DRIFT_SILL, DRIFT_DECAY, NU, NUGGETS = range(7, 11)


def field_covariance(theta: Array, lags: Array) -> Array:
    """A Matérn in sqrt(2 nu) times the decay times the lag."""
    if not theta[NU]:
        return theta[SILL] * np.exp(-theta[SPACE_DECAY] * lags)
    return theta[SILL] * (1 + _look_up(correlation_table(theta[NU]), theta, lags)[0])


def add_field_gradient(theta: Array, lags: Array, by_covariance: Array, gradient: Array) -> None:
    """Carry a derivative in `field_covariance` back to its parameters."""
    weighted = by_covariance * field_covariance(theta, lags)
    gradient[SILL] += weighted.sum() / theta[SILL]
    if not theta[NU]:
        gradient[SPACE_DECAY] -= (weighted * lags).sum()
        return
    table, by_nu = correlation_table(theta[NU], derivative=True)
    by_log_argument = theta[SILL] * (by_covariance * _look_up(table, theta, lags)[1]).sum()
    gradient[SPACE_DECAY] += 2 * by_log_argument / theta[SPACE_DECAY]
    gradient[NU] += by_log_argument / theta[NU]
    gradient[NU] += theta[SILL] * (by_covariance * _look_up(by_nu, theta, lags)[0]).sum()


def station_covariance(theta: Array, lags: Array) -> Array:
    """Between the stations' levels, without `station_nugget`."""
    return theta[STATION_SILL] * np.exp(-theta[STATION_DECAY] * lags)


@kernel
def exponential_smooth(values: Array, keep: Array) -> Array:
    """The exponential correlation matrix in time, times `values`, by a pass in each direction."""
    out, later = values.copy(), np.zeros(values.shape[1])
    for t in range(len(keep)):
        for j in range(len(later)):
            out[t + 1, j] += keep[t] * out[t, j]
    for t in range(len(keep) - 1, -1, -1):
        for j in range(len(later)):
            later[j] = keep[t] * (later[j] + values[t + 1, j])
            out[t, j] += later[j]
    return out


def _look_up(table: Array, theta: Array, lags: Array) -> Array:
    arguments = 2 * theta[NU] * (theta[SPACE_DECAY] * lags) ** 2
    return _values_and_log_slopes(table, arguments.ravel()).reshape(2, *lags.shape)


@kernel
def _values_and_log_slopes(table: Array, arguments: Array) -> Array:
    found = np.empty((2, len(arguments)))
    for i in range(len(arguments)):
        cell, t = locate(arguments[i])
        found[0, i], found[1, i] = value_at(table, cell, t), log_slope_at(table, cell, t)
    return found
