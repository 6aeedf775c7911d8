"""Whatever pandas or xarray calls a time, as floats on an axis that is frozen at fit time."""

import datetime
import re
from contextlib import suppress
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data import numbered_dates
from bayesspec.data.missing import gross_outliers, name_rows, table_without_codes
from bayesspec.data.names import name_words
from bayesspec.data.tables import drop_missing, numbers, require_columns
from bayesspec.data.zones import zone_name
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn
from bayesspec.runtime.records import record

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01")
_INSTANT = 1e-9  # in days: more than their rounding, and less than a millisecond
_CF_UNITS = "days since 1970-01-01"
_OFFSET = r"[T ]\d\d(?::?\d\d){0,2}(?:\.\d+)? ?(Z|[+-]\d\d(?::?\d\d)?)$"
# What databases and spreadsheets write for no date, in days since 1970.
_NO_DATES = np.array(
    ["0001-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01", "9999-12-31"], "M8[D]"
).astype(float)
_FAR_DAYS = 3660  # from all other times, for one of those to count as missing
_PERIOD_DAYS = {"year": 365, "month": 28, "day": 0.95}  # the least of each
_TIME_WORDS = {"time", "times", "t", "date", "dates", "datetime", "timestamp", "step", "epoch"}
_TIME_WORDS |= {"year", "years", "yr", "quarter", "month", "week", "day", "doy", "hour", "minute"}
_MIXED_ZONES = "Some times have a time zone and others have none. Use tz_localize on the latter."


@record("time_axis")
class TimeAxis:
    """Numbers stay as they are, and durations become days.

    Dates become days since 1970: in UTC if they have a time zone, and in their own calendar if
    they are cftime's.
    """

    dates: bool
    zone: str | None
    durations: bool = False
    cf_calendar: str | None = None
    # What dates were given as, if not as instants: "date", the frequency of pandas periods, or
    # one of the spellings of `numbered_dates`.
    spelling: str | None = None

    @classmethod
    def learn(cls, times: Any) -> "TimeAxis":
        column = _column(times)
        example = _example(column)
        if isinstance(example, cftime.datetime):
            return cls(True, None, cf_calendar=example.calendar)
        if _are_durations(column):
            return cls(False, None, durations=True)
        found = _as_dates(column)
        if found is None:
            spelling = numbered_dates.spelling_of(numbers(column), column.name)
            return cls(spelling is not None, None, spelling=spelling)
        if isinstance(example, pd.Period):
            return cls(True, None, spelling=example.freqstr)
        if type(example) is datetime.date:
            return cls(True, None, spelling="date")
        if found.tz is None:
            return cls(True, None)
        zone = getattr(example, "tzinfo", None) or found.tz
        latest = found.max() if found.notna().any() else _EPOCH.tz_localize("UTC")
        return cls(True, zone_name(zone, latest.tz_convert("UTC").floor("s").to_pydatetime()))

    @property
    def in_days(self) -> bool:
        return self.dates or self.durations

    def values(self, times: Any) -> Array:
        """Floats, with NaN for what is missing."""
        column = _column(times)
        if column.isna().all():
            return np.full(len(column), np.nan)
        if self.cf_calendar is not None:
            return _cf_days(column, self.cf_calendar)
        if self.durations and _are_durations(column):
            return (pd.TimedeltaIndex(column) / _DAY).to_numpy(dtype=np.float64, copy=True)
        found = self._dates(column)
        if (found is not None) != self.dates:
            kind = "dates" if self.dates else "numbers"
            raise ValueError(f"The times must be {kind}, like those that were fitted.")
        if found is None:
            return numbers(column)
        if (found.tz is None) != (self.zone is None):
            raise ValueError(_MIXED_ZONES)
        return _days(found if found.tz is None else found.tz_convert(None))

    def labels(self, values: Array) -> pd.Index:
        """The inverse of `values`, to the nearest millisecond. Durations stay in days."""
        if not self.dates:
            return pd.Index(values)
        milliseconds = np.round(np.asarray(values) * 864e5)
        if self.cf_calendar is not None:
            unit = _CF_UNITS.replace("days", "milliseconds")
            return xr.CFTimeIndex(cftime.num2date(milliseconds, unit, self.cf_calendar))
        return self._in_zone(pd.DatetimeIndex(milliseconds.astype("M8[ms]")).as_unit("us"))

    def drawable(self, values: Array) -> Array:
        """For matplotlib: dates by the zone's own clock, and cftime's as decimal years."""
        if self.cf_calendar is not None:
            return (self.months(values) - 1) / 12
        return (
            pd.DatetimeIndex(self.labels(values)).tz_localize(None).to_numpy()
            if self.dates
            else values
        )

    def wall_clock(self, values: Array) -> Array:
        """Days since 1970 by the zone's own clock."""
        if self.zone is None:
            return values
        local = pd.DatetimeIndex(self.labels(values))
        ahead = local.tz_localize(None) - local.tz_convert(None)
        return values + (ahead / _DAY).to_numpy()

    def months(self, values: Array) -> Array:
        """12 year + month, plus the share of that month that has passed."""
        days = self.wall_clock(values)
        midnights, place = np.unique(np.floor(days + _INSTANT), return_inverse=True)
        dates = TimeAxis(True, None, cf_calendar=self.cf_calendar).labels(midnights)
        whole = np.array([12 * date.year + date.month for date in dates], dtype=np.int64)
        start, end = (self.month_starts(whole + later)[place] for later in (0, 1))
        return whole[place] + np.maximum(days - start, 0) / (end - start)

    def month_starts(self, months: Array) -> Array:
        """Wall-clock days at whole `months`."""
        if self.cf_calendar is None:
            return (months - 12 * 1970 - 1).astype("M8[M]").astype("M8[D]").astype(float)
        years, within = np.divmod(months.astype(int) - 1, 12)
        dates = [
            cftime.datetime(year, month + 1, 1, calendar=self.cf_calendar)
            for year, month in zip(years, within, strict=True)
        ]
        return self.values(dates)

    def storable(self, times: Any) -> Array:
        """In a form that netCDF holds: zoned times in UTC, and cftime's in days."""
        column = _column(times)
        if self.durations and _are_durations(column):
            return pd.TimedeltaIndex(column).to_numpy(copy=True)
        if not self.dates or self.cf_calendar is not None:
            return self.values(column)
        found = pd.DatetimeIndex(self._dates(column))
        return (found if found.tz is None else found.tz_convert(None)).to_numpy(copy=True)

    def restored(self, stored: Array) -> pd.Index:
        """The inverse of `storable`: times that line up with those that were given."""
        if self.cf_calendar is not None:
            return self.labels(stored)
        if not self.dates:
            return pd.Index(stored)
        dates = pd.DatetimeIndex(stored)
        if self.spelling in numbered_dates.SPELLINGS:
            return numbered_dates.as_numbers(dates, self.spelling)
        if self.spelling == "date":
            return pd.Index(dates.date)
        return self._in_zone(dates) if self.spelling is None else dates.to_period(self.spelling)

    def _dates(self, column: pd.Series) -> pd.DatetimeIndex | None:
        if column.dtype.kind not in "iuf" or self.spelling not in numbered_dates.SPELLINGS:
            return _as_dates(column)
        values = numbers(column)
        dates = numbered_dates.as_dates(values, self.spelling)
        if (wrong := np.isnat(dates) & ~np.isnan(values)).any():
            raise ValueError(
                f"The time {values[wrong][0]:.14g} is not a date written as {self.spelling}."
            )
        return pd.DatetimeIndex(dates)

    def _in_zone(self, utc: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return utc if self.zone is None else utc.tz_localize("UTC").tz_convert(self.zone)


def are_times(labels: Any) -> bool:
    """Whether they are dates or durations of any kind, rather than numbers or names."""
    column = _column(labels)
    example = _example(column)
    if isinstance(example, str):
        return bool(column.dropna().astype(str).str.match(r"\d{4}-[01]\d(-[0-3]\d|$)").all())
    kinds = datetime.date | datetime.timedelta | np.datetime64 | pd.Period | cftime.datetime
    return isinstance(example, kinds) or _are_durations(column)


def with_known_times(table: pd.DataFrame, name: Any) -> pd.DataFrame:
    """With gaps for codes such as 9999 or 1 January 1970 that lie far off."""
    require_columns(table, [name])
    table = table_without_codes(table, [name] * (table[name].dtype.kind in "iuf"), may_pile=[name])
    axis = TimeAxis.learn(table[name])
    values = axis.values(table[name])
    distinct, place = np.unique(values, return_inverse=True)
    far, unknown = gross_outliers(distinct)[place], np.isnan(values)
    if (blank := unknown & table[name].notna().to_numpy()).any():
        rows = name_rows(blank, table.index)
        raise ValueError(f"Column {name!r} is blank in {rows}. Give those a time, or NaN.")
    suspects = axis.dates & (np.abs(distinct[:, None] - _NO_DATES).min(axis=1) < 1)[place]
    if suspects.any() and len(rest := values[~suspects & ~unknown]):
        gap = np.abs(values - np.clip(values, rest.min(), rest.max()))
        coded = suspects & (gap > max(np.ptp(rest), _FAR_DAYS))
        if coded.any():
            date, rows = axis.labels(values[coded][:1])[0], name_rows(coded, table.index)
            warn(f"{name!r} has {date} in {rows}, which counts as missing.")
        far, unknown = far & ~coded, unknown | coded
    if far.any():
        warn(
            f"{name!r} has {axis.labels(values[far][:1])[0]} in {name_rows(far, table.index)}, far "
            "from all the other times. It was kept. If it is a mistake, correct it or drop it."
        )
    if axis.spelling in numbered_dates.SPELLINGS:
        warn(f"The numbers in {name!r} were read as dates, from {axis.labels(distinct[:1])[0]} on.")
    if unknown.any():
        table = table.copy(deep=False)
        table[name] = table[name].mask(unknown)
    return table


def timed_rows(table: pd.DataFrame, name: Any) -> tuple[pd.DataFrame, Array]:
    """The rows that have a time, with all their columns, and their positions."""
    table = with_known_times(table, name)
    rows = drop_missing(table, [name])[1]
    return table.iloc[rows], rows


def period_of(times: pd.Series) -> str | None:
    """The longest of a year, a month and a day that holds no two of them."""
    axis = TimeAxis.learn(times)
    values = np.sort(axis.values(times))
    if not axis.dates:
        return "year" if np.isin(values, np.arange(1500, 2500)).all() else None
    gap = np.diff(values).min(initial=np.inf)
    return next((name for name, days in _PERIOD_DAYS.items() if gap >= days), None)


def period_numbers(times: pd.Series, period: str | None) -> Array:
    """Equal for times in one such period, by their own clock."""
    axis = TimeAxis.learn(times)
    values = axis.values(times)
    known = ~np.isnan(values)
    if axis.dates and period == "day":
        values[known] = axis.wall_clock(values[known])
    elif axis.dates and period is not None:
        values[known] = (axis.months(values[known]) - 1) / (12 if period == "year" else 1)
    return values if period is None else np.floor(values + _INSTANT)


def is_time_name(name: Any) -> bool:
    """Such as "time", "Year" or "sample_date"."""
    words = name_words(name)
    return bool(words) and words[-1] in _TIME_WORDS and not re.search(r"\d", str(name))


def _column(times: Any) -> pd.Series:
    column = pd.Series(times)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series(column.astype(object).to_numpy(), name=column.name).infer_objects()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mM":
        return pd.Series(column.tolist(), name=column.name).infer_objects()
    return column


def _example(column: pd.Series) -> Any:
    """Its first entry that is not missing."""
    present = column.notna().to_numpy()
    return column.iloc[present.argmax()] if present.any() else None


def _are_durations(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("timedelta", "timedelta64")


def _days(naive: pd.DatetimeIndex) -> Array:
    """By NumPy, since pandas 2 would count nanoseconds, which overflow before 1678."""
    return (naive.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(86400, "s")


def _cf_days(column: pd.Series, calendar: str) -> Array:
    """Dates of another calendar are matched by year, month and day."""
    if not isinstance(_example(column), cftime.datetime):
        column = pd.Series(_as_dates(column) if are_times(column) else column)
    codes, distinct = pd.factorize(column.to_numpy(object))
    try:
        dates = [
            cftime.datetime(
                d.year, d.month, d.day, d.hour, d.minute, d.second, d.microsecond, calendar=calendar
            )
            for d in distinct
        ]
    except (AttributeError, ValueError):
        raise ValueError(f"The times must all be dates of the calendar {calendar!r}.") from None
    return np.append(cftime.date2num(dates, _CF_UNITS, calendar), np.nan)[codes]


def _as_dates(column: pd.Series) -> pd.DatetimeIndex | None:
    """None for numbers. Text must be ISO 8601, so that day and month cannot be confused."""
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.DatetimeIndex(column.dt.asfreq("us", "start").array.asi8.astype("M8[us]"))
    if not isinstance(_example(column), str | datetime.date | np.datetime64 | pd.Period):
        return None
    codes, distinct = pd.factorize(column.to_numpy(object))
    texts = pd.Series([_as_text(time) for time in distinct], dtype=object)
    offsets = texts.str.extract(_OFFSET, expand=False)
    if offsets.notna().any() and offsets.isna().any():
        raise ValueError(_MIXED_ZONES)
    parsed = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=offsets.nunique() > 1)
    if parsed.isna().any() and offsets.isna().all() and texts.str.match(r"\d{4}-|$").all():
        with suppress(ValueError):  # pandas 2 parses no date before 1678
            parsed = pd.Series(np.array(texts.tolist(), "M8[us]"))
    bad = texts[parsed.isna() & ~texts.isin(["", "NaT"])]
    if len(bad):
        raise ValueError(
            f"The times {listing(bad.tolist(), 3)} are not dates like 2024-01-31. Convert them "
            "with pd.to_datetime(..., format=...)."
        )
    return pd.DatetimeIndex(pd.DatetimeIndex(parsed).array.take(codes, allow_fill=True))


def _as_text(time: Any) -> str:
    if isinstance(time, pd.Period):
        return str(np.datetime64(time.asfreq("us", "start").ordinal, "us"))
    return time.isoformat() if isinstance(time, datetime.date) else str(time).strip()
