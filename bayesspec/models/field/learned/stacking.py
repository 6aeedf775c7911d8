"""Learning g as a weighted sum of unlike learners (Breiman 1996).

Each learner predicts every row out of fold. The weights are not negative, and minimise the `Loss`
of those predictions. So a learner that has only memorised the field or a line gets none. If the sum
lowers the loss by no more than chance does, g is zero, and the mean is linear.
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
from bayesspec.models.field.learned.features import Features, line_features
from bayesspec.models.field.learned.gls import Loss, Pilot
from bayesspec.models.field.learned.kernel_ridge import kernel_ridge
from bayesspec.models.field.learned.learner import Learner, LearnerInputs, Member
from bayesspec.models.field.learned.spread import with_error, with_importance
from bayesspec.models.field.learned.trees import Fold, boost, forest
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.progress import bar, progress_bars
from bayesspec.runtime.threads import parallel_map

_FOLDS = 5
_LEAST_ROWS, _MOST_ROWS = 30, 60_000  # to learn from
_BY_CHANCE = 4.0  # a chi-square, of weights and numbers of rounds that were chosen to raise it
_TO_EQUAL = 20.0  # the precision of a prior that the weights are alike
_LEAST_WEIGHT = 0.03  # of the sum, for a learner to be worth its time
_SAMPLE = 2000  # rows, which give each fold its level


def learn(o: Observations, pilot: Pilot) -> Learner:
    assert o.z is not None
    features = Features.of(o.design, o.z, o.design.learned)
    inputs = LearnerInputs(features, o.frame, float(o.points.std(axis=0).max()))
    places, (first, site) = inputs.places(o, o.points), distinct_sites(o.points)
    count, none = min(_FOLDS, len(first)), np.zeros(o.z.shape[1])
    fold_of_site = scrambled(len(first)) % count
    nothing = ((),) * count, np.zeros(0), np.zeros(count)
    learner = Learner(inputs, *nothing, places[first], fold_of_site, none, none)

    rows = scrambled(len(o.y))[:_MOST_ROWS]
    z, places, fold, pilot = o.z[rows], places[rows], fold_of_site[site[rows]], pilot.at(rows)
    matrix, loss = inputs.matrix(z, places), Loss(pilot)
    if len(features) and len(rows) - np.bincount(fold).max() >= _LEAST_ROWS:
        folds = list(parallel_map(partial(_fold, pilot, matrix, fold), range(count)))
        learner = _stacked(learner, _members(folds, loss, len(features)), folds, loss, matrix)
    learned = learner.out_of_fold(matrix, fold)
    learner = with_error(learner, z, places, loss.left_out_variance(learned))
    lines, slopes = line_features(o.design, o.z), loss.coefficients(learned)[pilot.lines]
    return with_importance(learner, lambda own: lines.matrix(own) @ slopes, z, places, fold)


def _fold(pilot: Pilot, matrix: Array, fold: Array, k: int) -> Fold:
    train, held = np.flatnonzero(fold != k), np.flatnonzero(fold == k)
    own = pilot.at(train)
    return Fold(matrix[train], Loss(own), own.weights, held, matrix[held])


def _members(folds: Sequence[Fold], loss: Loss, covariates: int) -> list[Sequence[Member]]:
    """Each kind of learner, for every fold. All but the first see the coordinates too."""

    def gain(predicted: Array) -> float:
        (square, product), _ = loss.gram(predicted)
        return float(product / np.sqrt(square + 1e-300))

    kinds: list[Callable[[], Sequence[Member]]] = [
        partial(boost, folds, gain, width=covariates),
        partial(boost, folds, gain, random_splits=True),
        partial(boost, folds, gain, spatial=False),
        lambda: list(parallel_map(forest, folds)),
        lambda: list(parallel_map(kernel_ridge, folds)),
    ]
    found = []
    with bar("Learning the mean", len(kinds)) as meter, progress_bars(False):
        for kind in kinds:
            found.append(kind())
            meter.update()
    return found


def _stacked(
    learner: Learner,
    members: list[Sequence[Member]],
    folds: Sequence[Fold],
    loss: Loss,
    matrix: Array,
) -> Learner:
    predicted = np.empty((len(matrix), len(members)))

    def predict(k: int) -> Array:
        levels = np.array([own[k](matrix[:_SAMPLE]).mean() for own in members])
        held = [own[k](folds[k].held_features) for own in members]
        predicted[folds[k].held] = np.transpose(held) - levels
        return levels

    levels = np.array(list(parallel_map(predict, range(len(folds)))))
    weights = stack_weights(loss.gram(predicted), len(matrix))
    kept = np.flatnonzero(weights)
    each = tuple(tuple(members[j][k] for j in kept) for k in range(len(folds)))
    return replace(learner, members=each, weights=weights[kept], levels=levels @ weights)


def stack_weights(gram: Array, rows: int) -> Array:
    """From the Gram matrix of the learners and the values.

    A chi-square of c loses the share `_BY_CHANCE` / c, as in the garrote of Breiman (1995).
    """
    squares, products, total = gram[:-1, :-1], gram[:-1, -1], gram[-1, -1]

    def solve(some: Array, prior: float) -> tuple[Array, float]:
        """Also the loss that is left."""
        unit, weights = np.eye(some.sum()), np.zeros(len(some))
        penalty = prior * (unit - 1 / len(unit)) + 1e-9 * (total + squares.max()) * unit
        factor = cholesky(squares[np.ix_(some, some)] + penalty)
        weights[some] = nnls(factor, solve_triangular(factor, products[some], trans="T"))[0]
        return weights, total - weights @ (2 * products - squares @ weights)

    every = np.ones(len(products), bool)
    variance = max(solve(every, 0)[1], 1e-12 * total) / rows
    weights, left = solve(every, _TO_EQUAL * variance)
    if (chi_square := (total - left) / variance) <= _BY_CHANCE:
        return 0 * weights
    weights = solve(weights > _LEAST_WEIGHT * weights.sum(), _TO_EQUAL * variance)[0]
    return weights * (1 - _BY_CHANCE / chi_square)
