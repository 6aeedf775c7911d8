"""Cells such as "<0.5", which give a detection limit in place of a value."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.runtime.arrays import Array

_BELOW = re.compile(r"\s*(?:<=?|≤)\s*(?=[-\u2212+]?[.,]?\d)")


def flag_name(column: str) -> str:
    return f"{column}_censored"


def split_limits(cells: Sequence[Any]) -> tuple[list[Any], Array]:
    """The cells without their signs for "below", and which of them had one."""
    signs = [_BELOW.match(cell) if isinstance(cell, str) else None for cell in cells]
    plain = [cell[sign.end() :] if sign else cell for cell, sign in zip(cells, signs, strict=True)]
    return plain, np.array([sign is not None for sign in signs], dtype=bool)


def split_typed(column: pd.Series) -> tuple[pd.Series, Array]:
    """`split_limits` for a column of a Parquet file."""
    if column.dtype.kind in "biufmM":
        return column, np.zeros(len(column), dtype=bool)
    plain, below = split_limits(column.tolist())
    return pd.Series(plain, column.index, name=column.name) if below.any() else column, below
