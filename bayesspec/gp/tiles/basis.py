"""An orthonormal basis of waves on each tile's sites, from the lowest frequency up.

Matsuda (2013, section 3.1) orthogonalises sines and cosines. These waves are the eigenvectors of
a long-range Matérn with nu = 1 instead. They nearly diagonalise every isotropic Matérn on any
pattern of sites, and stay well defined for repeated, clustered or collinear sites.

Tiles of one size are worked on as a stack, along the first axis of every array. Within a stack a
wave is a row.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import isotropic_vector
from bayesspec.gp.tiles.eigen import block_eigh
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks

_NEGLIGIBLE = 1e-12
_RING_WIDTH = 2.4  # in log power
_STACK_ENTRIES = 140_000  # which stay in the cache
_SECTORS = 4

# Which directions the waves are turned to have: none; those of the points' own space, such as along
# or across the last of several axes; or also those within the plane of the first two of three.
Directions = Literal["space", "plane and last", None]


class TileSites(NamedTuple):
    points: Array
    weights: Array  # the inverse variances of the noise, roughly
    unit: Array  # this and the next two are as in `Tile`
    keep: int
    linear: bool


class TileBasis(NamedTuple):
    waves: Array  # (sites, k), orthogonal to the constant
    power: Array  # (k,) variance under the covariance r^2 log r; 0 within repeated sites
    frequency: Array  # (k,) radians per unit length; infinite within repeated sites
    sector: Array  # (k,) equal for waves that vary along about the same direction


def tile_bases(tiles: Sequence[TileSites], directions: Directions) -> list[TileBasis]:
    """Waves that are constant on each `unit`, and orthonormal under noise of variance 1 / weight.

    They are found among the units, each scaled by the root of its weight.
    """
    alike = defaultdict(list)
    for number, tile in enumerate(tiles):
        alike[int(tile.unit[-1]) + 1, tile.keep, tile.linear].append(number)
    found: dict[int, TileBasis] = {}
    for (units, _, _), numbers in alike.items():
        for part in chunks(len(numbers), max(_STACK_ENTRIES // units**2, 1)):
            stack = [tiles[number] for number in numbers[part]]
            found.update(zip(numbers[part], _stacked_bases(stack, directions), strict=True))
    return [found[number] for number in range(len(tiles))]


@cache
def _pilot() -> MaternKernel:
    """r K_1(r), which is 1 + r^2 log(r) / 2 at short lags."""
    return MaternKernel(isotropic_vector(sill=1, range=2, nu=1, nugget=0))


def _stacked_bases(tiles: list[TileSites], directions: Directions) -> list[TileBasis]:
    centred, root = _units(tiles)
    lags = np.sqrt(
        sum((axis[:, None] - axis[..., None]) ** 2 for axis in centred.transpose(2, 0, 1))
    )
    size = lags.max(axis=(1, 2), keepdims=True)
    size[size == 0] = 1
    centred, scaling = centred / size, root[:, None] * root[..., None]
    lags /= size
    pilot = (_pilot().matrices(centred) - 1) * scaling
    trend = _trend(centred, root, tiles[0].linear)
    kept = np.minimum(tiles[0].keep, root.shape[1] - trend.any(axis=1).sum(axis=1))
    power, waves = _leading_waves(pilot, trend, kept.max())

    size, spatial = size[..., 0], power > _NEGLIGIBLE
    if directions is not None:
        nearness = np.exp(-5 * lags) * scaling
        waves, sector = _separate_directions(waves, centred, nearness, spatial, directions)
    lags *= scaling
    if directions is None:
        waves = _separate_densities(waves, lags, np.where(spatial, power * size**2, 1), spatial)
        sector = np.zeros(power.shape)
    power = _variances(waves, pilot)
    spatial = power > _NEGLIGIBLE
    # In the plane -r has spectrum 2 pi / w^3, and r^2 log r has 8 pi / w^4.
    frequency = np.full(power.shape, np.inf)
    np.divide(2 * np.abs(_variances(waves, lags)), power * size, out=frequency, where=spatial)
    power = np.where(spatial, 2 * power * size**2, 0)

    on_units = (waves / root[:, None]).mT
    return [
        TileBasis(
            on_units[t, tile.unit, :k] * tile.weights[:, None],
            power[t, :k],
            frequency[t, :k],
            sector[t, :k],
        )
        for t, (tile, k) in enumerate(zip(tiles, kept.tolist(), strict=True))
    ]


def _units(tiles: list[TileSites]) -> tuple[Array, Array]:
    """Each unit's centroid, about the tile's, and the root of its weight."""
    count = int(tiles[0].unit[-1]) + 1
    unit = np.concatenate([tile.unit + t * count for t, tile in enumerate(tiles)])
    weights = np.concatenate([tile.weights for tile in tiles])
    points = np.concatenate([tile.points for tile in tiles])
    total = np.bincount(unit, weights).reshape(len(tiles), count, 1)
    sums = np.column_stack([np.bincount(unit, weights * axis) for axis in points.T])
    sums = sums.reshape(len(tiles), count, -1)
    middle = sums.sum(axis=1, keepdims=True) / total.sum(axis=1, keepdims=True)
    return sums / total - middle, np.sqrt(total[..., 0])


def _trend(centred: Array, root: Array, linear: bool) -> Array:
    """Orthonormal columns. That of a slope which the sites do not span is zero."""
    constant = (root / np.linalg.norm(root, axis=1, keepdims=True))[..., None]
    if not linear:
        return constant
    slopes, extent, _ = np.linalg.svd(centred * root[..., None], full_matrices=False)
    spanned = extent > 0.05 * np.maximum(extent[:, :1], 1e-6)
    return np.concatenate([constant, slopes * spanned[:, None]], axis=2)


def _leading_waves(pilot: Array, trend: Array, count: int) -> tuple[Array, Array]:
    """The trend is projected out and given the eigenvalue -1, which sorts it last."""
    along = pilot @ trend
    half = along - trend @ (trend.mT @ along - np.eye(trend.shape[2])) / 2
    both = np.concatenate([half, trend], axis=2) @ np.concatenate([trend, half], axis=2).mT
    values, vectors = block_eigh(pilot - both, np.zeros(pilot.shape[:2]))
    return values[:, ::-1][:, :count], np.ascontiguousarray(vectors[:, ::-1][:, :count])


def _variances(waves: Array, covariance: Array) -> Array:
    return np.vecdot(waves, waves @ covariance)


def _rotated(waves: Array, operator: Array, rings: Array, spatial: Array) -> Array:
    """Each ring of the waves, turned to diagonalise the `operator` between them.

    A wave that is not `spatial` stays as it is.
    """
    alone = rings.max() + 1 + np.arange(rings.shape[1])
    return block_eigh(operator, np.where(spatial, rings, alone))[1] @ waves


def _separate_densities(waves: Array, lags: Array, power: Array, spatial: Array) -> Array:
    """Rotate each ring of like power into waves that have one frequency.

    A long wave among sparse sites has the power of a short wave among dense ones, so the
    eigenvectors mix them. At one density the variance under -r goes as power^(3/4), so what is
    left of it after that scaling tells them apart.
    """
    scaled = waves * power[..., None] ** -0.375
    rings = np.floor(np.log(power) / _RING_WIDTH)
    return _rotated(waves, scaled @ lags @ scaled.mT, rings, spatial)


def _separate_directions(
    waves: Array, centred: Array, nearness: Array, spatial: Array, directions: Directions
) -> tuple[Array, Array]:
    """Rotate each ring of like frequencies into waves that have a direction, and give its sector.

    In the plane a sector is a quarter of the half turn. Along the last of more axes it is a quarter
    of the range of the slope's share there. With both, the rings are twice as wide, for each
    rotation works within halves of the one before.
    """
    lags = [axis[..., None] - axis[:, None] for axis in centred.transpose(2, 0, 1)]
    both = directions == "plane and last"
    each = [_rings(waves.shape[1], int(n), 1 + both) for n in spatial.sum(axis=1)]
    rings, sector = iter(np.stack(each, axis=1)), np.zeros(())
    if len(lags) == 2 or both:
        along_axes = lags[0] ** 2 * nearness - lags[1] ** 2 * nearness
        along_diagonals = 2 * lags[0] * lags[1] * nearness
        for operator in (along_axes, along_diagonals):
            waves = _rotated(waves, waves @ operator @ waves.mT, next(rings), spatial)
    if len(lags) != 2:
        across, up = sum(lag**2 for lag in lags[:-1]) * nearness, lags[-1] ** 2 * nearness
        waves = _rotated(waves, waves @ (across / 2 - up) @ waves.mT, next(rings), spatial)
        horizontal, vertical = (np.maximum(-_variances(waves, own), 1e-300) for own in (across, up))
        sector = np.floor(np.minimum(vertical / (horizontal + vertical), 0.99) * _SECTORS + 1e-6)
    if len(lags) == 2 or both:
        turn = np.arctan2(-_variances(waves, along_diagonals), -_variances(waves, along_axes))
        sector = _SECTORS * sector + np.floor(turn / (2 * np.pi) * _SECTORS + 1e-6) % _SECTORS
    return waves, sector


@cache
def _rings(waves: int, spatial: int, width: int) -> Array:
    """For each wave: a number for its ring, one for its half of that, and one for its quarter."""
    numbers, start = np.zeros((3, waves)), 0
    while start < spatial:
        stop = min(start + width * (2 + 2 * int(1.5 * np.sqrt(start))), spatial)
        for row, parts in zip(numbers, (1, 2, 4), strict=True):
            for first in start + (stop - start) * np.arange(parts) // parts:
                row[first:stop] = first
        start = stop
    return numbers
