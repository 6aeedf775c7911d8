"""The Whittle likelihood of a panel, on ordinates that `ordinates.py` has pooled into cells.

An ordinate belongs to a spatial mode and a cosine in time. A cell holds those of a group of modes,
a band of frequencies and a season. The stations' levels and the trends have terms of their own.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesspec.gp.covariance.gamma_mixture import mixture_weights
from bayesspec.inference.op import log_likelihood
from bayesspec.models.panel.covariance import (
    DRIFT_DECAY,
    DRIFT_SILL,
    NU,
    NUGGETS,
    SILL,
    SPACE_DECAY,
    STATION_DECAY,
    STATION_NUGGET,
    STATION_SILL,
    TIME_DECAY,
    TREND_SD,
)
from bayesspec.models.panel.kalman import invert_factor
from bayesspec.runtime.arrays import Array, kernel

_COMPLEX_STEP = 1e-30


class Spectra(NamedTuple):
    """What gives the cells' variances."""

    nodes: Array  # of the Matérn's mixture of Gaussians
    responses: Array  # (groups, nodes) a mode's mean variance under each Gaussian
    bands: Array  # (bands, 3) the mean frequency, the mean of (-1)^k, and the number of times
    known: Array  # (seasons,) the variance that stands for the known errors


class PanelCells(NamedTuple):
    """Shape (seasons, groups, bands)."""

    counts: Array  # of ordinates, less the share that gaps and linear effects take
    squares: Array  # their sum of squares


class OrdinateLevels(NamedTuple):
    """What the data say of the effects that have priors."""

    sizes: Array  # (tiles,) their numbers of stations. The next three are padded to the largest.
    estimates: Array  # (tiles, stations)
    noise: Array  # (tiles, stations, stations) the covariance of the estimates' errors
    lags: Array
    trends: Array  # (contrasts, 2) the information and the score of each, at no departure


class PanelOrdinates(NamedTuple):
    spectra: Spectra
    cells: PanelCells
    levels: OrdinateLevels
    anchor: Array  # the parameters that they were made at
    tilt: Array  # the score there that the other terms lack, in the parameters' logarithms

    @property
    def data(self) -> tuple[Array, ...]:
        """The arguments of `whittle_kernel` after the parameters."""
        return *self.spectra, *self.cells, *self.levels, self.anchor, self.tilt

    def potential(self, theta: Any) -> Any:
        return log_likelihood(whittle_kernel, theta, *self.data)


@kernel
def whittle_kernel(theta: Array, *data: Array) -> tuple[float, Array]:
    nodes, responses, bands, known, counts, squares = data[:6]
    sizes, estimates, noise, lags, trends, anchor, tilt = data[6:]
    gradient = np.zeros(len(theta))
    value = _cell_terms(theta, nodes, responses, bands, known, counts, squares, gradient)
    for k, size in enumerate(sizes):
        value += _level_terms(theta, estimates[k, :size], noise[k], lags[k], gradient)
    for k in range(len(trends)):
        information, score, sd = trends[k, 0], trends[k, 1], theta[TREND_SD]
        growth = 1 + information * sd**2
        value += ((score * sd) ** 2 / growth - np.log(growth)) / 2
        gradient[TREND_SD] += sd * ((score / growth) ** 2 - information / growth)
    for j in range(len(theta)):
        if tilt[j] != 0:  # linear in the logarithm near the anchor, and bounded far from it
            total = theta[j] + anchor[j]
            value += 2 * tilt[j] * (theta[j] - anchor[j]) / total
            gradient[j] += 4 * tilt[j] * anchor[j] / total**2
    if not np.isfinite(value):
        return -np.inf, np.zeros(len(theta))
    return value, gradient


def cell_variances(theta: Array, spectra: Spectra) -> Array:
    space = space_spectrum(theta, spectra.nodes, spectra.responses)[0]
    field = np.outer(theta[SILL] * space, time_spectrum(theta[TIME_DECAY], spectra.bands)[0])
    drift = theta[DRIFT_SILL] * time_spectrum(theta[DRIFT_DECAY], spectra.bands)[0]
    return field + drift + (theta[NUGGETS:] + spectra.known)[:, None, None]


@kernel
def space_spectrum(theta: Array, nodes: Array, responses: Array) -> Array:
    """Each group's variance for a sill of one, and its derivatives in the decay and in nu."""
    nu, decay = theta[NU] if theta[NU] > 0 else 0.5, theta[SPACE_DECAY]
    weights, found = np.empty((3, len(nodes))), np.zeros((3, len(responses)))
    mixture_weights(nodes, nu, 2 * nu * decay**2, weights)
    for g in range(len(responses)):
        for j in range(len(nodes)):
            found[0, g] += responses[g, j] * weights[0, j]
            found[1, g] += responses[g, j] * 2 * weights[2, j] / decay
            found[2, g] += responses[g, j] * (weights[1, j] + weights[2, j] / nu)
    return found


@kernel
def time_spectrum(decay: float, bands: Array) -> Array:
    """The variance of a unit autoregression's cosine transform, and its derivative in the decay.

    That is the spectral density, less what the two ends of a finite series take from it.
    """
    found, rate = np.empty((2, len(bands))), complex(decay, _COMPLEX_STEP)
    keep = np.exp(-rate)
    for b in range(len(bands)):
        frequency, parity, length = bands[b, 0], bands[b, 1], bands[b, 2]
        denominator = (1 - keep) ** 2 + 4 * keep * np.sin(frequency / 2) ** 2
        end = (1 - keep) * np.cos(frequency / 2) / denominator
        lost = 4 / length * keep * end * end * (1 - parity * np.exp(-rate * length))
        variance = (1 - keep * keep) / denominator - lost
        found[0, b], found[1, b] = variance.real, variance.imag / _COMPLEX_STEP
    return found


@kernel
def _cell_terms(
    theta: Array,
    nodes: Array,
    responses: Array,
    bands: Array,
    known: Array,
    counts: Array,
    squares: Array,
    gradient: Array,
) -> float:
    space, sill = space_spectrum(theta, nodes, responses), theta[SILL]
    field, drift = time_spectrum(theta[TIME_DECAY], bands), time_spectrum(theta[DRIFT_DECAY], bands)
    value = 0.0
    for g in range(len(responses)):
        for b in range(len(bands)):
            signal, slope = sill * space[0, g] * field[0, b] + theta[DRIFT_SILL] * drift[0, b], 0.0
            for s in range(len(known)):
                variance = signal + theta[NUGGETS + s] + known[s]
                standardised = squares[s, g, b] / variance
                value -= (counts[s, g, b] * np.log(variance) + standardised) / 2
                by_variance = (standardised - counts[s, g, b]) / (2 * variance)
                gradient[NUGGETS + s] += by_variance
                slope += by_variance
            gradient[SILL] += slope * space[0, g] * field[0, b]
            gradient[SPACE_DECAY] += slope * sill * space[1, g] * field[0, b]
            gradient[NU] += slope * sill * space[2, g] * field[0, b]
            gradient[TIME_DECAY] += slope * sill * space[0, g] * field[1, b]
            gradient[DRIFT_SILL] += slope * drift[0, b]
            gradient[DRIFT_DECAY] += slope * theta[DRIFT_SILL] * drift[1, b]
    return value


@kernel
def _level_terms(
    theta: Array, estimates: Array, noise: Array, lags: Array, gradient: Array
) -> float:
    """The Gaussian log density of one tile's estimated levels."""
    size = len(estimates)
    correlation, matrix = np.empty((size, size)), np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            correlation[i, j] = np.exp(-theta[STATION_DECAY] * lags[i, j])
            matrix[i, j] = theta[STATION_SILL] * correlation[i, j] + noise[i, j]
        matrix[i, i] += theta[STATION_NUGGET]
    inverse = np.empty((size, size))
    value = -invert_factor(matrix, inverse) / 2
    precision, solved = np.dot(inverse.T, inverse), np.zeros(size)
    by_sill = by_decay = by_nugget = 0.0
    for i in range(size):
        for j in range(size):
            solved[i] += precision[i, j] * estimates[j]
        value -= solved[i] * estimates[i] / 2
        by_nugget += (solved[i] ** 2 - precision[i, i]) / 2
        for j in range(i):
            slope = (solved[i] * solved[j] - precision[i, j]) * correlation[i, j]
            by_sill += slope
            by_decay -= slope * lags[i, j]
    gradient[STATION_SILL] += by_sill + by_nugget
    gradient[STATION_DECAY] += theta[STATION_SILL] * by_decay
    gradient[STATION_NUGGET] += by_nugget
    return value
