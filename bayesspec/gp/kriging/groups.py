"""Sites and means of groups of sites, as the terms that a region is conditioned on.

A group's covariances are those of three or four points with its centroid and its spread.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.covers import covers
from bayesspec.gp.kriging.sites import DistinctSites
from bayesspec.gp.kriging.tree import Tree, grow
from bayesspec.gp.parts import Noise
from bayesspec.inference.gaussian import REDUNDANT
from bayesspec.runtime.arrays import Array, kernel

_POINTS = 4
_TINY = 2.0**-100  # a search space need be linear only among the sites
# The powers of a group's radius, and of its share of signal, in its claim to be split. They are
# empirical: examples/studies measures the kriging variance that the groups then lose.
_BY_SIZE, _BY_SIGNAL = 0.22, 0.42
_EXACT = 3  # a group of so few stands at its own sites
_FLAT = 0.02  # a third axis with less than this share of the first's variance is left out
# What the points miss of a group's mean, over what its centroid alone misses of theirs.
_MISSED = 0.05
_TRIANGLE = np.array(
    [[-(1.5**0.5), -(0.5**0.5), 0], [1.5**0.5, -(0.5**0.5), 0], [0, 2**0.5, 0], [0, 0, 0]]
)
_TETRAHEDRON = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])


class Terms(NamedTuple):
    """All that some regions need of the data. It is small, and may go to another process."""

    sets: list[Array]  # each region's terms
    points: Array  # (terms, 4, dimensions)
    weights: Array  # (terms, 4), zero for a point that is not used
    noises: list[Array]  # for each kernel, as are the columns
    columns: list[Array]


class Groups:
    """The tree is laid out under one `typical` kernel, and serves for all that are near it."""

    def __init__(self, sites: DistinctSites, typical: Kernel) -> None:
        self._sites, self._typical = sites, typical
        space, dimensions = typical.search_space(sites.points), sites.points.shape[1]
        to_space = typical.search_space(_TINY * np.eye(dimensions)) / _TINY
        self._to_points = np.linalg.inv(to_space[: space.shape[1]])
        noise = sites.noise.variance(typical.noise(_latent(sites.points, space.shape[1])))
        self._variance = noise + REDUNDANT * typical.variance(sites.points)
        self.tree = grow(space, self._variance.min() / self._variance, sites.kinds)
        self._centres, self._spreads = self.tree.moments()
        self._noise = Noise(*self.tree.means(np.column_stack(sites.noise), power=2).T)
        self._worth = self._find_worth()

    def covers(self, corners: Array, splits: int, hidden: Array | None = None) -> list[Array]:
        hidden = np.zeros((len(corners), 2), np.int64) if hidden is None else hidden
        return covers(self.tree, self._worth, corners, hidden, splits * len(self.tree.roots))

    def cell_covers(
        self, cells: Array, splits: int, hidden: Array
    ) -> tuple[list[Array], list[Array]]:
        """Each cell's sites, and its cover followed by them. `hidden` must span the cell."""
        members = [self.tree.order[start:stop] for start, stop in self.tree.spans(cells)]
        space, starts = self.tree.space[np.concatenate(members)], np.cumsum([0, *map(len, members)])
        corners = np.stack(
            [f.reduceat(space, starts[:-1]) for f in (np.minimum, np.maximum)], axis=1
        )
        found = self.covers(corners, splits, hidden)
        return members, [np.concatenate(pair) for pair in zip(found, members, strict=True)]

    def terms(
        self,
        sets: Sequence[Array],
        kernels: Sequence[Kernel],
        columns: Sequence[tuple[Array, Array]],
    ) -> Terms:
        """`columns` has, for each kernel, those of the sites and their `Tree.means`."""
        nodes, numbers = np.unique(np.concatenate(sets), return_inverse=True)
        size, axes = self.tree.space.shape
        sites, groups = nodes[nodes < size], nodes[nodes >= size] - size
        rows, weights, offsets = _representatives(self.tree, self._spreads, nodes)
        points, made = self._sites.points[rows], np.flatnonzero(offsets.any(axis=(1, 2)))
        centres = self._centres[nodes[made] - size, None]
        points[made, :, :axes] = (centres + offsets[made]) @ self._to_points
        points[made] = _latent(points[made], axes)
        noise = Noise(*map(np.append, self._sites.noise.at(sites), self._noise.at(groups)))
        noises = []
        for own in kernels:
            variance = noise.variance((own.noise(points) * weights).sum(axis=1))
            variance[made] += _MISSED * _bend(own, points[made], weights[made])
            noises.append(variance)
        gathered = [np.vstack([own[sites], means[groups]]) for own, means in columns]
        ends = np.cumsum([len(own) for own in sets])[:-1]
        return Terms(np.split(numbers, ends), points, weights, noises, gathered)

    def _find_worth(self) -> Array:
        """Each group's radius, shrunk as far as noise drowns the difference between its halves."""
        radius = np.sqrt(np.einsum("gii->g", self._spreads))
        axes, lags = self.tree.space.shape[1], radius.max() * np.geomspace(1e-6, 2, 60)
        line = _latent(np.repeat(self._sites.points[:1], len(lags) + 1, axis=0), axes)
        line[1:, :axes] += lags[:, None] * self._to_points[0]
        covariance = self._typical.matrix(line[:1], line)[0]
        variogram = np.maximum.accumulate(np.maximum(covariance[0] - covariance[1:], 0))
        signal = np.interp(1.5 * radius, lags, variogram) + REDUNDANT * covariance[0]
        noise = self.tree.means(self._variance[:, None], power=2)[:, 0]
        ties = 1 + 1e-4 * np.cos(np.arange(len(radius)))
        return radius**_BY_SIZE * (signal / (signal + 2 * noise)) ** _BY_SIGNAL * ties


def _latent(points: Array, axes: int) -> Array:
    """Points of several variables end in the number of a sample. A negative one is of none."""
    points = points.copy()
    if points.shape[-1] > axes:
        points[..., -1] = -1
    return points


def _bend(covariance: Kernel, points: Array, weights: Array) -> Array:
    """The variance of the weighted mean at each set of points, less the value at their centroid."""
    centroid = np.einsum("gp,gpd->gd", weights, points)[:, None]
    lower = np.tril(covariance.blocks(np.concatenate([points, centroid], axis=1)))
    contrast = np.column_stack([weights, -np.ones(len(weights))])
    twice = 2 * np.einsum("gp,gpq,gq->g", contrast, lower, contrast)
    return np.maximum(twice - np.einsum("gp,gpp->g", contrast**2, lower), 0)


@kernel
def _representatives(tree: Tree, spreads: Array, nodes: Array) -> tuple[Array, Array, Array]:
    """For each node's points: a site, a weight, and any offset from the centroid instead."""
    size, axes = tree.space.shape
    rows, weights = np.empty((len(nodes), _POINTS), np.int64), np.zeros((len(nodes), _POINTS))
    offsets = np.zeros((len(nodes), _POINTS, axes))
    for i, node in enumerate(nodes):
        group = node - size
        rows[i].fill(node if group < 0 else tree.order[tree.span[group, 0]])
        if group >= 0 and tree.span[group, 1] - tree.span[group, 0] > _EXACT:
            count = _simplex(spreads[group].copy(), offsets[i])
            weights[i, :count].fill(1 / count)
            continue
        weight, used = 1.0, 0
        while node >= size:  # one child is a site
            group, side = node - size, int(tree.children[node - size, 0] >= size)
            share = 1 - tree.share[group] if side else tree.share[group]
            rows[i, used], weights[i, used] = tree.children[group, side], weight * share
            node, weight, used = tree.children[group, 1 - side], weight * (1 - share), used + 1
        rows[i, used], weights[i, used] = node, weight
    return rows, weights, offsets


@kernel
def _simplex(spread: Array, out: Array) -> int:
    """Fill `out` with points of mean zero and this covariance, by a pivoted Cholesky factor."""
    axes, root, first, solid = len(spread), np.zeros((3, len(spread))), 0.0, False
    for k in range(min(axes, 3)):
        pivot = 0
        for d in range(axes):
            if spread[d, d] * (1 - 1e-4 * d) > spread[pivot, pivot] * (1 - 1e-4 * pivot):
                pivot = d
        first = max(first, spread[pivot, pivot])
        if spread[pivot, pivot] <= (_FLAT if k == 2 else 1e-12) * first:
            break
        for d in range(axes):
            root[k, d] = spread[pivot, d] / np.sqrt(spread[pivot, pivot])
        solid = k == 2
        for d in range(axes):
            for e in range(axes):
                spread[d, e] -= root[k, d] * root[k, e]
    for p in range(_POINTS):
        for k in range(3):
            for d in range(axes):
                out[p, d] += (_TETRAHEDRON[p, k] if solid else _TRIANGLE[p, k]) * root[k, d]
    return 4 if solid else 3
