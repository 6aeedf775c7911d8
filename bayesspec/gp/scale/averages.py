"""Averages of values at the sites, weighted by nearness, over neighbourhoods that widen in gaps."""

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.gp.kriging.tree import Tree, grow
from bayesspec.runtime.arrays import Array, kernel

_NEAREST = 4
_OPENING = 0.4  # a group whose diagonal is under this share of its distance counts as a point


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
        nearest = self._search.query(targets, min(_NEAREST, self._search.n))[0]
        squares = (nearest**2).mean(axis=1)[:, None] * self._widths**2
        targets = np.ascontiguousarray(targets)
        return _averages(self._tree, self._centres, self._values, self._means, targets, squares)


@kernel
def _averages(
    tree: Tree, centres: Array, values: Array, means: Array, targets: Array, squares: Array
) -> Array:
    """`squares` holds each target's squared widths, from the least."""
    size, space, box, span, children = len(values), tree.space, tree.box, tree.span, tree.children
    out = np.zeros((len(targets), squares.shape[1], values.shape[1]))
    total, waiting = np.empty(squares.shape[1]), np.empty(512, np.int64)
    for i in range(len(targets)):
        total[:], waiting[0], depth = 0.0, tree.roots[0], 1
        while depth:
            depth -= 1
            node, apart, diagonal = waiting[depth], 0.0, 0.0
            group = node - size
            for d in range(targets.shape[1]):
                apart += (targets[i, d] - (space[node, d] if group < 0 else centres[group, d])) ** 2
                diagonal += 0.0 if group < 0 else (box[group, 1, d] - box[group, 0, d]) ** 2
            if diagonal > _OPENING**2 * (apart + squares[i, 0]):
                waiting[depth], waiting[depth + 1] = children[group, 0], children[group, 1]
                depth += 2
                continue
            count = 1 if group < 0 else span[group, 1] - span[group, 0]
            for w in range(squares.shape[1]):
                weight = count / (1 + apart / squares[i, w]) ** 2
                total[w] += weight
                for c in range(values.shape[1]):
                    out[i, w, c] += weight * (values[node, c] if group < 0 else means[group, c])
        for w in range(squares.shape[1]):
            for c in range(values.shape[1]):
                out[i, w, c] /= total[w]
    return out
