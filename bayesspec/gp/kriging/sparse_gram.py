"""The normal equations of generalised least squares, where many of the columns are sparse.

V^-1 is taken as L'L, for Vecchia's sparse factor L, so that a whitened column stays sparse.
"""

import numpy as np
from scipy import sparse

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.sites import MANY_SITES, Sites
from bayesspec.gp.kriging.vecchia import Vecchia
from bayesspec.inference.gaussian import REDUNDANT
from bayesspec.runtime.arrays import Array

_NEIGHBOURS, _FEW_NEIGHBOURS = 50, 20


def sparse_gram(sites: Sites, more: sparse.csr_array, kernel: Kernel) -> Array:
    """As `Solver.grams`, with `more` columns before the response. They have a row for each row."""
    rows, noise = np.arange(len(sites.place)), sites.noise_variance(kernel)
    at_sites = sparse.csr_array((sites.shares, (sites.place, rows))) @ more
    neighbours = _NEIGHBOURS if len(noise) <= MANY_SITES else _FEW_NEIGHBOURS
    whitener = Vecchia(sites.points, kernel, neighbours).whitener(noise)
    dense, white = whitener @ sites.columns, whitener @ at_sites
    dense_gram, cross, gram = dense.T @ dense, white.T @ dense, (white.T @ white).toarray()
    if len(at := sites.repeat_points):  # their departures from their site's mean
        repeated = np.bincount(sites.place) > 1
        variance = sites.repeat_noise.variance(kernel.noise(at)) + REDUNDANT * kernel.variance(at)
        weighted, own = sites.repeat_columns / variance[:, None], more[repeated[sites.place]]
        totals = np.bincount(sites.place[repeated[sites.place]], 1 / variance, len(noise))
        dense_gram += sites.repeat_columns.T @ weighted
        cross += own.T @ weighted
        within = own.T @ (own / variance[:, None]) - at_sites.T @ (at_sites * totals[:, None])
        gram += within.toarray()
    (x, y), (with_x, with_y) = np.vsplit(dense_gram, [-1]), np.hsplit(cross, [-1])
    return np.block(
        [[x[:, :-1], with_x.T, x[:, -1:]], [with_x, gram, with_y], [y[:, :-1], with_y.T, y[:, -1:]]]
    )
