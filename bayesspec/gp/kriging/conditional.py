"""The Gaussian distribution at a point, given a few neighbours."""

import numpy as np

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.inference.gaussian import REDUNDANT
from bayesspec.runtime.arrays import Array, inlined, kernel
from bayesspec.runtime.threads import chunks

_LANES = 32
_CACHE_ENTRIES = 150_000


def local_weights(
    covariance: Kernel, sites: Array, noise: Array, index: Array, targets: Array
) -> tuple[Array, Array]:
    """Simple kriging weights on `sites[index]`, and the latent field's conditional variance."""
    points = np.concatenate([sites[index], targets[:, None]], axis=1)
    in_cache = max(_CACHE_ENTRIES // points.shape[1] ** 2 // _LANES, 1) * _LANES
    solved = [
        _solve(covariance.blocks(points[rows]), noise, index[rows], _LANES)
        for rows in chunks(len(points), in_cache)
    ]
    weights, variance = (np.concatenate(parts) for parts in zip(*solved, strict=True))
    return weights, variance


@kernel
def _solve(blocks: Array, noise: Array, index: Array, lanes: int) -> tuple[Array, Array]:
    """Factor each block. Unused and redundant neighbours get no weight.

    The blocks are too small to vectorise one at a time, so the innermost axis runs over blocks.
    """
    sets, size = index.shape
    weights, variance = np.empty((sets, size)), np.empty(sets)
    lower = np.empty(((size + 1) * (size + 2) // 2, lanes))  # packed rows
    inverse, floor = np.empty((size + 1, lanes)), np.empty((size + 1, lanes))
    total = np.empty(lanes)
    for first in range(0, sets, lanes):
        for lane in range(lanes):
            s, entry = min(first + lane, sets - 1), 0
            for i in range(size + 1):
                for j in range(i + 1):
                    lower[np.uint64(entry + j), lane] = blocks[s, i, j]
                entry += i + 1
                floor[i, lane] = np.inf
                if i < size and index[s, i] >= 0:
                    lower[entry - 1, lane] += noise[index[s, i]]
                    floor[i, lane] = REDUNDANT * lower[entry - 1, lane]
        for i in range(size + 1):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                _reduce(lower, row, j * (j + 1) // 2, j, total)
                if j < i:
                    for lane in range(lanes):
                        lower[row + j, lane] = total[lane] * inverse[j, lane]
            for lane in range(lanes):
                inverse[i, lane] = 1 / np.sqrt(total[lane]) if total[lane] > floor[i, lane] else 0.0
        last, used = size * (size + 1) // 2, min(lanes, sets - first)
        for lane in range(used):
            variance[first + lane] = max(total[lane], 0.0)
        for i in range(size - 1, -1, -1):
            for lane in range(lanes):
                total[lane] = lower[last + i, lane] * inverse[i, lane]
            row = i * (i + 1) // 2
            for j in range(i):
                for lane in range(lanes):
                    lower[last + j, lane] -= total[lane] * lower[row + j, lane]
            for lane in range(used):
                weights[first + lane, i] = total[lane]
    return weights, variance


@inlined
def _reduce(lower: Array, a: int, b: int, count: int, out: Array) -> None:
    """Entry `count` of the row at `a`, less its dot product so far with the row at `b`."""
    lanes = len(out)
    for lane in range(lanes):
        out[lane] = lower[a + count, lane]
    for k in range(0, count - 3, 4):
        for lane in range(lanes):
            out[lane] -= (
                lower[a + k, lane] * lower[b + k, lane]
                + lower[a + k + 1, lane] * lower[b + k + 1, lane]
                + lower[a + k + 2, lane] * lower[b + k + 2, lane]
                + lower[a + k + 3, lane] * lower[b + k + 3, lane]
            )
    for k in range(count // 4 * 4, count):
        for lane in range(lanes):
            out[lane] -= lower[a + k, lane] * lower[b + k, lane]
