"""The dyadic cells of a square that split a set of sites."""

from dataclasses import dataclass

import numpy as np

from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.records import record

DEPTH = 24  # sites closer than 2^-DEPTH of the square's side count as one
_SPREAD = ((16, 0x0000FFFF0000FFFF), (8, 0x00FF00FF00FF00FF), (4, 0x0F0F0F0F0F0F0F0F),
           (2, 0x3333333333333333), (1, 0x5555555555555555))  # fmt: skip
_PLASTIC = 1.324717957244746  # its inverse powers spread points evenly over a square


@record("square")
class Square:
    """The smallest square about the sites' bounding box. One coordinate is its middle line."""

    centre: Array
    side: float

    @classmethod
    def about(cls, points: Array) -> "Square":
        if points.shape[1] > 2:
            raise ValueError(
                "Wavelet models take one or two coords. Make the third a covariate, or use "
                "MaternField."
            )
        low, high = points.min(axis=0), points.max(axis=0)
        return cls((low + high) / 2, float((high - low).max()))

    def unit(self, points: Array) -> Array:
        """Shape (rows, 2), between 0 and 1 inside the square."""
        found = np.full((len(points), 2), 0.5)
        found[:, : points.shape[1]] += (points - self.centre) / self.side
        return found


def cell_codes(unit: Array, shift: int = 0) -> Array:
    """Morton codes in the `shift`-th partition. Points outside the square go to its edge.

    Partition 0 is the square's own. The others are moved by a part of its side, so they start
    from level -1: a cell twice as wide.
    """
    # The odd offset keeps the points of a regular grid off the boundaries of cells.
    cells = np.floor(np.clip(unit * 2**DEPTH + 1 / np.pi, 0, 2**DEPTH - 1)).astype(np.int64)
    cells += (_offset(shift) * 2**DEPTH).astype(np.int64)
    for bits, mask in _SPREAD:
        cells = (cells | (cells << bits)) & mask
    return cells[:, 0] | (cells[:, 1] << 1)


def _offset(shift: int) -> Array:
    return np.floor(shift / _PLASTIC ** np.array([1, 2]) % 1 * 2**DEPTH) / 2**DEPTH


@dataclass(frozen=True)
class Quadtree:
    """The blocks: cells with sites in two or more quadrants. A parent precedes its children.

    Quadrants are numbered lower left, lower right, upper left, upper right.
    """

    shift: int
    order: Array  # (n,), sorts the rows by cell
    codes: Array  # (n,), sorted
    level: Array  # (blocks,)
    bounds: Array  # (blocks, 5), the sorted rows at which the quadrants start and stop
    child: Array  # (blocks, 4), the next block inside each quadrant, or -1
    centre: Array  # (blocks, 2)

    @classmethod
    def grow(cls, unit: Array, shift: int = 0) -> "Quadtree":
        codes = cell_codes(unit, shift)
        order = np.argsort(codes, kind="stable")
        codes = codes[order]
        level, bounds, child = _grow(codes)
        width, offset = 2.0 ** -level[:, None], _offset(shift)
        inside = np.clip(
            unit[order[bounds[:, 0]]] + 2.0**-DEPTH / np.pi, 0, 1 - 2.0 ** -(DEPTH + 1)
        )
        centre = (np.floor((inside + offset) / width) + 0.5) * width - offset
        return cls(shift, order, codes, level, bounds, child, centre)

    def count(self, marked: Array) -> Array:
        """How many of the marked rows, in sorted order, each quadrant holds: (blocks, 4)."""
        return np.diff(np.concatenate([[0.0], np.cumsum(marked)])[self.bounds], axis=1)

    def locate(self, unit: Array) -> tuple[Array, Array, Array]:
        """Each point's finest slot, the level that parts it from all sites, and its empty cell.

        A slot is 4 * block + quadrant, or -1 outside every block. At a site the level is DEPTH.
        """
        codes = cell_codes(unit, self.shift)
        slot, level = _locate(codes, self.codes, self.level, self.bounds, self.child)
        below = 2 * np.maximum(DEPTH - 1 - level, 0)
        return slot, level, codes >> below << below

    def descend(self, values: Array) -> Array:
        """Sum values of shape (blocks, 4, k) from the root down to each slot, and 0 for slot -1."""
        return _descend(values, self.child)


@kernel
def _parting_level(a: int, b: int) -> int:
    """The level of the finest cell that holds both codes."""
    different, level = a ^ b, DEPTH
    while different:
        different >>= 2
        level -= 1
    return level


@kernel
def _grow(codes: Array) -> tuple[Array, Array, Array]:
    level = np.empty(len(codes), np.int64)
    bounds = np.empty((len(codes), 5), np.int64)
    child = np.full((len(codes), 4), -1)
    bounds[0, 0], bounds[0, 4] = 0, len(codes)
    b, blocks = 0, 1
    while b < blocks:
        start, stop = bounds[b, 0], bounds[b, 4]
        level[b] = _parting_level(codes[start], codes[stop - 1])
        below = 2 * (DEPTH - 1 - level[b])
        row = start
        for q in range(4):
            bounds[b, q] = row
            while row < stop and (codes[row] >> below) & 3 == q:
                row += 1
            if row > bounds[b, q] and codes[row - 1] != codes[bounds[b, q]]:
                child[b, q] = blocks
                bounds[blocks, 0], bounds[blocks, 4] = bounds[b, q], row
                blocks += 1
        b += 1
    return level[:blocks].copy(), bounds[:blocks].copy(), child[:blocks].copy()


@kernel
def _locate(
    targets: Array, codes: Array, level: Array, bounds: Array, child: Array
) -> tuple[Array, Array]:
    slot, parted = np.full(len(targets), -1), np.empty(len(targets), np.int64)
    for i, code in enumerate(targets):
        b, nearest = 0, codes[0]
        while b >= 0:
            below = 2 * (DEPTH - 1 - level[b])
            if (code ^ nearest) >> (below + 2):
                break
            q = (code >> below) & 3
            slot[i] = 4 * b + q
            if bounds[b, q] < bounds[b, q + 1]:
                nearest = codes[bounds[b, q]]
            b = child[b, q]
        parted[i] = _parting_level(code, nearest)
    return slot, parted


@kernel
def _descend(values: Array, child: Array) -> Array:
    blocks, _, width = values.shape
    total = np.zeros((4 * blocks + 1, width))
    parent = np.full(blocks, 4 * blocks)
    for b in range(blocks):
        for q in range(4):
            for k in range(width):
                total[4 * b + q, k] = total[parent[b], k] + values[b, q, k]
            if child[b, q] >= 0:
                parent[child[b, q]] = 4 * b + q
    return total
