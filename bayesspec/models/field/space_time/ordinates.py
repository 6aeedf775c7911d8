"""Events reduced to bands of tile ordinates, with tiles in scaled space-time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesspec.data.geometry import diameter
from bayesspec.data.partition import Plan, tile_sets
from bayesspec.data.timeline import Timeline
from bayesspec.gp.covariance.anisotropy import warp
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.dependence import Dependence
from bayesspec.gp.tiles.ordinates import direction_features
from bayesspec.gp.tiles.pooling import TileLayout, pool
from bayesspec.inference.units import Pieces
from bayesspec.models.field.space_time.lags import LagGrid
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_ANGLES = 5  # the error is then of third order in the anisotropy that the tiles were not made for


@dataclass(frozen=True, eq=False)
class EventOrdinates:
    """The first eight are as in `Pooled`."""

    count: Array
    gram: Array
    frequency: Array
    noise: Noise
    starts: Array
    members: tuple[Array, ...]
    dependence: Dependence
    pieces: Pieces | None
    # (bands, lags) takes the covariance at the lags to an ordinate's variance. Single precision is
    # finer than the grid of lags, and keeps it in the cache.
    response: Array
    squares: Array  # (lags, 3) of each lag in space, as a `metric` weights them
    time_lags: Array  # (lags,) in the data's unit of time


@dataclass(frozen=True, eq=False)
class Tiling:
    """Events that are about isotropic at one speed, and their ordinates for every covariance."""

    points: Array
    timeline: Timeline
    columns: Array
    noise: Noise
    speed: float
    anisotropy: Array | None = None  # with one, the bands resolve direction in the plane
    sets: Sequence[Array] | None = None  # of rows, which are tiled separately

    @cached_property
    def ordinates(self) -> EventOrdinates:
        return self.reduce(by_tile=False)

    def reduce(self, by_tile: bool) -> EventOrdinates:
        vector, angles = (np.zeros(2), 1) if self.anisotropy is None else (self.anisotropy, _ANGLES)
        unit = self.timeline.events(self.points @ warp(vector, self.points.shape[1]), self.speed)
        size = diameter(unit)
        unit /= size
        grid = LagGrid.covering(unit, angles)
        tiles = tile_sets(unit, self.sets or [np.arange(len(unit))], Plan(solid=True))
        events = self.timeline.events(self.points, self.speed)
        pooled = pool(
            events, self.columns, self.noise, TileLayout(tiles, unit, size), grid, by_tile
        )
        used = pooled.lag_sums.any(axis=0)
        used[angles * len(grid.distances) - 1] = True  # the longest distance, so that there is one
        shape = len(grid.time_lags), len(grid.distances), angles
        when, distance, angle = np.unravel_index(np.flatnonzero(used), shape)
        features = direction_features(warp(vector), angles)[angle]
        return EventOrdinates(
            pooled.count,
            pooled.gram,
            pooled.frequency,
            pooled.noise,
            pooled.starts,
            pooled.members,
            pooled.dependence,
            pooled.pieces,
            np.ascontiguousarray(pooled.lag_sums[:, used] / pooled.count[:, None], np.float32),
            (size * grid.distances[distance, None]) ** 2 * features,
            size / self.speed * grid.time_lags[when],
        )
