"""Which nodes of a `Tree` a region is kriged from: near sites singly, and far ones in groups."""

import heapq

import numpy as np

from bayesspec.data.geometry import bounds
from bayesspec.gp.kriging.tree import Tree
from bayesspec.runtime.arrays import Array, kernel

_CROWD = 36  # the most sites near a box of targets
_NEAR = 1.45  # that is, within so many of its half diagonals from its centre
_REACH = 2.0**16  # of the first box, in diameters of the sites
_SMALLEST = 2.0**-36
_IN_GAP = 2


def target_boxes(tree: Tree, targets: Array) -> tuple[Array, Array, Array]:
    """Cut space into boxes with few sites nearby. The targets do not move the cuts.

    Returns the targets box by box, where each box starts among them, and its two corners.
    """
    low, high = bounds(tree.space)
    size = float(np.linalg.norm(high - low))
    centre = (low + high) / 2 + size / np.pi  # off the lines of any grid
    order = np.arange(len(targets))
    starts, corners = _boxes(tree, targets.copy(), order, centre, size, _CROWD * len(tree.roots))
    return order, np.append(starts, len(targets)), corners


@kernel
def _boxes(
    tree: Tree, targets: Array, order: Array, centre: Array, size: float, crowd: int
) -> tuple[Array, Array]:
    axes = len(centre)
    starts, corners, count = np.empty(len(order), np.int64), np.empty((len(order), 2, axes)), 0
    waiting = [(0, len(order), 0, centre, np.full(axes, _REACH * size))]
    while waiting:
        start, stop, depth, centre, half = waiting.pop()
        if start == stop:
            continue
        radius = _length(half)
        if radius < _SMALLEST * size or _count_near(tree, centre, _NEAR * radius, crowd) <= crowd:
            for d in range(axes):
                corners[count, 0, d], corners[count, 1, d] = (
                    centre[d] - half[d],
                    centre[d] + half[d],
                )
            starts[count], count = start, count + 1
            continue
        axis, middle, half = depth % axes, start, half.copy()
        for i in range(start, stop):
            if targets[i, axis] < centre[axis]:
                order[i], order[middle] = order[middle], order[i]
                for d in range(axes):
                    targets[i, d], targets[middle, d] = targets[middle, d], targets[i, d]
                middle += 1
        half[axis] /= 2
        below, above = centre.copy(), centre.copy()
        below[axis] -= half[axis]
        above[axis] += half[axis]
        waiting.append((middle, stop, depth + 1, above, half))
        waiting.append((start, middle, depth + 1, below, half))
    return starts[:count], corners[:count].copy()


@kernel
def _count_near(tree: Tree, centre: Array, radius: float, enough: int) -> int:
    size, count, waiting = len(tree.order), 0, list(tree.roots)
    while waiting and count <= enough:
        node, nearest, furthest = waiting.pop(), 0.0, 0.0
        for d in range(len(centre)):
            low = tree.space[node, d] if node < size else tree.box[node - size, 0, d]
            high = tree.space[node, d] if node < size else tree.box[node - size, 1, d]
            nearest += max(low - centre[d], centre[d] - high, 0.0) ** 2
            furthest += max(centre[d] - low, high - centre[d]) ** 2
        if furthest <= radius**2:
            count += 1 if node < size else tree.span[node - size, 1] - tree.span[node - size, 0]
        elif nearest <= radius**2:
            waiting.append(tree.children[node - size, 0])
            waiting.append(tree.children[node - size, 1])
    return count


@kernel
def covers(tree: Tree, worth: Array, corners: Array, hidden: Array, splits: int) -> list[Array]:
    """For each box, disjoint nodes that hold every site but those in its span of `hidden`.

    Groups that overlap the box are split. So are `splits` more: those whose `worth` is
    greatest for their distance. A box in a gap has twice as many, for the gap's whole rim.
    """
    size, found = len(tree.order), []
    centre, half = np.empty(corners.shape[2]), np.empty(corners.shape[2])
    for b in range(len(corners)):
        for d in range(len(centre)):
            centre[d] = (corners[b, 0, d] + corners[b, 1, d]) / 2
            half[d] = (corners[b, 1, d] - corners[b, 0, d]) / 2
        radius = _length(half)
        in_gap = _count_near(tree, centre, 0.8 * radius, 0 * splits) == 0  # a literal compiles anew
        waiting, left = list(tree.roots), splits * (_IN_GAP if in_gap else 1)
        sites, claims = waiting[:0], [(0.0, tree.roots[0])][:0]
        while waiting:
            node = waiting.pop()
            start = tree.rank[node] if node < size else tree.span[node - size, 0]
            stop = start + 1 if node < size else tree.span[node - size, 1]
            overlap = min(stop, hidden[b, 1]) - max(start, hidden[b, 0])
            distance = _distance(tree.box, node - size, corners, b) if node >= size else 0.0
            if overlap == stop - start:
                pass
            elif node < size:
                sites.append(node)
            elif overlap > 0 or distance == 0:
                waiting.append(tree.children[node - size, 0])
                waiting.append(tree.children[node - size, 1])
            else:
                claim = worth[node - size] / (distance + 0.4 * radius)
                heapq.heappush(claims, (-claim, node))
            if not waiting and claims and left:
                group, left = heapq.heappop(claims)[1] - size, left - 1
                waiting.append(tree.children[group, 0])
                waiting.append(tree.children[group, 1])
        for claimed in claims:
            sites.append(claimed[1])
        found.append(np.array(sites))
    return found


@kernel
def _length(vector: Array) -> float:
    total = 0.0
    for entry in vector:
        total += entry * entry
    return np.sqrt(total)


@kernel
def _distance(box: Array, group: int, corners: Array, b: int) -> float:
    total = 0.0
    for d in range(box.shape[2]):
        gap = max(box[group, 0, d] - corners[b, 1, d], corners[b, 0, d] - box[group, 1, d], 0.0)
        total += gap * gap
    return np.sqrt(total)
