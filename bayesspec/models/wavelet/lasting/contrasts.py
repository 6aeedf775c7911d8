"""The data as independent ordinates: contrasts between the parts of each cell, time by time."""

from typing import NamedTuple

import numpy as np

from bayesspec.models.wavelet.lasting.cells import TreeNodes
from bayesspec.runtime.arrays import Array, kernel


class Contrasts(NamedTuple):
    """Each is standardised given the finer contrasts within it, and its own earlier ones."""

    node: Array  # the part that was set against its earlier siblings
    time: Array
    error: Array
    variance: Array


def contrasts_of(
    nodes: TreeNodes, covariances: Array, nugget: float, site: Array, time: Array, y: Array
) -> Contrasts:
    totals = np.zeros(nodes.visits.shape)
    np.add.at(totals, (site, time), y)
    node, time, error, variance = _contrasts(nodes, covariances, nugget, totals).T
    return Contrasts(node.astype(np.int64), time.astype(np.int64), error, variance)


@kernel
def _contrasts(nodes: TreeNodes, covariances: Array, nugget: float, totals: Array) -> Array:
    """Each depth holds an estimate of the series of its open node, at the times that it has seen.

    A finished node's estimate gains the covariance of its effect, and is merged into its parent's.
    """
    depths, times = len(covariances), totals.shape[1]
    first_site = len(nodes.depth) - len(totals)
    found, count = np.empty((np.count_nonzero(nodes.visits), 4)), 0
    seen, means = np.zeros((depths, times), np.bool_), np.zeros((depths, times))
    errors = np.zeros((depths, times, times))
    for site in range(len(totals)):
        node = first_site + site
        errors[-1] = 0.0
        for t in range(times):
            visits = max(nodes.visits[site, t], 1.0)
            seen[-1, t] = nodes.visits[site, t] > 0
            means[-1, t], errors[-1, t, t] = totals[site, t] / visits, nugget / visits
        while node:
            depth, parent = nodes.depth[node], nodes.parent[node]
            if node == nodes.children[parent]:
                seen[depth - 1] = False
            for i in range(times):
                for j in range(times):
                    errors[depth, i, j] += covariances[depth, i, j]
            pair = slice(depth - 1, depth + 1)
            added = _merge(seen[pair], means[pair], errors[pair], found[count:])
            found[count : count + added, 0] = node
            count += added
            node = parent if node + 1 == nodes.children[parent + 1] else 0
    return found[:count]


@kernel
def _merge(seen: Array, means: Array, errors: Array, found: Array) -> int:
    """Merge the second of two estimates into the first. Writes and counts their contrasts."""
    times = means.shape[1]
    joint, mean = np.zeros((2 * times, 2 * times)), means.flatten()
    for i in range(times):
        for j in range(times):
            joint[i, j], joint[times + i, times + j] = errors[0, i, j], errors[1, i, j]
    cross, count = np.empty(2 * times), 0
    for t in range(times):
        if seen[0, t] and seen[1, t]:
            for i in range(2 * times):
                cross[i] = joint[t, i] - joint[times + t, i]
            variance, error = cross[t] - cross[times + t], mean[t] - mean[times + t]
            for i in range(2 * times):
                gain = cross[i] / variance
                mean[i] -= gain * error
                for j in range(2 * times):
                    joint[i, j] -= gain * cross[j]
            found[count, 1], found[count, 2] = t, error / np.sqrt(variance)
            found[count, 3] = variance
            count += 1
    for i in range(times):
        own = i if seen[0, i] else times + i
        means[0, i] = mean[own]
        for j in range(times):
            errors[0, i, j] = joint[own, j if seen[0, j] else times + j]
    for t in range(times):
        seen[0, t] |= seen[1, t]
    return count
