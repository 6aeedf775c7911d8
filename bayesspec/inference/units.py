"""A log-likelihood term for each independent unit of the data, as cross-validation needs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesspec.inference.pieces import Pieces
from bayesspec.runtime.arrays import Array


class Units(NamedTuple):
    name: str
    labels: Any
    # From a parameter vector. It draws the linear effects that the likelihood integrates out.
    terms: Callable[[Array, np.random.Generator], Array]


def whittle_units(name: str, pieces: Pieces, expected: Callable[[Array], Array]) -> Units:
    """`expected` gives each band's variance."""
    own = pieces.unit >= 0
    labels, unit = np.unique(pieces.unit[own], return_inverse=True)

    def terms(theta: Array, rng: np.random.Generator) -> Array:
        variance = expected(theta)[pieces.band]
        total = np.tensordot(1 / variance, pieces.gram, 1)
        root = np.linalg.inv(np.linalg.cholesky(total[:-1, :-1])).T
        contrast = np.append(-root @ (total[:-1, -1] @ root + rng.standard_normal(len(root))), 1)
        squares = np.tensordot(pieces.gram, np.outer(contrast, contrast))
        return (
            np.bincount(
                unit, (pieces.size * np.log(2 * np.pi * variance) + squares / variance)[own]
            )
            / -2
        )

    return Units(name, labels, terms)
