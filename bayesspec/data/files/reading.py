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

from bayesspec.data.files.cells import Column, Conventions, settle
from bayesspec.data.files.layout import final_names, find_table, normal_name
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
    raw = Path(path).expanduser().read_bytes()
    try:
        raw = _unzipped(raw)
        if raw.startswith(b"PAR1"):
            return _named(_parquet(raw), columns, names)
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("This is an old or encrypted Excel file. Save it as xlsx or CSV.")
        if raw.startswith(b"PK\x03\x04"):
            rows = _sheet(raw, sheet)
        elif sheet is not None:
            raise ValueError("Only an xlsx file has sheets.")
        else:
            rows, separator = split_cells(decode(raw, encoding), separator)
        cells = find_table(rows, header, separator == " ")
        missing = None if missing is None else as_names(missing)
        read = [Column(cells.iloc[:, j], missing) for j in range(cells.shape[1])]
        conventions = settle(read, Conventions(decimal, dayfirst, missing, separator))
        places = _named(pd.DataFrame([range(len(read))], columns=cells.columns), columns, names)
        return pd.DataFrame({name: read[j].parse(conventions) for name, (j,) in places.items()})
    except ValueError as error:
        raise ValueError(f"Cannot read {path}. {error}") from None


def _named(table: pd.DataFrame, columns: Sequence[str] | None, names: str) -> pd.DataFrame:
    given = [str(name) for name in table.columns]
    if columns is None:
        return table.set_axis(final_names(given, names == "normalise"), axis=1)
    wanted = {normal_name(name): name for name in as_names(columns)}
    exact = [name for name in as_names(columns) if name in given]
    renamed = [
        name
        if name in exact or wanted.get(normal_name(name)) in exact
        else wanted.get(normal_name(name), name)
        for name in given
    ]
    table = table.set_axis(renamed, axis=1)
    require_columns(table, as_names(columns), "the file")
    return table[list(dict.fromkeys(as_names(columns)))]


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
