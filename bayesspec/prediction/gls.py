"""Generalised least squares under a fitted covariance (Matsuda 2013, eq. 10)."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from bayesspec.covariance.matern import Kernel
from bayesspec.prediction.conditional import REDUNDANT, combine, dense_factor, local_weights
from bayesspec.prediction.neighbours import earlier_neighbours
from bayesspec.prediction.sites import Sites
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

_NEIGHBOURS = 15
_CHUNK = 1024


def site_factor(sites: Sites, kernel: Kernel) -> Array:
    """The Cholesky factor of the dense covariance of the site means."""
    noise = kernel.noise(sites.points) / sites.count
    return dense_factor(kernel.matrix(sites.points, sites.points) + np.diag(noise))


def whitened(sites: Sites, kernels: Sequence[Kernel], dense: bool) -> Iterator[Array]:
    """The sites' columns made independent under each kernel, in pieces (kernels, rows, columns)."""
    if dense:

        def solve(kernel: Kernel) -> Array:
            return solve_triangular(site_factor(sites, kernel), sites.columns, lower=True)

        yield np.array(list(parallel_map(solve, kernels, "Coefficients")))
        return
    neighbours = earlier_neighbours(kernels[0].search_space(sites.points), _NEIGHBOURS)
    noises = [kernel.noise(sites.points) / sites.count for kernel in kernels]

    def innovations(rows: slice) -> Array:
        index, here = neighbours[rows].astype(np.int64), sites.points[rows]
        found = []
        for kernel, noise in zip(kernels, noises, strict=True):
            weights, variance = local_weights(kernel, sites.points, noise, index, here)
            variance += noise[rows] + REDUNDANT * kernel.variance(here)
            errors = sites.columns[rows] - combine(weights, index, sites.columns)
            found.append(errors / np.sqrt(variance)[:, None])
        return np.array(found)

    yield from parallel_map(innovations, chunks(len(neighbours), _CHUNK), "Coefficients")


def gls(
    sites: Sites, kernels: Sequence[Kernel], dense: bool, penalty: Array | None = None
) -> tuple[Array, Array]:
    """For each kernel, the coefficients and a root of their covariance: (k, p) and (k, p, p).

    `penalty`, shape (k, p, p), is the precision of a zero-mean prior. Without it the prior is flat.
    """
    gram = sum(piece.mT @ piece for piece in whitened(sites, kernels, dense))
    coefficients, roots = [], []
    for k, (kernel, total) in enumerate(zip(kernels, np.asarray(gram), strict=True)):
        if len(sites.repeat_points):
            at = sites.repeat_points
            noise = kernel.noise(at) + REDUNDANT * kernel.variance(at)
            total = total + (sites.repeat_columns.T / noise) @ sites.repeat_columns
        precision = total[:-1, :-1] + (0 if penalty is None else penalty[k])
        root = np.linalg.inv(dense_factor(precision)).T
        coefficients.append(root @ (root.T @ total[:-1, -1]))
        roots.append(root)
    return np.array(coefficients), np.array(roots)


def coefficient_draws(
    coefficients: Array, roots: Array, which: Array, rng: np.random.Generator
) -> Array:
    """A Gaussian draw for each entry of `which`, the number of a row of `gls`'s results.

    The normals are stratified, so that the summary of a point estimate has little noise.
    """
    size = coefficients.shape[1]
    strata = np.tile(ndtri((np.arange(which.size) + 0.5) / which.size), (size, 1))
    draws = rng.permuted(strata, axis=1).T.reshape(*which.shape, size)
    for k, (centre, root) in enumerate(zip(coefficients, roots, strict=True)):
        draws[which == k] = centre + draws[which == k] @ root.T
    return draws
