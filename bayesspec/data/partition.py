"""Disjoint tiles of sites, at the full resolution and at coarser levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesspec.data.geometry import position_keys
from bayesspec.runtime.arrays import Array

TILE_SIZE = 128
SINGLE_TILE = 320  # up to this many sites, one tile is cheap and loses least
THINNING = 8
_MANY_TILES = 32
_SMALLEST_TILE = 30


@dataclass(frozen=True)
class Tile:
    rows: Array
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
    """Tiles of all the sites, then of ever fewer, until one tile spans the region.

    A coarse tile keeps as many ordinates as the tiles below it gave up, which are the
    wavelengths too long for them. Where tiles are many they give up their slopes as well as their
    means: a smooth field has nearly the same slope in all of them, and it would count many times.

    With several `regions`, a power of two, the finest tiles form up to that many groups, and
    each coarser level a few more.
    """
    tiles: list[Tile] = []
    rows = np.arange(len(points))
    level, owed, groups = 0, len(points), 0
    while True:
        parts = 1 if len(rows) <= SINGLE_TILE else -(-len(rows) // TILE_SIZE)
        here = max(regions // THINNING**level, 1)
        if level == 0 and regions > 1:  # smaller tiles, if need be, to fill the regions
            parts = max(parts, min(regions, len(rows) // _SMALLEST_TILE))
        here = min(here, parts)
        parts = round(parts / here) * here  # so that each group is one k-d cell
        linear = parts > _MANY_TILES and len(rows) / parts > 0.6 * TILE_SIZE
        removed = 3 if linear else 1
        keep = len(rows) if level == 0 else max(round(owed / parts) - removed, 2)
        cells = [rows[cell] for cell in split(points[rows], parts)]
        for i, cell in enumerate(cells):
            tiles.append(Tile(cell, level, linear, keep, groups + i * here // parts))
        if parts == 1:
            return tiles
        level, owed, groups = level + 1, parts * removed, groups + here * (regions > 1)
        rows = _thin(points, cells, min(max(len(rows) // THINNING, SINGLE_TILE), len(rows)))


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


def _thin(points: Array, cells: list[Array], count: int) -> Array:
    """`count` of the rows, spread evenly through each cell."""
    curve = np.concatenate([cell[_curve_order(points[cell])] for cell in cells])
    return curve[((np.arange(count) + 0.5) * len(curve) / count).astype(np.int64)]


def _curve_order(points: Array) -> Array:
    """Order along a Z curve through the ranks of the first two coordinates."""
    keys = position_keys(points)[:, :2]
    quarter = np.argsort(np.argsort(keys, axis=0, kind="stable"), axis=0) * 8 // len(points)
    spread = np.array([0, 1, 4, 5, 16, 17, 20, 21])
    return np.argsort(spread[quarter] @ 2 ** np.arange(keys.shape[1]), kind="stable")
