"""Averages of values at the sites, weighted by nearness, over neighbourhoods that widen in gaps."""

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.gp.kriging.tree import Tree, grow
from bayesspec.runtime.arrays import Array, kernel

_NEAREST = 4
_OPENING = 0.4  # a group whose diagonal is under this share of its distance counts as a point
_LANES = 32


class LocalAverages:
    """A site at distance d has the weight (1 + d^2 / h^2)^-2.

    h is one of `widths` times the root mean square distance of the four nearest sites.
    """

    def __init__(self, space: Array, values: Array, widths: Array) -> None:
        self._values, self._widths = np.ascontiguousarray(values), widths
        self._tree, self._search = (
            grow(space, np.ones(len(space))),
            cKDTree(space, balanced_tree=False),
        )
        self._centres, self._means = self._tree.means(space), self._tree.means(values)

    def __call__(self, targets: Array) -> Array:
        """Shape (targets, widths, columns)."""
        nearest, sites = self._search.query(targets, min(_NEAREST, self._search.n))
        order = np.argsort(self._tree.rank[sites[:, 0]])  # which puts neighbours side by side
        squares = (nearest[order] ** 2).mean(axis=1)[:, None] * self._widths**2
        nodes = self._tree, self._centres, self._values, self._means
        return _averages(*nodes, targets[order], squares, _LANES)[np.argsort(order)]


@kernel
def _averages(
    tree: Tree,
    centres: Array,
    values: Array,
    means: Array,
    targets: Array,
    squares: Array,
    lanes: int,
) -> Array:
    """`squares` holds each target's squared widths, from the least.

    Neighbouring targets open nearly the same nodes, so a run of them walks the tree together, from
    left to right, a lane each. A lane takes just the nodes that it would take alone.
    """
    size, axes, widths, columns = len(values), targets.shape[1], squares.shape[1], values.shape[1]
    out, waiting = np.empty((len(targets), widths, columns)), np.empty(512, np.int64)
    position, square = np.empty((axes, lanes)), np.empty((widths, lanes))
    sums = np.empty((widths, columns + 1, lanes))  # and last the sum of the weights
    apart, taken, weight = np.empty(lanes), np.empty(lanes), np.empty(lanes)
    done = np.empty(lanes)  # how many of the sites, from the left, each lane has taken
    for first in range(0, len(targets), lanes):
        for lane in range(lanes):
            i, done[lane] = min(first + lane, len(targets) - 1), 0.0
            for d in range(axes):
                position[d, lane] = targets[i, d]
            for w in range(widths):
                square[w, lane] = squares[i, w]
        sums.fill(0.0)
        waiting[0], depth, least = tree.roots[0], 1, square[0]
        while depth:
            depth -= 1
            node, group, diagonal = waiting[depth], waiting[depth] - size, 0.0
            start = tree.rank[node] if group < 0 else tree.span[group, 0]
            stop = start + 1 if group < 0 else tree.span[group, 1]
            apart.fill(0.0)
            for d in range(axes):
                centre, along = tree.space[node, d] if group < 0 else centres[group, d], position[d]
                diagonal += (
                    0.0 if group < 0 else (tree.box[group, 1, d] - tree.box[group, 0, d]) ** 2
                )
                for lane in range(lanes):
                    apart[lane] += (along[lane] - centre) ** 2
            taking = opening = 0
            for lane in range(lanes):
                due = done[lane] < stop
                near = diagonal > _OPENING**2 * (apart[lane] + least[lane])
                takes = due & (not near)
                taking, opening = taking + takes, opening + (due & near)
                taken[lane] = stop - start if takes else 0.0
                done[lane] += taken[lane]
            if opening:
                waiting[depth], waiting[depth + 1] = (
                    tree.children[group, 1],
                    tree.children[group, 0],
                )
                depth += 2
            for w in range(widths if taking else 0):
                own = square[w]
                for lane in range(lanes):
                    weight[lane] = taken[lane] * (own[lane] / (own[lane] + apart[lane])) ** 2
                for c in range(columns + 1):
                    value = (
                        1.0 if c == columns else values[node, c] if group < 0 else means[group, c]
                    )
                    total = sums[w, c]
                    for lane in range(lanes):
                        total[lane] += value * weight[lane]
        for lane in range(min(lanes, len(targets) - first)):
            for w in range(widths):
                for c in range(columns):
                    out[first + lane, w, c] = sums[w, c, lane] / sums[w, columns, lane]
    return out
