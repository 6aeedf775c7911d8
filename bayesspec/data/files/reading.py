"""CSV, TSV, gzip, xlsx and Parquet files, told apart by their contents."""

import gzip
import io
import os
import warnings
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesspec.data.files.cells import Column, Conventions
from bayesspec.data.files.layout import Cells, final_names, find_table, normal_name
from bayesspec.data.files.text import decode, split_cells
from bayesspec.data.tables import as_names, require_columns
from bayesspec.runtime.messages import listing, require_choice, require_count


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    names: str = "normalise",
    header: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    missing: Collection[Any] | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, gzipped or not, as people really save them.

    What the file leaves ambiguous is an error that names the option to give. A guess is a warning.

    Parameters
    ----------
    columns
        Read only these, matched whatever their case and spaces, and named as given here.
    names
        "normalise" puts column names in lower case, with underscores for spaces. Or "keep".
    header
        The number, from 1, of the line of names.
    sheet
        The sheet's name, in a workbook with several tables.
    encoding, separator, decimal
        Such as "cp1250", ";" and ",".
    dayfirst
        Whether 01/02/2024 is in February.
    missing
        Further cells that mean no value. Giving any list stops the guessing of codes like -9999.
    """
    require_choice("names", names, ("normalise", "keep"))
    require_choice("decimal", decimal, (None, ".", ","))
    require_choice("dayfirst", dayfirst, (None, True, False))
    if header is not None:
        require_count("header", header, 1)
    try:
        cells, separator = read_cells(path, header, sheet, encoding, separator)
        if isinstance(cells, pd.DataFrame):
            places = _places(list(map(str, cells.columns)), columns, names)
            return cells.iloc[:, list(places.values())].set_axis(list(places), axis=1)
        missing = None if missing is None else as_names(missing)
        read = [
            Column(name, own, cells.lines, missing)
            for name, own in zip(cells.names, cells.columns, strict=True)
        ]
        conventions = Conventions.of(read, decimal, dayfirst, separator)
        places = _places(cells.names, columns, names)
        return pd.DataFrame({name: read[j].parse(conventions) for name, j in places.items()})
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from None


def read_cells(
    path: str | os.PathLike[str],
    header: int | None,
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
) -> tuple[Cells | pd.DataFrame, str | None]:
    """The table as it was typed, or a Parquet file's own; and any separator."""
    raw = _unzipped(Path(path).expanduser().read_bytes())
    if raw.startswith(b"PK\x03\x04"):
        return find_table(_sheet(raw, sheet), header, False), None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if sheet is not None:
        raise ValueError("Only an xlsx file has sheets.")
    if raw.startswith(b"PAR1"):
        return _parquet(raw), None
    rows, separator = split_cells(decode(raw, encoding), separator)
    return find_table(rows, header, separator == " "), separator


def _places(given: list[str], columns: Sequence[str] | None, names: str) -> dict[str, int]:
    """The columns to read, by the names that they get. An exact match beats a loose one."""
    if columns is None:
        return {name: j for j, name in enumerate(final_names(given, names == "normalise"))}
    loose = {normal_name(name): name for name in as_names(columns) if name not in given}
    renamed = [n if n in as_names(columns) else loose.get(normal_name(n), n) for n in given]
    require_columns(pd.DataFrame(columns=renamed), as_names(columns), "the file")
    return {name: renamed.index(name) for name in as_names(columns)}


def _unzipped(raw: bytes) -> bytes:
    try:
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"The gzip file is damaged: {error}.") from None


def _parquet(raw: bytes) -> pd.DataFrame:
    try:
        table = pd.read_parquet(io.BytesIO(raw))
    except (OSError, ValueError) as error:
        raise ValueError(f"The Parquet file is damaged: {error}") from None
    return table.reset_index(drop=not any(table.index.names))


def _sheet(raw: bytes, sheet: str | None) -> list[list[Any]]:
    import openpyxl  # slow to import

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {}
            for one in book.worksheets:
                one.reset_dimensions()  # some programs write wrong ones
                sheets[one.title] = [list(row) for row in one.iter_rows(values_only=True)]
    except Exception as error:  # a zip or XML reader reports damage through many types
        raise ValueError(
            f"It is damaged, or is a zip file but no xlsx workbook ({error})."
        ) from None
    if sheet is None:
        tables = [
            name
            for name, rows in sheets.items()
            if sum(sum(cell is not None for cell in row) > 1 for row in rows[:100]) > 1
        ]
        if len(tables) > 1:
            raise ValueError(f"The sheets {listing(tables)} all hold tables. Give sheet.")
        sheet = (tables or list(sheets))[0]
    require_choice("sheet", sheet, sheets)
    width = max(map(len, sheets[sheet]), default=0)
    return [row + [None] * (width - len(row)) for row in sheets[sheet]]
