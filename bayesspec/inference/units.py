"""A log-likelihood term for each independent unit of the data, as cross-validation needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesspec.inference.gaussian import solve_gram
from bayesspec.runtime.arrays import Array


class Units(NamedTuple):
    name: str
    labels: Any
    # From a parameter vector. It draws the linear effects that the likelihood integrates out.
    terms: Callable[[Array, np.random.Generator], Array] | None = None
    # Or from a `Solution`, for all its chains and draws at once.
    of_solution: Callable[[Any], Array] | None = None


class Pieces(NamedTuple):
    """Pooled ordinates, with an entry for each band of each unit, such as a tile or a block."""

    band: Array
    unit: Array  # -1 for ordinates that belong to none
    size: Array  # the number of ordinates
    gram: Array  # (entries, columns, columns), the response last


def whittle_units(name: str, pieces: Pieces, expected: Callable[[Array], Array]) -> Units:
    """`expected` gives each band's variance."""
    own = pieces.unit >= 0
    labels, unit = np.unique(pieces.unit[own], return_inverse=True)

    def terms(theta: Array, rng: np.random.Generator) -> Array:
        variance = expected(theta)[pieces.band]
        slopes, root = solve_gram(np.tensordot(1 / variance, pieces.gram, 1))
        contrast = np.append(-slopes - root @ rng.standard_normal(len(root)), 1)
        squares = np.tensordot(pieces.gram, np.outer(contrast, contrast))
        deviance = pieces.size * np.log(2 * np.pi * variance) + squares / variance
        return -np.bincount(unit, deviance[own]) / 2

    return Units(name, labels, terms)
