"""Reading the groups of a saved fit: only from its own file, and only if they can be held."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import in_bytes, require_memory

_MOST_MEMBERS = 100_000
# A fit is saved uncompressed. This leaves room for one that another program has packed.
_MOST_SWELLING = 20
_FREELY_DECLARED = 32_000_000
_MOST_PADDED_TEXT = 1_000_000_000
_BYTES_A_CHARACTER = 4
_ONLY_A_DIMENSION = b"This is a netCDF dimension but not a netCDF variable"
_NANOSECOND_YEARS = np.datetime64("1678"), np.datetime64("2261")
_GRID_LABELS = "labels"  # the group of a lattice's coordinates


def read_attributes(source: Path, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of `names` that the file's root has. No group is opened."""
    with h5py.File(source, "r") as file:
        return {name: _single(file.attrs[name]) for name in names if name in file.attrs}


def declared_bytes(source: Path) -> int:
    """What reading would take. It is an error if the file is not laid out as a fit is."""
    with h5py.File(source, "r") as file:
        declared = 0
        for count, dataset in enumerate(_datasets(file), 1):
            if count > _MOST_MEMBERS:
                raise ValueError(f"it has more than the limit of {_MOST_MEMBERS:,} variables")
            declared += _dataset_bytes(dataset)
    if declared > max(_FREELY_DECLARED, _MOST_SWELLING * source.stat().st_size):
        raise ValueError(
            f"it declares {in_bytes(declared)}, past the limit of {_MOST_SWELLING} times its size; "
            "if it is a fit that was compressed, uncompress it"
        )
    return declared


def read_groups(source: Path) -> dict[str, xr.Dataset]:
    """Only for a file that `declared_bytes` has passed."""
    with h5py.File(source, "r") as stored, h5netcdf.File(source, "r") as file:
        return {name: _dataset(name, group, stored[name]) for name, group in file.groups.items()}


def text_array(texts: Array) -> Array:
    """From Python's strings to NumPy's, which are all as long as the longest."""
    needed = _BYTES_A_CHARACTER * texts.size * max(map(len, texts.flat), default=0)
    if needed > _MOST_PADDED_TEXT:
        raise ValueError(f"its labels are past the limit of {in_bytes(_MOST_PADDED_TEXT)}")
    require_memory(needed, "Its labels", "Open it on a larger machine")
    return texts.astype(str)


def _single(value: Any) -> Any:
    value = np.asarray(value).item()
    return value.decode() if isinstance(value, bytes) else value


def _datasets(file: h5py.File) -> Iterator[h5py.Dataset]:
    for group in _members(file, h5py.Group):
        yield from _members(group, h5py.Dataset)


def _members(group: h5py.Group, kind: type) -> Iterator[Any]:
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name!r} is a link, which is not followed")
        member = group[name]
        if not isinstance(member, kind):
            raise ValueError(f"no fit has a member like {name!r}")
        yield member


def _dataset_bytes(dataset: h5py.Dataset) -> int:
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{dataset.name!r} is stored in another file, which is not opened")
    if dataset.dtype.kind not in "biufcS" and not h5py.check_string_dtype(dataset.dtype):
        raise ValueError(f"no fit has a variable of the type of {dataset.name!r}")
    name = dataset.attrs.get("NAME")
    if isinstance(name, bytes) and name.startswith(_ONLY_A_DIMENSION):
        return 0
    size = math.prod(dataset.shape)
    if size and dataset.chunks:
        size = max(size, math.prod(dataset.chunks))  # a chunk is unpacked whole
    return size * dataset.dtype.itemsize


def _dataset(name: str, group: Any, stored: h5py.Group) -> xr.Dataset:
    variables = {}
    for key, variable in group.variables.items():
        # netCDF renames a variable that has the name of a dimension but does not label it.
        values = _values(stored.get(f"_nc4_non_coord_{key}") or stored[key])
        variables[key] = _decoded(xr.Variable(variable.dimensions, values, dict(variable.attrs)))
    attrs = dict(group.attrs)
    coords = set(str(attrs.pop("coordinates", "")).split())
    if name == _GRID_LABELS:
        coords = set(variables)  # the list leaves out names with spaces
    for key, variable in variables.items():
        if key not in coords and key not in variable.dims:
            coords |= set(str(variable.attrs.pop("coordinates", "")).split())
    return xr.Dataset(variables, attrs=attrs).set_coords(coords & set(variables))


def _values(dataset: h5py.Dataset) -> Array:
    if math.prod(dataset.shape) and not _dataset_bytes(dataset):
        raise ValueError(f"{dataset.name!r} is both a variable and a mere dimension")
    if dataset.dtype.kind == "O":
        return text_array(np.asarray(dataset.asstr()[...], dtype=object))
    return dataset[...]


def _decoded(variable: xr.Variable) -> xr.Variable:
    """Undo what saving did, and no more.

    xarray saves dates and booleans as integers, and bytes as characters. It saves floats as they
    are, so their `units`, `scale_factor` and so on are the user's, and must not be applied.
    """
    if variable.dtype.kind == "f":
        fill = variable.attrs.get("_FillValue")
        if isinstance(fill, np.floating) and np.isnan(fill):
            del variable.attrs["_FillValue"]
        return variable
    if not variable.attrs and variable.dtype.kind != "S":
        return variable
    alone = xr.decode_cf(
        xr.Dataset({"": variable}),
        decode_coords=False,
        decode_times=xr.coders.CFDatetimeCoder(time_unit="s"),  # or finer, if the dates need it
        decode_timedelta=xr.coders.CFTimedeltaCoder(time_unit="ns"),
    )
    found = alone.variables[""]
    return xr.Variable(found.dims, _in_nanoseconds(found.to_numpy()), found.attrs)


def _in_nanoseconds(values: Array) -> Array:
    """Dates come back so, unless they lie beyond the years that nanoseconds reach."""
    if values.dtype.kind != "M":
        return values
    years = values.astype("M8[Y]")
    earliest, latest = _NANOSECOND_YEARS
    return values if ((years < earliest) | (years > latest)).any() else values.astype("M8[ns]")
