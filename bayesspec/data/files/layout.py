"""Where the table lies among a file's rows: under any title, and above any notes."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from bayesspec.data.files import merged
from bayesspec.data.files.sizes import require_padding
from bayesspec.data.spellings import NOT_DETECTED, is_date, is_missing, is_value
from bayesspec.runtime.messages import listing, warn

_SEARCHED, _SEARCHED_CELLS = 100, 30_000
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum):?$")
_UNIT = re.compile(r"[(\[].*|.*[/%°].*|[kcm]?m|[km]?g|s|h|deg(rees)?|pp[mbt]|h?Pa|[CK]|ft")
_NON_DETECT = re.compile(rf"(?i)({NOT_DETECTED})\s*([(<].*)?")
_EMPTY, _MISSING, _WORD, _VALUE = range(4)

Row = list[Any]


class Records(NamedTuple):
    """The rows of a text file or of a sheet."""

    rows: dict[int, Row]  # by their lines, from 1
    spaced: bool = False  # an empty cell then leaves no trace, and shifts the rest of its line
    sheet_columns: Sequence[int] | None = None  # from 1, for each place in a sheet's rows
    merges: Sequence[merged.Merge] = ()


class Cells(NamedTuple):
    names: list[str]
    lines: list[int]  # of the rows, from 1
    columns: list[tuple[Any, ...]]  # in which an empty cell is ""


def normal_name(name: Any) -> str:
    """In lower case, with an underscore for each run of spaces."""
    return "_".join(str(name).lower().split())


def final_names(names: list[str], normalise: bool) -> list[str]:
    """Names that differ only in case, such as T and t, keep it."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Several columns are named {listing(repeated)}. Rename all but one.")
    counts = Counter(map(normal_name, names))
    return [normal_name(n) if normalise and counts[normal_name(n)] == 1 else n for n in names]


def find_table(records: Records, header: int | None) -> Cells:
    rows = _trimmed(records)
    if len(rows) < 2:
        raise ValueError("The file has no rows of data under a header.")
    top = _Top(merged.filled_down(rows, records.merges))
    line = top.header() if header is None else header
    if line not in rows:
        raise ValueError(f"Line {line} is empty, so it is not the header.")
    names = merged.header_names(rows, records.merges, line)
    merges = [merge for merge in records.merges if merge.lines[0] > line]
    below = {k: row for k, row in rows.items() if k > line and row not in (names, rows[line])}
    if bare := merged.bare_lines(rows, merges, len(names) - names.count("")):
        below = {k: below.get(k, []) for k in sorted([*below, *bare])}
    body = top.without_notes(merged.filled_down(below, merges))
    if top.valued.any():
        body = merged.without_headings(body, merges, len(names))
    body = merged.filled(body, merges)
    if not body:
        raise ValueError("The file has no rows of data under its header.")

    width = len(names)
    _require_names(body, width, line, records)
    lengths = {k: len(records.rows[k]) for k in body if k in records.rows}
    require_padding(len(body), width, sum(lengths.values()))
    if short := [k for k, length in lengths.items() if length < width]:
        if records.spaced:
            raise ValueError(
                f"Line {short[0]} has fewer cells than the header. Write NA in empty cells."
            )
        warn(f"The lines {listing(short, 5)} end early. Their last cells count as missing.")
    columns = list(zip(*(_padded(row, width) for row in body.values()), strict=True))
    used = [j for j in range(width) if names[j] != "" or columns[j].count("") < len(body)]
    names = [re.sub(r"^#\s*(?=\S)", "", str(names[0])), *map(str, names[1:])]
    numbers = records.sheet_columns or range(1, width + 1)
    text = [names[j] or f"unnamed_{numbers[j]}" for j in used]
    return Cells(text, list(body), [columns[j] for j in used])


def _trimmed(records: Records) -> dict[int, Row]:
    """The rows that hold something, each up to its last cell that does."""
    rows = {}
    for line, record in records.rows.items():
        row = [cell.strip() if isinstance(cell, str) else cell for cell in record]
        if records.spaced and len(row) > 1 and row[0] == "#":
            row = ["#" + row[1], *row[2:]]
        while row and row[-1] == "":
            row.pop()
        if row:
            rows[line] = row
    return rows


def _padded(row: Row, width: int) -> Row:
    return row if len(row) == width else row[:width] + [""] * (width - len(row))


def _require_names(body: dict[int, Row], width: int, header: int, records: Records) -> None:
    for line, row in body.items():
        if len(row) <= width:
            continue
        mend = "Name every column, and quote any cell that holds the separator."
        if records.sheet_columns is not None:
            cell = merged.cell_name(line, records.sheet_columns[len(row) - 1])
            mend = f"Clear the cell {cell}, or name its column."
        raise ValueError(
            f"Line {line} has more cells than the header on line {header} has names. {mend}"
        )


def _kinds(row: Row) -> Any:
    def kind(cell: Any) -> int:
        if is_missing(cell):
            return _MISSING if cell else _EMPTY
        if is_value(cell) or is_value(cell.lstrip("<>= ")):
            return _VALUE
        return _MISSING if _NON_DETECT.fullmatch(cell) else _WORD

    return np.array([kind(cell) for cell in row], dtype=int)


class _Top:
    """The first rows, which show how many cells the data fill, and which columns hold values."""

    def __init__(self, rows: dict[int, Row]) -> None:
        width = max(map(len, islice(rows.values(), _SEARCHED)))
        count = int(np.clip(_SEARCHED_CELLS // width, 10, _SEARCHED))
        self.rows = {line: _padded(row, width) for line, row in islice(rows.items(), count)}
        self.kinds = {line: _kinds(row) for line, row in self.rows.items()}
        later = np.array(list(self.kinds.values())[max(len(self.kinds) // 2, 1) :])
        self.width = int((later != _EMPTY).any(axis=0).sum())
        self.valued = (later == _VALUE).sum(axis=0) > (later == _WORD).sum(axis=0)

    def header(self) -> int:
        """The one line of words over the columns of values that comes before the data."""
        wide = [
            line
            for line, kinds in self.kinds.items()
            if (kinds != _EMPTY).sum() + (kinds[0] == _EMPTY)
            >= max(0.6 * self.width, min(self.width, 2))
            and not str(self.rows[line][0]).endswith((":", "="))
        ]
        if not self.valued.any():
            wide = [line for line in wide if not self._is_remark(line)] or wide
            titled = len(wide) > 2 and wide[1] > wide[0] + 1 and wide[2] == wide[1] + 1
            return self._only(wide[: 1 + titled])
        first = next((line for line in wide if not self._names_values(line)), max(self.rows) + 1)
        leading = [line for line in wide if line < first]
        if first in self.rows and self._is_run(first) and all(map(self._is_remark, leading)):
            return first
        for unfit in (self._is_remark, self._is_units):
            leading = [line for line in leading if not unfit(line)] or leading[-1:]
        filled = {line: (self.kinds[line] >= _WORD).sum() for line in leading}
        line = self._only([line for line in leading if filled[line] == max(filled.values())])
        for other in wide:
            apart = other > first and other - 1 not in self.rows and other + 1 in self.rows
            if apart and self._names_values(other, 1) and self.rows[other] != self.rows[line]:
                raise ValueError(f"Line {other} starts a second table. Keep one table a file.")
        return line

    def without_notes(self, body: dict[int, Row]) -> dict[int, Row]:
        """Comment lines go silently. Units, a total or a closing note go with a warning."""
        body = {
            line: row
            for line, row in body.items()
            if not (str(row[0]).startswith("#") and not (_kinds(row[1:]) == _VALUE).any())
            or (row[0][1:2].strip() and len(row) > 1)
        }
        lines, stop = list(body), None
        if len(lines) > 1 and lines[0] in self.kinds and self.valued.any():
            kinds = self.kinds[lines[0]]
            is_blank = kinds.max() == _MISSING and all(map(is_missing, body[lines[0]]))
            if is_blank or (self._names_values(lines[0]) and kinds.max() < _VALUE):
                warn(f"Line {lines[0]} has no number. It was taken to hold units, and left out.")
                del body[lines.pop(0)]
        for line in reversed(lines[1:]):
            opening, *rest = (str(cell) for cell in body[line] if cell != "")
            prose = (
                not rest
                and self.width > 1
                and not is_value(opening)
                and re.search(r"[:*]|\s\S+\s", opening)
            )
            if not (prose or _TOTAL.match(opening)):
                break
            stop = line
        if stop is not None:
            warn(f"The lines from {stop} on are a total or a note, not data, and were left out.")
        return {line: row for line, row in body.items() if stop is None or line < stop}

    def _only(self, lines: list[int]) -> int:
        if not lines:
            raise ValueError(
                "The file has no header: its first rows look like data. Add a line of names, or "
                "give header, the number of their line."
            )
        if len({tuple(self.rows[line]) for line in lines}) > 1:
            raise ValueError(
                f"The lines {listing(lines)} could each be the header. Remove all but the names, "
                "or give header, the number of their line."
            )
        return lines[0]

    def _names_values(self, line: int, share: float = 0.51) -> bool:
        """Whether it has words over that share of the columns of values that it fills."""
        kinds = self.kinds[line][self.valued]
        return bool((kinds == _WORD).sum() >= max(share * (kinds >= _WORD).sum(), 1))

    def _is_remark(self, line: int) -> bool:
        return str(self.rows[line][0]).startswith("#")

    def _is_units(self, line: int) -> bool:
        cells = [str(cell) for cell in self.rows[line] if not is_missing(cell)]
        return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)

    def _is_run(self, line: int) -> bool:
        """Whether it names its columns by dates, by years or by a count from zero."""
        values = [c for c, k in zip(self.rows[line], self.kinds[line], strict=True) if k == _VALUE]
        below = next((row for k, row in self.rows.items() if k > line), [])
        if len(values) < 2 or (self.kinds[line][0] == _VALUE and len(values) < 8):
            return False
        if all(map(is_date, values)):
            return not any(map(is_date, below[1:]))
        if not all(str(value).isdecimal() and len(str(value)) < 10 for value in values):
            return False
        steps = np.diff(numbers := np.array(values, dtype=float))
        years = numbers.min() > 1800 and numbers.max() < 2200
        return bool(steps.min() > 0 and (years or (numbers[0] == 0 and steps.max() == 1)))
