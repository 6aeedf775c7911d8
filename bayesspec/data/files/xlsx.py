"""The cells of an xlsx workbook, by openpyxl.

Its `load_workbook` makes every empty cell of a merged range, gives no merged ranges in its
read-only mode, and fails on some styles and filters. So this calls the parts of it that read data.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import Stylesheet
from openpyxl.utils import range_boundaries
from openpyxl.utils.escape import unescape
from openpyxl.worksheet._reader import FORMULA_TAG, ROW_TAG, VALUE_TAG, WorkSheetParser
from openpyxl.xml.constants import ARC_STYLE, MAX_COLUMN, MAX_ROW, REL_NS, SHEET_MAIN_NS
from openpyxl.xml.functions import fromstring, iterparse, localname

from bayesspec.data.files.sizes import require_cells

_LINES_BETWEEN_CHECKS = 1000
_STRICT_NAMES = {  # of Excel's "Strict Open XML", with the usual ones
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": SHEET_MAIN_NS.encode(),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": REL_NS.encode(),
}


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


class Workbook:
    def __init__(self, raw: bytes) -> None:
        with _damage_reported():
            self._book = book = ExcelReader(io.BytesIO(raw), read_only=True, keep_links=False)
            book.archive = _Archive(io.BytesIO(raw))
            book.read_manifest()
            book.read_strings()
            book.read_workbook()
            sheets = book.parser.find_sheets()
            self._parts = {s.name: to.target for s, to in sheets if to.Type.endswith("/worksheet")}
            if not self._parts:
                raise ValueError("it has no sheets")
            settings = book.archive.read(book.parser.workbook_part_name)
            self._awaits_calculation = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
            has_styles = ARC_STYLE in book.valid_files
            styles = fromstring(book.archive.read(ARC_STYLE) if has_styles else "<styleSheet/>")
            styles[:] = [part for part in styles if localname(part) in ("numFmts", "cellXfs")]
            self._styles = Stylesheet.from_tree(styles)
        self.names = list(self._parts)

    def sheet(self, name: str, most_lines: int | None = None) -> Sheet:
        """With `most_lines` it stops after that many lines that hold something."""
        sheet, calculated, count = Sheet(), list[Place](), 0
        for number, cells in enumerate(self._rows(name, sheet.merged), 1):
            for cell in cells:
                place = Place(cell["row"], cell["column"])
                if (value := cell["value"]) is not None:
                    value = unescape(value) if isinstance(value, str) else value
                    sheet.values.setdefault(place.line, {})[place.column] = value
                    count += 1
                if cell["is_formula"]:
                    is_saved = value is not None or cell["data_type"] == "str"  # as empty text
                    (calculated if is_saved else sheet.unsaved).append(place)
            if number % _LINES_BETWEEN_CHECKS == 0:
                require_cells(len(sheet.values), 3 * count)  # the layout copies them
            if most_lines is not None and len(sheet.values) >= most_lines:
                break
        saved = (sheet.values.get(line, {}).get(column) for line, column in calculated)
        if self._awaits_calculation and all(value == 0 for value in saved):
            # XlsxWriter saves 0 for every formula, and asks the spreadsheet to calculate them.
            for line, column in calculated:
                sheet.values[line][column] = ""
            sheet.unsaved += calculated
        return sheet

    def _rows(self, name: str, merged: list[tuple[Place, Place]]) -> Iterator[list[dict[str, Any]]]:
        """The merged ranges, which follow the rows, are added to `merged`."""
        book, styles = self._book, self._styles
        with _damage_reported(), book.archive.open(self._parts[name]) as part:
            dates = book.wb.epoch, styles.date_formats, styles.timedelta_formats
            parser = _Parser(part, book.shared_strings, True, *dates)
            for _, element in iterparse(part):
                if element.tag == ROW_TAG:
                    yield parser.parse_row(element)[1]
                    element.clear()
                elif element.tag.endswith("}mergeCell"):
                    left, top, right, bottom = range_boundaries(element.get("ref"))
                    last = Place(bottom or MAX_ROW, right or MAX_COLUMN)
                    merged.append((Place(top or 1, left or 1), last))


class _Parser(WorkSheetParser):
    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell = super().parse_cell(element)
        if cell["data_type"] == "e" != element.get("t"):  # a number that no date can be
            cell["value"] = float(element.findtext(VALUE_TAG))
        return cell | {"is_formula": element.find(FORMULA_TAG) is not None}


class _Archive(zipfile.ZipFile):
    def open(self, *arguments: Any, **options: Any) -> io.BytesIO:
        with super().open(*arguments, **options) as part:
            xml = part.read()
        for strict, usual in _STRICT_NAMES.items():
            xml = xml.replace(strict, usual)
        return io.BytesIO(xml)


@contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        with warnings.catch_warnings():  # of parts that hold no data
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except MemoryError:
        raise
    except Exception as error:  # a zip or XML reader reports damage through many types
        raise ValueError(f"It is a damaged xlsx workbook ({error}).") from None
