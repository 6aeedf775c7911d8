"""What JSON and netCDF would refuse or change, as parts that they keep."""

import datetime
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.results.netcdf import text_array
from bayesspec.runtime.arrays import Array

_SAFE_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,99}")
_UNSAFE_CHARACTER = re.compile("[\0\ud800-\udfff]")
# netCDF's dates come back in nanoseconds, which span under 300 years.
_SAFE_DATES = np.datetime64("1900"), np.datetime64("2150")


def is_storable(value: Any) -> bool:
    """Whether it is an array or a dataset that netCDF gives back as it was."""
    if isinstance(value, np.ndarray):
        return _are_storable(value)
    if not isinstance(value, xr.Dataset) or value.attrs:
        return False
    names = [*value.variables, *value.dims]
    return (
        all(isinstance(name, str) and _SAFE_NAME.fullmatch(name) for name in names)
        and all(value.variables[name].dims == (name,) for name in value.coords)
        and not any(variable.attrs for variable in value.variables.values())
        and not any(name in value.dims for name in value.data_vars)
        and all(
            _are_storable(values) or _are_safe_dates(values)
            for values in (variable.to_numpy() for variable in value.variables.values())
        )
    )


def _are_storable(values: Array) -> bool:
    if values.dtype.kind in "OU":
        texts = values.ravel().tolist()
        are_safe = (isinstance(t, str) and not _UNSAFE_CHARACTER.search(t) for t in texts)
        return (bool(texts) or values.dtype.kind == "U") and all(are_safe)
    return values.dtype.kind in "biuf"


def _are_safe_dates(values: Array) -> bool:
    if values.dtype.kind != "M" or not values.size:
        return False
    earliest, latest = _SAFE_DATES
    return bool(((values > earliest) & (values < latest)).all())


def _dataset_parts(dataset: xr.Dataset) -> tuple[Any, ...]:
    def parts(name: Any) -> tuple[Any, ...]:
        variable = dataset.variables[name]
        return name, variable.dims, variable.to_numpy(), variable.attrs

    return tuple(map(parts, dataset.data_vars)), tuple(map(parts, dataset.coords)), dataset.attrs


def _dataset(variables: Any, coords: Any, attrs: Any) -> xr.Dataset:
    def by_name(parts: Any) -> dict[Any, xr.Variable]:
        return {name: xr.Variable(dims, values, own) for name, dims, values, own in parts}

    return xr.Dataset(by_name(variables), by_name(coords), attrs)


def _array_parts(values: Array) -> tuple[Any, ...]:
    """Its type, its shape, and its entries as numbers or one by one."""
    flat = values.ravel()
    if values.dtype.kind in "mM":
        return values.dtype.name, values.shape, flat.astype(np.int64)
    if values.dtype.kind == "c":
        return values.dtype.name, values.shape, np.stack([flat.real, flat.imag])
    kind = {"U": "str", "S": "bytes"}.get(values.dtype.kind, "object")
    return kind, values.shape, tuple(flat.tolist())


def _array(kind: str, shape: tuple[int, ...], entries: Any) -> Array:
    if kind.startswith(("datetime64", "timedelta64")):
        return entries.astype(kind).reshape(shape)
    if kind in ("complex64", "complex128"):
        values = np.empty(entries.shape[1], dtype=kind)
        values.real, values.imag = entries
        return values.reshape(shape)
    values = np.fromiter(entries, dtype=object).reshape(shape)
    if kind == "bytes":
        return values.astype(bytes)
    return text_array(values) if kind == "str" else values


def _timestamp_parts(stamp: pd.Timestamp) -> tuple[Any, ...]:
    """A zone that has no name is kept as its offset."""
    return stamp.isoformat(), getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _iso_parts(value: Any) -> tuple[str]:
    return (value.isoformat(),)


class Wrapper(NamedTuple):
    kind: type | tuple[type, ...]
    take_apart: Callable[[Any], tuple[Any, ...]]
    put_together: Callable[..., Any]


# The names and the order of the parts belong to the file format. A subclass precedes its base.
WRAPPERS = {
    "xarray.Dataset": Wrapper(xr.Dataset, _dataset_parts, _dataset),
    "numpy.ndarray": Wrapper(np.ndarray, _array_parts, _array),
    "numpy.time": Wrapper(
        (np.datetime64, np.timedelta64), lambda time: (np.asarray(time),), lambda array: array[()]
    ),
    "pandas.Timestamp": Wrapper(pd.Timestamp, _timestamp_parts, _timestamp),
    "pandas.Timedelta": Wrapper(pd.Timedelta, lambda span: (span.to_numpy(),), pd.Timedelta),
    "pandas.Period": Wrapper(
        pd.Period,
        lambda period: (period.ordinal, period.freqstr),
        lambda ordinal, step: pd.Period(ordinal=ordinal, freq=step),
    ),
    "pandas.Interval": Wrapper(pd.Interval, lambda i: (i.left, i.right, i.closed), pd.Interval),
    "python.datetime": Wrapper(datetime.datetime, _iso_parts, datetime.datetime.fromisoformat),
    "python.date": Wrapper(datetime.date, _iso_parts, datetime.date.fromisoformat),
    "python.time": Wrapper(datetime.time, _iso_parts, datetime.time.fromisoformat),
    "python.timedelta": Wrapper(
        datetime.timedelta, lambda t: (t.days, t.seconds, t.microseconds), datetime.timedelta
    ),
    "python.Decimal": Wrapper(Decimal, lambda number: (str(number),), Decimal),
    "python.bytes": Wrapper(bytes, lambda raw: (raw.hex(),), bytes.fromhex),
    "python.list": Wrapper(list, tuple, lambda *items: list(items)),
    "python.dict": Wrapper(dict, lambda pairs: tuple(pairs.items()), lambda *pairs: dict(pairs)),
}


def wrapper_for(value: Any) -> str | None:
    return next((name for name, one in WRAPPERS.items() if isinstance(value, one.kind)), None)
