"""Which sites to condition on. Sites come in a scrambled order, so every prefix is a thinning."""

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import thread_count

_THINNING = 3
# How many neighbours to take from all the sites, and then from each thinning.
_AMONG_SITES = (30, 0, 6, 0, 5)
_IN_GAP = (30, 36, 28, 18, 12, 10, 8, 8)
_EACH_KIND = 20
_GAP = 0.45  # the least ratio of the distances to the first and the last of the nearest sites


def scrambled(count: int) -> Array:
    """A fixed permutation that looks random (SplitMix64), the same in every NumPy."""
    z = (np.arange(count, dtype=np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return np.argsort(z ^ (z >> np.uint64(31)))


def _tree(points: Array) -> cKDTree:
    return cKDTree(points, balanced_tree=False)


class Neighbourhoods:
    """The nearest sites, and some from each thinning for the longer wavelengths.

    In a gap the nearest sites lie in one clump, so many more are taken from the thinnings.
    """

    def __init__(self, points: Array, kinds: Array | None = None) -> None:
        """With `kinds`, the nearest sites of each kind are always taken too."""
        members = [] if kinds is None else [np.flatnonzero(kinds == k) for k in np.unique(kinds)]
        self._kinds = [(rows, _tree(points[rows])) for rows in members]
        sizes = [len(points) // _THINNING**level for level in range(len(_IN_GAP))]
        self._trees = [
            _tree(points[:size]) for level, size in enumerate(sizes) if size >= _IN_GAP[level]
        ]

    def of(self, targets: Array) -> list[tuple[Array, Array]]:
        """Groups of targets, each with a row of site numbers that has -1 in unused places."""
        distance, nearest = self._trees[0].query(targets, _AMONG_SITES[0])
        in_gap = distance[:, 0] > _GAP * distance[:, -1]
        groups = []
        for chosen, counts in ((~in_gap, _AMONG_SITES), (in_gap, _IN_GAP)):
            if not chosen.any():
                continue
            searches = zip(self._trees[1:], counts[1:], strict=False)
            coarse = [tree.query(targets[chosen], k)[1] for tree, k in searches if k]
            for rows, tree in self._kinds:
                coarse.append(rows[tree.query(targets[chosen], min(_EACH_KIND, len(rows)))[1]])
            index = np.sort(np.hstack([nearest[chosen], *coarse]), axis=1)
            index[:, 1:][index[:, 1:] == index[:, :-1]] = -1
            index.sort(axis=1)
            groups.append((chosen, np.ascontiguousarray(index[:, (index >= 0).any(axis=0)])))
        return groups


def earlier_neighbours(points: Array, count: int) -> Array:
    """For each site, up to `count` of the nearest before it, padded with -1 (Vecchia 1988)."""
    index = np.full((len(points), count), -1, dtype=np.int32)
    start = 0
    while start < len(points):
        stop = min(max(int(1.3 * start), 4 * count), len(points))
        tree = _tree(points[:stop])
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
