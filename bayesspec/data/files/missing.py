"""The codes that mean no value: one rule for every format."""

import datetime
import math
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.missing import find_codes
from bayesspec.data.names import name_words
from bayesspec.data.spellings import plain
from bayesspec.data.tables import as_names
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import warn

# Neither 007, which is a label, nor 1.234, which can be read in two ways.
_CLEAR_NUMBER = re.compile(
    r"(?![+-]?(?:0\d|[1-9]\d{0,2}[.,]\d{3}$))"
    r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)",
    re.IGNORECASE,
)
_EXACT_INTEGERS = 2**53
_LABELS = {"id", "code", "no", "nr", "number", "station", "site", "plot", "well", "zip", "fips"}


@dataclass(frozen=True)
class MissingCodes:
    """What `missing=` lists. A number or a date counts by its value, however it is written."""

    real: tuple[float, ...] | None  # no codes, however they look. None if nothing is a code.
    typed: frozenset[str]
    words: frozenset[str]  # in lower case
    numbers: frozenset[float]
    dates: frozenset[datetime.datetime]

    @classmethod
    def of(cls, missing: Collection[Any] | None, real: Collection[float] = ()) -> "MissingCodes":
        typed = frozenset(str(code).strip() for code in as_names(missing))
        numbers, dates = set(), set()
        for text in typed:
            if (number := _code_as_number(text)) is not None:
                numbers |= _roundings(number)
            elif (date := _code_as_date(text)) is not None:
                dates.add(date)
        words = frozenset(text.lower() for text in typed)
        kept = None if missing is not None and not typed else tuple(map(float, as_names(real)))
        return cls(kept, typed, words, frozenset(numbers), frozenset(dates))

    def lists(self, cell: Any) -> bool:
        if not self.typed:
            return False
        if isinstance(cell, str | bool):
            text = str(cell).strip()
            return text.lower() in self.words or _clear_number(text) in self.numbers
        if isinstance(cell, Decimal):
            return float(cell) in self.numbers
        if isinstance(cell, int | float):
            return cell in self.numbers
        if isinstance(cell, datetime.date):
            return _code_as_date(cell.isoformat()) in self.dates
        return str(cell).lower() in self.words

    def among_numbers(self, values: Array, name: Any, place: Callable[[int], str]) -> Array:
        """Which values are codes. A doubtful one stays, for a model that uses it to refuse.

        `place` words a row, for the warning.
        """
        listed = _equal_to_any(values, self.numbers)
        if self.real is None:
            return listed
        found = find_codes(np.where(listed, np.nan, values), self.real)[0]
        if _LABELS & set(name_words(name)[-1:]):  # there may be a station 999
            found &= values < 0
        if found.any():
            warn(
                f"{place(int(found.argmax()))} is a code far from the rest, and counts as missing. "
                "To keep it, give it as real."
            )
        return listed | found

    def among_dates(self, dates: pd.DatetimeIndex) -> Array:
        """Which are codes, by the clock of their own zone."""
        clock = dates.tz_localize(None).to_numpy().astype("M8[us]")
        return np.isin(clock, np.array(list(self.dates), dtype="M8[us]"))


def _clear_number(text: str) -> float | None:
    text = plain(text)
    if not _CLEAR_NUMBER.fullmatch(text):
        return None
    if re.fullmatch(r"[+-]?\d{1,20}", text):
        return int(text)  # a float would round a long one
    return float(text.replace(",", "."))


def _code_as_number(text: str) -> float | None:
    """In a code, unlike in a cell, a point is always the decimal mark."""
    if re.fullmatch(r"[+-]?\d+\.\d{3}", text):
        return float(text)
    return _clear_number(text)


def _code_as_date(text: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        return None


def _roundings(code: float) -> set[float]:
    """With what it becomes on a way through float32: -999.9 is also -999.9000244140625."""
    is_exact = abs(code) < _EXACT_INTEGERS and code == int(code)
    if is_exact or not 1e-37 < abs(code) < 3.4028236e38:
        return {code}
    with np.errstate(over="ignore"):
        single = np.float32(code)
    if math.isclose(single, code, rel_tol=1e-14):
        written = (str(single), *(f"{float(single):.{digits}g}" for digits in (15, 16, 17)))
        return {code, *map(float, written)}
    return {code, float(single)} if math.isfinite(single) else {code}


def _equal_to_any(values: Array, codes: Collection[float]) -> Array:
    """In the values' own type. A code that the type cannot hold matches nothing."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore", under="ignore"):
            rounded = {code: values.dtype.type(code) for code in codes}
        held = [v for code, v in rounded.items() if math.isclose(v, code, rel_tol=1e-3)]
    else:
        bounds = np.iinfo(values.dtype)
        held = [int(c) for c in codes if bounds.min <= c <= bounds.max and c == int(c)]
    return np.isin(values, np.array(held, dtype=values.dtype))
