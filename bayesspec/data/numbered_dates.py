"""Dates that were saved as numbers: digits such as 20240131, or a spreadsheet's count of days."""

from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.names import name_words
from bayesspec.runtime.arrays import Array

SERIAL = "spreadsheet"
_FORMATS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
SPELLINGS = (SERIAL, *_FORMATS.values())
_ORIGIN = np.datetime64("1899-12-30", "s")
_SERIALS = 25_569, 55_000  # 1970 to 2050. Lower counts may be R's days since 1970.


def is_date_name(name: Any) -> bool:
    words = set(name_words(name))
    return bool(words & {"date", "dates", "datetime", "datum"}) and not words & {
        "julian",
        "mjd",
        "jd",
    }


def spelling_of(values: Array, name: Any) -> str | None:
    """How these numbers spell dates, if they do. Those that nearly do are refused."""
    values = np.unique(values[~np.isnan(values)])
    if not len(values):
        return None
    low, high = values[[0, -1]]
    if is_date_name(name) and low > 1e4 and high < 7e4:
        if _SERIALS[0] <= low and high <= _SERIALS[1]:
            return SERIAL
        raise ValueError(
            f"{name!r} holds numbers such as {low:g}, which count days from an unknown date. "
            'Convert them with pd.to_datetime(..., unit="D", origin=...), or rename the column.'
        )
    months = np.round(values % 1 * 100, 6)
    if low > 1500 and low + 1 < high < 2300 and set(months) == set(range(1, 13)):
        raise ValueError(
            f"{name!r} holds numbers such as {high:.2f}, which seem to be a year and a month. "
            "Multiply them by 100 and round them, or convert them to dates."
        )
    digits = len(f"{high:.0f}")
    years = np.array([low, high]) // 10.0 ** (digits - 4)
    if digits not in _FORMATS or (values % 1).any() or years[0] < 1500 or years[1] > 2300:
        return None
    wrong = np.isnat(as_dates(values, _FORMATS[digits]))
    are_weeks = digits == 6 and years[0] < years[1] and (values % 100 <= 53).all()
    if wrong.any() and (are_weeks or (digits == 8 and wrong.mean() < 0.2)):
        raise ValueError(
            f"{name!r} looks like dates written as {_FORMATS[digits]}, but {values[wrong][0]:.0f} "
            "is not one. Correct it, or convert them with pd.to_datetime(..., format=...)."
        )
    return None if wrong.any() else _FORMATS[digits]


def as_dates(values: Array, spelling: str) -> Array:
    """NaT for a number that is no date."""
    known = np.where(np.isnan(values), 0, values)
    if spelling == SERIAL:
        dates = _ORIGIN + np.round(known * 86400).astype("m8[s]")
        return np.where(np.isnan(values), np.datetime64("NaT"), dates)
    digits = next(count for count, own in _FORMATS.items() if own == spelling)
    whole = known.astype(np.int64) * 10 ** (14 - digits)
    year = whole // 10**10
    month, day, hour, minute, second = (whole // 100**k % 100 for k in (4, 3, 2, 1, 0))
    if digits == 7:
        month, day, hour = 1, whole // 10**7 % 1000, 0
    start = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = start.astype("M8[D]") + (0 if digits == 6 else day - 1)
    valid = (year > 999) & (year < 10**4) & (month >= 1) & (month <= 12) & (known % 1 == 0)
    valid &= days.astype(period := "M8[Y]" if digits == 7 else "M8[M]") == start.astype(period)
    valid &= (hour <= 24) & (minute < 60) & (second < 60)
    return np.where(
        valid, days + (3600 * hour + 60 * minute + second).astype("m8[s]"), np.datetime64("NaT")
    )


def as_numbers(dates: pd.DatetimeIndex, spelling: str) -> pd.Index:
    """The inverse of `as_dates`."""
    if spelling == SERIAL:
        return pd.Index((dates.to_numpy() - _ORIGIN) / np.timedelta64(1, "D"))
    return pd.Index(pd.to_numeric(dates.strftime(spelling)))
