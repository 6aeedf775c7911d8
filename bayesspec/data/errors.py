"""Known measurement errors: the columns that hold their sds, and their variances."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data import scales
from bayesspec.data.tables import as_names, number_matrix, numbers
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn


def error_names(error: Any) -> tuple[Any, ...]:
    """The distinct columns of known errors. `error` is as from `error_columns`."""
    given = error if isinstance(error, tuple) else (error,)
    if not all(isinstance(name, Hashable) and not isinstance(name, float) for name in given):
        raise TypeError("error must be the name of a column of standard deviations.")
    return as_names(list(dict.fromkeys(name for name in given if name is not None)))


def error_columns(error: Any, values: tuple[Any, ...]) -> Any:
    """One column's name or, for several values, a tuple with a name or None for each."""
    if isinstance(error, Mapping):
        if unknown := [name for name in error if name not in values]:
            raise ValueError(f"error has {listing(unknown)}, but the values are {listing(values)}.")
        error = [error.get(name) for name in values]
    each = tuple(error) if isinstance(error, list | tuple) else (error,) * len(values)
    names = error_names(each)
    if len(each) != len(values):
        raise TypeError(
            f"error must be the name of a column of standard deviations, or a name or None for "
            f"each of {listing(values)}."
        )
    if set(names) & set(values):
        raise ValueError("error needs a column of its own, which is not a value.")
    return None if not names else each if len(values) > 1 else names[0]


def without_unknown_errors(table: pd.DataFrame, values: tuple[Any, ...], error: Any) -> Any:
    """Of several values, one whose error is missing is left out, and the rest of its row stays."""
    table = table.copy(deep=False)
    for value, name in zip(values, error, strict=True):
        if name is not None and (lacking := table[name].isna() & table[value].notna()).any():
            warn(f"Dropped {lacking.sum()} values of {value!r} whose {name!r} is missing.")
            table[value] = table[value].mask(lacking)
    return table


def measurement_sds(table: pd.DataFrame, error: Any) -> Array:
    """Shape (rows,) or, for a tuple, (rows, values). They are zero for a value with no column."""
    if isinstance(error, tuple):
        return np.column_stack([measurement_sds(table, name) for name in error])
    sd = np.zeros(len(table)) if error is None else numbers(table[error])
    if (sd < 0).any():
        raise ValueError(
            f"Column {error!r} holds standard deviations, which cannot be negative, but has "
            f"{np.nanmin(sd):g}. Make missing ones NaN."
        )
    return sd


def known_variances(table: pd.DataFrame, value: Any, error: Any, transform: str | None) -> Array:
    """On the model's scale, shaped like the values, and NaN where one is missing."""
    sds = measurement_sds(table, error)
    values = number_matrix(table, value if isinstance(value, tuple) else [value]).reshape(sds.shape)
    return scales.forward_variance(values, sds, transform) + 0 * values
