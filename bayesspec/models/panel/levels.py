"""What the data say of the stations' levels and the regions' trends, apart from their priors."""

import numpy as np

from bayesspec.models.panel.covariance import (
    STATION_NUGGET,
    STATION_SILL,
    TREND_SD,
    station_covariance,
)
from bayesspec.models.panel.effects import Effects, counts_of
from bayesspec.models.panel.mean import PanelMean
from bayesspec.models.panel.whittle import OrdinateLevels
from bayesspec.runtime.arrays import Array

TILE = 128  # stations, whose levels have one dense density
_FLAT = 1e6  # a variance, over the prior's, that stands for no information


def levels_at(mean: PanelMean, theta: Array, effects: Effects) -> OrdinateLevels:
    """The posterior of the effects at `theta`, divided by their prior there."""
    tiles = _tiles(mean.panel.points, np.arange(mean.station_count)) if mean.station_count else []
    sizes = np.array([len(tile) for tile in tiles], dtype=np.int64)
    widest = sizes.max(initial=0)
    estimates, (noise, lags) = (
        np.zeros((len(tiles), widest)),
        np.zeros((2, len(tiles), widest, widest)),
    )
    least = 1 / (_FLAT * (theta[STATION_SILL] + theta[STATION_NUGGET]))
    for k, (tile, size) in enumerate(zip(tiles, sizes, strict=True)):
        lags[k, :size, :size] = own = mean.lags[np.ix_(tile, tile)]
        prior = station_covariance(theta, own) + theta[STATION_NUGGET] * np.eye(size)
        information, score, axes = _without_prior(effects, tile, prior)
        scaled = axes / np.maximum(information, least)
        estimates[k, :size], noise[k, :size, :size] = scaled @ score, scaled @ axes.T
    return OrdinateLevels(
        sizes, estimates, noise, lags, np.column_stack(trend_scores(mean, theta, effects))
    )


def trend_scores(mean: PanelMean, theta: Array, effects: Effects) -> tuple[Array, Array]:
    """The information and the score of independent contrasts of the regions' departures."""
    stations, trends, _ = counts_of(mean)
    prior = theta[TREND_SD] ** 2 * np.eye(trends)
    return _without_prior(effects, stations + np.arange(trends), prior)[:2]


def _without_prior(effects: Effects, which: Array, prior: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues of the information, the score at zero along its axes, and those axes."""
    posterior = np.linalg.inv(effects.root[which] @ effects.root[which].T)
    information, axes = np.linalg.eigh(posterior - np.linalg.inv(prior))
    return np.maximum(information, 0), axes.T @ posterior @ effects.mean[which], axes


def _tiles(points: Array, stations: Array) -> list[Array]:
    if len(stations) <= TILE:
        return [stations]
    own = points[stations]
    ordered = stations[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    return [tile for half in np.array_split(ordered, 2) for tile in _tiles(points, half)]
