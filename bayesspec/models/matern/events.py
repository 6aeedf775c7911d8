"""Scattered observations with a time for each row."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesspec.data.observations import Observations, read_observations
from bayesspec.data.tables import as_names, as_table
from bayesspec.data.timeline import Timeline
from bayesspec.data.times import TimeAxis, timed_rows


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
