"""The curvature adjustment of Ribatet, Cooley and Davison (2012)."""

import numpy as np

from bayesspec.inference.mode import matrix_power
from bayesspec.runtime.arrays import Array


def adjustment_matrix(curvature: Array, score_covariance: Array, prior_curvature: Array) -> Array:
    """C with C' H C = H J^-1 H, for the likelihood's curvature H and its score's covariance J.

    The prior's curvature is added to both. That changes nothing where the data are informative,
    and makes C the identity where H is singular. Of all solutions this is the one that is
    symmetric in the metric of H, which does not depend on the order or the scale of the
    parameters. It never narrows the posterior.
    """
    prior = matrix_power(prior_curvature, 1)
    root, inverse_root = (matrix_power(curvature + prior, power) for power in (0.5, -0.5))
    inflation, axes = np.linalg.eigh(inverse_root @ (score_covariance + prior) @ inverse_root)
    return inverse_root @ (axes / np.sqrt(np.maximum(inflation, 1))) @ axes.T @ root
