"""When each row of scattered observations was observed."""

from typing import Any

import numpy as np

from bayesspec.data.geometry import diameter
from bayesspec.data.times import TimeAxis
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import refuse_doubtful
from bayesspec.runtime.records import record

_FAR = 10.0  # from the fitted times, in their span


@record("timeline")
class Timeline:
    name: Any  # of the column
    axis: TimeAxis
    times: Array  # the axis's value at each row

    @property
    def span(self) -> float:
        return float(np.ptp(self.times))

    @property
    def least_step(self) -> float:
        return float(np.diff(np.unique(self.times)).min())

    def at(self, rows: Array) -> "Timeline":
        return Timeline(self.name, self.axis, self.times[rows])

    def even_speed(self, points: Array) -> float:
        """The speed that makes the period as long as the region is wide."""
        return diameter(points) / self.span

    def events(self, points: Array, speed: float) -> Array:
        """The points with one more coordinate: their time, which `speed` turns into a length."""
        return np.column_stack([points, speed * (self.times - self.times.min())])

    def require_some_near(self, times: Array) -> None:
        beyond = np.abs(times - np.clip(times, self.times.min(), self.times.max()))
        if len(times) and beyond.min() > _FAR * self.span:
            first, last = self.axis.labels(np.array([self.times.min(), self.times.max()]))
            refuse_doubtful(
                f"No target's {self.name!r} is near the fitted times, {first} to {last}. Check "
                "the units. To predict so far off, add one target at a time that is near."
            )
