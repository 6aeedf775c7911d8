"""Rows that were entered twice, told from repeated readings that agree by chance.

Two readings that agree at one place say that the noise is zero, and a likelihood believes them. So
ties count once, unless the last digit and the spread of the other repeats make that many likely.
A copy may have been rounded, in its coordinates, its time or its values.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from scipy.special import ndtr
from scipy.stats import poisson

from bayesspec.data.geometry import distinct_sites
from bayesspec.data.missing import name_rows
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import warn

_UNLIKELY = 0.01
_MARGIN = 1.5  # on the expected ties, since noise is not Gaussian
_PILE = 0.05  # the share of the places at which a value such as zero must occur
_STANDS_OUT = 10  # times as often as the average value, unless it is the least
_SHORTEST_GAPS = 10
_ROUNDED = 0.2  # the share of values that recur at other places
_MOST_DIGITS = 8  # of a number that has been rounded
_NEIGHBOURS = 4
# How near two sites must be to count as one place: at all; if far too many such pairs tie; and if
# one rounds to the other. The unit is the median distance from a site to its second neighbour.
_NEAR, _NEAR_IF_TIED, _NEAR_IF_ROUNDED = 0.03, 0.3, 0.7
_SURPLUS = 5  # times the ties by chance, for "far too many"


def occasions(points: Array, raw: Array, times: Array | None, values: Array) -> Array:
    """Numbers that are equal for rows at one place and time, but for rounding.

    `points` are the coordinates `raw` as lengths. If no `values` could be copies, as is quickly
    seen, only equal places count.
    """
    place = (
        near_places(points, raw, values[:, 0]) if _may_tie(values) else distinct_sites(points)[1]
    )
    if times is None or place.max() + 1 == len(place):
        return place
    return group_numbers(place, near_places(times[:, None], times[:, None]))


def find_originals(place: Array, values: Array, *details: Array) -> Array:
    """The row that each row copies, or else itself. That is the one with the most digits.

    `place` numbers the rows that agree in all but their `values`, which have shape (rows, k).
    `details` are other columns, such as coordinates.
    """
    originals = np.arange(len(place))
    if not len(place) or np.bincount(place).max() < 2:
        return originals
    tied = np.column_stack([_as_rounded(place, column) for column in values.T])
    same = group_numbers(place, *tied.T)
    rows = np.flatnonzero(np.isin(same, same[_unlikely_ties(place, tied, same)]))
    columns = [column[rows] for column in (*details, *values.T)]
    coarseness = sum(own == column for column in columns for own in _roundings(column))
    rows = rows[np.lexsort([*columns, coarseness + np.zeros(len(rows))])]
    originals[rows] = pd.Series(rows).groupby(same[rows]).transform("first")
    return originals


def are_copies(originals: Array) -> Array:
    return originals != np.arange(len(originals))


def announce_copies(copies: Array, rows: pd.Index, subject: str = "") -> None:
    if copies.any():
        warn(
            f"{copies.sum():,} of {len(copies):,} rows{subject} are copies of others, exactly or "
            f"but for rounding, and count once: {name_rows(copies, rows)}."
        )


def group_numbers(*columns: Array) -> Array:
    """Numbers from 0 that are equal where all the columns are. NaN equals NaN."""
    table = pd.DataFrame(dict(enumerate(columns)))
    return table.groupby(list(table), dropna=False).ngroup().to_numpy()


def _roundings(values: Array, digits: range = range(1, _MOST_DIGITS + 1)) -> Iterator[Array]:
    """To single precision, and to each number of the largest value's significant digits."""
    largest = np.nanmax(np.abs(values, dtype=float), initial=1e-290)
    with np.errstate(over="ignore"):
        yield values.astype(np.float32).astype(float)
    for count in reversed(digits):
        yield np.round(values, count - 1 - int(np.floor(np.log10(largest))))


def _may_tie(values: Array) -> bool:
    finest = range(_MOST_DIGITS, _MOST_DIGITS + 1)
    return any(
        not pd.Series(column).dropna().is_unique
        or any((rounded == column).any() for rounded in _roundings(column, finest))
        for column in values.T
    )


def near_places(points: Array, raw: Array, values: Array | None = None) -> Array:
    """Each row's number, which it shares with the sites that are at one place with its own."""
    first, site = distinct_sites(points)
    if len(first) <= _NEIGHBOURS:
        return site
    points, raw = points[first], raw[first]
    tree, ranks = cKDTree(points, balanced_tree=False), list(range(2, _NEIGHBOURS + 2))
    probes = np.arange(0, len(points), len(points) // 1000 + 1)
    gaps, around = tree.query(points[probes], ranks)
    spacing = np.median(gaps[:, 1])
    distance, other = tree.query(points, ranks, distance_upper_bound=_NEAR_IF_ROUNDED * spacing)
    one, rank = np.nonzero(np.isfinite(distance))
    other, distance = other[one, rank], distance[one, rank] / spacing
    joined = np.full(len(one), raw.shape[1] > 1)  # on a line, a tenth of the sites are round
    for column in raw.T:
        joined &= np.any([own[one] == column[other] for own in _roundings(column)], axis=0)
    joined |= distance < _NEAR
    if values is not None:
        level = pd.Series(values).groupby(site).min().rank(method="dense").to_numpy()
        further = (level[around] == level[probes, None])[gaps > _NEAR_IF_ROUNDED * spacing]
        steps = np.abs(level[one] - level[other])[near := distance < _NEAR_IF_TIED]
        # Each pair is there twice. By chance, a tie is as likely as a step of one to either side.
        by_chance = max((steps == 1).sum() / 4, further.mean() * len(steps) / 2, 0.1)
        if poisson.sf((steps == 0).sum() // 2 - 1, _SURPLUS * by_chance) < _UNLIKELY:
            joined[near] |= steps == 0
    links = coo_array((np.ones(joined.sum()), (one[joined], other[joined])), (len(points),) * 2)
    return connected_components(links, directed=False)[1][site]


def _as_rounded(place: Array, values: Array) -> Array:
    """Values as their rounded copies have them, where there are more of those than by chance."""
    repeated = np.flatnonzero(np.bincount(place)[place] > 1)
    values = values.copy()
    for rounded in _roundings(values.copy()):
        is_round = rounded == values
        if is_round.all() or not is_round[repeated].any():
            continue
        group = group_numbers(place[repeated], rounded[repeated])
        own = pd.Series(values[repeated]).groupby(group)
        differ = (own.max() > own.min()).to_numpy()
        paired = differ & (np.bincount(group, is_round[repeated]) > 0)
        rows = repeated[paired[group]]
        chance = 2 * (is_round.sum() - is_round[rows].sum() + 0.5) / len(values)
        if paired.sum() > 0.8 * differ.sum() and min(chance, 1) ** paired.sum() < _UNLIKELY:
            values[rows] = rounded[rows]
    return values


def _unlikely_ties(place: Array, values: Array, same: Array) -> Array:
    """Whether each row repeats an earlier one that is the `same`, and not by chance."""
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
