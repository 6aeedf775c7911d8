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
from bayesspec.gp.kriging.sites import Sites
from bayesspec.inference.gaussian import krige_dense
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import offload, offloading_map
from bayesspec.runtime.threads import chunks, parallel_map

# For each kernel: the columns kriged to some targets, and the kriging variance.
Kriged = list[tuple[Array, Array]]
# It takes the numbers of some of the targets, and their results. Threads call it.
Use = Callable[[Array, Kriged], None]

DENSE_SITES = 500
_SPLITS = 64
_TARGETS_A_TASK = 4096
_BOXES_A_TASK = 96
_REGION_SPLITS = 160  # a region has a longer rim than a box of targets
_FEW_SITES = 4000  # can afford twice as many


class Conditioning(NamedTuple):
    """What a region is kriged from, under one kernel."""

    points: Array
    # It takes covariances with the points, a row for each, to those with independent unit terms.
    whiten: Callable[[Array], Array]
    columns: Array  # the sites' columns, as those terms


# It takes the points of a region, and gives a `Conditioning` for each kernel.
Conditioner = Callable[[Array], list[Conditioning]]


class DenseSolver:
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


class GroupSolver:
    """The targets in a small box share their terms, which hold every site, singly or in a mean."""

    def __init__(self, sites: Sites, kernels: Sequence[Kernel]) -> None:
        self._kernels, self._groups = kernels, Groups(sites, kernels[0])
        self._detail = sites.detail

    def krige(self, points: Array, columns: Sequence[Array], use: Use) -> None:
        groups, tree, both = self._groups, self._groups.tree, self._with_means(columns)
        order, starts, corners = target_boxes(tree, self._kernels[0].search_space(points))
        # A crowded box is cut into runs of targets, so that every task is small.
        runs = np.union1d(starts, np.arange(0, len(points), _TARGETS_A_TASK))
        box = np.searchsorted(starts, runs[:-1], side="right") - 1
        task = np.arange(len(box)) // _BOXES_A_TASK + runs[:-1] // _TARGETS_A_TASK

        def work(own: Array) -> None:
            terms = groups.terms(
                groups.covers(corners[box[own]], _SPLITS * self._detail), self._kernels, both
            )
            ends = runs[own[0] : own[-1] + 2]
            rows = order[ends[0] : ends[-1]]
            use(rows, offload(_krige_regions, self._kernels, terms, points[rows], ends - ends[0]))

        tasks = np.split(np.arange(len(box)), np.flatnonzero(np.diff(task)) + 1)
        list(offloading_map(work, tasks if len(points) else [], "Kriging"))

    def conditioner(self, columns: Sequence[Array]) -> Conditioner:
        groups, both = self._groups, self._with_means(columns)
        splits = _REGION_SPLITS * max(self._detail, 1 + (len(groups.tree.order) <= _FEW_SITES))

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

    def _with_means(self, columns: Sequence[Array]) -> list[tuple[Array, Array]]:
        distinct = {id(own): own for own in columns}
        means = {key: self._groups.tree.means(own) for key, own in distinct.items()}
        return [(own, means[id(own)]) for own in columns]


def solver_for(sites: Sites, kernels: Sequence[Kernel], dense: bool) -> DenseSolver | GroupSolver:
    return DenseSolver(sites, kernels) if dense else GroupSolver(sites, kernels)


def _krige_regions(kernels: Sequence[Kernel], terms: Terms, targets: Array, ends: Array) -> Kriged:
    kriged = [np.empty((len(targets), own.shape[1])) for own in terms.columns]
    explained = np.empty((len(kernels), len(targets)))
    for number in range(len(terms.sets)):
        region, rows = Region(terms, number), slice(ends[number], ends[number + 1])
        for k, kernel in enumerate(kernels):
            kriged[k][rows], explained[k, rows] = region.krige(kernel, k, targets[rows])
    left = [
        np.maximum(kernel.variance(targets) - explained[k], 0) for k, kernel in enumerate(kernels)
    ]
    return list(zip(kriged, left, strict=True))
