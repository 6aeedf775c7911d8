"""Scattered observations with a time for each row."""

from typing import Any

import numpy as np

from bayesspec.data.geometry import diameter
from bayesspec.data.observations import Observations, read_observations
from bayesspec.data.tables import as_names, as_table
from bayesspec.data.times import TimeAxis, timed_rows
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import refuse_doubtful
from bayesspec.runtime.records import record

_FAR = 10.0  # from the fitted times, in their span


@record("timeline")
class Timeline:
    """When each row of some `Observations` was observed."""

    name: Any
    axis: TimeAxis
    times: Array  # the axis's values

    @property
    def span(self) -> float:
        return float(np.ptp(self.times))

    def even_speed(self, points: Array) -> float:
        """The speed that makes the period as long as the region is wide."""
        return diameter(points) / self.span

    def events(self, points: Array, speed: float, times: Array | None = None) -> Array:
        """The points with one more coordinate: their time, which `speed` turns into a length."""
        times = self.times if times is None else times
        return np.column_stack([points, speed * (times - self.times.min())])

    def require_some_near(self, times: Array) -> None:
        beyond = np.abs(times - np.clip(times, self.times.min(), self.times.max()))
        if len(times) and beyond.min() > _FAR * self.span:
            first, last = self.axis.labels(np.array([self.times.min(), self.times.max()]))
            refuse_doubtful(
                f"No target's {self.name!r} is near the fitted times, {first} to {last}. Check "
                "the units. To predict so far off, add one target at a time that is near."
            )


def read_events(
    data: Any, value: Any, coords: Any, time: Any, *, covariates: Any, error: Any, **options: Any
) -> tuple[Observations, Timeline]:
    """`read_observations`, with a time for each row."""
    values = as_names(value if isinstance(value, list | tuple) else [value])
    if len(values) != 1:
        raise ValueError("time= takes a single value. Fit the variables one by one.")
    if isinstance(time, list | tuple) or np.ndim(time):
        raise TypeError("time must be the name of one column.")
    (time,), data = as_names([time]), as_table(data)
    if time in (*values, *as_names(coords)):
        raise ValueError(f"{time!r} is the time, so it cannot be the value or a coordinate too.")
    table, rows = timed_rows(data, time)
    axis = TimeAxis.learn(table[time])
    times = axis.values(table[time])
    o = read_observations(
        table, values[0], coords, covariates=covariates, error=error, occasion=times, **options
    )
    assert o.rows is not None
    if np.ptp(times[o.rows]) == 0:
        raise ValueError(f"Column {time!r} holds a single time. Leave time= out.")
    return o.within(data, rows), Timeline(time, axis, times[o.rows])
