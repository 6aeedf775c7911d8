"""Codes that stand for no value: those that an object declares, and those that look like one."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn

T = TypeVar("T")
# Names the rows at some positions.
RowNames = Callable[[Array], list[Any]]

_DECLARATIONS = ("_fillvalue", "missing_value", "nodata", "nodatavals", "nodata_value")
_NINES = [10**digits - 1 + tail for digits in range(2, 9) for tail in (0, 0.9, 0.99, 0.999)]
_INTEGER_ENDS = [255, 32767, 32768, 65535, 2**31 - 1, 2**31]
_HUGE = [1e20, 1e30, 1e35, 1e36, 1e38, 9.96921e36, float(np.finfo(np.float32).max)]
_SIZES = np.array([*_NINES, *_INTEGER_ENDS, *_HUGE, 888, 8888, 777, 7777, 9998])
_CODES = np.concatenate([_SIZES, -_SIZES, [-9, -9.9, -9.99]]).astype(np.float32)
_GROSS = 3.0  # a gap of this many times the range of all the nearer values
_MOST_OUTLIERS = 0.05  # their share, at each end
_LEAST_VALUES = 8
_PILE, _MANY_LEVELS = 3, 20  # times the count of the next value; and distinct values
_SHOWN = 5


def without_declared(data: T) -> T:
    """A pandas or xarray object with NaN in place of the codes that its attributes declare."""
    if not isinstance(data, xr.DataArray | pd.Series | pd.DataFrame):
        return data
    codes = _declared(data.attrs)
    encoding = data.encoding if isinstance(data, xr.DataArray) else {}
    if not {"scale_factor", "add_offset"} & set(encoding):  # or the code is in other units
        codes += _declared(encoding)
    if not codes:
        return data
    if isinstance(data, pd.DataFrame):
        return data.apply(lambda column: _masked(column, codes))
    return _masked(data, codes)


def _declared(attributes: dict[Any, Any]) -> list[float]:
    given = [value for key, value in attributes.items() if str(key).lower() in _DECLARATIONS]
    entries = [entry for value in given for entry in np.ravel(value).tolist()]
    return pd.to_numeric(pd.Series(entries, dtype=object), errors="coerce").dropna().tolist()


def _masked(data: Any, codes: list[float]) -> Any:
    if data.dtype.kind not in "iuf":
        return data
    with np.errstate(over="ignore"):  # the code or the values may have been single precision
        values = np.asarray(data.astype(float))
        hidden = np.isin(values, codes)
        if data.dtype.kind == "f":
            hidden |= np.isin(values.astype(np.float32), np.array(codes, np.float32)) & np.isfinite(
                values
            )
    return data.where(~hidden) if hidden.any() else data


def looks_like_code(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), _CODES)


def suspected_codes(values: Array) -> Array:
    """Where values such as -9999, or many copies of an extreme, lie apart from all the others."""
    return _apart(values, looks_like_code(values)) | _apart(values, _piled_extremes(values))


def _piled_extremes(values: Array) -> Array:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < _MANY_LEVELS:
        return np.zeros(len(values), dtype=bool)
    ends = [k for k, next_in in ((0, 1), (-1, -2)) if counts[k] >= _PILE * counts[next_in]]
    # Whole numbers run on past zero, so among them -1 may be a reading like any other.
    return np.isin(values, distinct[ends]) & ((distinct % 1).any() | (values != -1))


def _apart(values: Array, coded: Array) -> Array:
    rest = values[~coded & ~np.isnan(values)] if coded.any() else values[:0]
    if not len(rest) or rest.min() == rest.max():
        return np.zeros(len(values), dtype=bool)
    margin = np.ptp(rest) / 2
    lowest = max(rest.min() - margin, 0) if rest.min() >= 0 else rest.min() - margin
    return coded & ((values < lowest) | (values > rest.max() + margin))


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


def screen_codes(values: Array, name: Any, rows: pd.Index | RowNames) -> Array:
    """Warn of suspected codes alone, and give their places."""
    coded = suspected_codes(values)
    if coded.any():
        warn_of_codes(values, coded, name, rows)
    return coded


def screen(
    values: Array, name: Any, rows: pd.Index | RowNames, scaled: Array | None = None
) -> None:
    """Warn of suspected codes and of gross outliers, which are judged on `scaled` if given."""
    coded = screen_codes(values, name, rows)
    odd = gross_outliers(np.where(coded, np.nan, values if scaled is None else scaled))
    if odd.any():
        rest = values[~odd & ~coded]
        warn(
            f"{name!r} has {_where(values, odd, rows)}, far beyond the other values "
            f"({np.nanmin(rest):g} to {np.nanmax(rest):g}). They were kept, and may dominate the "
            "result. If they are mistakes, correct them or set them to NaN."
        )


def warn_of_codes(values: Array, coded: Array, name: Any, rows: pd.Index | RowNames) -> None:
    warn(
        f"{name!r} has {_where(values, coded, rows)}, which looks like a code for a missing value "
        "but was kept as a number. If it is one, set it to NaN first, or give it to read_table "
        "as missing."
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
