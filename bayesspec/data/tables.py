"""Columns of a user's table as checked arrays. The table itself is never modified."""

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.attributes import decoded
from bayesspec.data.missing import REAL, real_values
from bayesspec.data.names import named_kind
from bayesspec.data.spellings import degrees, truth
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn


def in_pandas(data: Any) -> Any:
    """A table or a column of polars, pyarrow or the like as pandas's. The rest stays as it is."""
    if isinstance(data, pd.DataFrame | pd.Series | xr.DataArray | np.ndarray | Mapping | list):
        return data
    found = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.DataFrame | nw.Series):
        return found.to_pandas()
    if hasattr(data, "__arrow_c_array__") or hasattr(data, "__arrow_c_stream__"):
        return data.to_pandas() if hasattr(data, "to_pandas") else data
    return data


def as_table(data: Any, name: str = "data") -> pd.DataFrame:
    """A data frame, from any library's or from a mapping of columns.

    Masked values and declared codes become NaN, and packed values are unpacked.
    """
    data = in_pandas(data)
    if isinstance(data, pd.DataFrame):
        return decoded(data)
    real = real_values(data)
    if isinstance(data, xr.Dataset) and len((data := without_bounds(data)).dims) == 1:
        data = {**{key: own for key, own in data.coords.items() if own.ndim}, **data.data_vars}
    if isinstance(data, Mapping):
        columns = {name: decoded(in_pandas(column)) for name, column in data.items()}
        try:
            table = pd.DataFrame(columns)
        except ValueError as error:
            raise ValueError(f"The columns of {name} do not form a table: {error}.") from None
        table.attrs[REAL] = real + real_values(*columns.values())
        return table
    raise TypeError(
        f"{name} must be a data frame of pandas, polars or pyarrow, or a dict of columns, not "
        f"{type(data).__name__}."
    )


def without_bounds(dataset: xr.Dataset) -> xr.Dataset:
    """Without the variables, such as `lat_bnds`, that hold the edges of its cells."""
    named = [(own.attrs | own.encoding).get("bounds") for own in dataset.variables.values()]
    edges = [n for n in dataset.variables if n in named or re.search("_b(ou)?nds$", str(n))]
    return dataset.drop_vars([name for name in edges if dataset[name].ndim > 1])


def cell_column(array: xr.DataArray, sizes: Mapping[Hashable, int]) -> pd.Series:
    """An entry for each cell of a grid, in C order. xarray's own broadcast drops time zones."""
    column = pd.Series(decoded(array).to_numpy().ravel(), name=array.name)
    places = xr.Variable(array.dims, np.arange(array.size).reshape(array.shape))
    return column.take(places.set_dims(dict(sizes)).values.ravel()).reset_index(drop=True)


def cell_names(array: xr.DataArray, flat: Array) -> list[Any]:
    """The labels of the cells at these positions in C order."""
    places = np.unravel_index(flat, array.shape)
    labels = [array.get_index(dim)[own] for dim, own in zip(array.dims, places, strict=True)]
    plain = [own.tolist() if own.dtype.kind in "iuf" else list(map(str, own)) for own in labels]
    return plain[0] if array.ndim == 1 else list(zip(*plain, strict=True))


def as_names(names: Any) -> tuple[Any, ...]:
    """Column names as a tuple of plain values, from one name or from several."""
    if names is None:
        return ()
    several = isinstance(names, Iterable) and not isinstance(names, str)
    return tuple(
        n.item() if isinstance(n, np.generic) else n for n in (names if several else [names])
    )


def require_columns(table: pd.DataFrame, names: Sequence[Any], name: str = "data") -> None:
    for column in names:
        if not isinstance(column, Hashable):
            raise TypeError(f"Give columns by name, not as a {type(column).__name__}.")
        matches = sum(column == present for present in table.columns)
        if matches > 1:
            raise ValueError(f"{name} has {matches} columns named {column!r}. Rename all but one.")
        if matches == 0:
            close = difflib.get_close_matches(str(column), [str(c) for c in table.columns], 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(
                f"Column {column!r} is missing from {name}, which has "
                f"{listing(table.columns)}.{hint}"
            )


def numbers(column: pd.Series) -> Array:
    """A float64 copy with NaN for what is missing. Infinities are errors.

    So is text, unless it is all numbers, all angles such as 40°15'N, or all "yes" and "no".
    """
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"Column {column.name!r} has type {column.dtype}. Convert it to real numbers."
        )
    if column.dtype.kind not in "biuf":
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        bad = column[parsed.isna().to_numpy() & column.notna().to_numpy()]
        angle = partial(degrees, is_coordinate=named_kind(column.name) is not None)
        for reader in (truth, angle) if len(bad) else ():
            read = {cell: reader(str(cell)) for cell in bad.unique()}
            if None not in read.values() and (reader is angle or parsed.isna().all()):
                parsed, bad = parsed.fillna(column.astype(object).map(read).astype(float)), bad[:0]
                break
        if len(bad):
            raise ValueError(
                f"Column {column.name!r} must be numeric, but holds {listing(bad.unique(), 3)}. "
                "Correct those entries or set them to NaN. For detection limits, use the option "
                "censored of read_table."
            )
        column = parsed
    values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"Column {column.name!r} has {infinite.sum()} infinite values, in rows "
            f"{listing(column.index[infinite].tolist(), 3)}. Drop those rows or set them to NaN."
        )
    return values


class Gaps(NamedTuple):
    """The columns that may have some."""

    columns: tuple[Any, ...] = ()
    outline: bool = False  # whether a cell that lacks every one of them lies off the map

    def costly(self, table: pd.DataFrame, are_cells: bool = False) -> pd.DataFrame:
        """Where the `table` has a gap that costs its row."""
        missing, may_lack = table.isna(), table.columns.isin(self.columns)
        lacks_all = missing.loc[:, may_lack].all(axis=1).to_numpy(bool)
        return missing & ((are_cells and self.outline) & lacks_all[:, None] | ~may_lack)


NO_GAPS = Gaps()


def drop_missing(
    table: pd.DataFrame, names: Sequence[Any], any_of: Sequence[Any] = (), gappy: Sequence[Any] = ()
) -> tuple[pd.DataFrame, Array]:
    """The named columns at the rows that have all of `names` but the `gappy`, and one of `any_of`.

    Also the positions of those rows.
    """
    require_columns(table, [*any_of, *names])
    table = table[list(dict.fromkeys([*any_of, *names]))]
    missing = Gaps(tuple(gappy)).costly(table)
    optional = [name for name in dict.fromkeys(any_of) if name not in names]
    if len(optional) > 1:
        missing.loc[~missing[optional].all(axis=1).to_numpy(), optional] = False
    incomplete = missing.any(axis=1).to_numpy()
    dropped = int(incomplete.sum())
    if dropped:
        columns = listing(table.columns[missing.any().to_numpy()].tolist())
        if dropped == len(table):
            raise ValueError(
                f"Every row has a missing value in {columns}. Fill them or leave the column out."
            )
        warn(f"Dropped {dropped} of {len(table)} rows with missing values in {columns}.")
    return table[~incomplete], np.flatnonzero(~incomplete)


def number_matrix(table: pd.DataFrame, names: Sequence[Any]) -> Array:
    return np.column_stack([numbers(table[name]) for name in names])


def array_table(array: Any, names: Sequence[Any] | None, name: str) -> pd.DataFrame:
    """A vector or a matrix as a table, with the given column names or with numbered ones."""
    real, array = real_values(array), np.ma.asarray(decoded(in_pandas(array)))
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or (names is not None and array.shape[1] != len(names)):
        wanted = "a row for each site" if names is None else f"the columns {listing(names)}"
        raise ValueError(f"{name} must have {wanted}, but its shape is {array.shape}.")
    names = names or [f"{name}[{j}]" for j in range(array.shape[1])]
    table = pd.DataFrame({column: array[:, j] for j, column in enumerate(names)})
    table.attrs[REAL] = real
    return table


def storable_labels(index: pd.Index) -> Array | None:
    """Row labels as a saved fit holds them: whole numbers or text. None if they count from 0."""
    if index.equals(pd.RangeIndex(len(index))):
        return None
    whole = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu"
    return index.to_numpy(copy=True) if whole else np.array(list(map(str, index)), dtype=object)
