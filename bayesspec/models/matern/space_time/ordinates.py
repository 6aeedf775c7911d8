"""Events reduced to bands of tile ordinates, with tiles in scaled space-time."""

from dataclasses import dataclass

import numpy as np

from bayesspec.data.geometry import diameter
from bayesspec.data.partition import Plan, make_tiles
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.dependence import Dependence
from bayesspec.gp.tiles.pooling import Layout, pool
from bayesspec.inference.units import Pieces
from bayesspec.models.matern.space_time.lags import LagGrid
from bayesspec.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class EventOrdinates:
    """The first six are as in `Pooled`."""

    count: Array
    gram: Array
    frequency: Array
    noise: Noise
    dependence: Dependence
    pieces: Pieces | None
    # (bands, lags) takes the covariance at the lags to an ordinate's variance. Single precision is
    # finer than the grid of lags, and keeps it in the cache.
    response: Array
    squares: Array  # (lags,) squared distances
    time_lags: Array  # (lags,) in the data's unit of time


def reduce_events(
    events: Array, speed: float, columns: Array, noise: Noise, by_tile: bool = False
) -> EventOrdinates:
    """The last coordinate of the `events` is `speed` times their time."""
    size = diameter(events)
    unit = events / size
    grid = LagGrid.covering(unit)
    layout = Layout(make_tiles(unit, Plan(solid=True)), unit, size)
    pooled = pool(events, columns, noise, layout, grid, by_tile)
    time_lags, distances = np.meshgrid(grid.time_lags, grid.distances, indexing="ij")
    used = pooled.lag_sums.any(axis=0)
    used[len(grid.distances) - 1] = True  # the longest distance, so that there is one
    return EventOrdinates(
        count=pooled.count,
        gram=pooled.gram,
        frequency=pooled.frequency,
        noise=pooled.noise,
        dependence=pooled.dependence,
        pieces=pooled.pieces,
        response=np.ascontiguousarray(pooled.lag_sums[:, used] / pooled.count[:, None], np.float32),
        squares=(size * distances.ravel()[used]) ** 2,
        time_lags=size / speed * time_lags.ravel()[used],
    )
