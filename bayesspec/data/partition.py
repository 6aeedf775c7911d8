"""Disjoint tiles of sites, at the full resolution and at coarser levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesspec.data.geometry import position_keys
from bayesspec.runtime.arrays import Array, kernel

TILE_SIZE = 128
SINGLE_TILE = 320  # up to this many sites, one tile is cheap and loses least
THINNING = 8
_TOP_CLUMPS = 160  # in the one tile of the last level
_TOP_WAVES, _SITES_A_TOP_WAVE = 80, 25
# The most rows in a clump's mean, whose expectation costs their square: at the last level, at one
# of a few tiles, and at one of many.
_AVERAGED_AT_TOP, _AVERAGED, _AVERAGED_OF_MANY = 10, 5, 2
_MANY_TILES = 32
_SMALLEST_TILE = 30


@dataclass(frozen=True)
class Tile:
    rows: Array
    unit: Array  # of each row. A wave is constant on a unit, whose rows are thereby averaged.
    level: int
    linear: bool  # whether a linear trend is removed, and not only the mean
    keep: int  # how many ordinates are used, from the lowest frequency up
    group: int  # tiles of one group are taken to have the same parameters


def split(points: Array, parts: int) -> list[Array]:
    """The row numbers of `parts` k-d cells of nearly equal counts, with neighbours adjacent."""
    keys = position_keys(points)
    tie_break = 1 - 1e-6 * np.arange(points.shape[1])

    def cut(rows: Array, parts: int) -> list[Array]:
        if parts == 1:
            return [rows]
        here = keys[rows].T
        axis = np.argmax([np.ptp(values) for values in here] * tie_break)
        rows = rows[np.argsort(here[axis], kind="stable")]
        left = parts // 2
        middle = len(rows) * left // parts
        return cut(rows[:middle], left) + cut(rows[middle:], parts - left)

    return cut(np.arange(len(points)), parts)


def make_tiles(points: Array, regions: int = 1) -> list[Tile]:
    """Tiles of all the sites, then of the means of ever larger clumps, until one spans them all.

    A coarse tile keeps as many ordinates as the tiles below it gave up, which are the
    wavelengths too long for them. Where tiles are many they give up their slopes as well as their
    means: a smooth field has nearly the same slope in all of them, and it would count many times.
    The last tile keeps more, since tiles among clustered sites can miss the waves between them.

    With several `regions`, a power of two, the finest tiles form up to that many groups, and
    each coarser level a few more.
    """
    tiles: list[Tile] = []
    centres, members = points, np.arange(len(points))[:, None]
    level, owed, groups = 0, len(points), 0
    while True:
        size = len(centres)
        parts = 1 if size <= SINGLE_TILE else -(-size // TILE_SIZE)
        here = max(regions // THINNING**level, 1)
        if level == 0 and regions > 1:  # smaller tiles, if need be, to fill the regions
            parts = max(parts, min(regions, size // _SMALLEST_TILE))
        here = min(here, parts)
        parts = round(parts / here) * here  # so that each group is one k-d cell
        linear = parts > _MANY_TILES and size / parts > 0.6 * TILE_SIZE
        removed = 3 if linear else 1
        keep = size if level == 0 else max(round(owed / parts) - removed, 2)
        if parts == 1:
            keep = max(keep, min(_TOP_WAVES, len(points) // _SITES_A_TOP_WAVE))
        cells = split(centres, parts)
        for i, cell in enumerate(cells):
            unit, place = np.nonzero(members[cell] >= 0)
            rows = members[cell[unit], place]
            tiles.append(Tile(rows, unit, level, linear, keep, groups + i * here // parts))
        if parts == 1:
            return tiles
        level, owed, groups = level + 1, parts * removed, groups + here * (regions > 1)
        clumps = size // THINNING
        most = _AVERAGED_OF_MANY if clumps > _MANY_TILES * TILE_SIZE else _AVERAGED
        if clumps <= SINGLE_TILE:
            clumps, most = min(_TOP_CLUMPS, size), _AVERAGED_AT_TOP
        each = max(clumps // parts, 2)
        found = [_clumps(centres[cell], members[cell], each, most) for cell in cells]
        members = np.vstack(found)
        used = members >= 0
        centres = (points[members] * used[..., None]).sum(axis=1) / used.sum(axis=1, keepdims=True)


def tile_sets(points: Array, sets: Sequence[Array], regions: int) -> list[Tile]:
    """Tile each set of rows by itself, with levels and groups of its own."""
    tiles: list[Tile] = []
    for rows in sets:
        level, group = (tiles[-1].level + 1, tiles[-1].group + 1) if tiles else (0, 0)
        tiles += [
            replace(t, rows=rows[t.rows], level=t.level + level, group=t.group + group)
            for t in make_tiles(points[rows], regions)
        ]
    return tiles


@kernel
def _clumps(centres: Array, members: Array, count: int, most: int) -> Array:
    """Up to `count` clumps that fill the cell's space evenly, however its sites cluster.

    Each is the units nearest to one of some far-flung ones, as a row of up to `most` of their
    members, padded with -1.
    """
    size = len(centres)
    clump, nearest, seed = np.zeros(size, np.int64), np.full(size, np.inf), 0
    for c in range(count):
        for i in range(size):
            squared = 0.0
            for d in range(centres.shape[1]):
                squared += (centres[i, d] - centres[seed, d]) ** 2
            squared *= 1 + 1e-4 * np.cos(i + 0.7 * c)  # rounding must not decide a grid's ties
            if squared < nearest[i]:
                clump[i], nearest[i] = c, squared
        seed = int(nearest.argmax())
    out = np.full((clump.max() + 1, most), -1)
    for c in range(len(out)):
        rows = members[clump == c].ravel()
        rows = rows[rows >= 0]
        taken = min(most, len(rows))
        for k in range(taken):
            out[c, k] = rows[(2 * k + 1) * len(rows) // (2 * taken)]
    return out
