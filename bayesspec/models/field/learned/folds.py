"""The rows on which each fold's learners are trained."""

from typing import NamedTuple

import numpy as np

from bayesspec.models.field.learned.gls import Loss, Pilot
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import parallel_map


class Fold(NamedTuple):
    """The rows that one fold's learners are trained on, and the rows that they predict."""

    features: Array
    loss: Loss
    weights: Array
    held: Array  # their numbers
    held_features: Array


def deal(pilot: Pilot, features: Array, fold: Array) -> list[Fold]:
    """`fold` numbers that of each row."""

    def without(k: int) -> Fold:
        train, held = np.flatnonzero(fold != k), np.flatnonzero(fold == k)
        own = pilot.at(train)
        return Fold(features[train], Loss(own), own.weights, held, features[held])

    return list(parallel_map(without, range(fold.max() + 1)))
