"""The likelihood of events: on tiles, and dense.

A band's expectation is its row of `response` times the `variogram` at a grid of lags, plus noise.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesspec.gp.tiles.bands import band_cotangent, band_signal, fill_cotangent, fill_signal
from bayesspec.gp.tiles.likelihood import PooledLikelihood
from bayesspec.gp.tiles.matrix_whittle import MatrixBands, matrix_whittle
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.whittle import restricted_whittle
from bayesspec.models.field.exact import restricted_gaussian
from bayesspec.models.field.space_time.kernel import SpaceTimeKernel
from bayesspec.models.field.space_time.ordinates import EventOrdinates, Tiling
from bayesspec.models.field.space_time.parameters import (
    FIRST_TERM,
    INTERACTION,
    POWER,
    TERM_WIDTH,
    Structure,
)
from bayesspec.models.field.space_time.variogram import (
    Variogram,
    part_rows,
    profiles,
    variogram,
    variogram_gradient,
)
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.lazy import cached_property

_TILE_STEP, _EXACT_STEP = 0.35, 0.1


class EventLikelihood(PooledLikelihood[EventOrdinates]):
    def __init__(self, tiling: Tiling, structure: Structure) -> None:
        super().__init__(tiling.columns)
        self._tiling, self._structure = tiling, structure

    @cached_property
    def lag_list(self) -> Variogram:
        o = self.ordinates
        return Variogram.at(o.squares, o.time_lags, self._structure, _TILE_STEP)

    def potential(self, theta: Any, rungs: Array | None = None) -> Any:
        o = self.ordinates
        data = o.response, o.count, o.gram, *o.noise, *self.lag_list
        return log_likelihood(event_kernel, theta, *data)

    def matrix_potential(self, theta: Any, coregion: Any, bands: MatrixBands) -> Any:
        o, vector = self.ordinates, pt.concatenate([theta, coregion.ravel()])
        data = o.response, o.noise.share, *bands, *self.lag_list
        return log_likelihood(matrix_event_kernel, vector, *data)

    def expected(self, theta: Array) -> Array:
        return self._signals(theta, 1)[0] + self.ordinates.noise.variance(theta[-1])

    def spectra(self, theta: Array) -> Array:
        nugget = self.ordinates.noise.share * theta[-1]
        return np.vstack([self._signals(theta, self._structure.parts), nugget])

    def slopes(self, theta: Array) -> Array:
        lag_list, o = tuple(self.lag_list), self.ordinates
        parts, rows = profiles(theta, lag_list), o.response.astype(float)[:, None]
        slopes = np.array([variogram_gradient(theta, parts, row, lag_list) for row in rows])
        slopes[:, -1] = o.noise.share
        return slopes

    def kernel(self, theta: Array) -> SpaceTimeKernel:
        return SpaceTimeKernel(theta, self._structure, self._tiling.speed)

    def _signals(self, theta: Array, rows: int) -> list[Array]:
        theta, lag_list = np.ascontiguousarray(theta), tuple(self.lag_list)
        found = variogram(theta, profiles(theta, lag_list), lag_list, rows)
        return [band_signal(self.ordinates.response, row) for row in found]

    def _reduce(self, by_tile: bool) -> EventOrdinates:
        return self._tiling.reduce(by_tile=True) if by_tile else self._tiling.ordinates


@kernel
def _is_valid(theta: Array, structure: Array) -> bool:
    """A user's prior may reach past the limits of Gneiting's exponents."""
    rows = part_rows(theta, structure)
    within = rows[:, POWER].max() <= 2 and rows[:, INTERACTION].max() <= 1
    return bool(within and np.isfinite(theta).all())


@kernel
def event_kernel(
    theta: Array,
    response: Array,
    count: Array,
    gram: Array,
    share: Array,
    known: Array,
    *lag_list: Array,
) -> tuple[float, Array]:
    if not _is_valid(theta, lag_list[0]):
        return -np.inf, np.zeros(len(theta))
    parts = profiles(theta, lag_list)
    signal = band_signal(response, variogram(theta, parts, lag_list, 1)[0])
    value, cotangent = restricted_whittle(signal + (share * theta[-1] + known), count, gram)
    by_lag = band_cotangent(response, signal, cotangent).reshape(1, -1)
    gradient = variogram_gradient(theta, parts, by_lag, lag_list)
    gradient[-1] = (cotangent * share).sum()
    return value, gradient


@kernel
def matrix_event_kernel(
    vector: Array,
    response: Array,
    share: Array,
    known: Array,
    count: Array,
    gram: Array,
    observed: Array,
    *lag_list: Array,
) -> tuple[float, Array]:
    """The vector is `theta`, then a matrix of coregionalisation for each part and the nugget."""
    terms, size = int(lag_list[0][0]) + 1, gram.shape[1]
    theta, coregion = vector[: -terms * size**2], vector[-terms * size**2 :]
    if not _is_valid(theta, lag_list[0]):
        return -np.inf, np.zeros(len(vector))
    parts, spectra = profiles(theta, lag_list), np.empty((terms, len(share)))
    at_lags = variogram(theta, parts, lag_list, terms - 1)
    for p in range(terms - 1):
        fill_signal(response, at_lags[p], spectra[p])
    for b in range(len(share)):
        spectra[-1, b] = share[b] * theta[-1]
    value, by_spectra, by_coregion = matrix_whittle(
        spectra, coregion.reshape(terms, size, size), known, count, gram, observed
    )
    for p in range(terms - 1):
        fill_cotangent(response, spectra[p], by_spectra[p], at_lags[p])
    gradient = variogram_gradient(theta, parts, at_lags, lag_list)
    gradient[-1] = (by_spectra[-1] * share).sum()
    return value, np.append(gradient, by_coregion.ravel())


def pair_lags(points: Array, times: Array, structure: Structure) -> Variogram:
    """Of each row with each later one."""
    first, second = np.triu_indices(len(points), 1)
    lags = points[first] - points[second]
    squares = [(lags**2).sum(axis=1)]
    if structure.directed:
        squares += [lags[:, 0] ** 2 - lags[:, 1] ** 2, 2 * lags[:, 0] * lags[:, 1]]
    apart = np.abs(times[first] - times[second])
    return Variogram.at(np.column_stack(squares), apart, structure, _EXACT_STEP)


def exact_event_kernel(
    theta: Array, x: Array, y: Array, share: Array, known: Array, prior: Array, *pairs: Array
) -> tuple[float, Array]:
    """As `exact_kernel`, with the `pair_lags` in place of the points."""
    failed = -np.inf, np.zeros(len(theta))
    if not _is_valid(theta, pairs[0]):
        return failed
    parts = profiles(theta, pairs)
    sill, below = parts.sill.sum(), np.triu_indices(len(y), 1)[::-1]
    covariance = np.diag(sill + share * theta[-1] + known)
    covariance[below] = sill + variogram(theta, parts, pairs, 1)[0]
    found = restricted_gaussian(covariance, x, y, prior)
    if found is None:
        return failed
    value, slope = found
    gradient = variogram_gradient(theta, parts, slope[below][None], pairs)
    by_sill = slope[below].sum() + 0.5 * np.trace(slope)
    part_rows(gradient, pairs[0])[:, FIRST_TERM::TERM_WIDTH] += by_sill
    gradient[-1] = 0.5 * np.diag(slope) @ share
    return value, gradient
