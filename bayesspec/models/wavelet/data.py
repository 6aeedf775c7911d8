"""Scattered observations at the steps of a regular calendar, some of which may be skipped."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data import scales
from bayesspec.data.geometry import distinct_sites
from bayesspec.data.observations import Observations, read_observations
from bayesspec.data.tables import as_names, as_table, drop_missing, number_matrix, numbers
from bayesspec.data.times import TimeAxis
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing
from bayesspec.runtime.records import record

_TOLERANCE = 5e-3  # of a step
_FINEST = 100  # steps in the shortest gap between two times
_MOST_STEPS = 1e12


@record("calendar")
class Calendar:
    """The longest step that all times are multiples of.

    Dates that keep to one day of the month count in "months". Other dates that keep to one time
    of day count in "days" of their own zone, and all else in "plain" values.
    """

    name: Any
    axis: TimeAxis
    unit: str
    origin: float
    step: float

    @classmethod
    def learn(cls, column: pd.Series, name: Any) -> "Calendar":
        axis = TimeAxis.learn(column)
        values, unit = np.unique(axis.values(column)), "plain"
        if len(values) < 2:
            raise ValueError(f"Column {name!r} holds a single time. Use WaveletField for that.")
        if axis.dates:
            dates = pd.DatetimeIndex(axis.labels(values)).tz_localize(None)
            if (dates - dates.normalize()).nunique() == 1:
                unit = "months" if dates.day.nunique() == 1 or dates.is_month_end.all() else "days"
        places = _places(axis, unit, values)
        elapsed = places - places[0]
        gaps = np.diff(elapsed)
        for parts in range(1, _FINEST + 1):
            step = elapsed[-1] / np.round(gaps / gaps.min() * parts).sum()
            if np.abs(elapsed / step - np.round(elapsed / step)).max() < _TOLERANCE:
                return cls(name, axis, unit, float(places[0]), float(step))
        raise ValueError(
            f"The times in {name!r} are not multiples of one step. Round them to periods, such "
            "as years or months. Periods may be skipped."
        )

    def steps(self, column: pd.Series) -> Array:
        """Whole steps since the first fitted time."""
        exact = (_places(self.axis, self.unit, self.axis.values(column)) - self.origin) / self.step
        steps = np.round(exact)
        for bad, problem in (
            (np.abs(exact - steps) > _TOLERANCE, f"fall between the fitted steps of {self}"),
            (steps < 0, "come before the first fitted time"),
            (steps > _MOST_STEPS, "lie too far ahead"),
        ):
            if bad.any():
                times = listing([str(time) for time in column[bad].unique()], 3)
                raise ValueError(f"The times {times} {problem}. Correct them or leave them out.")
        return steps.astype(np.int64)

    def __str__(self) -> str:
        unit = "month" if self.unit == "months" else "day"
        plural = "" if self.step == 1 else "s"
        return f"{self.step:g} {unit}{plural}" if self.axis.dates else f"{self.step:g}"


def _places(axis: TimeAxis, unit: str, values: Array) -> Array:
    if unit == "plain":
        return values
    dates = pd.DatetimeIndex(axis.labels(values)).tz_localize(None)
    if unit == "months":
        return (12.0 * dates.year + dates.month).to_numpy()
    return TimeAxis(True, None).values(dates.normalize())


@record("surveys")
class Surveys:
    """When each row of some `Observations` was observed."""

    steps: Array  # (surveys,), rising from 0
    survey: Array  # (n,), places in `steps`

    @classmethod
    def of(cls, row_steps: Array) -> "Surveys":
        return cls(*np.unique(row_steps, return_inverse=True))

    def at_common_sites(self, points: Array) -> Array:
        """Whether each row's site is in every survey."""
        site = distinct_sites(points)[1]
        visits = np.unique(site * len(self.steps) + self.survey) // len(self.steps)
        return np.bincount(visits)[site] == len(self.steps)


def read_surveys(
    data: Any, value: Any, coords: Any, time: Any, *, covariates: Any = (), **options: Any
) -> tuple[Observations, Surveys, Calendar]:
    """`read_observations` on a map plane, with a time for each row."""
    used = [value, *as_names(coords), time, *as_names(covariates)]
    table, dropped = drop_missing(as_table(data), used)
    if time in (value, *as_names(coords)):
        raise ValueError(f"{time!r} is the time, so it cannot be the value or a coordinate too.")
    o = read_observations(table, value, coords, covariates=covariates, flat=True, **options)
    calendar = Calendar.learn(table[time], as_names(time)[0])
    steps = calendar.steps(table[time])
    points = o.frame.points(number_matrix(table, o.frame.names))
    y, x = scales.forward(numbers(table[value]), o.transform, value), o.design.matrix(table)
    order = np.lexsort([*x.T[1:], y, steps, distinct_sites(points)[1]])
    o = dataclasses.replace(o, points=points[order], y=y[order], x=x[order], dropped=dropped)
    return o, Surveys.of(steps[order]), calendar
