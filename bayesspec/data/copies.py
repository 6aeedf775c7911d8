"""Rows that were entered twice, told from repeated readings that agree by rounding.

Two readings that agree exactly say that the noise is zero, and a likelihood believes them. So ties
count once, unless the rounding and the spread of the other repeats make that many ties likely.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import poisson

from bayesspec.data.missing import name_rows
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import warn

_UNLIKELY = 0.01
_MARGIN = 1.5  # on the expected ties, since noise is not Gaussian
_PILE = 0.05  # the share of the places at which a value such as zero must occur
_STANDS_OUT = 10  # times as often as the average value, unless it is the least
_SHORTEST_GAPS = 10
_ROUNDED = 0.2  # the share of values that recur at other places


def find_copies(place: Array, values: Array) -> Array:
    """Whether each row copies an earlier one.

    `place` numbers the rows that agree in all but their `values`, which have shape (rows, k).
    """
    if np.bincount(place).max() < 2:
        return np.zeros(len(place), dtype=bool)
    same = group_numbers(place, *values.T)
    again = pd.Series(same).duplicated().to_numpy()
    if not again.any() or same.max() + 1 == len(np.unique(place)):  # no repeats ever differ
        return again
    # Dry gauges and values under a detection limit tie whatever the noise.
    value = group_numbers(*values.T)
    places = np.bincount(value[~again])
    stands_out = (places >= _STANDS_OUT * places.mean()) | (np.arange(len(places)) == 0)
    piled = (stands_out & (places >= max(_PILE * len(np.unique(place)), 3)))[value]
    pairs = _pairs(np.bincount(place))
    chance = np.prod([_tie_chance(place, column, ~again) for column in values.T])
    ties = _pairs(np.bincount(same[~piled]))
    return again & ~piled & (poisson.sf(ties - 1, _MARGIN * chance * pairs) < _UNLIKELY)


def announce_copies(copies: Array, rows: pd.Index, subject: str = "") -> None:
    if copies.any():
        warn(
            f"{copies.sum():,} of {len(copies):,} rows{subject} are exact copies of others, and "
            f"count once: {name_rows(copies, rows)}. Remove such duplicates with drop_duplicates()."
        )


def group_numbers(*columns: Array) -> Array:
    """Numbers from 0 that are equal where all the columns are. NaN equals NaN."""
    table = pd.DataFrame(dict(enumerate(columns)))
    return table.groupby(list(table), dropna=False).ngroup().to_numpy()


def _pairs(counts: Array) -> float:
    return float(counts @ (counts - 1.0) / 2)


def _tie_chance(place: Array, values: Array, firsts: Array) -> float:
    """That two readings at one place round to the same value."""
    seen = ~np.isnan(values)
    place, values, firsts = (
        np.unique(place[seen], return_inverse=True)[1],
        values[seen],
        firsts[seen],
    )
    counts = np.bincount(place)
    distinct, level = np.unique(values, return_inverse=True)
    if len(distinct) < 2 or not _pairs(counts):
        return 1.0
    recurs = np.bincount(level[firsts], minlength=len(distinct))
    is_rounded = (recurs[level[firsts]] > 1).mean() > _ROUNDED
    gaps = np.sort(np.diff(distinct))
    rounding = np.median(gaps) if is_rounded else gaps[0]
    digits = gaps[:_SHORTEST_GAPS] / gaps[0]
    if not is_rounded and np.abs(digits - np.round(digits)).max() > 0.01:
        return 0.0  # the values show no last digit

    # If the noise is Gaussian: the mean of max(1 - |difference| / rounding, 0).
    deviations = values - (np.bincount(place, values) / counts)[place]
    square = counts[place] @ deviations**2 / _pairs(counts) / rounding**2
    sd = np.sqrt(max(square - 1 / 6, np.pi / 2 * min(square, 1 / 3) ** 2, 1e-12))
    gaussian = 2 * ndtr(1 / sd) - 1 + sd * np.sqrt(2 / np.pi) * np.expm1(-0.5 / sd**2)
    if not is_rounded:
        return float(gaussian)
    # Whatever its tails: a tie is about as likely as a difference of one in the last digit.
    cells, sizes = np.unique(np.column_stack([place, values]), axis=0, return_counts=True)
    adjacent = (np.diff(cells[:, 0]) == 0) & (np.diff(cells[:, 1]) < 1.5 * rounding)
    return float(max(gaussian, (sizes[1:] * sizes[:-1]) @ adjacent / 2 / _pairs(counts)))
