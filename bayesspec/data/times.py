"""Dates or numbers as floats, on an axis that is frozen at fit time."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.tables import numbers
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing
from bayesspec.runtime.records import record

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01")


@record("time_axis")
class TimeAxis:
    """Numbers stay as they are. Dates become days since 1970, in UTC if they have a time zone."""

    dates: bool
    zone: str | None

    @classmethod
    def learn(cls, times: Any) -> "TimeAxis":
        found = as_dates(times)
        if found is None:
            return cls(False, None)
        return cls(True, None if found.tz is None else str(found.tz))

    def values(self, times: Any) -> Array:
        """Floats, with NaN for what is missing."""
        column = pd.Series(times)
        found = as_dates(column)
        if len(column) and (found is not None) != self.dates:
            kind = "dates" if self.dates else "numbers"
            raise ValueError(f"The times must be {kind}, like those that were fitted.")
        if found is None:
            return numbers(column)
        if len(column) and (found.tz is None) != (self.zone is None):
            raise ValueError(
                "Some times have a time zone and others have none. Use tz_localize on the latter."
            )
        naive = found if found.tz is None else found.tz_convert(None)
        return ((naive - _EPOCH) / _DAY).to_numpy(dtype=np.float64, copy=True)

    def labels(self, values: Array) -> pd.Index:
        """The inverse of `values`, to the nearest millisecond."""
        if not self.dates:
            return pd.Index(values)
        found = pd.DatetimeIndex(_EPOCH + pd.to_timedelta(np.round(values * 864e5), unit="ms"))
        return found if self.zone is None else found.tz_localize("UTC").tz_convert(self.zone)


def durations_in_days(times: Any) -> Any:
    """A Series or an Index. Anything but durations stays as it is."""
    return times / _DAY if times.dtype.kind == "m" else times


def as_dates(times: Any) -> pd.DatetimeIndex | None:
    """None for numbers. Text must be ISO 8601, so that day and month cannot be confused."""
    column = pd.Series(times)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column), name=column.name)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    kind = pd.api.types.infer_dtype(column)
    if kind not in ("string", "date", "datetime", "datetime64"):
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        zoned = column.dropna().astype(str).str.contains(r":\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)$")
        parsed = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=bool(zoned.any()))
    if zoned.any() and not zoned.all():
        raise ValueError(f"Some times in {column.name!r} have a time zone and others have none.")
    bad = column[parsed.isna() & column.notna()]
    if len(bad):
        raise ValueError(
            f"The times {listing(bad.unique(), 3)} are not dates like 2024-01-31. Convert them "
            "with pd.to_datetime(..., format=...)."
        )
    return pd.DatetimeIndex(parsed)
