"""A smooth function of many features, where trees give steps.

    g(u) = sum_j w_j k(|a * (u - knot_j)|),   k(d) = (1 + d) exp(-d)

It is the posterior mean of a Matérn process of smoothness 3/2, taken at some of the rows as knots,
whose variance maximises the marginal likelihood. The relevance a of each feature is found in turns,
as the root mean square of the last fit's gradient (Radhakrishnan et al. 2024).
"""

import numpy as np
from scipy.spatial.distance import cdist

from bayesspec.gp.kriging.neighbours import scrambled
from bayesspec.models.field.learned.folds import Fold
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_KNOTS, _ROUNDS = 300, 3
_RADIUS = 1.2  # the rows' root mean square distance from their centre, in ranges
_LEAST_RELEVANCE = 0.1  # squared, over the mean
_JUMP = 1.5  # of an indicator, in the sds of a number
_PENALTIES = np.geomspace(1e-8, 1e2, 60)[:, None]  # over the largest eigenvalue


@record("kernel_ridge")
class KernelRidge:
    units: Array  # (2, features): the median, and the mean distance from it
    relevance: Array
    knots: Array  # times the relevance
    weights: Array

    def __call__(self, features: Array) -> Array:
        used = features[:, : len(self.relevance)]
        distance = cdist(_tamed(used, self.units) * self.relevance, self.knots)
        return _matern(distance) @ self.weights


def kernel_ridge(fold: Fold) -> KernelRidge:
    centre = np.median(fold.features, axis=0)
    spread = np.abs(fold.features - centre).mean(axis=0)
    units = np.array([centre, np.where(spread > 0, spread, 1)], float)
    u = _tamed(fold.features, units)
    is_indicator = ((u == u.min(axis=0)) | (u == u.max(axis=0))).all(axis=0)
    sds = np.where(is_indicator, np.ptp(u, axis=0) / _JUMP, u.std(axis=0))
    sds, chosen = np.where(sds > 0, sds, 1), scrambled(len(u))[:_KNOTS]
    squares = np.ones(u.shape[1])
    for _ in range(_ROUNDS):
        relevance = np.sqrt(squares / squares.mean() + _LEAST_RELEVANCE) / sds
        relevance *= _RADIUS / np.linalg.norm(relevance * u.std(axis=0))
        rows = u * relevance
        distance = cdist(rows, knots := rows[chosen])
        gram = fold.loss.gram(_matern(distance))
        weights = _best_weights(gram, _matern(distance[chosen]), len(u))
        terms = np.exp(-distance) * weights
        gradients = terms @ knots - terms.sum(axis=1, keepdims=True) * rows
        squares = np.mean(gradients**2, axis=0) * (relevance * sds) ** 2 + 1e-300
    return KernelRidge(units, relevance, knots, weights)


def _tamed(features: Array, units: Array) -> Array:
    """A long tail becomes a logarithm."""
    return np.arcsinh((features - units[0]) / units[1])


def _matern(distance: Array) -> Array:
    return (1 + distance) * np.exp(-distance)


def _best_weights(gram: Array, penalty: Array, rows: int) -> Array:
    """Of a ridge regression, with that multiple of the `penalty` which is likeliest."""
    values, vectors = np.linalg.eigh(penalty)
    kept = values > 1e-9 * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept])
    information, axes = np.linalg.eigh(root.T @ gram[:-1, :-1] @ root)
    information, scores = information.clip(0), gram[:-1, -1] @ root @ axes
    totals = information + _PENALTIES * (information[-1] or 1)
    left = np.maximum(gram[-1, -1] - (scores**2 / totals).sum(axis=1), 1e-12 * gram[-1, -1])
    deviance = rows * np.log(left) + np.log(totals / (totals - information)).sum(axis=1)
    return root @ axes @ (scores / totals[deviance.argmin()])
