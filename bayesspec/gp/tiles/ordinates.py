"""Scattered data reduced to a few hundred bands of local periodogram ordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesspec.data.geometry import diameter
from bayesspec.data.partition import Tile, tile_sets
from bayesspec.gp.covariance.anisotropy import warp
from bayesspec.gp.errors import row_weights
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles import lags
from bayesspec.gp.tiles.bands import Bands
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


@dataclass(frozen=True, eq=False)
class TileOrdinates:
    """What the tile likelihood needs of the data. Make one with `tile_ordinates`."""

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
    response: Array
    first_octave: int
    probes: dict[int, Probe] = field(default_factory=dict)  # with keys in place of band numbers
    pieces: list[Pieces] = field(default_factory=list)  # likewise


def reduce_to_bands(
    points: Array,
    columns: Array,
    anisotropy: Array | None = None,
    *,
    noise: Noise | None = None,
    regions: int = 1,
    sets: Sequence[Array] | None = None,
    by_tile: bool = False,
) -> TileOrdinates:
    """Project `columns`, shape (n, k), on each tile's waves and pool those of like variance.

    With an `anisotropy` vector the bands resolve direction. They are most accurate and most
    informative for fields near that anisotropy. Bands are not pooled across `regions`, nor across
    `sets` of rows, which are tiled separately. `by_tile` keeps each tile's share of them too.
    """
    noise = noise or Noise.nugget(len(points))
    weights = row_weights(points, columns[:, -1], noise)
    directional = anisotropy is not None
    resolution = lags.DIRECTIONAL if directional else lags.FINE
    if regions > 1:
        resolution = lags.COARSE if directional else replace(lags.COARSE, directions=1)
    vector = np.zeros(2) if anisotropy is None else anisotropy
    warped = points @ warp(vector, points.shape[1])
    size = diameter(warped)
    unit = warped / size
    tiles = tile_sets(unit, sets or [np.arange(len(unit))], regions)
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
        return offload(_reduce, part.start, own, wanted, resolution, by_tile)

    # The coarsest tiles cost most, so they go first, and the last of them alone.
    tasks = [slice(len(tiles) - 1, len(tiles)), *chunks(len(tiles) - 1, _TILES_PER_TASK)[::-1]]
    parts = offloading_map(task, tasks, "Reducing tiles")
    bands = next(parts)
    for part in parts:
        bands = _merge(bands, part)

    count = bands.totals[:, 0]
    nodes = lags.mixture_nodes(bands.first_octave, resolution)
    response = bands.response.reshape(len(count), resolution.directions, -1)[..., -len(nodes) :]
    probes = {
        number: replace(probe, bands=np.searchsorted(bands.keys, probe.bands))
        for number, probe in bands.probes.items()
    }
    pieces = None
    if by_tile:
        pieces = Pieces(*map(np.concatenate, zip(*bands.pieces, strict=True)))
        pieces = pieces._replace(band=np.searchsorted(bands.keys, pieces.band))
    return TileOrdinates(
        count=count.copy(),
        gram=bands.totals[:, 4:].reshape(len(count), columns.shape[1], -1).copy(),
        frequency=np.exp(bands.totals[:, 1] / count) / size,
        response=response.reshape(len(count), -1) / count[:, None],
        nodes=nodes * size**2,
        directions=_directions(warp(vector), resolution.directions),
        noise=Noise(bands.totals[:, 2] / count, bands.totals[:, 3] / count),
        starts=np.searchsorted(bands.keys, _KEYS_PER_GROUP * np.arange(tiles[-1].group + 2)),
        members=tuple(
            np.concatenate([tile.rows for tile in group])
            for _, group in groupby(tiles, lambda tile: tile.group)
        ),
        dependence=Dependence(probes, pairs),
        pieces=pieces,
    )


def _keys(tile: Tile, basis: TileBasis, resolution: lags.Resolution) -> Array:
    """A number for each wave, equal where their variances are alike under every Matérn."""
    spatial = basis.power > 0
    power = np.floor(np.log(np.where(spatial, basis.power, 1)) / _POWER_WIDTH) + 512
    width, sector = resolution.frequency_width, np.zeros(len(power))
    if basis.direction is not None:
        sector = np.floor(basis.direction / (2 * np.pi) * _SECTORS + 1e-6) % _SECTORS
    frequency = np.floor(np.log(np.where(spatial, basis.frequency, 1)) / width) + 512
    keys = np.where(spatial, (power * 1024 + frequency) * _SECTORS + sector, 0)
    return tile.group * _KEYS_PER_GROUP + keys.astype(np.int64)


def _reduce(
    start: int,
    tiles: list[_Rows],
    probed: dict[int, Array],
    resolution: lags.Resolution,
    by_tile: bool,
) -> _Sums:
    """Pool the tiles numbered from `start`."""
    harmonics, width = resolution.directions, tiles[0].columns.shape[1]
    bases = [
        tile_basis(points, weights, tile.unit, tile.keep, tile.linear, harmonics > 1)
        for tile, points, _, _, weights in tiles
    ]
    wave_keys = [_keys(t.tile, basis, resolution) for t, basis in zip(tiles, bases, strict=True)]
    keys, pieces = np.unique(np.concatenate(wave_keys)), []
    totals = np.zeros((len(keys), 4 + width**2))
    moments = np.zeros((len(keys), lags.OCTAVES, lags.TERMS * harmonics))
    first_octave = lags.OCTAVES - 1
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
        first, found = lags.lag_moments(unit, basis.waves, harmonics)
        if len(found):
            first_octave = min(first_octave, first)
            moments[rows, first : first + len(found)] += np.tensordot(member, found, (1, 2))
    response = lags.gaussian_response(
        moments.reshape(len(keys), lags.OCTAVES, lags.TERMS, -1), resolution
    )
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
    return _Sums(keys, totals, response.reshape(len(keys), -1), first_octave, probes, pieces)


def _merge(a: _Sums, b: _Sums) -> _Sums:
    keys, rows = np.unique(np.concatenate([a.keys, b.keys]), return_inverse=True)
    add = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
    return _Sums(
        keys,
        add @ np.vstack([a.totals, b.totals]),
        add @ np.vstack([a.response, b.response]),
        min(a.first_octave, b.first_octave),
        a.probes | b.probes,
        a.pieces + b.pieces,
    )


def _directions(to_isotropic: Array, count: int) -> Array:
    if count == 1:
        return np.array([[1.0, 0.0, 0.0]])
    angles = lags.direction_angles(count)
    dx, dy = np.linalg.solve(to_isotropic, np.array([np.cos(angles), np.sin(angles)]))
    return np.column_stack([dx**2 + dy**2, dx**2 - dy**2, 2 * dx * dy])
