"""A scrambled order of the sites, in which every prefix is a thinning, and neighbours in it."""

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import thread_count


def scrambled(count: int) -> Array:
    """A fixed permutation that looks random (SplitMix64), the same in every NumPy."""
    z = (np.arange(count, dtype=np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return np.argsort(z ^ (z >> np.uint64(31)))


def earlier_neighbours(points: Array, count: int) -> Array:
    """For each site, up to `count` of the nearest before it, padded with -1 (Vecchia 1988)."""
    index = np.full((len(points), count), -1, dtype=np.int32)
    start = 0
    while start < len(points):
        stop = min(max(int(1.3 * start), 4 * count), len(points))
        tree = cKDTree(points[:stop], balanced_tree=False)
        searched = min(int(1.4 * count) + 2, stop) if start else stop
        in_tree_order = tree.indices[tree.indices >= start]  # near queries share the cache
        for rows in np.array_split(in_tree_order, 1 + len(in_tree_order) // 50_000):
            near = tree.query(points[rows], range(1, searched + 1), workers=thread_count())[1]
            later = near >= rows[:, None]
            near[later] = -1
            first = np.argsort(later, axis=1, kind="stable")[:, :count]
            index[rows, : first.shape[1]] = np.take_along_axis(near, first, axis=1)
        start = stop
    return index
