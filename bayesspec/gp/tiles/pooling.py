"""Projecting data on each tile's waves, and pooling those of like variance in bands."""

from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from bayesspec.data.partition import Tile
from bayesspec.gp.errors import row_weights
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.basis import TileBasis, tile_basis
from bayesspec.gp.tiles.dependence import Dependence, Probe, sample_pairs
from bayesspec.inference.units import Pieces
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import offload, offloading_map
from bayesspec.runtime.threads import chunks

_POWER_WIDTH = 0.6  # of a band, in logs
_SECTORS = 4
_KEYS_PER_GROUP = 1024 * 1024 * _SECTORS
_TILES_PER_TASK = 16


class Waves(NamedTuple):
    """Those of one tile."""

    points: Array
    values: Array  # (points, waves)
    bands: Array  # (waves,)


class Lags(Protocol):
    """How the variance of a wave is written as a linear function of the covariance."""

    @property
    def directional(self) -> bool: ...

    @property
    def frequency_width(self) -> float:
        """Of a band, in logs."""

    def sums(self, tiles: list[Waves], bands: int) -> Array:
        """That function's coefficients, summed over each band's waves: a row for each band."""


class Layout(NamedTuple):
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
    """A tile with its data, in units of the region's diameter."""

    tile: Tile
    points: Array
    columns: Array
    noise: Noise
    weights: Array


@dataclass
class _Sums:
    """Sums over the ordinates of some tiles, a row for each band."""

    keys: Array
    totals: Array  # count, log frequency, the two of the noise, then the Gram matrix
    lag_sums: Array
    probes: dict[int, Probe] = field(default_factory=dict)  # with keys in place of band numbers
    pieces: list[Pieces] = field(default_factory=list)  # likewise


def pool(
    points: Array, columns: Array, noise: Noise, layout: Layout, lags: Lags, by_tile: bool
) -> Pooled:
    """`by_tile` keeps each tile's share of the bands too."""
    tiles, unit, size = layout
    weights = row_weights(points, columns[:, -1], noise)
    pairs = sample_pairs(unit, tiles)
    probed = {tile for partners in pairs.values() for tile, _ in partners}

    def task(part: slice) -> _Sums:
        own = [
            _Rows(t, unit[t.rows], columns[t.rows], noise.at(t.rows), weights[t.rows])
            for t in tiles[part]
        ]
        wanted = {
            i - part.start: points[tiles[i].rows] for i in probed if part.start <= i < part.stop
        }
        return offload(_reduce, part.start, own, wanted, lags, by_tile)

    # The coarsest tiles cost most, so they go first, and the last of them alone.
    tasks = [slice(len(tiles) - 1, len(tiles)), *chunks(len(tiles) - 1, _TILES_PER_TASK)[::-1]]
    parts = offloading_map(task, tasks, "Reducing tiles")
    bands = next(parts)
    for part in parts:
        bands = _merge(bands, part)

    count = bands.totals[:, 0]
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
        gram=bands.totals[:, 4:].reshape(len(count), columns.shape[1], -1).copy(),
        frequency=np.exp(bands.totals[:, 1] / count) / size,
        lag_sums=bands.lag_sums,
        noise=Noise(bands.totals[:, 2] / count, bands.totals[:, 3] / count),
        starts=np.searchsorted(bands.keys, _KEYS_PER_GROUP * np.arange(tiles[-1].group + 2)),
        members=tuple(
            np.concatenate([tile.rows for tile in group])
            for _, group in groupby(tiles, lambda tile: tile.group)
        ),
        dependence=Dependence(probes, pairs),
        pieces=pieces,
    )


def _keys(tile: Tile, basis: TileBasis, width: float) -> Array:
    """A number for each wave, equal where their variances are alike under every Matérn."""
    spatial = basis.power > 0
    power = np.floor(np.log(np.where(spatial, basis.power, 1)) / _POWER_WIDTH) + 512
    sector = np.zeros(len(power))
    if basis.direction is not None:
        sector = np.floor(basis.direction / (2 * np.pi) * _SECTORS + 1e-6) % _SECTORS
    frequency = np.floor(np.log(np.where(spatial, basis.frequency, 1)) / width) + 512
    keys = np.where(spatial, (power * 1024 + frequency) * _SECTORS + sector, 0)
    return tile.group * _KEYS_PER_GROUP + keys.astype(np.int64)


def _reduce(
    start: int, tiles: list[_Rows], probed: dict[int, Array], lags: Lags, by_tile: bool
) -> _Sums:
    """Pool the tiles numbered from `start`."""
    width = tiles[0].columns.shape[1]
    bases = [
        tile_basis(points, weights, tile.unit, tile.keep, tile.linear, lags.directional)
        for tile, points, _, _, weights in tiles
    ]
    wave_keys = [_keys(t.tile, b, lags.frequency_width) for t, b in zip(tiles, bases, strict=True)]
    keys, pieces, waves = np.unique(np.concatenate(wave_keys)), [], []
    totals = np.zeros((len(keys), 4 + width**2))
    for i, (_, unit, columns, noise, _) in enumerate(tiles):
        basis, own = bases[i], wave_keys[i]
        present = np.unique(own)
        rows, member = np.searchsorted(keys, present), (present[:, None] == own).astype(float)
        ordinates = basis.waves.T @ columns
        gram = member @ (ordinates[:, :, None] * ordinates[:, None, :]).reshape(len(own), -1)
        totals[rows, 0] += member.sum(axis=1)
        totals[rows, 1] += np.bincount(np.searchsorted(present, own), np.log(basis.frequency))
        totals[rows, 2:4] += member @ (basis.waves**2).T @ np.column_stack(noise)
        totals[rows, 4:] += gram
        if by_tile:
            number = np.full(len(rows), start + i)
            pieces.append(
                Pieces(present, number, member.sum(axis=1), gram.reshape(-1, width, width))
            )
        waves.append(Waves(unit, basis.waves, np.searchsorted(keys, own)))
    probes = {
        start + i: Probe(
            tiles[i].tile.rows,
            points,
            tiles[i].noise,
            bases[i].waves,
            wave_keys[i],
            tiles[i].tile.unit,
            tiles[i].tile.level,
        )
        for i, points in probed.items()
    }
    return _Sums(keys, totals, lags.sums(waves, len(keys)), probes, pieces)


def _merge(a: _Sums, b: _Sums) -> _Sums:
    keys, rows = np.unique(np.concatenate([a.keys, b.keys]), return_inverse=True)
    add = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
    return _Sums(
        keys,
        add @ np.vstack([a.totals, b.totals]),
        add @ np.vstack([a.lag_sums, b.lag_sums]),
        a.probes | b.probes,
        a.pieces + b.pieces,
    )
