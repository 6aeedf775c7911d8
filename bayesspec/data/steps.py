"""The search for the step that times keep to.

People's clocks are loose: a daily reading comes some seconds late, and a monthly survey is
stamped in the middle of its month. So a grid is a row of bands, one a step, that holds all the
times. The search takes the longest step whose bands are too narrow to do that by chance.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesspec.data.times import TimeAxis
from bayesspec.runtime.arrays import Array

MONTH_DAYS = 365.25 / 12
DURATIONS = {"day": 1, "hour": 24, "minute": 1440, "second": 86_400, "millisecond": 86_400_000}
_MOST_NAMED = {"day": np.inf, "hour": 48, "minute": 120, "second": 120, "millisecond": 1000}
EXACT = 5e-3  # of a step: how far rounding may move a time
_WIDEST_NAMED, _WIDEST_OTHER = 0.5, 0.25  # of a band, in steps
_FINEST = 100  # exact steps in the shortest gap between two times
_SAMPLE = 500  # times, on which most guesses at the step fail quickly
_MOST_STEPS, _HUGE = 1e12, 1e100
_CHANCE, _CHANCE_FOR_WHOLE_NUMBERS = 1e-2, 1e-4
_SHORTEST_WALL_STEP = 1.5 / 24  # a shorter one would count an hour twice when clocks go back


def places_in(axis: TimeAxis, unit: str, values: Array) -> Array:
    """The values in calendar "months", in "days" by the zone's own clock, or "plain"."""
    if unit == "plain":
        return values
    return axis.months(values) if unit == "months" else axis.wall_clock(values)


class StepGrid(NamedTuple):
    """The narrowest bands, a given step apart, that hold some sorted times."""

    unit: str
    step: float
    named: bool
    origin: float
    steps: Array  # of each time
    offsets: Array  # from the middle of its band, in steps

    @classmethod
    def about(cls, places: Array, unit: str, step: float, named: bool) -> "StepGrid":
        elapsed = (places - places[0]) / step
        phase = np.angle(np.exp(2j * np.pi * elapsed).sum()) / (2 * np.pi)
        steps = np.round(elapsed - phase)
        offsets = elapsed - steps
        middle = (offsets.max() + offsets.min()) / 2
        origin = places[0] + (steps[0] + middle) * step
        if np.ptp(offsets) < 1e-9:  # so that exact times keep their exact origin
            origin, offsets, middle = places[0], np.zeros(len(places)), 0
        return cls(unit, float(step), named, float(origin), steps - steps[0], offsets - middle)

    @property
    def width(self) -> float:
        return float(np.ptp(self.offsets))

    @property
    def length(self) -> float:
        return self.step * (MONTH_DAYS if self.unit == "months" else 1)


def find_grid(axis: TimeAxis, values: Array, series: Array | None) -> StepGrid | None:
    """Exact steps if the times fill half of them, and otherwise any looser and longer ones."""
    times = np.unique(values)
    if len(times) < 2 or not 1 / _HUGE < np.abs(times).max() < _HUGE:
        return None
    if monthly := same_day_of_months(axis, times):
        return monthly
    exact = _exact_grid(axis, times)
    if exact is not None and 2 * len(times) > exact.steps[-1]:
        return exact
    resolution = 0.0 if exact is None else exact.length
    return _loose_grid(axis, times, resolution, _own_gap(values, series)) or exact


def same_day_of_months(axis: TimeAxis, times: Array) -> StepGrid | None:
    """For one time a month at most, all on the same day of it or all on its last."""
    if not axis.dates or np.diff(times).min() < 27:
        return None
    days, next_days = ({date.day for date in axis.labels(times + later)} for later in (0, 1))
    if len(days) > 1 and next_days != {1}:
        return None
    places = axis.months(times)
    step = np.gcd.reduce(np.diff(np.floor(places)).astype(np.int64))
    return StepGrid.about(places, "months", step, True)


def _exact_grid(axis: TimeAxis, times: Array) -> StepGrid | None:
    """The longest step that all the gaps are multiples of, but for rounding."""
    gaps = np.diff(times)
    if gaps.min() * _MOST_STEPS < gaps.sum():
        return None
    for parts in range(1, _FINEST + 1):
        counts = np.round(gaps / gaps.min() * parts)
        rough = gaps.sum() / counts.sum()
        # The allowance is for the hour by which clocks change.
        if np.abs(gaps - counts * rough).max() > 0.1 * rough + (axis.zone is not None) / 24:
            continue
        for grid in _grids_near(axis, times, rough):
            if grid.width < 2 * EXACT and np.diff(grid.steps).min() > 0:
                return grid
    return None


def _loose_grid(axis: TimeAxis, times: Array, resolution: float, own_gap: float) -> StepGrid | None:
    """The longest step whose bands could not be so narrow by chance.

    `resolution` is what the times were rounded to, and so widens every band.
    """
    whole_numbers = not axis.in_days and bool((times == np.round(times)).all())
    limit = _CHANCE_FOR_WHOLE_NUMBERS if whole_numbers else _CHANCE
    sample = times[:: len(times) // _SAMPLE + 1]
    for rough in _rough_steps(axis, times, own_gap):
        if all(grid.width > _WIDEST_NAMED for grid in _grids_near(axis, sample, rough)):
            continue
        grids = list(_grids_near(axis, times, rough))
        widths = [max(grid.width + resolution / grid.length, 1e-9) for grid in grids]
        for grid, width in zip(grids, widths, strict=True):
            if width > (_WIDEST_NAMED if grid.named else _WIDEST_OTHER) or not grid.steps[-1]:
                continue
            # Any two huddles of numbers make a step, and a round one may only be near the true.
            if not axis.in_days and (len(np.unique(grid.steps)) < 3 or width > 2 * min(widths)):
                continue
            # Times that huddle within their band are one piece of evidence, not several.
            count = len(np.unique(8 * grid.steps + np.round(4 * grid.offsets / width)))
            freedom = count - (1 if grid.named and axis.dates else 2)
            if count * width**freedom < limit and np.gcd.reduce(grid.steps.astype(np.int64)) == 1:
                return grid
    return None


def _rough_steps(axis: TimeAxis, times: Array, own_gap: float) -> Iterator[float]:
    """Guesses at the step, longest first, from ever finer groupings of the times into occasions."""
    gaps, groups = np.diff(times), 0
    jitter = min(gaps.max(), own_gap) * 0.7  # the longest gap within an occasion
    while groups < len(times) and jitter * _MOST_STEPS > gaps.sum():
        starts = np.flatnonzero(np.append(True, gaps > jitter))
        jitter *= 0.7
        if len(starts) == groups:
            continue
        groups = len(starts)
        middles = (times[starts] + times[np.append(starts[1:], len(times)) - 1]) / 2
        for parts in (1, 2, 3):
            yield _refined(middles, np.quantile(np.diff(middles), 0.1, method="lower") / parts)
        if groups < min(len(times), _FINEST) and (exact := _exact_grid(axis, middles)):
            yield exact.length


def _refined(times: Array, step: float) -> float:
    """From the gaps of about one step, then from longer ones, and last from all the times."""
    gaps = np.diff(times)
    for longest in (1.9, 3.5, 10, np.inf):
        short = gaps[gaps < longest * step]
        if counted := np.round(short / step).sum():
            step = short.sum() / counted
    steps = np.append(0, np.cumsum(np.round(gaps / step)))
    centred = steps - steps.mean()
    return float(centred @ (times - times[0]) / (centred @ centred))


def _grids_near(axis: TimeAxis, times: Array, rough: float) -> Iterator[StepGrid]:
    """With the steps near `rough` that have a name, and last with `rough` itself."""
    named: list[tuple[str, float]] = []
    if axis.dates and rough > 0.9 * MONTH_DAYS:
        named.append(("months", max(round(rough / MONTH_DAYS), 1)))
    if axis.in_days:
        for unit, per_day in DURATIONS.items():
            count = round(rough * per_day)
            if count >= 1 and count <= _MOST_NAMED[unit]:
                if axis.dates and count / per_day > _SHORTEST_WALL_STEP:
                    named.append(("days", count / per_day))
                named.append(("plain", count / per_day))
    else:
        rounded = [float(f"{rough:.0e}"), float(f"{rough:.1e}"), round(rough)]
        fractions = [1 / round(1 / rough)] if 1e-4 < rough < 1 else []
        named += [("plain", step) for step in (*fractions, *rounded)]
    for unit, step in dict.fromkeys(named):
        if abs(step * (MONTH_DAYS if unit == "months" else 1) - rough) < 0.15 * rough:
            yield StepGrid.about(places_in(axis, unit, times), unit, step, True)
    yield StepGrid.about(times, "plain", rough, False)


def own_gaps(values: Array, series: Array) -> tuple[Array, Array]:
    """The gaps between the successive times of each series, and the series of each gap."""
    order = np.lexsort([values, series])
    gaps = np.diff(values[order])
    within = (np.diff(series[order]) == 0) & (gaps > 0)
    return gaps[within], series[order][1:][within]


def _own_gap(values: Array, series: Array | None) -> float:
    """One of the shorter gaps within a series. A reading that was sent twice does not count."""
    gaps = np.empty(0) if series is None else own_gaps(values, series)[0]
    return float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else np.inf
