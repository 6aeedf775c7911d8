"""Rows of several variables, in sets that hold the same ones. Each set is tiled by itself."""

from typing import NamedTuple

import numpy as np

from bayesspec.runtime.arrays import Array

_LEAST_ROWS = 5


class Patterns(NamedTuple):
    """A row whose pattern of gaps is rare is split into rows that have commoner ones."""

    rows: Array  # the row that each came from
    observed: Array  # (rows, variables)
    sets: list[Array]  # of these rows

    @classmethod
    def of(cls, observed: Array, order: Array | None = None) -> "Patterns":
        """Ties go to the variable that comes first in `order`."""
        order = np.arange(observed.shape[1]) if order is None else order
        pattern, counts = _distinct(observed)
        rare = counts[pattern] < _LEAST_ROWS
        pieces = [(np.flatnonzero(~rare), observed[~rare])]
        left = observed & rare[:, None]
        while left.any():
            rows, chosen = _large_block(left, order)
            pieces.append((rows, np.tile(chosen, (len(rows), 1))))
            left[rows] &= ~chosen
        rows, observed = map(np.concatenate, zip(*pieces, strict=True))
        pattern, counts = _distinct(observed)
        # A single value has no contrast, so it says nothing of the covariance.
        return cls(
            rows, observed, [np.flatnonzero(pattern == k) for k in np.flatnonzero(counts > 1)]
        )

    def of_values(self, values: Array, gap: float) -> Array:
        return np.where(self.observed, values[self.rows], gap)


def _distinct(observed: Array) -> tuple[Array, Array]:
    """Each row's pattern, and the number of rows of each."""
    return np.unique(~observed, axis=0, return_inverse=True, return_counts=True)[1:]


def _large_block(left: Array, order: Array) -> tuple[Array, Array]:
    """Rows and variables with no gap. A variable joins if about half the rows have it, or more."""
    rows, chosen = np.arange(len(left)), np.zeros(left.shape[1], dtype=bool)
    while True:
        counts = left[rows].sum(axis=0) * ~chosen
        best = order[counts[order].argmax()]
        if chosen.any() and counts[best] < max(_LEAST_ROWS, len(rows) // 2):
            return rows, chosen
        rows, chosen[best] = rows[left[rows, best]], True
