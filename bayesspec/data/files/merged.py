"""What a sheet's merged cells mean: in the data, in the header, and as headings."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from bayesspec.data.spellings import is_missing, is_value
from bayesspec.runtime.messages import listing, warn

Rows = dict[int, list[Any]]  # by line, in which an empty cell is ""


class Merge(NamedTuple):
    """A range with a value, cut down to the columns that hold something."""

    name: str  # such as A2:A4
    value: Any
    lines: Sequence[int]  # if they are very many, only those that hold something
    places: range  # in a row


def cell_name(line: int, column: int) -> str:
    from openpyxl.utils import get_column_letter  # slow to import

    return f"{get_column_letter(column)}{line}"


def filled(rows: Rows, merges: Sequence[Merge]) -> Rows:
    """With each range's value in all its cells. A cell that has its own value keeps it."""
    if not merges:
        return rows
    rows = {line: list(row) for line, row in rows.items()}
    for merge in merges:
        for line in merge.lines:
            if line in rows:
                _fill(rows[line], merge)
    return rows


def filled_down(rows: Rows, merges: Sequence[Merge]) -> Rows:
    """Only in each range's first column, so that a title or a note is still a single cell."""
    return filled(rows, [merge._replace(places=merge.places[:1]) for merge in merges])


def bare_lines(rows: Rows, merges: Sequence[Merge], width: int) -> list[int]:
    """Those with nothing of their own that a range makes into rows, with gaps in other columns.

    A line that is merged upwards in every column is only part of a tall row.
    """
    covered = Counter[int]()
    for merge in merges:
        covered.update({line: len(merge.places) for line in merge.lines if line not in rows})
    return [line for line, count in covered.items() if count < width or width == 1]


def header_names(rows: Rows, merges: Sequence[Merge], line: int) -> list[Any]:
    """Names that repeat are told apart by a label that is merged above them, as "2020 max"."""
    names = list(rows[line])
    for merge in merges:
        if line not in merge.lines:
            continue
        _fill(names, merge)
        if sum(names[place] == merge.value for place in merge.places) > 1:
            raise ValueError(
                f"The name {str(merge.value)!r} on line {line} is merged over several columns "
                f"({merge.name}). Give each its own name, or give header, the line that does."
            )
    counts = Counter(names)
    for merge in merges:
        places = [place for place in merge.places if place < len(names) and names[place] != ""]
        if merge.lines[-1] == line - 1 and any(counts[names[place]] > 1 for place in places):
            for place in places:
                names[place] = f"{merge.value} {names[place]}"
    return names


def without_headings(body: Rows, merges: Sequence[Merge], width: int) -> Rows:
    """Words that are merged across the whole table are no data."""
    headings = {
        line
        for merge in merges
        if len(merge.places) >= max(width, 2)
        and not (is_value(merge.value) or is_missing(merge.value))
        for line in merge.lines
        if line in body and len(body[line]) == 1
    }
    if headings:
        warn(
            f"The lines {listing(sorted(headings), 5)} are headings merged across the table, not "
            "data, and were left out."
        )
    return {line: row for line, row in body.items() if line not in headings}


def _fill(row: list[Any], merge: Merge) -> None:
    row += [""] * (merge.places.stop - len(row))
    for place in merge.places:
        if row[place] == "":
            row[place] = merge.value
