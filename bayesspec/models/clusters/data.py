"""Many series, in any of the shapes that users hold them in, on one grid of time steps."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.tables import drop_missing, numbers, require_columns
from bayesspec.data.times import TimeAxis, durations_in_days
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing
from bayesspec.runtime.records import record

LEAST_LENGTH = 16
_MOST_SPARSE = 20  # steps to a value
_TIME_NAMES = ("time", "t", "date", "datetime", "timestamp", "step")
_TIMED = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)

Named = list[tuple[Any, Any, Any]]  # each series' name, values, and times or None


@record("series_set")
class SeriesSet:
    names: tuple[Any, ...]
    values: Array  # end to end, each centred, with NaN in its gaps
    ends: Array
    step: float | None  # in the times' unit or in days, if the series came with times

    @cached_property
    def rows(self) -> list[Array]:
        return np.split(self.values, self.ends[:-1])

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.names, name="series")

    def describe(self) -> str:
        spans = np.diff(self.ends, prepend=0)
        length = f"{spans.min():,} to {spans.max():,}" if np.ptp(spans) else f"{spans[0]:,}"
        return f"{len(spans):,} series of length {length}"


def read_series(
    series: Any, name: Any = None, time: Any = None, value: Any = None, step: float | None = None
) -> SeriesSet:
    """`step` is that of the fitted series, which new ones must share."""
    found = _split(series, name, time, value)
    if not found:
        raise ValueError("There are no series.")
    names = tuple(_plain(label) for label, _, _ in found)
    if len(repeated := pd.Index(names)[pd.Index(names).duplicated()]):
        raise ValueError(f"Several series are named {listing(repeated.unique(), 5)}. Rename them.")
    pairs = [_checked(label, *rest) for label, (_, *rest) in zip(names, found, strict=True)]
    gaps = [np.diff(times) for _, times in pairs if times is not None and len(times) > 1]
    if gaps and step is None:
        step = _common_step(np.concatenate(gaps))
    rows = [_on_grid(label, *pair, step) for label, pair in zip(names, pairs, strict=True)]

    counts = [np.isfinite(row).sum() for row in rows]
    if short := [n for n, count in zip(names, counts, strict=True) if count < LEAST_LENGTH]:
        raise ValueError(
            f"The series {listing(short, 5)} are too short: a spectrum needs {LEAST_LENGTH} "
            "values. Drop them or, if each series is a column, transpose the table."
        )
    if flat := [n for n, row in zip(names, rows, strict=True) if np.nanmin(row) == np.nanmax(row)]:
        raise ValueError(
            f"The series {listing(flat, 5)} are constant, with no spectrum. Drop them."
        )
    values = np.concatenate([row - np.nanmean(row) for row in rows])
    return SeriesSet(names, values, np.cumsum([len(row) for row in rows]), step)


def _split(series: Any, name: Any, time: Any, value: Any) -> Named:
    if isinstance(series, pd.DataFrame):
        return _from_table(series, name, time, value)
    if isinstance(series, xr.DataArray) and name is None and value is None:
        return _from_labelled(series, time)
    if (name, time, value) != (None, None, None):
        raise ValueError("name, time and value are columns, so the series must be a data frame.")
    if isinstance(series, Mapping):
        return [_one(key, item) for key, item in series.items()]
    if isinstance(series, str | bytes) or not isinstance(series, Iterable):
        raise TypeError(
            "The series must be an array, a data frame, a DataArray, a list or a dict, not "
            f"{type(series).__name__}."
        )
    items = series if isinstance(series, pd.Series | np.ndarray) else list(series)
    if len(items) and np.ndim(next(iter(items))) == 0:
        items = [items]
    own = [getattr(item, "name", None) for item in items]
    names = own if len(set(own)) == len(own) and own != [None] else range(len(own))
    return [
        _one(i if label is None else label, item)
        for i, (label, item) in enumerate(zip(names, items, strict=True))
    ]


def _one(label: Any, item: Any) -> tuple[Any, Any, Any]:
    if isinstance(item, xr.DataArray) and item.ndim == 1:
        item = item.to_series()
    timed = isinstance(item, pd.Series) and _are_times(item.index)
    return label, item, item.index if timed else None


def _are_times(index: pd.Index) -> bool:
    return isinstance(index, _TIMED) or index.dtype.kind in "iuf"


def _from_table(table: pd.DataFrame, name: Any, time: Any, value: Any) -> Named:
    if (name, time, value) == (None, None, None):
        name, time, value = _long_columns(table)
    if value is not None:
        if name is None:
            raise ValueError(
                "A long table needs name=, the column that says which series a row is."
            )
        keys = [name] if time is None else [name, time]
        require_columns(table, [*keys, value])
        table = table.reset_index(drop=True)
        table = table.loc[drop_missing(table, keys)[0].index]
        return [
            (label, part[value], None if time is None else part[time])
            for label, part in table.groupby(name, observed=True)
        ]
    if name is not None and time is not None:
        raise ValueError("A long table needs value= too.")
    if name is not None or time is not None:
        require_columns(table, [time if name is None else name])
        table = table.set_index(time if name is None else name)
    if time is not None or (name is None and isinstance(table.index, _TIMED)):
        return [(label, column, table.index) for label, column in table.items()]
    if text := [
        c for c, column in table.select_dtypes(exclude="number").items() if _is_text(column)
    ]:
        raise ValueError(
            f"The columns {listing(text, 5)} hold text. For a series a row, give name= and drop "
            "the others. For a long table give name=, time= and value=."
        )
    times = table.columns if isinstance(table.columns, _TIMED) else None
    return [(label, row, times) for label, row in zip(table.index, table.to_numpy(), strict=True)]


def _is_text(column: pd.Series) -> bool:
    return any(isinstance(entry, str) for entry in column)


def _long_columns(table: pd.DataFrame) -> Sequence[Any]:
    """The name, time and value of a three-column table, where there is no doubt about them."""
    if table.shape[1] == 3 and table.columns.is_unique and not isinstance(table.index, _TIMED):
        times = [c for c in table if table[c].dtype.kind == "M" or str(c).lower() in _TIME_NAMES]
        if not times and sum(table[c].dtype.kind not in "iuf" for c in table) == 1:
            times = [c for c in table if table[c].dtype.kind in "iu"]
        values = [c for c in table if c not in times and table[c].dtype.kind == "f"]
        if len(times) == len(values) == 1:
            return [c for c in table if c not in times + values] + times + values
    return None, None, None


def _from_labelled(array: xr.DataArray, time: Any) -> Named:
    if array.ndim == 1:
        return [_one(array.name or 0, array)]
    if array.ndim != 2 or (time is not None and time not in array.dims):
        raise ValueError(f"Give a series and a time dimension, not {listing(array.dims)}.")
    if time is None:
        timed = [d for d in array.dims if array[d].dtype.kind in "mM" or d in _TIME_NAMES]
        time = (timed or array.dims)[-1]
    array = array.transpose(..., time)
    names, times = (array.get_index(dim) for dim in array.dims)
    return [
        (label, row, times if time in array.coords and _are_times(times) else None)
        for label, row in zip(names, array.to_numpy(), strict=True)
    ]


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else str(label)


def _checked(label: Any, values: Any, times: Any) -> tuple[Array, Array | None]:
    """In order of time."""
    if np.ndim(values) != 1:
        raise ValueError(f"The series {label!r} has shape {np.shape(values)}, but needs one axis.")
    try:
        values = numbers(pd.Series(values).rename(label))
    except ValueError as error:
        raise ValueError(str(error).replace("Column", "The series", 1)) from None
    if times is None:
        return values, None
    times = durations_in_days(pd.Series(times).rename("time"))
    times = TimeAxis.learn(times).values(times)
    order = np.argsort(times)[: np.isfinite(times).sum()]
    if (np.diff(times[order]) == 0).any():
        raise ValueError(f"The series {label!r} repeats a time. Average the repeats.")
    return values[order], times[order]


def _common_step(gaps: Array) -> float:
    """A mean over the short gaps, since months are not all alike."""
    short = np.quantile(gaps, 0.05, method="lower")
    return float(gaps[(0.8 * short < gaps) & (gaps < 1.25 * short)].mean())


def _on_grid(label: Any, values: Array, times: Array | None, step: float | None) -> Array:
    """From the first value to the last."""
    places = np.arange(len(values))
    if times is not None and step is not None and len(times) > 1:
        gaps = np.diff(times) / step
        whole = np.maximum(np.round(gaps), 1).astype(np.int64)
        if np.mean(np.abs(gaps - whole) > 0.25) > 0.02 or gaps.min() < 0.5:
            raise ValueError(
                f"The times of the series {label!r} are not whole steps of {step:.4g} apart. "
                "Resample all the series to one step, with NaN where there is no value."
            )
        places = np.append(0, np.cumsum(whole))
    places, values = places[np.isfinite(values)], values[np.isfinite(values)]
    if not len(places):
        return values
    if np.ptp(places) > _MOST_SPARSE * len(places):
        raise ValueError(f"The series {label!r} is over 95% gaps. Drop it, or use a longer step.")
    row = np.full(np.ptp(places) + 1, np.nan)
    row[places - places[0]] = values
    return row
