"""Scattered observations at the steps of a regular calendar, some of which may be skipped."""

from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.calendar import Calendar
from bayesspec.data.copies import group_numbers
from bayesspec.data.geometry import distinct_sites
from bayesspec.data.observations import MIN_ROWS, Observations, read_observations
from bayesspec.data.tables import (
    as_names,
    as_table,
    drop_missing,
    number_matrix,
)
from bayesspec.data.times import with_known_times
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn
from bayesspec.runtime.records import record

TOO_FEW_SHARE = "Too few sites share a time. Round the times to periods, such as years."
_MOST_STEPS = 1e12
_SPARSE = 4  # steps in a typical gap, from which the step is in doubt


def read_calendar(column: pd.Series, name: Any, site: Array) -> Calendar:
    """The steps of the surveys. `site` numbers each row's place."""
    calendar = Calendar.find(column, name, site)
    if calendar is None:
        if column.nunique() < 2:
            raise ValueError(f"Column {name!r} holds a single time. Use WaveletField for that.")
        raise ValueError(
            f"The times in {name!r} are not multiples of one step. Round them to periods, such "
            "as years or months. Periods may be skipped."
        )
    values = calendar.axis.values(column)
    calendar.announce_moves(values)
    gaps = np.diff(np.unique(calendar.positions(values)))
    if np.quantile(gaps, 0.25) >= _SPARSE:
        warn(
            f"The step of {name!r} is unclear. It was taken to be {calendar}, which persistence "
            f"refers to, but the times are typically {np.median(gaps):g} steps apart. Round them "
            "to periods, such as years or months."
        )
    return calendar


def survey_steps(calendar: Calendar, column: pd.Series) -> Array:
    """Whole steps since the first fitted time."""
    steps = calendar.whole_positions(calendar.axis.values(column))
    for bad, problem in (
        (steps != np.round(steps), f"fall between the fitted steps of {calendar}"),
        (steps < 0, "come before the first fitted time"),
        (steps > _MOST_STEPS, "lie too far ahead"),
    ):
        if bad.any():
            times = listing([str(time) for time in column[bad].unique()], 3)
            raise ValueError(f"The times {times} {problem}. Correct them or leave them out.")
    return steps.astype(np.int64)


@record("surveys")
class Surveys:
    """When each row of some `Observations` was observed."""

    steps: Array  # (surveys,), rising from 0
    survey: Array  # (n,), places in `steps`

    @classmethod
    def of(cls, row_steps: Array) -> "Surveys":
        return cls(*np.unique(row_steps, return_inverse=True))

    @classmethod
    def single(cls, rows: int) -> "Surveys":
        return cls(np.zeros(1, np.int64), np.zeros(rows, np.int64))

    @property
    def row_steps(self) -> Array:
        return self.steps[self.survey]

    def means(self, values: Array) -> Array:
        """Of each survey."""
        return np.bincount(self.survey, values) / np.bincount(self.survey)

    def less_means(self, columns: Array) -> Array:
        """`columns`, shape (n, k), less their means in each survey."""
        totals = np.column_stack([np.bincount(self.survey, column) for column in columns.T])
        return columns - (totals / np.bincount(self.survey)[:, None])[self.survey]

    def at_common_sites(self, points: Array) -> Array:
        """Whether each row's site is in every survey."""
        site = distinct_sites(points)[1]
        visits = np.unique(site * len(self.steps) + self.survey) // len(self.steps)
        return np.bincount(visits)[site] == len(self.steps)


def slopes_within(o: Observations, surveys: Surveys) -> Array:
    """By least squares within times, which must leave a field to model."""
    if len(o.y) - len(surveys.steps) < MIN_ROWS:
        raise ValueError(TOO_FEW_SHARE)
    within = surveys.less_means(np.column_stack([o.x[:, 1:], o.y - o.y.mean()]))
    within[:, :-1] *= within[:, :-1].std(axis=0) > 1e-9  # a covariate of the time alone
    slopes = np.linalg.lstsq(within[:, :-1], within[:, -1])[0]
    if (within[:, -1] - within[:, :-1] @ slopes).std() <= 1e-10 * o.y.std():
        raise ValueError(f"{o.value!r} is constant within each time. There is no field to model.")
    return slopes


def read_surveys(
    data: Any, value: Any, coords: Any, time: Any, *, covariates: Any = (), **options: Any
) -> tuple[Observations, Surveys, Calendar]:
    """`read_observations` on a map plane, with a time for each row."""
    data = as_table(data)
    if time in (value, *as_names(coords)):
        raise ValueError(f"{time!r} is the time, so it cannot be the value or a coordinate too.")
    used = [value, *as_names(coords), time, *as_names(covariates)]
    table, rows = drop_missing(with_known_times(data, time), used)
    site = group_numbers(*number_matrix(table, as_names(coords)).T)
    calendar = read_calendar(table[time], as_names(time)[0], site)
    steps = survey_steps(calendar, table[time])
    o = read_observations(
        table, value, coords, covariates=covariates, flat=True, occasion=steps, **options
    )
    return o.within(data, rows), Surveys.of(steps[o.rows]), calendar
