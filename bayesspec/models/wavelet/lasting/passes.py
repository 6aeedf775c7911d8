"""Exact inference on the tree, by one pass up and one down.

A node's series u is its parent's series v plus its own effect, which has the precision P. The data
below it say exp(h'u - u'Ju / 2). Given v and those data, u has the covariance M = (P + J)^-1 and
the mean M h + G'v, where G = P M. To the parent they say G h and G J.
"""

from typing import NamedTuple

import numpy as np

from bayesspec.models.wavelet.lasting.cells import TreeNodes
from bayesspec.runtime.arrays import Array, kernel


class Factors(NamedTuple):
    precisions: Array  # P, for each depth
    spreads: Array  # M, for each kind of node
    gains: Array  # G, likewise
    log_determinant: float  # of the data's covariance, over the nugget


@kernel
def _invert(matrix: Array, row: Array) -> float:
    """Invert a positive definite matrix in place, and return its log determinant."""
    size, total, product = len(matrix), 0.0, 1.0
    for k in range(size):
        pivot = matrix[k, k]
        if not pivot > 0:
            return np.nan
        product *= pivot
        if not 1e-100 < product < 1e100:
            total, product = total + np.log(product), 1.0
        matrix[k, k] = 1.0
        for j in range(size):
            row[j] = matrix[k, j] / pivot
        for i in range(size):
            factor, matrix[i, k] = matrix[i, k], 0.0
            for j in range(size):
                matrix[i, j] -= factor * row[j]
        for j in range(size):
            matrix[k, j] = row[j]
    return total + np.log(product)


@kernel
def kind_counts(nodes: TreeNodes) -> Array:
    counts = np.zeros(len(nodes.example))
    for kind in nodes.kind:
        counts[kind] += 1
    return counts


@kernel
def factorise(nodes: TreeNodes, covariances: Array, nugget: float) -> Factors:
    kinds, times = len(nodes.example), nodes.visits.shape[1]
    first_site, counts = len(nodes.depth) - len(nodes.visits), kind_counts(nodes)
    precisions, own, row = covariances.copy(), np.empty(len(covariances)), np.empty(times)
    for depth in range(len(covariances)):
        own[depth] = _invert(precisions[depth], row)
    spreads, gains = np.empty((kinds, times, times)), np.empty((kinds, times, times))
    passed, below, total = np.empty((kinds, times, times)), np.empty((times, times)), 0.0
    for kind in range(kinds):
        node = nodes.example[kind]
        depth = nodes.depth[node]
        below[:] = 0.0
        if node >= first_site:
            for i in range(times):
                below[i, i] = nodes.visits[node - first_site, i] / nugget
        for child in range(nodes.children[node], nodes.children[node + 1]):
            other = nodes.kind[child]
            for i in range(times):
                for j in range(times):
                    below[i, j] += passed[other, i, j]
        for i in range(times):
            for j in range(times):
                spreads[kind, i, j] = precisions[depth, i, j] + below[i, j]
        total += counts[kind] * (own[depth] + _invert(spreads[kind], row))
        np.dot(precisions[depth], spreads[kind], gains[kind])
        np.dot(gains[kind], below, passed[kind])
    return Factors(precisions, spreads, gains, total)


@kernel
def node_means(
    nodes: TreeNodes, factors: Factors, site: Array, time: Array, weighted: Array
) -> Array:
    """The posterior mean of every node's series. `weighted` is the data over the nugget."""
    count, times = len(nodes.depth), nodes.visits.shape[1]
    spreads, gains, first_site = factors.spreads, factors.gains, count - len(nodes.visits)
    below, means = np.zeros((count, times)), np.zeros((count, times))
    for row in range(len(site)):
        below[first_site + site[row], time[row]] += weighted[row]
    for node in range(count - 1, -1, -1):
        kind, parent = nodes.kind[node], nodes.parent[node]
        for i in range(times):
            own = passed = 0.0
            for j in range(times):
                own += spreads[kind, i, j] * below[node, j]
                passed += gains[kind, i, j] * below[node, j]
            means[node, i] = own
            if node:
                below[parent, i] += passed
    for node in range(1, count):
        kind, parent = nodes.kind[node], nodes.parent[node]
        for i in range(times):
            above = means[parent, i]
            for j in range(times):
                means[node, j] += above * gains[kind, i, j]
    return means


@kernel
def node_variances(nodes: TreeNodes, factors: Factors, targets: Array) -> Array:
    """The posterior variances (nodes, times), of the nodes `targets` and those above them."""
    count, times = len(nodes.depth), nodes.visits.shape[1]
    wanted = np.zeros(count, np.bool_)
    for node in targets:
        while node >= 0 and not wanted[node]:
            wanted[node] = True
            node = nodes.parent[node]
    found, product = np.zeros((count, times)), np.empty((times, times))
    path = np.zeros((len(factors.precisions) + 1, times, times))  # the covariances from the root
    waiting, size = np.zeros(count, np.int64), 1
    while size:
        size -= 1
        node = waiting[size]
        depth, kind = nodes.depth[node], nodes.kind[node]
        np.dot(path[depth], factors.gains[kind], product)
        np.dot(factors.gains[kind].T, product, path[depth + 1])
        for i in range(times):
            for j in range(times):
                path[depth + 1, i, j] += factors.spreads[kind, i, j]
            found[node, i] = path[depth + 1, i, i]
        for child in range(nodes.children[node], nodes.children[node + 1]):
            if wanted[child]:
                waiting[size] = child
                size += 1
    return found


@kernel
def effect_covariances(nodes: TreeNodes, factors: Factors) -> tuple[Array, float]:
    """Sums of posterior covariances: of the effects at each depth, and of the rows' signals."""
    kinds, times = len(nodes.example), nodes.visits.shape[1]
    first_site, counts = len(nodes.depth) - len(nodes.visits), kind_counts(nodes)
    above, effects = np.zeros((kinds, times, times)), np.zeros(factors.precisions.shape)
    cross, own, signals = np.empty((times, times)), np.empty((times, times)), 0.0
    for kind in range(kinds - 1, -1, -1):
        node = nodes.example[kind]
        depth = nodes.depth[node]
        np.dot(above[kind], factors.gains[kind], cross)
        np.dot(factors.gains[kind].T, cross, own)
        for i in range(times):
            for j in range(times):
                own[i, j] += counts[kind] * factors.spreads[kind, i, j]
                effects[depth, i, j] += own[i, j] + above[kind, i, j] - cross[i, j] - cross[j, i]
        if node >= first_site:
            for i in range(times):
                signals += nodes.visits[node - first_site, i] * own[i, i]
        for child in range(nodes.children[node], nodes.children[node + 1]):
            other = nodes.kind[child]
            for i in range(times):
                for j in range(times):
                    above[other, i, j] += own[i, j]
    return effects, signals


@kernel
def effect_means(nodes: TreeNodes, means: Array) -> Array:
    """Each node's series less its parent's."""
    effects = means.copy()
    for node in range(1, len(means)):
        for i in range(means.shape[1]):
            effects[node, i] -= means[nodes.parent[node], i]
    return effects
