"""Simple kriging of the sites' columns under several kernels: densely, or region by region."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.covers import target_boxes
from bayesspec.gp.kriging.gls import site_factor
from bayesspec.gp.kriging.groups import Groups, Terms
from bayesspec.gp.kriging.regions import Region
from bayesspec.gp.kriging.sites import MANY_SITES, Sites
from bayesspec.inference.gaussian import krige_dense
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import offload, offloading_map
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.threads import chunks, parallel_map

# For each kernel: the columns kriged to some targets, and the kriging variance.
Kriged = list[tuple[Array, Array]]
# It takes the numbers of some of the targets, and their results. Threads call it.
Use = Callable[[Array, Kriged], None]

_SPLITS = 64
_TARGETS_A_TASK = 4096
_BOXES_A_TASK = 96
_REGION_SPLITS = 160  # a region has a longer rim than a box of targets
_FEW_SITES = 4000  # can afford twice as many
_TRIALS = 48  # sites at which the kernels are compared
# How far a kernel's log variance may lie from the first's: on average, and about that average.
_MOST_OFFSET, _MOST_SCATTER = 0.3, 0.04


class Conditioning(NamedTuple):
    """What a region is kriged from, under one kernel."""

    points: Array
    # It takes covariances with the points, a row for each, to those with independent unit terms.
    whiten: Callable[[Array], Array]
    columns: Array  # the sites' columns, as those terms


# It takes the points of a region, and gives a `Conditioning` for each kernel.
Conditioner = Callable[[Array], list[Conditioning]]


class _Sharing(NamedTuple):
    """Up to this kriging variance, the first kernel's weights serve for every kernel."""

    most_variance: float
    factors: Array  # each kernel's kriging variance there, over the first's


class DenseKriger:
    def __init__(self, sites: Sites, kernels: Sequence[Kernel]) -> None:
        self._sites, self._kernels = sites, kernels
        self._factors = list(parallel_map(lambda kernel: site_factor(sites, kernel), kernels))

    def krige(self, points: Array, columns: Sequence[Array], use: Use) -> None:
        def work(part: slice) -> None:
            here, known, found = points[part], self._sites.points, []
            for kernel, factor, own in zip(self._kernels, self._factors, columns, strict=True):
                found.append(
                    krige_dense(factor, kernel.matrix(here, known), kernel.variance(here), own)
                )
            use(np.arange(part.start, part.stop), found)

        list(parallel_map(work, chunks(len(points), _TARGETS_A_TASK // 4), "Kriging"))

    def conditioner(self, columns: Sequence[Array]) -> Conditioner:
        found = []
        for factor, own in zip(self._factors, columns, strict=True):
            whiten = partial(solve_triangular, factor, lower=True, check_finite=False)
            found.append(Conditioning(self._sites.points, whiten, whiten(own)))
        return lambda points: found


class GroupKriger:
    """The targets in a small box share their terms, which hold every site, singly or in a mean."""

    def __init__(self, sites: Sites, kernels: Sequence[Kernel]) -> None:
        self._kernels, self._groups = kernels, Groups(sites, kernels[0])
        self._sites = sites

    def krige(self, points: Array, columns: Sequence[Array], use: Use) -> None:
        groups, tree, both = self._groups, self._groups.tree, self._with_means(columns)
        order, starts, corners = target_boxes(tree, self._kernels[0].search_space(points))
        # A crowded box is cut into runs of targets, so that every task is small.
        runs = np.union1d(starts, np.arange(0, len(points), _TARGETS_A_TASK))
        box = np.searchsorted(starts, runs[:-1], side="right") - 1
        task = np.arange(len(box)) // _BOXES_A_TASK + runs[:-1] // _TARGETS_A_TASK
        sharing = self._sharing

        def work(own: Array) -> None:
            terms = groups.terms(
                groups.covers(corners[box[own]], _SPLITS * self._sites.detail), self._kernels, both
            )
            ends = runs[own[0] : own[-1] + 2]
            rows = order[ends[0] : ends[-1]]
            arguments = self._kernels, terms, points[rows], ends - ends[0], sharing
            use(rows, offload(_krige_regions, *arguments))

        tasks = np.split(np.arange(len(box)), np.flatnonzero(np.diff(task)) + 1)
        list(offloading_map(work, tasks if len(points) else [], "Kriging"))

    def conditioner(self, columns: Sequence[Array]) -> Conditioner:
        groups, both = self._groups, self._with_means(columns)
        splits = _REGION_SPLITS * max(
            self._sites.detail, 1 + (len(groups.tree.order) <= _FEW_SITES)
        )

        def around(points: Array) -> list[Conditioning]:
            space = self._kernels[0].search_space(points)
            corners = np.array([[space.min(axis=0), space.max(axis=0)]])
            cover = groups.covers(corners, splits)
            region, found = Region(groups.terms(cover, self._kernels, both), 0), []
            for k, kernel in enumerate(self._kernels):
                upper, white = region.factor(kernel, k)
                found.append(Conditioning(region.points, partial(region.whiten, upper), white))
            return found

        return around

    @cached_property
    def _sharing(self) -> _Sharing | None:
        """Among many sites a posterior's kernels krige alike, except in gaps.

        That is tried on some of the sites, each kriged from the others.
        """
        sites, groups, kernels = self._sites, self._groups, self._kernels
        if len(kernels) == 1 or len(sites.points) <= MANY_SITES:
            return None
        order, starts, corners = target_boxes(groups.tree, groups.tree.space[:_TRIALS])
        corners = np.repeat(corners, np.diff(starts), axis=0)
        sets = groups.covers(corners, _SPLITS * self._sites.detail, groups.tree.spans(order))
        terms = groups.terms(sets, kernels, self._with_means([sites.columns] * len(kernels)))
        found = _krige_regions(kernels, terms, sites.points[order], np.arange(_TRIALS + 1))
        logs = np.log([variance + 1e-300 for _, variance in found])
        offsets, scatters = (logs - logs[0]).mean(axis=1), (logs - logs[0]).std(axis=1)
        if np.abs(offsets).max() > _MOST_OFFSET or scatters.max() > _MOST_SCATTER:
            return None
        return _Sharing(2 * float(np.exp(logs[0].max())), np.exp(offsets))

    def _with_means(self, columns: Sequence[Array]) -> list[tuple[Array, Array]]:
        distinct = {id(own): own for own in columns}
        means = {key: self._groups.tree.means(own) for key, own in distinct.items()}
        return [(own, means[id(own)]) for own in columns]


def _krige_regions(
    kernels: Sequence[Kernel],
    terms: Terms,
    targets: Array,
    ends: Array,
    sharing: _Sharing | None = None,
) -> Kriged:
    """Region `i` has the targets from `ends[i]` to `ends[i + 1]`."""
    # The kernels' columns lie side by side, so that shared weights are applied once.
    edges = np.cumsum([0, *(own.shape[1] for own in terms.columns)])
    first = terms.columns[0] if sharing is None else np.hstack(terms.columns)
    kriged, left = np.empty((len(targets), edges[-1])), np.empty((len(kernels), len(targets)))
    prior = kernels[0].variance(targets)
    for number in range(len(terms.sets)):
        region, rows = Region(terms, number), slice(ends[number], ends[number + 1])
        found, explained = region.krige(kernels[0], 0, first, targets[rows])
        kriged[rows, : first.shape[1]] = found
        left[0, rows] = prior[rows] - explained
        apart = np.arange(rows.start, rows.stop)  # the targets that each kernel kriges for itself
        if sharing is not None:
            left[:, rows] = np.outer(sharing.factors, left[0, rows])
            apart = apart[left[0, rows] > sharing.most_variance]
        if len(apart) == 0:
            continue
        for k in range(1, len(kernels)):
            found, explained = region.krige(kernels[k], k, terms.columns[k], targets[apart])
            kriged[apart, edges[k] : edges[k + 1]] = found
            left[k, apart] = kernels[k].variance(targets[apart]) - explained
    return list(zip(np.hsplit(kriged, edges[1:-1]), np.maximum(left, 0), strict=True))
