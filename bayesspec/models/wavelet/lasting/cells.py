"""The tree of the whole region, its occupied cells at each level, and its sites."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesspec.models.wavelet.quadtree import DEPTH, cell_codes
from bayesspec.runtime.arrays import Array

_SEPARATED = 0.75  # the share of the sites that have a finest cell to themselves
_LEAST_LEVELS, _MOST_LEVELS = 4, 14


class TreeNodes(NamedTuple):
    """Nodes in order of depth. The root has depth 0, and the sites come last.

    Nodes are of one kind if the same times were observed in the same arrangement below them.
    They then share every matrix. Kinds are numbered from the sites upwards.
    """

    depth: Array  # (nodes,)
    parent: Array  # (nodes,), -1 for the root
    children: Array  # (nodes + 1,), where each node's children start
    kind: Array  # (nodes,)
    example: Array  # (kinds,), a node of each
    visits: Array  # (sites, times), the number of rows


@dataclass(frozen=True)
class CellTree:
    nodes: TreeNodes
    codes: list[Array]  # of the nodes at each depth, rising
    site: Array  # (rows,), counted from the first site
    shift: int

    @classmethod
    def grow(cls, unit: Array, time: Array, times: int, levels: int, shift: int = 0) -> "CellTree":
        """`time` numbers each row's time. The cells of depth d have the side 2^-d."""
        sites, site = np.unique(cell_codes(unit, shift), return_inverse=True)
        codes = [np.unique(at_depth(sites, depth, levels)) for depth in range(levels + 2)]
        sizes = [len(own) for own in codes]
        first = np.cumsum([0, *sizes])
        parents = [
            np.searchsorted(codes[depth], at_depth(codes[depth + 1], depth, levels))
            for depth in range(levels + 1)
        ]
        parent = np.concatenate([[-1], *map(np.add, parents, first)])
        visits = np.bincount(site * times + time, minlength=len(sites) * times).reshape(-1, times)
        kind = _kinds(visits, parents)
        nodes = TreeNodes(
            depth=np.repeat(np.arange(levels + 2), sizes),
            parent=parent,
            children=np.searchsorted(parent, np.arange(len(parent) + 1)),
            kind=kind,
            example=np.unique(kind, return_index=True)[1],
            visits=visits.astype(float),
        )
        return cls(nodes, codes, site, shift)

    def locate(self, unit: Array) -> Array:
        """The deepest node that holds each point."""
        points, levels = cell_codes(unit, self.shift), len(self.codes) - 2
        node, first = np.zeros(len(points), np.int64), 0
        for depth, codes in enumerate(self.codes):
            own = at_depth(points, depth, levels)
            place = np.minimum(np.searchsorted(codes, own), len(codes) - 1)
            node = np.where(codes[place] == own, first + place, node)
            first += len(codes)
        return node

    def centres(self, unit: Array) -> Array:
        """The mean of each node's rows, which lie at `unit`."""
        nodes, totals = self.nodes, np.zeros((len(self.nodes.depth), 3))
        node = self.site + len(nodes.depth) - len(nodes.visits)
        for _ in self.codes:
            np.add.at(totals, node, np.column_stack([unit, np.ones(len(unit))]))
            node = nodes.parent[node]
        return totals[:, :2] / totals[:, 2:]


def at_depth(codes: Array, depth: int, levels: int) -> Array:
    """The codes of the nodes of this depth that hold these sites, or these deeper cells."""
    if depth == 0:
        return np.zeros_like(codes)
    below = 2 * (DEPTH - depth) if depth <= levels else 0
    return codes >> below << below


def level_count(unit: Array) -> int:
    """How many levels of cells it takes to part most sites from all others."""
    sites = np.unique(cell_codes(unit))
    for levels in range(_LEAST_LEVELS, _MOST_LEVELS):
        counts = np.unique(at_depth(sites, levels, levels), return_counts=True)[1]
        if (counts == 1).sum() >= _SEPARATED * len(sites):
            return levels
    return _MOST_LEVELS


def _kinds(visits: Array, parents: list[Array]) -> Array:
    """A node's parts are told by the sum of their random 64-bit labels."""
    rng = np.random.default_rng(0)

    def labels(count: int) -> Array:
        return rng.integers(2**64, size=count, dtype=np.uint64)

    kinds = [np.unique(visits.astype(np.uint64) @ labels(visits.shape[1]), return_inverse=True)[1]]
    for parent in reversed(parents):
        starts = np.flatnonzero(np.diff(parent, prepend=-1))
        sums = np.add.reduceat(labels(int(kinds[-1].max()) + 1)[kinds[-1]], starts)
        kinds.append(np.unique(sums, return_inverse=True)[1])
    offsets = np.cumsum([0, *(own.max() + 1 for own in kinds)])
    return np.concatenate(list(map(np.add, kinds, offsets))[::-1])
