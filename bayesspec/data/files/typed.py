"""Columns whose file gives their type. They keep it, and get the gaps that text would get."""

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.files.cells import Column, Conventions
from bayesspec.data.files.decoding import decode
from bayesspec.data.files.missing import MissingCodes
from bayesspec.runtime.arrays import Array

_EXACT_INTEGERS = 2**53


def clean_column(
    column: pd.Series,
    missing: MissingCodes,
    conventions: Conventions,
    encoding: str | None,
    parse: bool = False,
) -> pd.Series:
    """`encoding` decodes bytes, and a given `decimal` or `dayfirst` parses the text it concerns.

    With `parse`, any text is parsed.
    """
    if column.dtype.kind in "iuf":
        return _with_gaps(column, _number_gaps(column, missing))
    if column.dtype.kind == "M":
        return _with_gaps(column, missing.among_dates(pd.DatetimeIndex(column)))
    try:
        codes, distinct = pd.factorize(column)
    except (NotImplementedError, TypeError):  # lists or records, which hold no codes
        return column
    cells = distinct.tolist()
    if not cells:
        return column
    found, first_rows = np.unique(codes, return_index=True)
    first_rows = first_rows[found >= 0]

    if encoding is not None and all(isinstance(cell, bytes) for cell in cells):
        cells = [decode(cell, encoding) for cell in cells]
        column = _spread(pd.Series(cells).array, codes, column.name)
    if all(isinstance(cell, str) for cell in cells):
        stripped = [cell.strip() for cell in cells]
        text = Column(str(column.name), stripped, (first_rows + 1).tolist(), missing, "row")
        if parse or text.depends_on(conventions):
            return _spread(text.parse(conventions), codes, column.name)
        gaps = text.gaps()
    elif all(type(cell) in (int, float, Decimal) for cell in cells):
        values = pd.Series(cells, first_rows, name=column.name)
        gaps = _number_gaps(values.astype(float) if values.dtype == object else values, missing)
    else:
        gaps = np.array([missing.lists(cell) for cell in cells])
    return _with_gaps(column, gaps[codes] & (codes >= 0))


def _number_gaps(column: pd.Series, missing: MissingCodes) -> Array:
    present = column.notna().to_numpy()
    known = column[present]
    values = known.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype))

    def place(row: int) -> str:
        return f"'{values[row]!s}' in column {column.name!r}, row {known.index[row] + 1},"

    gaps = np.zeros(len(column), dtype=bool)
    gaps[present] = missing.among_numbers(values, column.name, place)
    return gaps


def _spread(values: Any, codes: Array, name: Any) -> pd.Series:
    """From a value for each distinct cell to one for each row."""
    return pd.Series(pd.api.extensions.take(values, codes, allow_fill=True), name=name)


def _with_gaps(column: pd.Series, gaps: Array) -> pd.Series:
    if not gaps.any():
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(column[gaps].unique().tolist())
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        is_exact = column[~gaps].between(-_EXACT_INTEGERS, _EXACT_INTEGERS).all()
        is_number = column.dtype.kind != "b"
        column = column.astype(float) if is_number and is_exact else column.convert_dtypes()
    return column.mask(gaps)
