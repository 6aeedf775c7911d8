"""Two series that were read at different instants."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data import scales
from bayesspec.data.attributes import decoded
from bayesspec.data.copies import (
    announce_copies,
    are_copies,
    find_originals,
    occasions,
)
from bayesspec.data.missing import real_values, warn_of_outliers, without_codes
from bayesspec.data.tables import in_pandas, numbers
from bayesspec.data.times import TimeAxis, with_known_times
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, warn
from bayesspec.runtime.records import record

LEAST_READINGS = 8
_LEAST_OVERLAP = 4


@record("readings")
class Readings:
    """One series in order of time, on the model's scale."""

    name: str
    transform: str | None
    axis: TimeAxis
    time: Array
    value: Array
    variance: Array  # of measurement, as given

    @property
    def spacing(self) -> float:
        return float(np.median(np.diff(np.unique(self.time))))

    @property
    def label(self) -> str:
        return f"{self.transform}({self.name})" if self.transform else self.name


def read_readings(series: Any, role: str, error: Any = None, transform: Any = None) -> Readings:
    series, real = decoded(series), real_values(series, error)
    if isinstance(series, xr.DataArray) and series.ndim == 1:
        series = series.to_series()
    if not isinstance(series, pd.Series) or isinstance(series.index, pd.MultiIndex):
        raise TypeError(
            f"{role} must be a pandas Series indexed by dates or numbers, not "
            f"{type(series).__name__}. Use pd.Series(values, index=times)."
        )
    when = series.index.name or f"the index of {role}"
    index = with_known_times(series.index.to_frame(index=False, name=when), when)[when]
    axis, sd = TimeAxis.learn(index), _errors(error, series, f"{role}_error", real)
    time = axis.values(index)
    value = without_codes(numbers(series.rename(role)), role, series.index, real)
    whole = np.isfinite(time + value + sd)
    if not whole.all():
        warn(f"Dropped {(~whole).sum()} of {len(whole)} readings of {role} with missing values.")
    time, value, sd, rows = time[whole], value[whole], sd[whole], series.index[whole]
    if len(np.unique(time)) < LEAST_READINGS:
        raise ValueError(
            f"Too few points: {role} needs readings at {LEAST_READINGS} or more times."
        )
    if not np.ptp(value):
        raise ValueError(f"{role} is constant, so there is nothing to relate or to test.")
    moved = scales.forward(value, transform, role)
    instant = occasions(time[:, None], time[:, None], None, value[:, None])
    copies = are_copies(find_originals(instant, value[:, None], time, sd))
    announce_copies(copies, rows, f" of {role}")
    warn_of_outliers(value, role, rows, moved)
    order = np.lexsort([sd, value, time])
    order = order[~copies[order]]
    name = role if series.name is None else str(series.name)
    variance = scales.forward_variance(value, sd, transform)
    return Readings(name, transform, axis, time[order], moved[order], variance[order])


def _errors(error: Any, series: pd.Series, name: str, real: list[float]) -> Array:
    error = decoded(in_pandas(error))
    if error is None or is_number(error):
        error = np.full(len(series), error or 0.0)
    if isinstance(error, pd.Series) and not error.index.equals(series.index):
        if not error.index.is_unique:
            raise ValueError(f"{name} repeats times, so it needs the same index as its series.")
        if not series.index.isin(error.index).any():
            raise ValueError(f"{name} shares no time with its series. Give it the same index.")
        error = error.reindex(series.index)
    if np.shape(error) != series.shape:
        raise ValueError(f"{name} must be a number, or have an entry for each reading.")
    sd = without_codes(numbers(pd.Series(error).rename(name)), name, series.index, real, (), True)
    if (sd < 0).any():
        raise ValueError(f"{name} holds standard deviations, which cannot be negative.")
    return sd


def duration(value: Any, axis: TimeAxis, name: str) -> float:
    """In the times' unit, which for dates is a day."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        if not axis.in_days:
            raise ValueError(f"The times are numbers, so {name} must be a number too.")
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    if not is_number(value) or not np.isfinite(value):
        raise ValueError(f"{name} must be a finite number or a Timedelta, not {value!r}.")
    return float(value)


def read_delay(delay: Any, x: Readings, y: Readings) -> tuple[float, float]:
    """The least and the greatest delay, at some of which the series must overlap."""
    if x.axis.dates != y.axis.dates:
        raise ValueError("One series is indexed by dates and the other by numbers. Use one kind.")
    if x.axis.cf_calendar != y.axis.cf_calendar:
        raise ValueError("The series have different calendars. Use xarray's convert_calendar.")
    if (x.axis.zone is None) != (y.axis.zone is None):
        raise ValueError("One series has a time zone and the other has none. Use tz_localize.")
    if np.ndim(delay) == 1:
        if len(delay) != 2:
            raise ValueError(f"delay must be None, one value or a (low, high) pair, not {delay!r}.")
        low, high = (duration(end, x.axis, "delay") for end in delay)
        if not low < high:
            raise ValueError(f"A range of delays needs low < high, not {delay!r}.")
    else:
        low = high = 0.0 if delay is None else duration(delay, x.axis, "delay")
    if not any(overlaps(x, y, shift) for shift in np.linspace(low, high, 201)):
        x_ends, y_ends = (" to ".join(map(str, s.axis.labels(s.time[[0, -1]]))) for s in (x, y))
        raise ValueError(
            f"The series do not overlap by {_LEAST_OVERLAP} readings, after the delay: x runs from "
            f"{x_ends}, and y from {y_ends}. Check the times' origin and unit, and the delay."
        )
    return low, high


def overlaps(x: Readings, y: Readings, delay: float) -> bool:
    def inside(times: Array, ends: Array) -> int:
        return int(np.searchsorted(times, ends[1], "right") - np.searchsorted(times, ends[0]))

    counts = inside(y.time, x.time[[0, -1]] + delay), inside(x.time, y.time[[0, -1]] - delay)
    return min(counts) >= _LEAST_OVERLAP
