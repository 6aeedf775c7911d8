"""Standard errors of generalised least squares where the noise is uneven (White 1980).

With whitened columns X and errors e, a coefficient's error is sum_i a_i e_i, where a = X (X'X)^-1.
Its variance is then sum_i a_i^2 e_i^2, and not sum_i a_i^2 times the mean of e^2.
"""

import numpy as np

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import Solver
from bayesspec.runtime.arrays import Array

_MOST_SITES = 10_000


def sandwich_factors(
    sites: Sites, kernel: Kernel, beta: Array, solver: Solver, contrasts: Array
) -> Array:
    """On the sds of `beta @ contrasts`. They never narrow, and an excess of z standard errors of a
    variance counts for the share 1 - 1 / z^2."""
    some = sites.subset(np.arange(min(len(sites.points), _MOST_SITES)))  # a random thinning
    white = np.concatenate([piece[0] for _, piece in solver.whitened(some, [kernel])])
    squares = (white @ np.append(-beta, 1)) ** 2
    weights = (np.linalg.pinv(white[:, :-1]).T @ contrasts) ** 2 + 1e-300
    weights /= weights.sum(axis=0)
    excess = np.maximum(squares @ weights / squares.mean() - 1, 1e-9)
    return np.sqrt(1 + np.maximum(excess - 2 * (weights**2).sum(axis=0) / excess, 0))
