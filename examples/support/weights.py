"""The weights of kriging by groups, and their expected errors beside those of exact kriging."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from bayesspec.gp.kriging.krigers import GroupKriger


def grouped_weights(sites, kernel, targets):
    """The weight of each site for each target, and the variances that bayesspec states."""
    weights, stated = np.empty((len(targets), len(sites.points))), np.empty(len(targets))

    def keep(rows, kriged):
        ((weights[rows], stated[rows]),) = kriged

    GroupKriger(sites, [kernel]).krige(targets, [np.eye(len(sites.points))], keep)
    return weights, stated


def squared_errors(weights, covariance, cross, prior):
    """At each target, with these weights and with the best. `prior` is the targets' variance."""
    white = solve_triangular(cholesky(covariance, lower=True), cross.T, lower=True)
    given = prior + ((weights @ covariance - 2 * cross) * weights).sum(axis=1)
    return given, prior - (white**2).sum(axis=0)
