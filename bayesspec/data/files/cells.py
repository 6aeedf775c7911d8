"""From a column of cells to numbers, dates or text. What could be read two ways is an error."""

import datetime
import re
import unicodedata
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.times import as_dates
from bayesspec.runtime.messages import warn

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "n.a",
    "nan",
    "null",
    "<na>",
    "nat",
    "\\n",
    "(null)",
    "(blank)",
}
_MISSING |= {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", ".", "..", "#n/a", "#na"}
_MISSING |= {"#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"}
_MAY_BE_MISSING = {"none", "nil", "missing", "unknown", "nd", "n.d.", "no data", "nodata"}
_SENTINELS = (-999, -999.9, -9999, -9999.9, -99999, -32768)

_GROUPING = "[ \u00a0\u202f\u2009'\u2019]"
_NUMBER = {
    mark: rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:[{other}]|{_GROUPING})\d{{3}})+)(?:[{mark}]\d*)?"
    rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?|(?i:[+-]?inf(?:inity)?)"
    for mark, other in (".,", ",.")
}
_CLOCK = r"(?:[T ,]+\s*(\d{1,2}:\d\d.*))?"
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?"
_NUMERIC_DATE = r"(\d{1,2}|\d{4})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{1,2})" + _CLOCK
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_NAMED_DATE = (
    rf"(?:[A-Za-z]+,? )?(?:{_DAY}[ -]?{_MONTH}|{_MONTH}[ -]{_DAY})"
    r",?[ -]?(?:\d{4}|\d\d)" + _CLOCK
)
_VALUE = re.compile("|".join([*_NUMBER.values(), _ISO, _NUMERIC_DATE, _NAMED_DATE]))


def _plain(cell: str) -> str:
    """With ASCII digits, and a leading minus where an accountant has brackets or a trailing one."""
    if not cell.isascii() and not any(c in cell for c in "\u00b2\u00b3\u00b9"):
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if cell.endswith("-") or (cell.startswith("(") and cell.endswith(")")):
        cell = "-" + cell[cell.endswith(")") : -1]
    return cell


def is_value(cell: Any) -> bool:
    """Whether it is a number or a date."""
    return not isinstance(cell, str) or bool(_VALUE.fullmatch(_plain(cell)))


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


@dataclass(frozen=True)
class Conventions:
    """None leaves one to the evidence of the whole file."""

    decimal: str | None
    dayfirst: bool | None
    missing: Collection[Any] | None
    separator: str | None


class Column:
    """It works on the distinct cells. A spreadsheet's own numbers and dates need no parsing."""

    def __init__(self, cells: pd.Series, missing: Collection[Any] | None) -> None:
        self.cells, self.name = cells, cells.name
        self._codes, distinct = pd.factorize(cells.to_numpy())
        self._all = pd.Series(
            [str(c) if isinstance(c, bool) else c for c in distinct], dtype=object
        )
        is_text = np.array([isinstance(cell, str) for cell in self._all], dtype=bool)
        text = self._all[is_text].astype("string")
        lower = text.str.lower()
        self._extra = [str(m).lower() for m in missing or ()]
        absent = lower.isin([*_MISSING, *self._extra])
        if len(rest := text[~absent]) and rest.str.fullmatch("[A-Z]{2}").all():
            absent &= text != "NA"  # Namibia, or North America
        self._words = self._all[~is_text].index.union(text.index[~absent])
        self._doubtful = text[lower.isin(_MAY_BE_MISSING) & ~absent]
        self._native = self._all[~is_text]
        self._text = text[~absent & ~lower.isin(_MAY_BE_MISSING)].map(_plain).astype("string")
        self._guess_sentinels = missing is None
        self._fits = {mark: self._text.str.fullmatch(p).astype(bool) for mark, p in _NUMBER.items()}

    @property
    def decimals(self) -> list[str]:
        """The marks under which every cell is a number."""
        return [mark for mark, fits in self._fits.items() if fits.all()]

    @property
    def day_orders(self) -> list[bool]:
        """The values of `dayfirst` that its dates allow, if they end with the year."""
        parts = self._date_parts()
        if parts is None or (parts[0].str.len() == 4).any():
            return []
        return [first for first in (True, False) if (parts[int(first)].astype(int) <= 12).all()]

    def parse(self, c: Conventions) -> pd.Series:
        dated = [isinstance(cell, datetime.date) for cell in self._native]
        timed = any(isinstance(cell, datetime.time | datetime.timedelta) for cell in self._native)
        found = None
        if self.decimals and not any(dated) and not timed:
            found = self._numbers(c)
        elif all(dated):
            found = self._dates(c.dayfirst)
        if found is None:
            found = self._as_text()
        found = found.reindex(self._all.index).take(self._codes).reset_index(drop=True)
        return found.rename(self.name)

    def _at(self, cells: pd.Series) -> str:
        line = self.cells.index[np.argmax(self._codes == cells.index[0])]
        return f"{str(cells.iloc[0])!r} in column {self.name!r}, line {line},"

    def _numbers(self, c: Conventions) -> pd.Series | None:
        text, marks = self._text, self.decimals
        if text.str.fullmatch(r"0\d+").any() and text.str.fullmatch(r"\d+").all():
            return None  # codes, whose leading zeros matter
        mark = c.decimal if c.decimal in marks else marks[0]
        marked = text[text.str.contains("[.,]")]
        doubtful = len(marked) and (c.separator == ";" or marked.str.contains(",").any())
        if c.decimal is None and len(marks) == 2 and doubtful:
            raise ValueError(
                f"{self._at(marked)} is ambiguous: it may have a decimal mark or a thousands "
                'separator. Give decimal, "." or ",".'
            )
        other = "," if mark == "." else "."
        plain = text.str.replace(f"[{other}]|{_GROUPING}", "", regex=True).str.replace(",", ".")
        if plain.str.fullmatch(r"[+-]?\d{16,}").any() and not plain.str.contains("[.eE]").any():
            return None  # codes too long for a float
        found = pd.concat(
            [pd.Series(plain.to_numpy(object), plain.index, object), self._native]
        ).astype(float)
        absent = found.isin(pd.to_numeric(pd.Series(self._extra, dtype=object), errors="coerce"))
        odd = found.isin(_SENTINELS)
        if self._guess_sentinels and odd.any() and (~odd).any():
            rest = found[~odd]
            if found[odd].max() < rest.min() - max(rest.max() - rest.min(), 100) / 2:
                absent |= odd
                warn(
                    f"{self._at(found[odd])} lies far below the rest, and counts as missing. To "
                    "keep it, give an empty list as missing."
                )
        if "date" in str(self.name).lower() and len(found) and found.between(1e4, 7e4).all():
            warn(
                f"{self._at(found)} may be a spreadsheet's count of days. It was kept as a number."
            )
        whole = plain.str.fullmatch(r"[+-]?\d+").all() and all(type(v) is int for v in self._native)
        found = found[~absent]
        return found.astype(np.int64) if whole and len(found) == len(self._all) else found

    def _date_parts(self) -> pd.DataFrame | None:
        if not len(self._text) or not self._text.str.fullmatch(_NUMERIC_DATE).all():
            return None
        parts = self._text.str.extract(f"^{_NUMERIC_DATE}$").fillna("")
        return parts if ((parts[0].str.len() == 4) | (parts[2].str.len() > 1)).all() else None

    def _dates(self, dayfirst: bool | None) -> pd.Series | None:
        text, parts = self._text, self._date_parts()
        if text.str.fullmatch(_ISO).all():
            parts = None
        elif parts is None and not text.str.fullmatch(_NAMED_DATE).all():
            return None
        short = text.str.fullmatch(r".*\D\d\d" + _CLOCK) & ~text.str.contains(r"\d{4}")
        if parts is not None:
            leads = parts[0].str.len() == 4
            day_leads = ~leads & self._order(parts[~leads], dayfirst)
            year = parts[0].where(leads, parts[2])
            year = year.where(~short, np.where(year < "69", "20", "19") + year)
            month = parts[1].where(leads | day_leads, parts[0])
            day = parts[2].where(leads, parts[0].where(day_leads, parts[1]))
            text = (
                year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + " " + parts[3]
            ).str.strip()
        if short.any():
            warn(
                f"{self._at(self._text[short])} has two digits for its year, taken to be the last."
            )
        text = pd.concat([text.astype(object), self._native.map(lambda d: d.isoformat())])
        try:
            if text.astype("string").str.fullmatch(_ISO).all():
                dates = as_dates(text.rename(self.name))
            else:
                zoned = bool(
                    text.astype("string").str.contains(r":\d\d ?(?:Z|UTC|[+-]\d\d:?\d\d)$").all()
                )
                with warnings.catch_warnings():
                    warnings.simplefilter("error")
                    dates = pd.DatetimeIndex(pd.to_datetime(text, format="mixed", utc=zoned))
        except (ValueError, Warning) as error:
            raise ValueError(
                f"Column {self.name!r} has a date that cannot be read: {error}"
            ) from None
        return pd.Series(pd.DatetimeIndex(dates).as_unit("us"), text.index)

    def _order(self, parts: pd.DataFrame, dayfirst: bool | None) -> bool:
        first, second = (parts[j].astype(int) for j in (0, 1))
        if (first > 12).any() and (second > 12).any():
            raise ValueError(f"Column {self.name!r} mixes dates with the day and the month first.")
        if (first > 12).any() or (second > 12).any():
            return bool((first > 12).any())
        if dayfirst is None and (first != second).any():
            raise ValueError(
                f"The date {self._at(self._text[parts.index[first != second]])} is ambiguous: the "
                "day or the month may come first. Give dayfirst."
            )
        return bool(dayfirst)

    def _as_text(self) -> pd.Series:
        valued = self._text.map(is_value).astype(bool)
        share = (valued.sum() + len(self._native)) / max(len(self._text) + len(self._native), 1)
        if len(self._doubtful):
            warn(f"{self._at(self._doubtful)} was kept as text. If it is no value, give missing.")
        elif share > 0.7 and not self.decimals:
            odd = self._text[~valued] if not valued.all() else self._text[~self._fits["."]]
            if len(odd):
                warn(f"{self._at(odd)} is unlike the rest, so the column was kept as text.")
        return pd.Series([str(cell) for cell in self._all[self._words]], self._words)


def settle(columns: list[Column], given: Conventions) -> Conventions:
    """Take what was not given from the columns that can be read in one way only."""
    marks = {c.decimals[0] for c in columns if len(c.decimals) == 1}
    orders = {found[0] for c in columns if len(found := c.day_orders) == 1}
    return Conventions(
        given.decimal or (marks.pop() if len(marks) == 1 else None),
        orders.pop() if given.dayfirst is None and len(orders) == 1 else given.dayfirst,
        given.missing,
        given.separator,
    )
