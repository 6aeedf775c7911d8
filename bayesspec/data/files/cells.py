"""From a column of cells to numbers, dates or text. What could be read two ways is an error."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data import spellings as spelt
from bayesspec.data.files.missing import MissingCodes
from bayesspec.data.names import named_kind
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import warn

_ZONE = re.compile(
    r"(:\d\d(?:\.\d+)?(?: ?[AaPp][Mm])?) ?(?:Z|UTC|GMT|(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?)$"
)
# pandas drops any other ending, such as EST, or reads it by the machine's own zone.
_KNOWN_CLOCK = re.compile(
    r"[^:]*(?::\d\d?(?::\d\d?)?(?:[.,]\d*)?(?i: ?[ap]\.?m?\.?| ?h)?(?:[+-]\d\d:\d\d)?)?"
)
_FIRST_YEAR = 40  # of two digits, that is in the 1900s


@dataclass(frozen=True)
class Conventions:
    """What the user gave, and what the columns that can be read in one way only show."""

    decimal: str | None
    dayfirst: bool | None
    separator: str | None
    marks: frozenset[str]  # decimal ones
    groupers: frozenset[str]  # thousands separators
    orders: frozenset[bool]

    @classmethod
    def of(
        cls,
        columns: Sequence["Column"],
        decimal: str | None,
        dayfirst: bool | None,
        separator: str | None,
    ) -> "Conventions":
        plain = [(c.marks[0], c) for c in columns if len(c.marks) == 1]
        marks = {mark for mark, _ in plain}
        if (
            not marks
            and separator == ";"
            and sum(bool(c.marks and c.marked(",")) for c in columns) > 1
        ):
            marks = {","}  # semicolons are there because the comma is taken
        groupers = {g for mark, c in plain for g in ".," if g != mark and c.marked(g)}
        orders = {c.day_orders[0] for c in columns if len(c.day_orders) == 1}
        found = frozenset(marks), frozenset(groupers), frozenset(orders)
        return cls(decimal, dayfirst, separator, *found)


class Column:
    """It works on the distinct cells. A spreadsheet's own numbers and dates need no parsing."""

    def __init__(
        self,
        name: str,
        cells: Sequence[Any],
        lines: Sequence[int],
        missing: MissingCodes,
        line_word: str = "line",
    ) -> None:
        self._name, self._lines, self._missing, self._line_word = name, lines, missing, line_word
        self._cells = [str(cell) if isinstance(cell, bool) else cell for cell in cells]
        distinct = dict.fromkeys(self._cells)
        self._native = [c for c in distinct if not isinstance(c, str) and not missing.lists(c)]
        words = [cell for cell in distinct if isinstance(cell, str) and not self._is_listed(cell)]
        self._doubtful = [cell for cell in words if spelt.is_doubtful(cell)]
        self._text = {cell: spelt.plain(cell) for cell in words if not spelt.is_missing(cell)}
        # The decimal marks under which every cell is a number.
        self.marks = [
            m for m, p in spelt.NUMBER.items() if all(map(p.fullmatch, self._text.values()))
        ]

    def _is_listed(self, cell: str) -> bool:
        if spelt.is_doubtful(cell) and cell.lower() in spelt.MISSING:
            return cell in self._missing.typed  # listing NA does not list sodium
        return self._missing.lists(cell)

    def marked(self, mark: str) -> list[str]:
        return [cell for cell in self._text if mark in cell]

    @cached_property
    def _date_parts(self) -> dict[str, Any]:
        if self.marks or not all(map(spelt.NUMERIC_DATE.fullmatch, self._text.values())):
            return {}
        return {cell: spelt.NUMERIC_DATE.findall(text)[0] for cell, text in self._text.items()}

    @cached_property
    def day_orders(self) -> list[bool]:
        """The values of `dayfirst` that its dates allow. Both, if they start with the year."""
        late = [parts for parts in self._date_parts.values() if len(parts[0]) < 4]
        return [first for first in (True, False) if all(int(p[first]) <= 12 for p in late)]

    def parse(self, c: Conventions) -> Any:
        """An array."""
        found = None
        if all(isinstance(cell, int | float) for cell in self._native) and self.marks:
            found = self._numbers(c)
        elif all(map(spelt.is_date, [*self._native, *self._text.values()])):
            found = self._dates(c)
        elif not self._native and {cell.lower() for cell in self._text} <= {"true", "false"}:
            found = self._spread({cell: cell.lower() == "true" for cell in self._text}, "boolean")
            found = found if found.isna().any() else found.to_numpy(bool)
        elif not self.marks and (angles := self._angles()):
            found = np.array([angles.get(cell, np.nan) for cell in self._cells])
        return self._as_text() if found is None else found

    def _angles(self) -> dict[Any, float]:
        """Decimal degrees, if every cell is an angle or a plain number."""
        found: dict[Any, float] = {
            cell: float(cell) for cell in self._native if isinstance(cell, int | float)
        }
        is_coordinate = named_kind(self._name) is not None
        for cell, text in self._text.items():
            is_plain = re.fullmatch(r"[+-]?\d{1,3}(\.\d+)?", text)
            if (angle := float(text) if is_plain else spelt.degrees(cell, is_coordinate)) is None:
                return {}
            found[cell] = angle
        return found if len(found) == len(self._native) + len(self._text) else {}

    def depends_on(self, c: Conventions) -> bool:
        """Whether a `decimal` or a `dayfirst` that the user gave bears on its cells."""
        if c.decimal is not None and self.marks and (self.marked(".") or self.marked(",")):
            return True
        return c.dayfirst is not None and bool(self._date_parts)

    def gaps(self) -> Array:
        """Which cells `parse` would find to be missing, for a column that is to stay text."""
        if self._text and self.marks:
            to_float = spelt.TO_FLOAT[self.marks[0]]
            values = {cell: float(text.translate(to_float)) for cell, text in self._text.items()}
            if not any(re.match(r"0\d", text) for text in self._text.values()):
                return np.isnan(self._spread_numbers(values))
        are_dates = self._text and all(map(spelt.is_date, self._text.values()))
        kept = set(self._text if are_dates else self._words())
        return np.array([cell not in kept for cell in self._cells])

    def _spread_numbers(self, values: dict[Any, float]) -> Array:
        found = np.array([values.get(cell, np.nan) for cell in self._cells], dtype=float)
        found[
            self._missing.among_numbers(found, self._name, lambda row: self._at(self._cells[row]))
        ] = np.nan
        return found

    def _spread(self, values: dict[Any, Any], dtype: Any) -> Any:
        return pd.array([values.get(cell) for cell in self._cells], dtype)

    def _at(self, cell: Any) -> str:
        line = self._lines[self._cells.index(cell)]
        return f"{str(cell)!r} in column {self._name!r}, {self._line_word} {line},"

    def _mark(self, c: Conventions) -> str:
        """In 1.234 or 1,234 the mark may be either kind. One column never overrules another's."""
        if c.decimal is not None or len(self.marks) == 1:
            return c.decimal or self.marks[0]
        for mark, other in (".,", ",."):
            if cells := self.marked(mark):
                if c.marks == {mark} or (mark == "." and c.separator == "," and not c.groupers):
                    return mark
                if c.marks == {other} and (mark in c.groupers or mark == c.separator):
                    return other
                if mark == "." and not c.marks and c.separator != ";":
                    return mark
                raise ValueError(
                    f"{self._at(cells[0])} is ambiguous: it may have a decimal mark or a thousands "
                    'separator. Give decimal, "." or ",".'
                )
        return "."

    def _numbers(self, c: Conventions) -> Any:
        if (mark := self._mark(c)) not in self.marks:
            odd = next(k for k, v in self._text.items() if not spelt.NUMBER[mark].fullmatch(v))
            warn(
                f"{self._at(odd)} does not have the decimal mark {mark!r}. The column was kept as "
                "text."
            )
            return None
        texts = {cell: text.translate(spelt.TO_FLOAT[mark]) for cell, text in self._text.items()}
        whole = all(text.lstrip("+-").isdigit() for text in texts.values())
        if whole and any(len(t) > 15 or (t[0] == "0" and len(t) > 1) for t in texts.values()):
            return None  # codes, whose every digit matters
        values = {cell: float(text) for cell, text in texts.items()} | {v: v for v in self._native}
        found = self._spread_numbers(values)
        whole = whole and all(isinstance(v, int) and abs(v) < 2**53 for v in self._native)
        return found.astype(np.int64) if whole and not np.isnan(found).any() else found

    def _dayfirst(self, c: Conventions) -> bool:
        orders = self.day_orders
        if not orders:
            raise ValueError(f"Column {self._name!r} mixes dates with the day and the month first.")
        if c.dayfirst is not None and c.dayfirst not in orders:
            raise ValueError(
                f"Column {self._name!r} has dates that dayfirst={c.dayfirst} rules out."
            )
        if c.dayfirst is not None or len(orders) == 1 or len(c.orders) == 1:
            return (
                c.dayfirst
                if c.dayfirst is not None
                else min(orders if len(orders) == 1 else c.orders)
            )
        for cell, (first, second, *_) in self._date_parts.items():
            if len(first) < 4 and int(first) != int(second):
                raise ValueError(
                    f"The date {self._at(cell)} is ambiguous: the day or the month may come first. "
                    "Give dayfirst."
                )
        return True

    def _full_years(self, c: Conventions) -> dict[str, str]:
        """For those of two digits, which come last, in the centuries that keep them together."""
        short = {k: p[:3] for k, p in self._date_parts.items() if max(map(len, p[:3])) < 4}
        if not short:
            return {}
        first, middle, last = np.array(list(short.values()), dtype=int).T
        may_lead = middle.max() <= 12 and last.min() >= 1 and last.max() <= 31
        if c.dayfirst is None and may_lead and np.ptp(first) < np.ptp(last):
            raise ValueError(
                f"The date {self._at(next(iter(short)))} is ambiguous: the year may come first. "
                "Write four digits for it or, if it comes last, give dayfirst."
            )
        years = np.unique(last)
        start = years[np.diff(years, prepend=years[-1] - 100).argmax()]
        origin = start + (1900 if start >= _FIRST_YEAR else 2000)
        return {own: str(origin + (int(own) - start) % 100) for *_, own in short.values()}

    def _dates(self, c: Conventions) -> Any:
        texts, short = {cell: cell.isoformat() for cell in self._native}, list[str]()
        if self._date_parts:
            dayfirst, years = self._dayfirst(c), self._full_years(c)
            for cell, (a, b, last, clock) in self._date_parts.items():
                year, month, day = (
                    (a, b, last) if len(a) == 4 else (last, *((b, a) if dayfirst else (a, b)))
                )
                if len(year) < 4:
                    year, short = years[year], short or [cell]
                texts[cell] = f"{year}-{month:0>2}-{day:0>2} {clock}".strip()
        else:
            named = {cell: spelt.NAMED_DATE.fullmatch(text) for cell, text in self._text.items()}
            if not all(named.values()) and any(re.match(r"\d\d?[./-]\d", cell) for cell in named):
                return None  # several forms, one of which leaves the order open
            texts |= self._text
            short = [cell for cell, match in named.items() if match and len(match[1]) < 4]
        if short:
            warn(f"{self._at(short[0])} has two digits for its year, taken to be the last.")
        return self._spread_dates(texts)

    def _spread_dates(self, texts: dict[Any, str]) -> Any:
        def offset(m: re.Match[str]) -> str:
            return f"{m[1]}{m[2] or '+'}{m[3] or '':0>2}:{m[4] or '00'}"

        zoned = {bool(_ZONE.search(text)) for text in texts.values()}
        late = np.array([" 24:00" in text for text in texts.values()])
        cleaned = [_ZONE.sub(offset, text).replace(" 24:00", " 00:00") for text in texts.values()]
        readable = len(zoned) == 1 and all(map(_KNOWN_CLOCK.fullmatch, cleaned))
        for form in ("ISO8601", "mixed") if readable else ():
            try:
                dates = pd.to_datetime(cleaned, format=form, utc=True in zoned)
                dates = (dates + pd.to_timedelta(late.astype(int), "D")).as_unit("us")
            except (OverflowError, ValueError):
                continue
            dates = dates.where(~self._missing.among_dates(dates))
            places = {cell: place for place, cell in enumerate(texts)}
            return dates.array.take([places.get(cell, -1) for cell in self._cells], allow_fill=True)
        warn(
            f"Column {self._name!r} was kept as text: some of its dates do not exist, or have a "
            "time zone that is unknown or that the others lack."
        )
        return None

    def _words(self) -> list[Any]:
        """The distinct cells that are not missing, in a column of text."""
        words = [*self._text, *self._doubtful, *self._native]
        are_codes = self._text and all(re.fullmatch("[A-Z]{2}", cell) for cell in self._text)
        if are_codes and not self._missing.lists("NA"):
            words.append("NA")  # Namibia, or North America
        return words

    def _as_text(self) -> Any:
        words = self._words()
        valued = {cell: spelt.is_value(cell) for cell in [*self._text, *self._native]}
        share = np.mean([valued[cell] for cell in self._cells if cell in valued] or [False])
        odd = [cell for cell, found in valued.items() if not found]
        if share >= 0.5 and not self.marks and (odd or not self._date_parts):
            warn(
                f"{self._at((odd or words)[0])} is unlike the rest, so the column was kept as text."
                " If it marks a detection limit, give censored. If it means no value, give missing."
            )
        elif lost := [cell for cell in self._doubtful if cell.lower() not in spelt.MISSING]:
            warn(f"{self._at(lost[0])} was kept as text. If it means no value, give missing.")
        text = {cell: str(cell) for cell in words}
        return pd.Series([text.get(cell, np.nan) for cell in self._cells]).array
