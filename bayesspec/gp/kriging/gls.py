"""Generalised least squares under a fitted covariance (Matsuda 2013, eq. 10)."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from bayesspec.data.partition import split
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.vecchia import Vecchia
from bayesspec.inference.gaussian import REDUNDANT, dense_factor, solve_gram
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import parallel_map

_NEIGHBOURS = 15
_CELLS, _CELL_SAMPLE = 256, 8


def site_factor(sites: Sites, kernel: Kernel) -> Array:
    """The Cholesky factor of the dense covariance of the site means."""
    return noisy_factor(sites.points, sites.noise_variance(kernel), kernel)


def noisy_factor(points: Array, noise: Array, kernel: Kernel) -> Array:
    return dense_factor(kernel.matrix(points, points) + np.diag(noise))


def whitened(sites: Sites, kernels: Sequence[Kernel], dense: bool) -> Iterator[Array]:
    """The sites' columns made independent under each kernel, in pieces (kernels, rows, columns)."""
    if dense:

        def solve(kernel: Kernel) -> Array:
            return solve_triangular(site_factor(sites, kernel), sites.columns, lower=True)

        yield np.array(list(parallel_map(solve, kernels, "Coefficients")))
        return
    vecchia = Vecchia(sites.points, kernels[0], _NEIGHBOURS)
    pairs = [(kernel, sites.noise_variance(kernel)) for kernel in kernels]

    def innovations(run: slice) -> Array:
        return np.array([vecchia.whiten(*pair, sites.columns, run) for pair in pairs])

    yield from parallel_map(innovations, vecchia.runs, "Coefficients")


def gls(sites: Sites, kernels: Sequence[Kernel], dense: bool) -> tuple[Array, Array]:
    """For each kernel, the coefficients and a root of their covariance: (k, p) and (k, p, p)."""
    return solve_gls(sites, kernels, dense, normal_equations(sites, kernels, dense))


def normal_equations(sites: Sites, kernels: Sequence[Kernel], dense: bool) -> Array:
    """The Gram matrix of the whitened design and response, for each kernel."""
    grams = np.asarray(sum(piece.mT @ piece for piece in whitened(sites, kernels, dense)))
    if len(at := sites.repeat_points):
        for gram, kernel in zip(grams, kernels, strict=True):
            noise = sites.repeat_noise.variance(kernel.noise(at)) + REDUNDANT * kernel.variance(at)
            gram += (sites.repeat_columns.T / noise) @ sites.repeat_columns
    return grams


def solve_gls(
    sites: Sites, kernels: Sequence[Kernel], dense: bool, grams: Array
) -> tuple[Array, Array]:
    """Solve normal equations that belong to the kernels in turn, and may have a prior added."""
    coefficients, roots = map(np.array, zip(*map(solve_gram, grams), strict=True))
    if not dense and (sites.columns[:, 0] == 1).all():
        _mend_intercepts(sites, kernels, coefficients, roots)
    return coefficients, roots


def _mend_intercepts(
    sites: Sites, kernels: Sequence[Kernel], coefficients: Array, roots: Array
) -> None:
    """Take the intercept, given the slopes, from the means of cells where the range is long.

    A few noisy neighbours do not screen off a long-range field, so each site seems to add
    information on its mean, which would make the intercept's interval too narrow.
    """
    cells = split(sites.points, min(_CELLS, len(sites.points) // 2))
    means = np.array([sites.columns[cell].mean(axis=0) for cell in cells])
    # Sites are scrambled, so a cell's lowest numbers are a fair sample of it.
    samples = [np.sort(cell)[:_CELL_SAMPLE] for cell in cells]
    sampled, sizes = sites.points[np.concatenate(samples)], np.array([len(s) for s in samples])
    starts = np.cumsum(sizes) - sizes

    def estimate(kernel: Kernel) -> tuple[Array, float, bool]:
        sums = np.add.reduceat(kernel.matrix(sampled, sampled), starts, axis=1)
        covariance = np.add.reduceat(sums, starts) / np.outer(sizes, sizes)
        noise = sites.noise_variance(kernel)
        covariance += np.diag([noise[cell].mean() / len(cell) for cell in cells])
        weights = cho_solve((dense_factor(covariance), True), np.ones(len(cells)))
        variance = 1 / weights.sum()
        resolved = variance > 3 * kernel.variance(sampled).mean() / len(sampled)
        return variance * weights @ means, variance, resolved

    found = list(parallel_map(estimate, kernels))
    for k in range(len(roots)):
        average, variance, resolved = found[k % len(found)]
        if resolved:  # the root is upper triangular, so its first row is the intercept's alone
            coefficients[k][0] = average[-1] - average[1:-1] @ coefficients[k][1:]
            roots[k][0] = np.append(np.sqrt(variance), -average[1:-1] @ roots[k][1:, 1:])
