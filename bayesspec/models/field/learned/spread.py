"""How a learned function varies: between the folds, which gives its error, and with each covariate.

If the K folds' functions have the variance s^2 at a target, the jackknife gives their mean the
variance s^2 (K - 1)^2 / K. The rows are given in a random order.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from bayesspec.models.field.learned.learner import Learner
from bayesspec.runtime.arrays import Array

# A jackknife sees no bias. With this factor, intervals without the noise have about their nominal
# coverage in the Gaussian simulations of examples/studies/learned_simulations.py.
_WITH_BIAS = 2.0
_MOST_ERROR = 0.5  # of the variance with which a row is predicted from the others
_TARGETS, _DONORS, _MOST_DONORS = 400, 4, 20_000  # made up; rows that each is made of; in all
_ROWS, _PREDICTIONS = (100, 2000), 40_000  # for importance: the least and the most; times variables


def with_error(learner: Learner, z: Array, places: Array, left_out: float) -> Learner:
    """`left_out` is the variance of a row's whole error, when it is kriged from the others."""
    each = learner.each_fold(*_new_targets(learner, z[:_MOST_DONORS], places[:_MOST_DONORS]))
    count, spread = each.shape[1], float(each.var(axis=1, ddof=1).mean())
    at_targets = min(_WITH_BIAS * (count - 1) ** 2 / count * spread, _MOST_ERROR * left_out)
    factor = np.sqrt(at_targets / ((count - 1) * spread + 1e-300))
    return replace(learner, error_factor=float(factor), row_error=at_targets + spread)


def _new_targets(learner: Learner, z: Array, places: Array) -> tuple[Array, Array]:
    """Each takes its variables from a few like rows. At a row itself, the folds agree too well."""
    matrix, rng = learner.inputs.matrix(z, places), np.random.default_rng(0)
    alike = np.argpartition(cdist(matrix[:_TARGETS], matrix), _DONORS, axis=1)[:, :_DONORS]
    donors = np.take_along_axis(alike, rng.integers(_DONORS, size=(len(alike), z.shape[1])), 1)
    return np.take_along_axis(z, donors, 0), places[alike].mean(axis=1)


def with_importance(
    learner: Learner, linear: Callable[[Array], Array], z: Array, places: Array, fold: Array
) -> Learner:
    """Half the mean square change when a variable is shuffled is the variance that it gives."""
    variables = np.unique(learner.inputs.features.variable)
    some = slice(int(np.clip(_PREDICTIONS / (len(variables) + 1), *_ROWS)))

    def parts(own: Array) -> Array:
        bends = learner.out_of_fold(learner.inputs.matrix(own, places[some]), fold[some])
        return np.array([linear(own) + bends, bends])

    usual, sds = parts(z[some]), np.zeros((2, z.shape[1]))
    for j in variables:
        shuffled = z[some].copy()
        shuffled[:, j] = np.roll(shuffled[:, j], 1)
        sds[:, j] = np.sqrt(np.mean((parts(shuffled) - usual) ** 2, axis=1) / 2)
    return replace(learner, importance=sds[0], bends=sds[1])
