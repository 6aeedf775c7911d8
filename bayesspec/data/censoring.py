"""Detection limits, as laboratories write them: "<0.5" or "ND", or a column of remarks."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.missing import name_rows
from bayesspec.data.spellings import NOT_DETECTED, truth
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, warn

_LESS, _NUMBER = "(?:<=?|≤)", r"([-\u2212+]?[.,]?\d[\d.,]*(?:e[-+]?\d+)?)"
_BELOW = re.compile(
    rf"(?:(?:{NOT_DETECTED})\s*[(\[]?\s*{_LESS}?|{_LESS})\s*(?:{_NUMBER}\s*[)\]]?)?"
    rf"|{_LESS}?\s*{_NUMBER}\s*(?:{NOT_DETECTED}|uj?)|uj?",
    re.IGNORECASE,
)
_DETECTED = ("", "-", "=", "j", "e", "d", "detect", "detected")  # J and E mark estimates
LIMIT_NAME = re.compile(r"(?i)(.*_)?(lod|loq|m?dl|rl|(detection|reporting)_?limit)(_.*)?")


def flag_name(column: str) -> str:
    return f"{column}_censored"


def split_limits(cells: Sequence[Any]) -> tuple[list[Any], Array]:
    """The cells without their marks for "below", and which had one. "ND" alone leaves a blank."""
    marks = {c: _BELOW.fullmatch(c.strip()) for c in set(cells) if isinstance(c, str)}
    limits = {cell: mark[1] or mark[2] or "" for cell, mark in marks.items() if mark}
    return [limits.get(c, c) for c in cells], np.array([c in limits for c in cells], dtype=bool)


def read_flags(column: pd.Series) -> Array:
    """Whether each row's value is a detection limit."""
    codes, remarks = pd.factorize(column)
    flags = [_is_below(str(remark).strip()) for remark in remarks]
    if odd := [own for own, flag in zip(remarks.tolist(), flags, strict=True) if flag is None]:
        raise ValueError(
            f'Column {column.name!r} must be true, 1 or "<" where the value is a detection limit, '
            f"and false, 0 or blank elsewhere, but it has {listing(odd, 3)}."
        )
    return np.array([*flags, False], dtype=bool)[codes]


def with_limits(values: pd.Series, below: Array) -> pd.Series:
    """A non-detect without a number gets the limit of the others, if they all have one limit."""
    lacking = below & values.isna().to_numpy()
    if not lacking.any():
        return values
    limits, where = values[below & ~lacking].unique().tolist(), name_rows(lacking, values.index)
    if len(limits) != 1:
        others = f"the others have the limits {listing(limits, 4)}" if limits else "no row has one"
        raise ValueError(
            f'{values.name!r} is not detected ("ND") in {where}, with no limit, and {others}. '
            'Write each limit, as in "<0.5". If "ND" means no data, give it as missing.'
        )
    warn(f"The non-detects of {values.name!r} in {where} got the others' limit, {limits[0]}.")
    return values.mask(lacking, limits[0])


def detection_limits(y: Array, below: Array) -> Array:
    """Each row's own or, if it was detected, the highest that lies below its value."""
    limits = np.append(-np.inf, np.unique(y[below]))
    return np.where(below, y, limits[np.searchsorted(limits, y) - 1])


def _is_below(remark: str) -> float | None:
    if remark.lower() in _DETECTED:
        return False
    return True if _BELOW.fullmatch(remark) else truth(remark.removesuffix(".0"))
