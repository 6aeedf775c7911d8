"""The times, periods and seasons of a panel's rows, and the step between them."""

from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.calendar import Calendar, rounded_step, step_words
from bayesspec.data.steps import own_gaps
from bayesspec.data.times import TimeAxis
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_positive, warn
from bayesspec.runtime.records import record

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_CF_MONTHS = {"M": 1, "Q": 3, "Y": 12}
_CF_DAYS = {"D": 1, "h": 1 / 24}


@record("panel_clock")
class Clock:
    """How a table's rows get their times and seasons."""

    name: Any
    axis: TimeAxis
    period: str | float | None
    monthly: bool
    season_column: Any
    readings: Calendar | None = None  # that the rows keep to, before any aggregation

    @classmethod
    def learn(
        cls, column: pd.Series, name: Any, station: Array, period: Any, seasons: Any
    ) -> "Clock":
        axis = TimeAxis.learn(column)
        if isinstance(period, str):
            _require_period(period, axis)
        elif period is not None:
            require_positive("period", period)
            period = float(period)
        season_column = None if seasons in ("auto", None) else seasons
        monthly = seasons == "auto" and axis.dates
        return cls(name, axis, period, monthly, season_column, Calendar.find(column, name, station))

    def times(self, table: pd.DataFrame) -> Array:
        """The start of each row's period."""
        values = self.axis.values(table[self.name])
        return values if self.period is None else self.bounds(self._settled(values))[0]

    def bounds(self, values: Array) -> tuple[Array, Array]:
        """The start of the period that holds each time, and that of the next."""
        if self.axis.cf_calendar is not None and self.period in _CF_MONTHS:
            count = _CF_MONTHS[str(self.period)]
            first = (np.floor(self.axis.months(values)) - 1) // count * count + 1
            return self.axis.month_starts(first), self.axis.month_starts(first + count)
        if self.axis.cf_calendar is not None or not isinstance(self.period, str):
            length = _CF_DAYS[self.period] if isinstance(self.period, str) else self.period or 1
            start = np.floor(values / length + 1e-9) * length
            return start, start + length
        instants = pd.DatetimeIndex(self.axis.labels(values))
        local = instants.tz_localize(None)
        periods = local.to_period(self.period)
        start, end = (self._instants(p.start_time, instants) for p in (periods, periods + 1))
        return start, end

    def seasons(self, table: pd.DataFrame, times: Array) -> pd.Series:
        if self.season_column is not None:
            return table[self.season_column]
        if not self.monthly:
            return pd.Series(pd.Categorical.from_codes(np.zeros(len(times), int), ["all"]))
        months = self.axis.months(self._settled(times) if self.period is None else times)
        return pd.Series(pd.Categorical.from_codes((months.astype(int) - 1) % 12, MONTHS))

    def _settled(self, values: Array) -> Array:
        return values if self.readings is None else self.readings.settled(values)

    def _instants(self, local: pd.DatetimeIndex, near: pd.DatetimeIndex) -> Array:
        """Values for wall-clock times. An hour that the clocks repeat is two periods."""
        if self.axis.zone is None:
            return self.axis.values(local)
        if isinstance(
            pd.Period("2000", str(self.period)).freq, pd.offsets.Hour | pd.offsets.Minute
        ):
            return self.axis.values(near + (local - near.tz_localize(None)))
        earlier = np.ones(len(local), dtype=bool)
        return self.axis.values(local.tz_localize(self.axis.zone, earlier, "shift_forward"))


def _require_period(period: str, axis: TimeAxis) -> None:
    if not axis.dates:
        raise ValueError(f"period={period!r} needs dates. Give a number for numeric times.")
    try:
        single = pd.Period("2000", period).freq.n == 1
    except ValueError:
        single = False
    if not single:
        raise ValueError(f'period must be one unit such as "D", "W" or "M", not {period!r}.')
    if axis.cf_calendar is not None and period not in (*_CF_DAYS, *_CF_MONTHS):
        raise ValueError('With cftime dates, period must be "h", "D", "M", "Q", "Y" or a number.')


def find_step(clock: Clock, times: Array, station: Array) -> tuple[Calendar | None, float]:
    """Any calendar that the panel's `times` keep to, and the step that `time_decay` refers to.

    That is the median gap between times or, where the stations take turns, within a station.
    """
    calendar, places = clock.readings, times
    if clock.period is not None:
        calendar = Calendar.find(pd.Series(clock.axis.labels(times)), clock.name, station)
    if calendar is not None:
        calendar.announce_moves(times)
        places = calendar.positions(times)
    unit, gaps = 1.0 if calendar is None else calendar.length, own_gaps(places, station)[0]
    step = float(np.median(np.diff(np.unique(places))))
    unshared = (calendar is None or step != 1) and 2 * len(np.unique(places)) > len(places)
    if len(gaps) and (unshared or np.quantile(gaps, 0.05) >= 2 * step):
        step = rounded_step(float(np.median(gaps)) * unit, clock.axis.in_days) / unit
    if len(gaps) and np.mean(np.abs(gaps / step - np.round(gaps / step)) > 0.02) > 0.5:
        warn(
            f"The times in {clock.name!r} have no regular step. They are used as they are, and "
            f"time_decay is per {step_words(step * unit, clock.axis.in_days)}, the typical "
            "interval. To round them, give a period."
        )
    return calendar, step * unit
