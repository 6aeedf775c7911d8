"""A k-d tree of the sites, in which every node can stand for the weighted mean of its sites."""

from typing import NamedTuple

import numpy as np

from bayesspec.data.geometry import position_keys
from bayesspec.runtime.arrays import Array, kernel


class Tree(NamedTuple):
    """Nodes 0 to n - 1 are the sites. Node n + g is group g, and comes before its subgroups."""

    space: Array  # (n, d) the sites, in coordinates where the field is about isotropic
    order: Array  # (n,) the sites from left to right
    rank: Array  # (n,) each site's place in `order`
    roots: Array  # a node for each kind of site
    children: Array  # (groups, 2)
    span: Array  # (groups, 2) where its sites start and stop in `order`
    box: Array  # (groups, 2, d) their lowest and highest coordinates
    share: Array  # (groups,) of its weight that the first child has

    def means(self, columns: Array, power: int = 1) -> Array:
        """A row for each group. With `power` 2, its mean's variance from those of its sites."""
        return _combine(self.children, self.share, np.ascontiguousarray(columns), power)

    def moments(self) -> tuple[Array, Array]:
        """Each group's centroid, and the covariance of its sites' positions."""
        centres = self.means(self.space)
        return centres, _spreads(self.children, self.share, self.space, centres)

    def spans(self, nodes: Array) -> Array:
        """Where each one's sites start and stop in `order`."""
        found, is_site = np.empty((len(nodes), 2), np.int64), nodes < len(self.order)
        found[is_site] = self.rank[nodes[is_site], None] + [0, 1]
        found[~is_site] = self.span[nodes[~is_site] - len(self.order)]
        return found

    def cells(self, most: int) -> Array:
        """The largest nodes with at most this many sites, from left to right."""
        large = np.diff(self.span, axis=1)[:, 0] > most
        nodes = np.concatenate([self.roots, self.children[large].ravel()])
        spans = self.spans(nodes)
        small = spans[:, 1] - spans[:, 0] <= most
        return nodes[small][np.argsort(spans[small, 0])]


def grow(space: Array, weights: Array, kinds: Array | None = None) -> Tree:
    """Each cell is halved across its longest side, so groups are compact however sites cluster."""
    kinds = np.zeros(len(space), np.int64) if kinds is None else kinds
    order = np.argsort(kinds, kind="stable").astype(np.int32)
    ends = np.append(0, np.cumsum(np.unique(kinds, return_counts=True)[1]))
    roots, children, span = _split(position_keys(space)[order], order, ends)
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    space = np.ascontiguousarray(space)
    return Tree(space, order, rank, roots, children, span, *_summarise(children, space, weights))


@kernel
def _split(keys: Array, order: Array, ends: Array) -> tuple[Array, Array, Array]:
    """Rearranges `keys` and `order` together."""
    size, kinds = len(order), len(ends) - 1
    children, span = np.empty((size - kinds, 2), np.int32), np.empty((size - kinds, 2), np.int32)
    roots, groups = np.empty(kinds, np.int32), 0
    waiting = [(ends[k], ends[k + 1], -1, k) for k in range(kinds)]
    while waiting:
        start, stop, parent, side = waiting.pop()
        node = order[start] if stop - start == 1 else size + groups
        if parent < 0:
            roots[side] = node
        else:
            children[parent, side] = node
        if stop - start > 1:
            middle = _halve(keys, order, start, stop)
            span[groups, 0], span[groups, 1] = start, stop
            waiting.append((middle, stop, groups, 1))
            waiting.append((start, middle, groups, 0))
            groups += 1
    return roots, children, span


@kernel
def _halve(keys: Array, order: Array, start: int, stop: int) -> int:
    """The odd factors break the ties of a grid, which rounding would otherwise decide."""
    longest, axis, cut = 0.0, 0, 0.0
    for d in range(keys.shape[1]):
        low = high = keys[start, d]
        for i in range(start, stop):
            low, high = min(low, keys[i, d]), max(high, keys[i, d])
        if (high - low) * (1 - 1e-4 * d) > longest:
            longest, axis, cut = (high - low) * (1 - 1e-4 * d), d, low + 0.50013 * (high - low)
    if longest == 0:
        return (start + stop) // 2
    middle = start
    for i in range(start, stop):
        if keys[i, axis] <= cut:
            order[i], order[middle] = order[middle], order[i]
            for d in range(keys.shape[1]):
                keys[i, d], keys[middle, d] = keys[middle, d], keys[i, d]
            middle += 1
    return middle


@kernel
def _summarise(children: Array, space: Array, weights: Array) -> tuple[Array, Array]:
    size, groups = len(space), len(children)
    box, share, total = np.empty((groups, 2, space.shape[1])), np.empty(groups), np.empty(groups)
    for g in range(groups - 1, -1, -1):
        a, b = children[g, 0], children[g, 1]
        first = weights[a] if a < size else total[a - size]
        total[g] = first + (weights[b] if b < size else total[b - size])
        share[g] = first / total[g]
        for d in range(space.shape[1]):
            for side in range(2):
                p = space[a, d] if a < size else box[a - size, side, d]
                q = space[b, d] if b < size else box[b - size, side, d]
                box[g, side, d] = max(p, q) if side else min(p, q)
    return box, share


@kernel
def _combine(children: Array, share: Array, columns: Array, power: int) -> Array:
    size, out = len(columns), np.empty((len(children), columns.shape[1]))
    for g in range(len(children) - 1, -1, -1):
        a, b, first, second = (
            children[g, 0],
            children[g, 1],
            share[g] ** power,
            (1 - share[g]) ** power,
        )
        for c in range(columns.shape[1]):
            p = columns[a, c] if a < size else out[a - size, c]
            q = columns[b, c] if b < size else out[b - size, c]
            out[g, c] = first * p + second * q
    return out


@kernel
def _spreads(children: Array, share: Array, space: Array, centres: Array) -> Array:
    size, axes = space.shape
    out, apart = np.empty((len(children), axes, axes)), np.empty(axes)
    for g in range(len(children) - 1, -1, -1):
        a, b, s = children[g, 0], children[g, 1], share[g]
        for d in range(axes):
            apart[d] = space[a, d] if a < size else centres[a - size, d]
            apart[d] -= space[b, d] if b < size else centres[b - size, d]
        for d in range(axes):
            for e in range(axes):
                out[g, d, e] = s * (1 - s) * apart[d] * apart[e]
                out[g, d, e] += s * out[a - size, d, e] if a >= size else 0.0
                out[g, d, e] += (1 - s) * out[b - size, d, e] if b >= size else 0.0
    return out
