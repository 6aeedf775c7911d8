"""Keeping the error of g out of a formula's coefficients (Robinson 1988).

If the covariates predict a fixed column t by e(u), then whatever part of g's error goes with e is
credited to t. So a multiple of e joins g, and t's coefficient rests on t - e, which they cannot
predict.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesspec.models.field.learned.folds import deal
from bayesspec.models.field.learned.gls import Loss, Pilot
from bayesspec.models.field.learned.kernel_ridge import kernel_ridge
from bayesspec.models.field.learned.learner import Learner
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import parallel_map

_MOST_COLUMNS = 8
_CLEAR = 3.0  # a z-score, at which the covariates predict a column
_ERROR = 0.2  # the prior sd of that multiple of e, over the sd of g


def with_confounding(
    learner: Learner, pilot: Pilot, fixed: int, matrix: Array, fold: Array
) -> Learner:
    """The first `fixed` columns of the pilot are an intercept and the formula's."""
    covariates, loss = matrix[:, : len(learner.inputs.features)], Loss(pilot)
    alone = partial(pilot._replace, x=pilot.x[:, :1], prior=np.zeros(1), lines=np.zeros(0, int))
    learned = learner.out_of_fold(matrix, fold)
    for column in pilot.x.T[1:fixed][:_MOST_COLUMNS]:
        folds = deal(of_column := alone(values=column - column.mean()), covariates, fold)
        members, predicted = list(parallel_map(kernel_ridge, folds)), np.empty(len(matrix))
        centres = np.array([own(covariates).mean() for own in members])
        for own, member, centre in zip(folds, members, centres, strict=True):
            predicted[own.held] = member(own.held_features) - centre
        (square, product), (_, total) = Loss(of_column).gram(predicted)
        if product * np.sqrt(len(matrix)) <= _CLEAR * np.sqrt(square * total):
            continue
        square, with_learned, with_values = loss.gram(np.c_[predicted, learned])[0]
        prior = predicted.var() / (_ERROR**2 * learned.var())
        multiple = (with_values - with_learned) / (square + prior)
        learned = learned + multiple * predicted
        learner = replace(
            learner,
            members=tuple((*own, new) for own, new in zip(learner.members, members, strict=True)),
            weights=np.append(learner.weights, multiple),
            centres=learner.centres + multiple * centres,
        )
    return learner
