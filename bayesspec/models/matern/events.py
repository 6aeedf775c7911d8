"""Scattered observations with a time for each row."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesspec.data.observations import Observations, read_observations
from bayesspec.data.tables import as_names, as_table
from bayesspec.data.timeline import Timeline
from bayesspec.data.times import TimeAxis, timed_rows

_LEAST_AT_A_TIME = 4  # rows, on average


def read_events(data: Any, value: Any, coords: Any, time: Any, **options: Any) -> Observations:
    """`read_observations`, with a timeline."""
    if isinstance(time, list | tuple) or np.ndim(time):
        raise TypeError("time must be the name of one column.")
    (time,), data = as_names([time]), as_table(data)
    if time in (
        *as_names(value if isinstance(value, list | tuple) else [value]),
        *as_names(coords),
    ):
        raise ValueError(f"{time!r} is the time, so it cannot be the value or a coordinate too.")
    table, rows = timed_rows(data, time)
    axis = TimeAxis.learn(table[time])
    times = axis.values(table[time])
    o = read_observations(table, value, coords, occasion=times, **options)
    assert o.rows is not None
    o = replace(o, timeline=Timeline(time, axis, times[o.rows]))
    for j, name in enumerate(o.names):
        if np.ptp(times[o.rows][np.isfinite(o.y).reshape(len(o.y), -1)[:, j]]) == 0:
            which = f" for {name!r}" * o.several
            raise ValueError(f"Column {time!r} holds a single time{which}. Leave time= out.")
    return o.within(data, rows)


def require_shared_times(o: Observations) -> None:
    """Independent fields show nothing of themselves at times that have a row or two."""
    assert o.timeline is not None
    times = len(np.unique(o.timeline.times))
    if len(o.y) < _LEAST_AT_A_TIME * times:
        raise ValueError(
            f'space_time="independent" gives each time a field of its own, but {o.timeline.name!r} '
            f"has {times:,} times in {len(o.y):,} rows. Give time= a column that names each "
            "survey, such as its year, or leave space_time out."
        )
