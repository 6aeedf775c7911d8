"""Numbers that stand for no value, such as -9999, told from readings by where they lie.

A code's distance is its gap from the other values, divided by their range. A long code is seldom
a reading by chance, so it need not be as distant as a short one, such as 99, to count as missing.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, refuse_doubtful, warn

RowNames = Callable[[Array], list[Any]]  # names the rows at some positions
Ranges = Mapping[Any, tuple[float, float]]  # the least and greatest fitted value of some columns

REAL = "real_values"  # the attribute that lists values which are no codes

_NINES = [10**digits - 1 + tail for digits in range(2, 10) for tail in (0, 0.9, 0.99, 0.999)]
_INTEGER_ENDS = [32767, 32768, 65535, 2**31, 2**32]
_HUGE = [1e10, 1e15, 1e20, 1e21, *10.0 ** np.arange(30, 39), 9.96921e36, 1.70141e38, 3.4e38]
_LARGEST = [3.40282e38, 3.402823e38, float(np.finfo(np.float32).max)]
_SIZES = np.array([*_NINES, *_INTEGER_ENDS, *_HUGE, *_LARGEST, 8888, 7777, 9998])
_SHORT = np.array([99, 255, 777, 888, -9, -9.9, -9.99, -99, -128, -777, -888], np.float32)
_CODES = np.concatenate([_SIZES, -_SIZES, _SHORT])
# Codes match in single precision too, but for those that it turns into a round number, such as 1e6.
_SINGLE_CODES = np.setdiff1d(_CODES.astype(np.float32), np.outer([1, -1], 10.0 ** np.arange(10)))
# The distances past which a code is doubtful, and past which it is missing.
_LONG_DISTANCES, _SHORT_DISTANCES = (0.25, 1.0), (0.5, 3.0)
_GROSS = 3.0  # the distance of an outlier
_MOST_OUTLIERS = 0.05  # their share, at each end
_LEAST_VALUES = 8
_PILE, _MANY_LEVELS = 3, 20  # times the count of another value; and distinct values
_SHOWN = 5


def real_values(*holders: Any) -> list[float]:
    """Those that the attributes of some pandas or xarray objects declare to be no codes."""
    declared = (getattr(holder, "attrs", {}).get(REAL, ()) for holder in holders)
    return [float(value) for own in declared for value in np.ravel(own)]


def looks_like_code(values: Array) -> Array:
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    is_largest = np.isfinite(values) & (np.abs(values) > np.float64(1e308))
    return np.isin(single, _SINGLE_CODES) | np.isin(values, _CODES) | is_largest


def find_codes(
    values: Array, real: Collection[float] = (), fitted: Collection[float] = ()
) -> tuple[Array, Array]:
    """Where the usual codes are surely missing, and where they are doubtful.

    `fitted` are further readings of the same quantity.
    """
    coded = looks_like_code(values)
    missing, doubtful = np.zeros((2, len(values)), dtype=bool)
    if not coded.any():
        return missing, doubtful
    coded &= ~_among(values, real)
    rest = np.append(values[~coded & np.isfinite(values)], list(fitted))
    for code in np.unique(values[coded]):
        own, is_short = values == code, bool(_among(code, _SHORT))
        if not len(rest):
            missing |= own & (code <= -999 or code >= 1e20)
            continue
        if is_short and code > 0 and (len(rest) < _LEAST_VALUES or not np.ptp(rest)) and not fitted:
            continue  # as in a mask of 0 and 255
        distance, has_other_sign = _distance(code, rest), code < 0 <= rest.min()
        near, far = _SHORT_DISTANCES if is_short else _LONG_DISTANCES
        if code == 999 and own.sum() == 1:  # as the highest of some heights or rainfalls may be
            near = _SHORT_DISTANCES[0]
        if distance > far or (has_other_sign and code <= -99):
            missing |= own
        elif distance > near or has_other_sign:
            doubtful |= own
        elif not (is_short or fitted):
            doubtful |= own & _is_commonest(int(own.sum()), rest)
    return missing, doubtful


def without_codes(
    values: Array,
    name: Any,
    rows: pd.Index | RowNames,
    real: Collection[float] = (),
    fitted: Collection[float] = (),
    may_pile: bool = False,
    is_covariate: bool = False,
) -> Array:
    """With NaN for the codes that are surely missing. A doubtful one is refused.

    So is any extreme that recurs far from the rest, unless values `may_pile`, as zero counts do.
    """
    missing, doubtful = find_codes(values, real, fitted)
    known = np.where(missing, np.nan, values) if missing.any() else values
    if not (may_pile or fitted):
        doubtful |= _piled_extremes(known, real, 1.0 if is_covariate else 0.5)
    if doubtful.any():
        refuse_doubtful(
            f"{name!r} has {_where(values, doubtful, rows)}, which may be a code for a missing "
            "value. If it is one, set it to NaN, or give it to read_table as missing (--missing). "
            f"If it is real, give it as real (--real), or set data.attrs[{REAL!r}] = "
            f"[{values[doubtful][0]:.9g}]."
        )
    if missing.any():
        warn(
            f"{name!r} has {_where(values, missing, rows)}: a code far from the other values, "
            f"which counts as missing. If it is real, list it in data.attrs[{REAL!r}]."
        )
    return known


def table_without_codes(
    table: pd.DataFrame,
    names: Iterable[Any],
    ranges: Ranges | None = None,
    may_pile: Collection[Any] = (),
    covariates: Collection[Any] = (),
) -> pd.DataFrame:
    """`without_codes` for the named columns of numbers. `ranges` are for targets."""
    for name in dict.fromkeys(names):
        column = table[name]
        if column.dtype.kind in "bmMc":
            continue
        numeric = column if column.dtype.kind in "iuf" else column.astype(object)
        values = pd.to_numeric(numeric, errors="coerce").to_numpy(float, na_value=np.nan)
        fitted = () if ranges is None else ranges[name]
        known = without_codes(
            values,
            name,
            table.index,
            real_values(table),
            fitted,
            name in may_pile,
            name in covariates,
        )
        if known is not values:
            table = table.copy(deep=False)
            table[name] = column.mask(np.isnan(known) & ~np.isnan(values))
    return table


def _among(values: Any, listed: Collection[float]) -> Array:
    """In single precision, which either may have passed through."""
    with np.errstate(over="ignore"):
        return np.isin(np.asarray(values, np.float32), np.array(list(listed), np.float32))


def _distance(value: float, rest: Array) -> float:
    low, high = float(rest.min()), float(rest.max())
    return max(low - float(value), float(value) - high, 0) / (high - low or abs(low) or 1)


def _is_commonest(count: int, rest: Array) -> bool:
    """By far, but for the least value, which is often a true zero."""
    counts = np.unique(rest, return_counts=True)[1]
    return len(counts) >= _MANY_LEVELS and count > _PILE * int(counts[1:].max()) + 1


def _piled_extremes(values: Array, real: Collection[float], near: float) -> Array:
    """A whole number may lie this `near`. A covariate's often does, as 0 in log(1 + distance)."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    found = np.zeros(len(values), dtype=bool)
    if len(distinct) < _MANY_LEVELS:
        return found
    for end, rest in ((0, slice(1, None)), (-1, slice(-2, None, -1))):
        value, others = distinct[end], distinct[rest]
        if counts[end] < _PILE * counts[rest][0] or _among(value, real):
            continue
        # Whole numbers run on past zero, so among them -1 may be a reading like any other.
        has_other_sign = value < 0 <= others.min() and (
            value != -1 or others.min() > 0 or (others % 1).any()
        )
        distance = _distance(value, others)
        if distance > _GROSS or (value % 1 == 0 and (distance > near or has_other_sign)):
            found |= values == value
    return found


def gross_outliers(values: Array) -> Array:
    """Where a few values lie beyond a gap that dwarfs the range of all the others."""
    ranked = np.sort(values[~np.isnan(values)])
    if len(ranked) < _LEAST_VALUES:
        return np.zeros(len(values), dtype=bool)
    few = max(int(_MOST_OUTLIERS * len(ranked)), 1)
    return (values > _last_ordinary(ranked, few)) | (values < -_last_ordinary(-ranked[::-1], few))


def _last_ordinary(ranked: Array, few: int) -> float:
    top = ranked[-few - 1 :]
    spans = top[:-1] - ranked[few]
    apart = (np.diff(top) / _GROSS > spans) & (spans[0] > 0)
    return float(top[apart.argmax()]) if apart.any() else np.inf


def warn_of_outliers(
    values: Array, name: Any, rows: pd.Index | RowNames, scaled: Array | None = None
) -> None:
    """They are judged on `scaled`, if that is given."""
    odd = gross_outliers(values if scaled is None else scaled)
    if odd.any():
        warn(
            f"{name!r} has {_where(values, odd, rows)}, far beyond the other values "
            f"({np.nanmin(values[~odd]):g} to {np.nanmax(values[~odd]):g}). They were kept. "
            "If they are mistakes, correct them or set them to NaN."
        )


def name_rows(chosen: Array, rows: pd.Index | RowNames) -> str:
    """Such as "rows 3, 17", for where `chosen` is true."""
    places = np.flatnonzero(chosen)
    first = places[:_SHOWN]
    names = rows[first].tolist() if isinstance(rows, pd.Index) else rows(first)
    shown = listing([n if isinstance(n, int | float | tuple) else str(n) for n in names])
    more = f" and {len(places) - _SHOWN:,} more" if len(places) > _SHOWN else ""
    noun = "row" if isinstance(rows, pd.Index) else "cell"
    return f"{noun}{'s' * (len(places) > 1)} {shown}{more}"


def _where(values: Array, chosen: Array, rows: pd.Index | RowNames) -> str:
    found = ", ".join(f"{value:g}" for value in np.unique(values[chosen])[:3])
    return f"{found} in {name_rows(chosen, rows)}"
