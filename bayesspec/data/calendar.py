"""The regular steps that times keep to, as a person would name them."""

from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.steps import (
    DURATIONS,
    EXACT,
    MONTH_DAYS,
    find_grid,
    places_in,
    same_day_of_months,
)
from bayesspec.data.times import TimeAxis
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import warn
from bayesspec.runtime.records import record

# These are in steps.
_SLACK, _FURTHEST = 0.01, 0.35  # the least and the most that a new time may be moved
_NOTABLE = 0.05  # a move that is worth a warning


@record("calendar")
class Calendar:
    """Its unit is calendar "months", "days" by the zone's own clock, or the "plain" values."""

    name: Any
    axis: TimeAxis
    unit: str
    origin: float  # the middle of the first band, in that unit
    step: float
    jitter: float | None = None  # half a band's width, in steps. With None no time is moved.

    @classmethod
    def find(cls, column: pd.Series, name: Any, series: Array | None = None) -> "Calendar | None":
        """None if the times keep to no step.

        `series` numbers each row's station or site. What one of those tells apart is no jitter.
        """
        axis = TimeAxis.learn(column)
        grid = find_grid(axis, axis.values(column), series)
        if grid is None:
            return None
        return cls(name, axis, grid.unit, grid.origin, grid.step, grid.width / 2)

    @property
    def length(self) -> float:
        """Of a step, in the axis's values."""
        return self.step * (MONTH_DAYS if self.unit == "months" else 1)

    @property
    def reach(self) -> float:
        """How far from a step a new time may be, in steps, and still count as that step."""
        return min(2 * (self.jitter or 0) + _SLACK, _FURTHEST)

    def exact(self, values: Array) -> Array:
        """Steps since the origin, as they are."""
        return (places_in(self.axis, self.unit, values) - self.origin) / self.step

    def positions(self, values: Array) -> Array:
        """Steps since the origin: whole numbers for the times that lie in a band."""
        exact = self.exact(values)
        if self.jitter is None:
            return exact
        return np.where(np.abs(exact - np.round(exact)) <= self.reach, np.round(exact), exact)

    def whole_positions(self, values: Array) -> Array:
        """The same, but any time in a step's own month or day counts as that step."""
        found = self.positions(values)
        if self.unit != "plain" and self.step == round(self.step):
            first = np.floor(self.origin + (self.jitter or 0) * self.step + 1e-9)
            own = (np.floor(places_in(self.axis, self.unit, values) + 1e-9) - first) / self.step
            is_step = found == np.round(found)
            found = np.where(~is_step & (own == np.round(own)), own, found)
        return np.where(np.abs(found - np.round(found)) <= EXACT, np.round(found), found)

    def settled(self, values: Array) -> Array:
        """Each time at the late edge of its band, so that 23:59:58 for midnight is the next day."""
        if not self.jitter:
            return values
        exact, found = self.exact(values), self.positions(values)
        delay = np.maximum(found + self.jitter - exact, 0) * (found == np.round(found))
        return values + delay * self.length

    def announce_moves(self, values: Array) -> None:
        """Warn if it takes times for regular that are far from it."""
        times = np.unique(values)
        if self.unit == "months" and same_day_of_months(self.axis, times) is not None:
            return
        moved = np.abs(self.positions(times) - self.exact(times)).max()
        if moved > _NOTABLE:
            warn(
                f"The times in {self.name!r} are uneven. They were read as steps of {self}, which "
                f"moves some by {moved:.0%} of a step. If that is wrong, round them yourself."
            )

    def __str__(self) -> str:
        if self.unit != "months":
            return step_words(self.step, self.axis.in_days)
        return _count(self.step / 12, "year") if self.step % 12 == 0 else _count(self.step, "month")


def step_words(step: float, in_days: bool) -> str:
    """Such as "7 days", "15 minutes" or "1/12"."""
    if not in_days:
        fraction = step < 1 and _is_whole(1 / step) and not _is_whole(step * 1e6)
        return f"1/{1 / step:.0f}" if fraction else f"{step:g}"
    counts = {unit: step * per_day for unit, per_day in DURATIONS.items()}
    whole = [unit for unit, count in counts.items() if _is_whole(count) and count <= 120]
    unit = (whole or [u for u, count in counts.items() if count >= 1] or ["millisecond"])[0]
    return _count(counts[unit], unit)


def rounded_step(step: float, in_days: bool) -> float:
    """A typical gap as a person would round it."""
    per_day = next((n for n in DURATIONS.values() if step * n > 0.9), 1) if in_days else 1
    rounded = round(step * per_day) / per_day
    return rounded if abs(rounded - step) < 0.1 * step else step


def _count(count: float, unit: str) -> str:
    return f"{count:.4g} {unit}" + ("" if f"{count:.4g}" == "1" else "s")


def _is_whole(number: float) -> bool:
    return round(number) >= 1 and abs(number - round(number)) < 1e-6
