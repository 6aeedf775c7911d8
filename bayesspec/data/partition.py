"""Disjoint tiles of sites, at the full resolution and at coarser levels."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesspec.data.geometry import ROW_BITS, add_row_numbers, position_keys
from bayesspec.runtime.arrays import Array, inlined, kernel

TILE_SIZE = 128
_SMALL_TILE, _MANY_SITES = 48, 20_000
SINGLE_TILE = 320  # up to this many sites, one tile is cheap and loses least
THINNING = 8
_TOP_CLUMPS = 160  # in the one tile of the last level
_TOP_WAVES, _SITES_A_TOP_WAVE = 80, 25
# The most rows in a clump's mean, whose expectation costs their square: at the last level, at one
# of a few tiles, and at one of many.
_AVERAGED_AT_TOP, _AVERAGED, _AVERAGED_OF_MANY = 10, 5, 2
_MANY_TILES = 32
_SMALLEST_TILE = 30


class Tile(NamedTuple):
    rows: Array
    unit: Array  # of each row. A wave is constant on a unit, whose rows are thereby averaged.
    level: int
    linear: bool  # whether a linear trend is removed, and not only the mean
    keep: int  # how many ordinates are used, from the lowest frequency up
    group: int  # tiles of one group are taken to have the same parameters


class Plan(NamedTuple):
    """What the tiles are for."""

    # A power of two. The finest tiles form up to so many groups, and each coarser level a few more.
    regions: int = 1
    solid: bool = False  # whether the sites fill three dimensions, where a small tile is all edge
    rough: bool = False  # whether speed matters more than the long waves do


_USUAL = Plan()


def split(points: Array, parts: int) -> list[Array]:
    """The row numbers of `parts` k-d cells of nearly equal counts, with neighbours adjacent."""
    if parts == 1:
        return [np.arange(len(points))]
    ends, last = np.full(parts + 1, len(points)), np.empty(len(points), np.int64)
    _cut(add_row_numbers(position_keys(points)), ends, last)
    cells = [last[start:stop] for start, stop in pairwise(ends.tolist())]
    for cell in cells:
        cell.sort()
    last %= 2**ROW_BITS
    return cells


@kernel
def _cut(keys: Array, ends: Array, last: Array) -> None:
    """Rearrange the `keys`, which end in their row's number, into cells.

    Fills `ends` with each cell's start, and `last` with the keys along its last cut.
    """
    waiting = [(0, len(keys), 0, len(ends) - 1, 0)]
    while waiting:
        start, stop, cell, parts, axis = waiting.pop()
        if parts == 1:
            ends[cell] = start
            for i in range(start, stop):
                last[i] = keys[i, axis]
            continue
        longest = -1.0
        for d in range(keys.shape[1]):
            low, high = 2**62, 0
            for i in range(start, stop):
                low, high = min(low, keys[i, d] >> ROW_BITS), max(high, keys[i, d] >> ROW_BITS)
            if (high - low) * (1 - 1e-6 * d) > longest:
                longest, axis = (high - low) * (1 - 1e-6 * d), d
        left = parts // 2
        middle = start + (stop - start) * left // parts
        _select(keys, axis, start, stop - 1, middle)
        waiting.append((middle, stop, cell + left, parts - left, axis))
        waiting.append((start, middle, cell, left, axis))


@inlined
def _select(keys: Array, axis: int, low: int, high: int, rank: int) -> None:
    """Hoare's selection: the rows before `rank` come to have the least keys along the `axis`."""
    while low < high:
        pivot, i, j = keys[rank, axis], low, high
        while i <= j:
            while keys[i, axis] < pivot:
                i += 1
            while keys[j, axis] > pivot:
                j -= 1
            if i <= j:
                for d in range(keys.shape[1]):
                    keys[i, d], keys[j, d] = keys[j, d], keys[i, d]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j


def make_tiles(points: Array, plan: Plan = _USUAL, numbers: Array | None = None) -> list[Tile]:
    """Tiles of all the sites, then of the means of ever larger clumps, until one spans them all.

    A coarse tile keeps as many ordinates as the tiles below it gave up, which are the
    wavelengths too long for them. Where tiles are many they give up their slopes as well as their
    means: a smooth field has nearly the same slope in all of them, and it would count many times.
    The last tile keeps more, since tiles among clustered sites can miss the waves between them.

    A tile costs the cube of its size, so many sites get small ones at their finer levels. That
    widens the posterior, most of all in nu.

    `numbers` has each point's row, if they do not count from zero.
    """
    regions, solid, rough = plan
    tiles: list[Tile] = []
    centres, members = points, np.arange(len(points))[:, None]
    level, owed, groups = 0, len(points), 0
    small = len(points) > _MANY_SITES and not solid
    while True:
        size = len(centres)
        most_units = _SMALL_TILE if small and size > _MANY_TILES * TILE_SIZE else TILE_SIZE
        parts = 1 if size <= SINGLE_TILE else -(-size // most_units)
        here = max(regions // THINNING**level, 1)
        if level == 0 and regions > 1:  # smaller tiles, if need be, to fill the regions
            parts = max(parts, min(regions, size // _SMALLEST_TILE))
        here = min(here, parts)
        parts = round(parts / here) * here  # so that each group is one k-d cell
        linear = parts > _MANY_TILES and size / parts > 0.6 * most_units
        removed = 3 if linear else 1
        keep = size if level == 0 else max(round(owed / parts) - removed, 2)
        if parts == 1:
            keep = max(keep, min(_TOP_WAVES, len(points) // _SITES_A_TOP_WAVE))
        cells = split(centres, parts)
        for i, (rows, unit) in enumerate(_rows_and_units(members, cells, numbers)):
            tiles.append(Tile(rows, unit, level, linear, keep, groups + i * here // parts))
        if parts == 1:
            return tiles
        level, owed, groups = level + 1, parts * removed, groups + here * (regions > 1)
        clumps = size // THINNING
        most = _AVERAGED_OF_MANY if clumps > _MANY_TILES * TILE_SIZE else _AVERAGED
        if clumps <= SINGLE_TILE:
            clumps, most = min(_TOP_CLUMPS, size), _AVERAGED_AT_TOP
        each, most = max(clumps // parts, 2), _AVERAGED_OF_MANY if rough else most
        found = [_clumps(centres[cell], members[cell], each, most) for cell in cells]
        members = np.vstack(found)
        used = members >= 0
        centres = (points[members] * used[..., None]).sum(axis=1) / used.sum(axis=1, keepdims=True)


def _rows_and_units(
    members: Array, cells: list[Array], numbers: Array | None
) -> list[tuple[Array, Array]]:
    """Each cell's, as views. The memory of very many small arrays would never be handed back."""
    members = members[np.concatenate(cells)]
    rows, counts = members[members >= 0], (members >= 0).sum(axis=1)
    rows = rows if numbers is None else numbers[rows]
    sizes = np.array([len(cell) for cell in cells])
    firsts = np.cumsum(sizes) - sizes
    units = np.repeat(np.arange(len(members)) - np.repeat(firsts, sizes), counts)
    ends = np.cumsum(np.add.reduceat(counts, firsts)).tolist()
    return [(rows[start:stop], units[start:stop]) for start, stop in pairwise([0, *ends])]


def tile_sets(points: Array, sets: Sequence[Array], plan: Plan) -> list[Tile]:
    """Tile each set of rows by itself, with levels and groups of its own."""
    tiles: list[Tile] = []
    for rows in sets:
        level, group = (tiles[-1].level + 1, tiles[-1].group + 1) if tiles else (0, 0)
        tiles += [
            t._replace(level=t.level + level, group=t.group + group)
            for t in make_tiles(points[rows], plan, rows)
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
    cos, sin = np.cos(np.arange(size)), np.sin(np.arange(size))
    for c in range(count):
        own_cos, own_sin = np.cos(0.7 * c), np.sin(0.7 * c)
        for i in range(size):
            squared = 0.0
            for d in range(centres.shape[1]):
                squared += (centres[i, d] - centres[seed, d]) ** 2
            # By cos(i + 0.7 c), since rounding must not decide a grid's ties.
            squared *= 1 + 1e-4 * (cos[i] * own_cos - sin[i] * own_sin)
            if squared < nearest[i]:
                clump[i], nearest[i] = c, squared
        seed = int(nearest.argmax())
    held, seen, out = (
        np.zeros(count, np.int64),
        np.zeros(count, np.int64),
        np.full((count, most), -1),
    )
    for i in range(size):
        for row in members[i]:
            held[clump[i]] += row >= 0
    for i in range(size):
        c = clump[i]
        taken = min(most, held[c])
        for row in members[i]:
            for k in range(taken):  # they are spread evenly among the clump's members
                if row >= 0 and seen[c] == (2 * k + 1) * held[c] // (2 * taken):
                    out[c, k] = row
            seen[c] += row >= 0
    return out[: clump.max() + 1]
