"""Generalised least squares under a fitted covariance (Matsuda 2013, eq. 10)."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayesspec.data.partition import split
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.groups import Groups
from bayesspec.gp.kriging.regions import Region
from bayesspec.gp.kriging.sites import MANY_SITES, DistinctSites, Sites
from bayesspec.inference.gaussian import REDUNDANT, dense_factor, solve_gram
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

_CELL = 80  # the most sites
_SPLITS = 28
_CELLS_A_TASK = (64, 256)  # more share their far groups, but leave fewer tasks for the cores
_TASKS = 32
_THINNED = 4000  # sites
_ALIKE = 3.0  # the most by which the kernels' information may differ, to share that of the rest
_PART = 1_000_000  # sites, whose tree takes some 270 MB


def site_factor(sites: DistinctSites, kernel: Kernel) -> Array:
    """The Cholesky factor of the dense covariance of the site means."""
    return noisy_factor(sites.points, sites.noise_variance(kernel), kernel)


def noisy_factor(points: Array, noise: Array, kernel: Kernel) -> Array:
    return dense_factor(kernel.matrix(points, points) + np.diag(noise))


def whitened_by_cell(
    sites: DistinctSites, kernels: Sequence[Kernel], given: int = 0
) -> Iterator[tuple[Array, Array]]:
    """Each cell of sites given all the cells before it: near sites singly, and far ones in groups.

    The first `given` sites, in the tree's order, are only conditioned on.
    """
    groups = Groups(sites, kernels[0])
    cells, columns = groups.tree.cells(_CELL), (sites.columns, groups.tree.means(sites.columns))
    cells = cells[groups.tree.spans(cells)[:, 0] >= given]

    def innovations(part: slice) -> tuple[Array, Array]:
        hidden = groups.tree.spans(cells[part])
        hidden[:, 1] = len(sites.points)
        members, sets = groups.cell_covers(cells[part], _SPLITS, hidden)
        terms, found = groups.terms(sets, kernels, [columns] * len(kernels)), []
        for number, own in enumerate(members):
            region = Region(terms, number)
            found.append(
                [region.factor(kernel, k)[1][-len(own) :] for k, kernel in enumerate(kernels)]
            )
        return np.concatenate(members), np.concatenate(found, axis=1)

    each = int(np.clip(len(cells) // _TASKS, *_CELLS_A_TASK))
    yield from parallel_map(innovations, chunks(len(cells), each), "Coefficients")


def repeat_gram(sites: Sites, kernel: Kernel) -> Array:
    """What the departures of repeats from their site's mean add to the Gram matrix."""
    at = sites.repeat_points
    noise = sites.repeat_noise.variance(kernel.noise(at)) + REDUNDANT * kernel.variance(at)
    return (sites.repeat_columns.T / noise) @ sites.repeat_columns


def grams_of(pieces: Iterator[tuple[Array, Array]]) -> Array:
    return np.asarray(sum(piece.mT @ piece for _, piece in pieces))


def grouped_grams(sites: Sites, kernels: Sequence[Kernel]) -> Array:
    """Of many sites: a thinning under each kernel, and the rest, given those, under the first.

    The kernels of one posterior differ in the long waves, which the thinning holds. What the rest
    add lies in short waves, on which they agree. So a very large rest can go in parts, too.
    """
    if len(sites.points) <= (MANY_SITES if len(kernels) > 1 else _PART):
        return grams_of(whitened_by_cell(sites, kernels))
    thinning = np.arange(_THINNED)  # every prefix of the sites is one
    thinned = grams_of(whitened_by_cell(sites.subset(thinning), kernels))
    information = np.diagonal(thinned, axis1=1, axis2=2)[:, :-1]
    if (information.max(axis=0) <= _ALIKE * information.min(axis=0)).all():
        kernels = kernels[:1]
    if len(sites.points) <= _PART:
        return grams_of(whitened_by_cell(sites, kernels)) + (thinned - thinned[: len(kernels)])
    rest = sites.points[_THINNED:]
    for part in split(rest, -(-len(rest) // _PART)):
        thinned += grams_of(
            whitened_by_cell(sites.subset(thinning, _THINNED + part), kernels, _THINNED)
        )
    return thinned


def solve_gls(grams: Array) -> tuple[Array, Array]:
    """Solve normal equations, which may have a prior added."""
    coefficients, roots = zip(*map(solve_gram, grams), strict=True)
    return np.array(coefficients), np.array(roots)
