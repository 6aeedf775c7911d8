"""The cells of an xlsx workbook.

openpyxl's own reader makes every empty cell up to the last formatted one, gives merged ranges only
with the whole workbook in memory, and warns about styles. Here only its dates are used.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bayesspec.data.files.archive import Archive, as_limit, damage_reported
from bayesspec.data.files.sizes import require_cells
from bayesspec.data.files.unpacking import Contents

_MOST_CELLS_A_ROW = 16_384  # as in Excel
_CELLS_BETWEEN_CHECKS = 200_000
_REFERENCE = re.compile(r"\$?([A-Za-z]{1,3})\$?(\d{1,10})")
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f]|005[Ff])_")  # of a control character, or of _


class Place(NamedTuple):
    """Both count from 1."""

    line: int
    column: int


@dataclass
class Sheet:
    """Only the cells that hold something."""

    values: dict[int, dict[int, Any]] = field(default_factory=dict)  # by line, and then by column
    merged: list[tuple[Place, Place]] = field(default_factory=list)  # the corners of each range
    unsaved: list[Place] = field(default_factory=list)  # formulas without a value


class _Cell(NamedTuple):
    attributes: dict[str, str]
    text: str | None  # the saved value
    is_formula: bool


class _Row(NamedTuple):
    number: str | None
    cells: list[_Cell]


class Workbook:
    def __init__(self, contents: Contents) -> None:
        with damage_reported():
            self._archive = Archive(contents)
            (main,) = self._archive.related("", "officeDocument").values()
            self._read_settings(main)
            self._strings = self._shared_strings(main)
            self._formats = self._time_formats(main)

    @property
    def names(self) -> list[str]:
        return list(self._sheets)

    def sheet(self, name: str, most_lines: int | None = None) -> Sheet:
        """With `most_lines` it stops after that many lines that hold something."""
        with damage_reported():
            return self._read_sheet(self._sheets[name], most_lines)

    def _read_settings(self, main: str) -> None:
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH  # slow to import

        worksheets = self._archive.related(main, "worksheet")
        self._sheets: dict[str, str] = {}
        self._epoch, self._awaits_calculation = WINDOWS_EPOCH, False
        for name, parent, attributes, _ in self._archive.elements(main):
            if name == "sheet" and parent == "sheets":
                link = next((v for key, v in attributes.items() if key.endswith(":id")), None)
                if link in worksheets:
                    self._sheets[attributes["name"]] = worksheets[link]
            elif name == "workbookPr" and attributes.get("date1904") in ("1", "true"):
                self._epoch = MAC_EPOCH
            elif name == "calcPr":
                self._awaits_calculation = attributes.get("fullCalcOnLoad") in ("1", "true")
        if not self._sheets:
            raise ValueError("it has no sheets")

    def _shared_strings(self, main: str) -> list[str]:
        strings, runs = [], []
        for part in self._archive.related(main, "sharedStrings").values():
            for name, parent, _, text in self._archive.elements(part):
                if name == "t" and parent != "rPh":  # which is a guide to pronunciation
                    runs.append(text)
                elif name == "si":
                    strings.append(_unescaped("".join(runs)).strip())  # once for all its cells
                    runs = []
        return strings

    def _time_formats(self, main: str) -> dict[int, bool]:
        """The styles that show a number as a time, with True for those that show a duration."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format

        formats, styles = dict(BUILTIN_FORMATS), []
        for part in self._archive.related(main, "styles").values():
            for name, parent, attributes, _ in self._archive.elements(part):
                if name == "numFmt" and parent == "numFmts":
                    formats[int(attributes["numFmtId"])] = attributes.get("formatCode", "")[:255]
                elif name == "xf" and parent == "cellXfs":
                    styles.append(int(attributes.get("numFmtId", 0)))
        times = {
            k: is_timedelta_format(form) for k, form in formats.items() if is_date_format(form)
        }
        return {style: times[key] for style, key in enumerate(styles) if key in times}

    def _read_sheet(self, part: str, most_lines: int | None) -> Sheet:
        sheet = Sheet()
        calculated: list[Place] = []
        line = count = 0
        for row in self._rows(part, sheet.merged):
            line = int(float(row.number)) if row.number else line + 1
            column = 0
            for attributes, text, is_formula in row.cells:
                place = _place(attributes["r"]) if "r" in attributes else Place(line, column + 1)
                line, column = place
                if text:
                    sheet.values.setdefault(line, {})[column] = self._value(text, attributes)
                    if is_formula:
                        calculated.append(place)
                elif is_formula and (text is None or attributes.get("t") != "str"):
                    sheet.unsaved.append(place)
                else:
                    continue
                count += 1
                if count % _CELLS_BETWEEN_CHECKS == 0:
                    with as_limit():
                        require_cells(len(sheet.values), 3 * count)  # the layout copies them
            if most_lines is not None and len(sheet.values) >= most_lines:
                break
        if self._awaits_calculation and all(sheet.values[i][j] == 0 for i, j in calculated):
            # XlsxWriter saves 0 for every formula, and asks the spreadsheet to calculate them.
            for line, column in calculated:
                sheet.values[line][column] = ""
            sheet.unsaved += calculated
        return sheet

    def _rows(self, part: str, merged: list[tuple[Place, Place]]) -> Iterator[_Row]:
        """The merged ranges, which follow the rows, are added to `merged`."""
        cells: list[_Cell] = []
        saved, is_formula = None, False
        for name, parent, attributes, text in self._archive.elements(part):
            if name == "c":
                cells.append(_Cell(attributes, saved, is_formula))
                saved, is_formula = None, False
                if len(cells) > _MOST_CELLS_A_ROW:
                    raise ValueError(f"a row is past the limit of {_MOST_CELLS_A_ROW:,} cells")
            elif (name == "v" and parent == "c") or (name == "t" and parent in ("is", "r")):
                saved = (saved or "") + text
            elif name == "f" and parent == "c":
                is_formula = True
            elif name == "row" and parent == "sheetData":
                yield _Row(attributes.get("r"), cells)
                cells = []
            elif name == "mergeCell":
                merged.append(_corners(attributes["ref"]))

    def _value(self, text: str, attributes: dict[str, str]) -> Any:
        kind = attributes.get("t", "n")
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return text.strip() in ("1", "true")
        if kind not in ("n", "d"):
            return _unescaped(text)
        style = int(attributes.get("s") or 0)
        if kind == "n" and style not in self._formats:
            return _number(text)
        from openpyxl.utils.datetime import from_excel, from_ISO8601

        if kind == "d":
            return from_ISO8601(text)
        try:
            return from_excel(_number(text), self._epoch, timedelta=self._formats[style])
        except (OverflowError, ValueError):  # no date, whatever its format says
            return _number(text)


def _place(reference: str) -> Place:
    match = _REFERENCE.fullmatch(reference)
    if match is None:
        raise ValueError(f"{reference[:20]!r} names no cell")
    column = 0
    for letter in match[1].upper():
        column = 26 * column + ord(letter) - ord("A") + 1
    return Place(int(match[2]), column)


def _corners(reference: str) -> tuple[Place, Place]:
    """A range may also be whole columns, as A:B, or whole rows, as 1:2."""
    first, _, last = reference.partition(":")
    if first.isalpha():
        first, last = f"{first}1", f"{last}1048576"
    elif first.isdigit():
        first, last = f"A{first}", f"XFD{last}"
    return _place(first), _place(last or first)


def _number(text: str) -> float:
    is_whole = len(text) < 20 and text.lstrip("-").isdigit()
    return int(text) if is_whole else float(text)


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)
