"""Projecting data on each tile's waves, and pooling those of like variance in bands."""

from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from bayesspec.data.partition import Tile
from bayesspec.gp.errors import row_weights
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.basis import Directions, TileSites, tile_bases
from bayesspec.gp.tiles.dependence import Dependence, Probe, sample_pairs
from bayesspec.inference.units import Pieces
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import offload, offloading_map

_POWER_WIDTH = 0.6  # of a band, in logs
_SECTORS = 16  # the most that a `TileBasis` has
_KEYS_PER_GROUP = 1024 * 1024 * _SECTORS
_PAIRS_PER_TASK = 500_000  # of rows, in one tile


class Waves(NamedTuple):
    """Those of one tile."""

    points: Array
    values: Array  # (points, waves)
    bands: Array  # (waves,)


class Lags(Protocol):
    """How the variance of a wave is written as a linear function of the covariance."""

    @property
    def directions(self) -> Directions: ...

    @property
    def frequency_width(self) -> float:
        """Of a band, in logs."""

    def sums(self, tiles: list[Waves], bands: int) -> Array:
        """That function's coefficients, summed over each band's waves: a row for each band."""


class TileLayout(NamedTuple):
    """The tiles, and the space that they were cut in."""

    tiles: list[Tile]
    unit: Array  # the points, warped to be about isotropic and divided by `size`
    size: float  # their diameter before that division


@dataclass(frozen=True)
class Pooled:
    """The first five have a row for each band."""

    count: Array  # of ordinates
    gram: Array  # sums of products of the columns' ordinates
    frequency: Array  # radians per unit length
    lag_sums: Array  # from `Lags.sums`
    noise: Noise  # of an ordinate
    starts: Array  # (groups + 1,) the first band of each group of tiles
    members: tuple[Array, ...]  # each group's rows
    dependence: Dependence
    pieces: Pieces | None


class _Rows(NamedTuple):
    """Some tiles, and their rows end to end."""

    tiles: list[Tile]
    points: Array  # in units of the region's diameter
    columns: Array
    noise: Noise
    weights: Array


@dataclass
class _Sums:
    """Sums over the ordinates of some tiles, a row for each band."""

    keys: Array
    totals: Array  # count, log frequency, the noise, then the Gram matrix
    lag_sums: Array
    probes: dict[int, Probe] = field(default_factory=dict)  # with keys in place of band numbers
    pieces: list[Pieces] = field(default_factory=list)  # likewise


def pool(
    points: Array, columns: Array, noise: Noise, layout: TileLayout, lags: Lags, by_tile: bool
) -> Pooled:
    """`by_tile` keeps each tile's share of the bands too."""
    tiles, unit, size = layout
    weights = row_weights(points, columns, noise)
    noise = noise._replace(known=np.nan_to_num(noise.known))
    pairs = sample_pairs(unit, tiles)
    probed = {tile for partners in pairs.values() for tile, _ in partners}

    def task(part: slice) -> _Sums:
        rows = np.concatenate([tile.rows for tile in tiles[part]])
        own = _Rows(tiles[part], unit[rows], columns[rows], noise.at(rows), weights[rows])
        wanted = {
            i - part.start: points[tiles[i].rows] for i in probed if part.start <= i < part.stop
        }
        return offload(_reduce, part.start, own, wanted, lags, by_tile)

    bands = reduce(_merge, offloading_map(task, _tasks(tiles), "Reducing tiles"))

    count, log_frequency, share = bands.totals[:, :3].T
    known, gram = np.hsplit(bands.totals[:, 3:], [-(columns.shape[1] ** 2)])
    probes = {
        number: replace(probe, bands=np.searchsorted(bands.keys, probe.bands))
        for number, probe in bands.probes.items()
    }
    pieces = None
    if by_tile:
        pieces = Pieces(*map(np.concatenate, zip(*bands.pieces, strict=True)))
        pieces = pieces._replace(band=np.searchsorted(bands.keys, pieces.band))
    return Pooled(
        count=count.copy(),
        gram=gram.reshape(len(count), columns.shape[1], -1).copy(),
        frequency=np.exp(log_frequency / count) / size,
        lag_sums=bands.lag_sums,
        noise=Noise(share / count, (known / count[:, None]).reshape(-1, *noise.known.shape[1:])),
        starts=np.searchsorted(bands.keys, _KEYS_PER_GROUP * np.arange(tiles[-1].group + 2)),
        members=tuple(
            np.concatenate([tile.rows for tile in group])
            for _, group in groupby(tiles, lambda tile: tile.group)
        ),
        dependence=Dependence(probes, pairs),
        pieces=pieces,
    )


def _tasks(tiles: list[Tile]) -> list[slice]:
    """Runs of tiles of about equal cost. The coarsest cost most each, so they go first."""
    task = np.cumsum([len(tile.rows) ** 2 for tile in tiles]) // _PAIRS_PER_TASK
    ends = [0, *(np.flatnonzero(np.diff(task)) + 1).tolist(), len(tiles)]
    return [slice(start, stop) for start, stop in pairwise(ends)][::-1]


def _keys(power: Array, frequency: Array, sector: Array, width: float) -> Array:
    """A number for each wave, equal where their variances are alike under every Matérn."""
    spatial = power > 0
    by_power = np.floor(np.log(np.where(spatial, power, 1)) / _POWER_WIDTH) + 512
    by_frequency = np.floor(np.log(np.where(spatial, frequency, 1)) / width) + 512
    keys = np.where(spatial, (by_power * 1024 + by_frequency) * _SECTORS + sector, 0)
    return keys.astype(np.int64)


def _reduce(start: int, rows: _Rows, probed: dict[int, Array], lags: Lags, by_tile: bool) -> _Sums:
    """Pool the tiles numbered from `start`."""
    tiles, width = rows.tiles, rows.columns.shape[1]
    spans = _spans([len(tile.rows) for tile in tiles])
    sites = [
        TileSites(rows.points[span], rows.weights[span], tile.unit, tile.keep, tile.linear)
        for tile, span in zip(tiles, spans, strict=True)
    ]
    bases, noise = tile_bases(sites, lags.directions), np.column_stack(rows.noise)

    # From here on a row is a wave.
    counts = [len(basis.power) for basis in bases]
    each = list(zip(bases, spans, strict=True))
    ordinates = np.concatenate([basis.waves.T @ rows.columns[span] for basis, span in each])
    noises = np.concatenate([(basis.waves**2).T @ noise[span] for basis, span in each])
    power, frequency, sector = map(np.concatenate, list(zip(*bases, strict=True))[1:])
    group = np.repeat([tile.group for tile in tiles], counts)
    wave_keys = _keys(power, frequency, sector, lags.frequency_width) + group * _KEYS_PER_GROUP
    keys, band = np.unique(wave_keys, return_inverse=True)
    products = (ordinates[:, :, None] * ordinates[:, None, :]).reshape(len(band), width**2)
    totals = _sum_by(
        band, np.column_stack([np.ones(len(band)), np.log(frequency), noises, products])
    )

    pieces = []
    if by_tile:
        tile_of = np.repeat(start + np.arange(len(tiles)), counts)
        present, piece = np.unique(tile_of * len(keys) + band, return_inverse=True)
        number, own = np.divmod(present, len(keys))
        grams = _sum_by(piece, products).reshape(-1, width, width)
        pieces.append(Pieces(keys[own], number, np.bincount(piece).astype(float), grams))
    waves = [
        Waves(tile.points, basis.waves, band[own])
        for tile, basis, own in zip(sites, bases, _spans(counts), strict=True)
    ]
    probes = {
        start + i: Probe(
            tiles[i].rows.copy(),  # a view would keep the rows of its whole level
            points,
            Noise(*(part[spans[i]].copy() for part in rows.noise)),
            waves[i].values,
            keys[waves[i].bands],
            tiles[i].unit.copy(),
            tiles[i].level,
        )
        for i, points in probed.items()
    }
    return _Sums(keys, totals, lags.sums(waves, len(keys)), probes, pieces)


def _spans(lengths: list[int]) -> list[slice]:
    """Where arrays of these lengths lie, end to end."""
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


def _sum_by(group: Array, rows: Array) -> Array:
    """The sum of the rows in each group, which are numbered from zero."""
    return sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group))))) @ rows


def _merge(a: _Sums, b: _Sums) -> _Sums:
    keys, rows = np.unique(np.concatenate([a.keys, b.keys]), return_inverse=True)
    return _Sums(
        keys,
        _sum_by(rows, np.vstack([a.totals, b.totals])),
        _sum_by(rows, np.vstack([a.lag_sums, b.lag_sums])),
        a.probes | b.probes,
        a.pieces + b.pieces,
    )
