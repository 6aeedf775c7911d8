"""The series in whatever shape a user holds them, as a name, values and times for each."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.attributes import decoded
from bayesspec.data.copies import announce_copies
from bayesspec.data.levels import labels, screen_spellings
from bayesspec.data.tables import drop_missing, in_pandas, require_columns
from bayesspec.data.times import are_times, is_time_name
from bayesspec.runtime.messages import listing

_NUMBERED_STEP = r"(?i)(t|v|x|f|d|time|step|day|att|col|column|field|value)?[ _.]?\d+"

Named = list[tuple[Any, Any, Any]]  # each series' name, values, and times or None


def split_series(series: Any, name: Any, time: Any, value: Any) -> Named:
    series = decoded(in_pandas(series))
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
    item = decoded(in_pandas(item))
    if isinstance(item, xr.DataArray) and item.ndim == 1:
        item = item.to_series()
    timed = isinstance(item, pd.Series) and _are_times(item.index)
    return label, item, item.index if timed else None


def _are_times(index: pd.Index) -> bool:
    return _are_dates(index) or index.dtype.kind in "iuf"


def _are_dates(index: pd.Index) -> bool:
    return index.nlevels == 1 and are_times(index)


def _from_table(table: pd.DataFrame, name: Any, time: Any, value: Any) -> Named:
    if (name, time, value) == (None, None, None):
        name, time, value = _long_columns(table)
    if (name, time, value) == (None, None, None):
        time = _time_column(table)
    if value is not None:
        if name is None:
            raise ValueError(
                "A long table needs name=, the column that says which series a row is."
            )
        keys = [name] if time is None else [name, time]
        require_columns(table, [*keys, value])
        table = table.iloc[drop_missing(table, keys)[1]]
        if time is not None:
            copies = table.duplicated([*keys, value]).to_numpy()
            announce_copies(copies, table.index)
            table = table[~copies]
        key = table[name]
        if pd.api.types.infer_dtype(key) == "string":
            screen_spellings(key)
            key = labels(key)
        return [
            (label, part[value], None if time is None else part[time])
            for label, part in table.groupby(key, observed=True)
        ]
    if name is not None and time is not None:
        raise ValueError("A long table needs value= too.")
    if name is not None or time is not None:
        require_columns(table, [time if name is None else name])
        table = table.set_index(time if name is None else name)
    if time is not None or (name is None and _time_runs_down(table)):
        return [(label, column, table.index) for label, column in table.items()]
    if text := [
        c for c, column in table.select_dtypes(exclude="number").items() if _is_text(column)
    ]:
        raise ValueError(
            f"The columns {listing(text, 5)} hold text. For a series a row, give name= and drop "
            "the others. For a long table give name=, time= and value=."
        )
    if name is None and _may_be_transposed(table):
        raise ValueError(
            f"Each of the {len(table)} rows could be a series, or each of the columns "
            f"{listing(table.columns, 3)}. For columns, transpose the table or give time=. For "
            "rows, give name= or the table's to_numpy()."
        )
    times = table.columns if _are_dates(table.columns) else None
    return [(label, row, times) for label, row in zip(table.index, table.to_numpy(), strict=True)]


def _time_column(table: pd.DataFrame) -> Any:
    """Of a wide table: its one column of dates, or of rising numbers that is named like a time."""
    found = [
        name
        for name, column in table.items()
        if (column.dtype.kind not in "iuf" and are_times(column))
        or (is_time_name(name) and column.is_unique and column.is_monotonic_increasing)
    ]
    return found[0] if len(found) == 1 and not _are_dates(table.index) else None


def _time_runs_down(table: pd.DataFrame) -> bool:
    index = table.index
    if _are_dates(index):  # but text may name a series a day, whose times are the columns
        return not isinstance(index[0], str) or not _are_steps(table.columns)
    return (
        index.dtype.kind in "iuf"
        and is_time_name(index.name)
        and not _are_steps(table.columns, True)
    )


def _are_steps(columns: pd.Index, surely: bool = False) -> bool:
    """Whether they are labelled like times or, unless it must be sure, merely numbered."""
    if _are_dates(columns) or is_time_name(columns.name):
        return True
    return not surely and all(re.fullmatch(_NUMBERED_STEP, str(name)) for name in columns)


def _may_be_transposed(table: pd.DataFrame) -> bool:
    """Rows that are numbered, and columns that have names."""
    index = table.index
    if index.dtype.kind not in "iuf" or index.name is not None or len(table) < 2:
        return False
    years = bool(index.min() > 1500 and index.max() < 2200 and index.is_monotonic_increasing)
    named = all(isinstance(name, str) for name in table.columns)
    return (years or named) and not _are_steps(table.columns, surely=years)


def _is_text(column: pd.Series) -> bool:
    return any(isinstance(entry, str) for entry in column)


def _long_columns(table: pd.DataFrame) -> Sequence[Any]:
    """The name, time and value of a three-column table, where there is no doubt about them."""
    if table.shape[1] == 3 and table.columns.is_unique and not _are_dates(table.index):
        times = [c for c in table if are_times(table[c]) or is_time_name(c)]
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
        timed = [d for d in array.dims if _are_dates(array.get_index(d))]
        time = (timed or [d for d in array.dims if is_time_name(d)] or array.dims)[-1]
    array = array.transpose(..., time)
    names, times = (array.get_index(dim) for dim in array.dims)
    return [
        (label, row, times if time in array.coords and _are_times(times) else None)
        for label, row in zip(names, array.to_numpy(), strict=True)
    ]
