"""How a learned function varies: between the folds, which gives its error, and with each covariate.

The rows are given in a random order.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from bayesspec.models.field.learned.learner import Learner
from bayesspec.runtime.arrays import Array

_MOST_ERROR = 0.4  # of the residuals' white noise, which the pilot's kernel may overstate twofold
_TARGETS, _DONORS, _MOST_DONORS = 400, 4, 20_000  # made up; rows that each is made of; in all
_ROWS, _PREDICTIONS = (100, 2000), 20_000  # for importance: the least and the most; times variables


def with_error(learner: Learner, z: Array, places: Array, white: float) -> Learner:
    """Only what is `white` in the residuals counts. The field takes up an error that is smooth."""
    each = learner.each_fold(*_new_targets(learner, z[:_MOST_DONORS], places[:_MOST_DONORS]))
    # At a row, one fold takes the place of the mean of them all, which adds their spread.
    spread, multiple = float(each.var(axis=1, ddof=1).mean()), learner.jackknife**2
    at_rows = spread * (1 + multiple * (each.shape[1] - 1))
    share = min(1, _MOST_ERROR * white / (at_rows + 1e-300))
    return replace(learner, white_share=share, row_error=share * at_rows)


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
    features = learner.inputs.features
    variables = np.unique(features.variable)
    some = slice(int(np.clip(_PREDICTIONS / (len(variables) + 1), *_ROWS)))

    def parts(own: Array) -> Array:
        learned = learner.out_of_fold(learner.inputs.matrix(own, places[some]), fold[some])
        return np.array([linear(own) + learned, learned])

    usual, found = parts(z[some]), np.zeros((4, z.shape[1]))
    numbers = features.numbers(features.matrix(z[some]), z.shape[1])
    for j in variables:
        shuffled = z[some].copy()
        shuffled[:, j] = np.roll(shuffled[:, j], 1)
        (whole, learned), steps = parts(shuffled) - usual, np.roll(numbers[:, j], 1) - numbers[:, j]
        slope = steps @ learned / (steps @ steps + 1e-300)
        unknown = parts(features.as_unknown(z[some], j))[0] - usual[0]
        sds = np.sqrt(np.mean([whole**2 / 2, (learned - slope * steps) ** 2 / 2, unknown**2], 1))
        found[:, j] = *sds, slope
    importance, bends, if_unknown, slopes = found
    return replace(
        learner, importance=importance, slopes=slopes, bends=bends, if_unknown=if_unknown
    )
