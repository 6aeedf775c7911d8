"""From a workbook to the rows of the sheet that holds its table."""

from bisect import bisect_left, bisect_right
from collections import Counter
from typing import Any

from bayesspec.data.files.layout import Records
from bayesspec.data.files.merged import Merge, cell_name
from bayesspec.data.files.sizes import require_padding
from bayesspec.data.files.xlsx import Sheet, Workbook
from bayesspec.runtime.messages import listing, require_choice, warn

_SEARCHED_LINES = 100
_MOST_BARE_LINES = 10_000  # that merged ranges may add. One that has more is a mere format.

Values = dict[int, dict[int, Any]]  # by line, and then by column


def read_sheet(raw: bytes, name: str | None) -> Records:
    """Without its empty lines and columns, so that a far cell costs no more than a near one."""
    book = Workbook(raw)
    name = _sheet_with_table(book) if name is None else name
    require_choice("sheet", name, book.names)
    sheet = book.sheet(name)
    if sheet.unsaved:
        cells = [cell_name(*place) for place in sorted(sheet.unsaved)]
        warn(
            f"The formulas in {listing(cells, 5)} have no saved value, and count as missing. "
            "Open the workbook in a spreadsheet program, recalculate it and save it."
        )
    values = _without_blanks(sheet.values)
    columns = sorted({column for row in values.values() for column in row})
    require_padding(len(values), len(columns), sum(map(len, values.values())))
    rows = {line: [row.get(column, "") for column in columns] for line, row in values.items()}
    return Records(rows, sheet_columns=columns, merges=_merges(sheet, values, columns))


def _sheet_with_table(book: Workbook) -> str:
    if len(book.names) == 1:
        return book.names[0]
    tops = {name: book.sheet(name, _SEARCHED_LINES) for name in book.names}
    tables = [name for name, top in tops.items() if _holds_table(top)]
    if len(tables) > 1:
        raise ValueError(f"The sheets {listing(tables)} all hold tables. Give sheet.")
    return (tables or [name for name, top in tops.items() if top.values] or book.names)[0]


def _holds_table(sheet: Sheet) -> bool:
    widths = Counter(place.line for place in sheet.unsaved)
    widths.update({line: len(row) for line, row in sheet.values.items()})
    return sum(width > 1 for width in widths.values()) > 1


def _without_blanks(values: Values) -> Values:
    """In the order of the lines, and with no spaces around text."""
    found = {}
    for line in sorted(values):
        row = {
            j: cell.strip() if isinstance(cell, str) else cell for j, cell in values[line].items()
        }
        if row := {column: cell for column, cell in row.items() if cell != ""}:
            found[line] = row
    return found


def _merges(sheet: Sheet, values: Values, columns: list[int]) -> list[Merge]:
    lines = list(values)
    merges, hiding = [], []
    uncovered = len(lines) * len(columns)
    spare_lines = uncovered + _MOST_BARE_LINES
    for first, last in dict.fromkeys(sheet.merged):
        value = values.get(first.line, {}).get(first.column)
        if value is None:
            continue
        own_lines = lines[bisect_left(lines, first.line) : bisect_right(lines, last.line)]
        places = range(bisect_left(columns, first.column), bisect_right(columns, last.column))
        if not own_lines or not places:
            continue
        uncovered -= len(own_lines) * len(places)
        if uncovered < 0:
            raise ValueError("Its merged ranges overlap. Unmerge them.")
        name = f"{cell_name(*first)}:{cell_name(*last)}"
        span = range(first.line, last.line + 1)
        bare = len(span) - len(own_lines)
        if bare <= spare_lines:
            spare_lines -= bare
            merges.append(Merge(name, value, span, places))
        else:
            merges.append(Merge(name, value, own_lines, places))
        if any(values[i].get(columns[j], value) != value for i in own_lines for j in places):
            hiding.append(name)
    if hiding:
        warn(
            f"The merged cells {listing(hiding, 5)} hide other values, which were read. Unmerge "
            "them to see those."
        )
    return merges
