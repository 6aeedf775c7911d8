"""Censored values, as laboratories write them: "<0.5", "ND" or ">6", or a column of remarks.

A row's mark is "<", "<=", ">", ">=" or "". Its side is -1 for the first two, 1 for the next two,
and 0 for a value that was measured.
"""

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
_ABOVE = re.compile(rf"(?:>=?|≥)\s*{_NUMBER}?", re.IGNORECASE)
_DETECTED = ("", "-", "=", "j", "e", "d", "detect", "detected")  # J and E mark estimates
LIMIT_NAME = re.compile(r"(?i)(.*_)?(lod|loq|m?dl|rl|(detection|reporting)_?limit)(_.*)?")


def flag_name(column: str) -> str:
    return f"{column}_censored"


def split_limits(cells: Sequence[Any]) -> tuple[list[Any], Array]:
    """The cells without their marks, and those marks. "ND" alone leaves a blank."""
    found = {c: _split(c.strip()) for c in set(cells) if isinstance(c, str)}
    pairs = [found.get(cell) or (cell, "") for cell in cells]
    return [limit for limit, _ in pairs], np.array([mark for _, mark in pairs], dtype="U2")


def read_marks(column: pd.Series) -> Array:
    """From a column of remarks. True stands for "<"."""
    codes, remarks = pd.factorize(column)
    marks = [_mark(str(remark).strip()) for remark in remarks]
    if odd := [own for own, mark in zip(remarks.tolist(), marks, strict=True) if mark is None]:
        raise ValueError(
            f'Column {column.name!r} must be true, 1 or "<" where the truth lies below the value, '
            f'">" where it lies above, and false, 0 or blank elsewhere, but it has '
            f"{listing(odd, 3)}."
        )
    return np.array([*marks, ""], dtype="U2")[codes]


def sides_of(marks: Array) -> Array:
    return np.isin(marks, (">", ">=")).astype(np.int8) - np.isin(marks, ("<", "<="))


def marks_of(sides: Array) -> Array:
    return np.array(["<=", "", ">="])[sides + 1]


def flag_column(marks: Array, values: pd.Series) -> Array:
    """True and false if those say it all. Among counts, "<=" is not "<"."""
    whole = values.dtype.kind in "iuf" and not (values.dropna() % 1).any()
    return marks != "" if np.isin(marks, ("", "<", "<" if whole else "<=")).all() else marks


def inclusive(y: Array, marks: Array, discrete: bool) -> Array:
    """Limits that the truth may equal: among counts "<3" is at most 2, and ">6" at least 7."""
    return y + discrete * sides_of(marks) * np.isin(marks, ("<", ">"))


def with_limits(values: pd.Series, sides: Array) -> pd.Series:
    """A non-detect without a number gets the limit of the others, if they all have one limit."""
    if (unlimited := (sides > 0) & values.isna().to_numpy()).any():
        raise ValueError(
            f"{values.name!r} is above a limit in {name_rows(unlimited, values.index)}, but that "
            'limit is missing. Write it, as in ">6".'
        )
    below = sides < 0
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


def censor(new: Array, y: Array, sides: Array) -> tuple[Array, Array]:
    """`new` values as they would be reported by the instruments that gave `y`, and their sides.

    A censored row has its own limit. For its other limit, and for both limits of a measured row,
    it takes the nearest that its value passed.
    """
    lower = np.append(-np.inf, np.unique(y[sides < 0]))
    upper = np.append(np.unique(y[sides > 0]), np.inf)
    low = np.where(sides < 0, y, lower[np.searchsorted(lower, y) - 1])
    high = np.where(sides > 0, y, upper[np.searchsorted(upper, y, side="right")])
    new = np.clip(new, low, high)
    at_low, at_high = (np.isclose(new, limit, 1e-12, 0) for limit in (low, high))
    return new, at_high.astype(np.int8) - at_low


def _split(cell: str) -> tuple[str, str] | None:
    """The limit and the mark, if the cell has one."""
    equal = "=" if re.search("[=≤≥]", cell) else ""
    if below := _BELOW.fullmatch(cell):
        return below[1] or below[2] or "", f"<{equal}"
    above = _ABOVE.fullmatch(cell)
    return None if above is None else (above[1] or "", f">{equal}")


def _mark(remark: str) -> str | None:
    if remark.lower() in _DETECTED:
        return ""
    if found := _split(remark):
        return found[1]
    is_true = truth(remark.removesuffix(".0"))
    return None if is_true is None else "<" * int(is_true)
