"""Scattered data reduced to a few hundred bands of local periodogram ordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesspec.data.geometry import diameter
from bayesspec.data.partition import Plan, tile_sets
from bayesspec.gp.covariance.anisotropy import warp
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles import lags
from bayesspec.gp.tiles.bands import Bands
from bayesspec.gp.tiles.basis import Directions
from bayesspec.gp.tiles.dependence import Dependence
from bayesspec.gp.tiles.pooling import TileLayout, Waves, pool
from bayesspec.inference.units import Pieces
from bayesspec.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class TileOrdinates:
    """What the tile likelihood needs of the data. Make one with `tile_ordinates`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> ordinates = bs.tile_ordinates(sites, values)
    >>> int(ordinates.count.sum())  # all but the mean
    299
    """

    count: Array  # this and the next five are as in `Bands`
    gram: Array
    response: Array
    nodes: Array
    directions: Array
    noise: Noise
    frequency: Array  # (bands,) radians per unit length
    starts: Array  # (groups + 1,) the first band of each group of tiles
    members: tuple[Array, ...]  # each group's rows
    dependence: Dependence
    pieces: Pieces | None = None

    @property
    def bands(self) -> Bands:
        return Bands(self.response, self.nodes, self.directions, self.count, self.gram, *self.noise)

    @property
    def directional(self) -> bool:
        return len(self.directions) > 1

    def __repr__(self) -> str:
        return f"<TileOrdinates: {self.count.sum():.0f} ordinates in {len(self.count)} bands>"


@dataclass(frozen=True)
class _GaussianLags:
    """The `Lags` of mixtures of Gaussians. The last columns of its sums mark the octaves in use."""

    resolution: lags.Resolution

    @property
    def directions(self) -> Directions:
        return "space" if self.resolution.directions > 1 else None

    @property
    def frequency_width(self) -> float:
        return self.resolution.frequency_width

    def sums(self, tiles: list[Waves], bands: int) -> Array:
        harmonics = self.resolution.directions
        moments = np.zeros((lags.OCTAVES, bands, lags.TERMS * harmonics))
        in_use = np.zeros((bands, lags.OCTAVES))
        for tile in tiles:
            lags.add_lag_moments(*tile, moments, in_use)
        response = lags.gaussian_response(moments, in_use.any(axis=0), self.resolution)
        return np.hstack([response.reshape(bands, -1), in_use])


def reduce_to_bands(
    points: Array,
    columns: Array,
    anisotropy: Array | None = None,
    *,
    noise: Noise | None = None,
    regions: int = 1,
    sets: Sequence[Array] | None = None,
    by_tile: bool = False,
    rough: bool = False,
) -> TileOrdinates:
    """Project `columns`, shape (n, k), on each tile's waves and pool those of like variance.

    With an `anisotropy` vector the bands resolve direction. They are most accurate and most
    informative for fields near that anisotropy. Bands are not pooled across `regions`, nor across
    `sets` of rows, which are tiled separately. `by_tile` keeps each tile's share of them too.
    `rough` is as in `Plan`.
    """
    noise = noise or Noise.nugget(len(points))
    directional = anisotropy is not None
    resolution = lags.DIRECTIONAL if directional else lags.FINE
    if regions > 1:
        resolution = lags.COARSE if directional else replace(lags.COARSE, directions=1)
    vector = np.zeros(2) if anisotropy is None else anisotropy
    warped = points @ warp(vector, points.shape[1])
    size = diameter(warped)
    unit = warped / size
    plan = Plan(regions, solid=directional and points.shape[1] > 2, rough=rough)
    tiles = tile_sets(unit, sets or [np.arange(len(unit))], plan)
    layout = TileLayout(tiles, unit, size)
    pooled = pool(points, columns, noise, layout, _GaussianLags(resolution), by_tile)

    count, (response, in_use) = pooled.count, np.hsplit(pooled.lag_sums, [-lags.OCTAVES])
    first_octave = min(np.flatnonzero(in_use.any(axis=0)), default=lags.OCTAVES - 1)
    nodes = lags.mixture_nodes(int(first_octave), resolution)
    response = response.reshape(len(count), resolution.directions, -1)[..., -len(nodes) :]
    return TileOrdinates(
        count=count,
        gram=pooled.gram,
        frequency=pooled.frequency,
        response=response.reshape(len(count), -1) / count[:, None],
        nodes=nodes * size**2,
        directions=direction_features(warp(vector), resolution.directions),
        noise=pooled.noise,
        starts=pooled.starts,
        members=pooled.members,
        dependence=pooled.dependence,
        pieces=pooled.pieces,
    )


def direction_features(to_isotropic: Array, count: int) -> Array:
    """What a `metric` weights, of `count` lags that are evenly spread on the warped unit circle."""
    if count == 1:
        return np.array([[1.0, 0.0, 0.0]])
    angles = lags.direction_angles(count)
    dx, dy = np.linalg.solve(to_isotropic, np.array([np.cos(angles), np.sin(angles)]))
    return np.column_stack([dx**2 + dy**2, dx**2 - dy**2, 2 * dx * dy])
