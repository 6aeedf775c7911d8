"""Learning g as a weighted sum of unlike learners (Breiman 1996).

Each learner predicts every row out of fold. The weights are not negative, and minimise the `Loss`
of those predictions, so a learner that has only memorised the field gets none. Two linear
regressions compete too. What they win is left to the model's own straight lines, and if the others
add no more than chance does, g is zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from bayesspec.data.geometry import distinct_sites
from bayesspec.data.observations import Observations
from bayesspec.gp.kriging.neighbours import scrambled
from bayesspec.models.field.learned.confounding import with_confounding
from bayesspec.models.field.learned.features import line_features
from bayesspec.models.field.learned.folds import Fold, deal
from bayesspec.models.field.learned.gls import Loss, Pilot, white_variance
from bayesspec.models.field.learned.kernel_ridge import kernel_ridge
from bayesspec.models.field.learned.learner import Learner, Member
from bayesspec.models.field.learned.spread import with_error, with_importance
from bayesspec.models.field.learned.trees import boost
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.progress import bar, progress_bars
from bayesspec.runtime.threads import parallel_map

_FOLDS = 5
_LEAST_ROWS, _MOST_ROWS = 30, 60_000  # to learn from
_BY_CHANCE = 4.0  # a chi-square, of weights and numbers of rounds that were chosen to raise it
_TO_EQUAL = 20.0  # the precision of a prior that the learners' weights are alike
_LEAST_WEIGHT = 0.03  # of their sum, for a learner to be worth its time
_SAMPLE = 2000  # rows, which give each fold its centre
_LINEAR, _UPDATES = 2, 10  # regressions; of the variances of their slopes


def learn(o: Observations, pilot: Pilot) -> Learner:
    assert o.z is not None
    first, site = distinct_sites(o.points)
    learner = Learner.zero(o, first, scrambled(len(first)) % _FOLDS)
    inputs, rows = learner.inputs, scrambled(len(o.y))[:_MOST_ROWS]
    z, places, pilot = o.z[rows], inputs.places(o, o.points[rows]), pilot.at(rows)
    fold = learner.folds[site[rows]]
    matrix, loss = inputs.matrix(z, places), Loss(pilot)
    if len(inputs.features) and len(rows) - np.bincount(fold).max() >= _LEAST_ROWS:
        learner = _stacked(learner, deal(pilot, matrix, fold), loss, matrix)
    if len(learner.weights) and o.design.gappy and o.design.columns:
        learner = with_confounding(learner, pilot, o.x.shape[1], matrix, fold)
    learned = learner.out_of_fold(matrix, fold)
    lines, coefficients = line_features(o.design, o.z), loss.coefficients(learned)
    if learned.any():
        white = white_variance(pilot, pilot.values - learned - pilot.x @ coefficients)
        learner = with_error(learner, z, places, white)
    if not o.design.gappy:  # it has learned from a formula's own columns
        projection = loss.coefficients(0 * learned) - coefficients
        learner = replace(learner, projection=projection[: o.x.shape[1]])

    def linear(own: Array) -> Array:
        fixed = np.nan_to_num(o.design.matrix_of(own)) @ learner.projection
        return lines.matrix(own) @ coefficients[pilot.lines] - fixed

    return with_importance(learner, linear, z, places, fold)


def _stacked(learner: Learner, folds: Sequence[Fold], loss: Loss, matrix: Array) -> Learner:
    """The first two learners model what the lines leave. All but the first see the coordinates."""
    bare = [fold._replace(loss=fold.loss.without_lines()) for fold in folds]
    bare_loss, width = loss.without_lines(), len(learner.inputs.features)
    kinds: list[Callable[[], Sequence[Member]]] = [
        partial(boost, folds, loss, width=width),
        lambda: list(parallel_map(kernel_ridge, folds)),
        lambda: list(parallel_map(kernel_ridge, bare)),
        partial(boost, bare, bare_loss, random_splits=True),
        partial(boost, bare, bare_loss, spatial=False),
    ]
    members, predicted = [], np.empty((len(matrix), len(kinds) + _LINEAR))
    with bar("Learning the mean", len(kinds)) as meter, progress_bars(False):
        for kind in kinds:
            members.append(kind())
            meter.update()

    def predict(k: int) -> Array:
        slopes = _linear_slopes(bare[k].loss.gram(bare[k].features[:, :width]))
        held, sample = (
            np.column_stack([*(own[k](rows) for own in members), rows[:, :width] @ slopes])
            for rows in (folds[k].held_features, matrix[:_SAMPLE])
        )
        predicted[folds[k].held] = held - sample.mean(axis=0)
        return sample.mean(axis=0)[:-_LINEAR]

    centres = np.array(list(parallel_map(predict, range(len(folds)))))
    weights = stack_weights(bare_loss.gram(predicted), len(matrix))
    kept = np.flatnonzero(weights)
    each = tuple(tuple(members[j][k] for j in kept) for k in range(len(folds)))
    return replace(learner, members=each, weights=weights[kept], centres=centres @ weights)


def _linear_slopes(gram: Array) -> Array:
    """Two columns: under one prior variance for all, and then under one for each (MacKay 1992)."""
    squares, found = gram[:-1, :-1], []
    variances = np.full(len(squares), gram[-1, -1] / (np.trace(squares) + 1e-300))
    for pooled in (np.mean, np.asarray):
        for _ in range(_UPDATES):
            sds = np.sqrt(variances)
            left = np.linalg.inv(np.eye(len(sds)) + squares * np.outer(sds, sds))
            slopes = sds * (left @ (sds * gram[:-1, -1]))
            variances[:] = pooled(slopes**2) / np.maximum(pooled(1 - np.diag(left)), 1e-9)
        found.append(slopes)
    return np.transpose(found)


def stack_weights(gram: Array, rows: int) -> Array:
    """The learners', from the Gram matrix of them, of the linear regressions and of the values.

    If they add a chi-square of c, they lose the share `_BY_CHANCE` / c, as in Breiman's garrote.
    """
    squares, products, total = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]
    is_linear = np.arange(len(products)) >= len(products) - _LINEAR

    def solve(some: Array, prior: float = 0.0) -> tuple[Array, float]:
        """Also the loss that is left."""
        alike, weights = 1.0 * ~is_linear[some], np.zeros(len(some))
        penalty = prior * (np.diag(alike) - np.outer(alike, alike) / max(alike.sum(), 1))
        penalty += 1e-10 * (total + squares.max()) * np.eye(len(alike))
        factor = cholesky(squares[np.ix_(some, some)] + penalty)
        weights[some] = nnls(factor, solve_triangular(factor, products[some], trans="T"))[0]
        return weights, total - weights @ (2 * products - squares @ weights)

    every = np.ones(len(products), bool)
    variance = max(solve(every)[1], 1e-12 * total) / rows
    weights, left = solve(every, _TO_EQUAL * variance)
    if (chi_square := (solve(is_linear)[1] - left) / variance) <= _BY_CHANCE:
        return 0 * weights[~is_linear]
    worthwhile = is_linear | (weights > _LEAST_WEIGHT * weights[~is_linear].sum())
    return solve(worthwhile, _TO_EQUAL * variance)[0][~is_linear] * (1 - _BY_CHANCE / chi_square)
