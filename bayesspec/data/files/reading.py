"""CSV, TSV, xlsx and Parquet files, told apart by their contents."""

import os
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.censoring import (
    LIMIT_NAME,
    flag_column,
    flag_name,
    sides_of,
    split_limits,
    with_limits,
)
from bayesspec.data.files.cells import Column, Conventions
from bayesspec.data.files.decoding import decode
from bayesspec.data.files.gslib import with_names
from bayesspec.data.files.layout import Cells, Records, final_names, find_table, normal_name
from bayesspec.data.files.missing import MissingCodes
from bayesspec.data.files.sizes import IN_PARTS
from bayesspec.data.files.text import split_cells
from bayesspec.data.files.typed import clean_column
from bayesspec.data.files.unpacking import PARQUET, ZIP, read_contents
from bayesspec.data.files.vectors import is_vector_file, read_vector
from bayesspec.data.geo.placement import attribute_table
from bayesspec.data.missing import REAL, looks_like_code
from bayesspec.data.numbered_dates import as_dates, is_date_name, spelling_of
from bayesspec.data.tables import as_names, require_columns
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice, require_count, warn
from bayesspec.runtime.turns import in_turn


@in_turn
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
    real: Collection[float] = (),
    censored: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, GSLIB, xlsx or Parquet file, compressed or not, as people really save them.

    What the file leaves ambiguous is an error that names the option to give. A guess is a warning.
    A GIS file of points or polygons gives a GeoDataFrame. `wells.gpkg:deep` names a layer.

    Parameters
    ----------
    path
        The file, whatever it is called.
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
        Further words, numbers or dates that mean no value, in any format. An empty list makes every
        number real, even -9999.
    real
        Numbers that are readings, though they look like codes for a missing value.
    censored
        Columns in which a cell such as "<0.5", "ND" or ">6" is a limit. It is read as that limit,
        and marked in a new column named like `zinc_censored`, for a model's `censored`. That is
        true below a limit or, if other marks occur, holds the marks.

    Returns
    -------
    pandas.DataFrame
        A GeoDataFrame, if the file has geometry.

    Examples
    --------
    >>> _ = Path("wells.csv").write_text("Well;Depth (m)\\nA;1,5\\nB;12,25\\n")
    >>> bs.read_table("wells.csv").iloc[:, 1].tolist()
    [1.5, 12.25]
    """
    require_choice("names", names, ("normalise", "keep"))
    require_choice("decimal", decimal, (None, ".", ","))
    require_choice("dayfirst", dayfirst, (None, True, False))
    if header is not None:
        require_count("header", header, 1)
    wanted = None if columns is None else as_names(columns)
    codes = MissingCodes.of(missing, real)
    shapes = read_vector(path, encoding) if is_vector_file(path) else None
    try:
        if shapes is None:
            file = Path(path).expanduser()
            cells, separator = _cells(file, header, sheet, encoding, separator, wanted)
        elif header is not None or sheet is not None:
            raise ValueError("It has no header and no sheets. Name any layer after a colon.")
        else:
            cells = attribute_table(shapes)
        given = cells.names if isinstance(cells, Cells) else list(map(str, cells.columns))
        places = _places(given, wanted, names)
        limited = {places[name]: name for name in _censored_among(places, censored)}
        if isinstance(cells, Cells):
            column, flags = _text_columns(cells, limited, codes, decimal, dayfirst, separator)
        else:
            conventions = Conventions.of([], decimal, dayfirst, None)
            column, flags = _typed_columns(cells, limited, codes, conventions, encoding)
        rows = None if places or isinstance(cells, Cells) else cells.index
        table = pd.DataFrame({name: _dated(column(j), name) for name, j in places.items()}, rows)
        limits = [j for j, name in enumerate(given) if LIMIT_NAME.fullmatch(normal_name(name))]
        for j, name in limited.items():
            sides = sides_of(flags[j])
            if len(limits) == len(limited) == 1 and table[name][sides < 0].isna().any():
                stated = pd.to_numeric(pd.Series(column(limits[0])), errors="coerce")
                table[name] = table[name].fillna(stated.where(sides < 0))
            table[name] = with_limits(table[name], sides)
            table[flag_name(name)] = flag_column(flags[j], table[name])
        if shapes is not None:
            table = type(shapes)(table, geometry=shapes.geometry)
        if kept := _codes_in(table) if codes.real is None else list(codes.real):
            table.attrs[REAL] = kept
        return table
    except ValueError as error:
        problem = str(error)
    except MemoryError:  # the estimates beforehand are low ones
        problem = f"It needs more memory than the limit of this process. {IN_PARTS}."
    raise ValueError(f"Cannot read {path}. {problem}")


def read_as_typed(path: Path, encoding: str | None, separator: str | None) -> pd.DataFrame:
    """The table with no cell parsed and no code taken for a gap."""
    cells, _ = _cells(path.expanduser(), None, None, encoding, separator, None)
    if isinstance(cells, pd.DataFrame):
        return cells
    return pd.DataFrame(dict(enumerate(cells.columns))).set_axis(cells.names, axis=1)


def _text_columns(
    cells: Cells,
    limited: Collection[int],
    codes: MissingCodes,
    decimal: str | None,
    dayfirst: bool | None,
    separator: str | None,
) -> tuple[Callable[[int], Any], dict[int, Array]]:
    """What parses the column at a place; and the marks of limits, in the `limited` columns."""
    typed, flags = list[Sequence[Any]](cells.columns), {}
    for j in limited:
        typed[j], flags[j] = split_limits(["" if codes.lists(own) else own for own in typed[j]])
    read = [Column(n, own, cells.lines, codes) for n, own in zip(cells.names, typed, strict=True)]
    conventions = Conventions.of(read, decimal, dayfirst, separator)
    return lambda j: read[j].parse(conventions), flags


def _typed_columns(
    table: pd.DataFrame,
    limited: Collection[int],
    codes: MissingCodes,
    conventions: Conventions,
    encoding: str | None,
) -> tuple[Callable[[int], Any], dict[int, Array]]:
    """The same for a file whose columns have types."""
    typed, flags = [column for _, column in table.items()], {}
    for j in limited:
        plain, flags[j] = split_limits(
            ["" if codes.lists(own) else own for own in typed[j].tolist()]
        )
        if typed[j].dtype.kind not in "biufmM":
            typed[j] = pd.Series(plain, table.index, name=typed[j].name)
    return lambda j: clean_column(typed[j], codes, conventions, encoding, j in limited), flags


def _dated(column: Any, name: str) -> Any:
    """Numbers as the dates that they spell, if the column is named like a date."""
    if column.dtype.kind in "iuf" and is_date_name(name):
        values = pd.Series(column).to_numpy(float, na_value=np.nan)
        with suppress(ValueError):  # a model that uses it as a time will refuse it
            if spelling := spelling_of(values, name):
                dates = as_dates(values, spelling).astype("M8[us]")
                first = np.flatnonzero(~np.isnan(values))[0]
                day = dates[first].astype("M8[D]")
                warn(f"The numbers in {name!r} are dates: {values[first]:.14g} is {day}.")
                return dates
    return column


def _codes_in(table: pd.DataFrame) -> list[float]:
    values = table.select_dtypes("number").to_numpy(float, na_value=np.nan).ravel()
    return np.unique(values[looks_like_code(values)]).tolist()


def _cells(
    path: Path,
    header: int | None,
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
    columns: Sequence[str] | None,
) -> tuple[Cells | pd.DataFrame, str | None]:
    """The table as it was typed, or a Parquet file's own; and any separator."""
    raw = read_contents(path)
    if raw.startswith(ZIP):
        from bayesspec.data.files.sheets import read_sheet  # slow to import

        return find_table(read_sheet(raw, sheet), header), None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("This is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if sheet is not None:
        raise ValueError("Only an xlsx file has sheets.")
    if raw.startswith(PARQUET) and b"\0" in raw:  # text may start with a column named PAR1
        from bayesspec.data.files.parquet import read_parquet  # slow to import

        if header not in (None, 1):
            raise ValueError("A Parquet file names its own columns. Leave header out.")
        return read_parquet(raw, columns), None
    text = decode(raw, encoding)
    if header is None:
        text = with_names(text, ".xyz" in map(str.lower, path.suffixes))
    rows, separator = split_cells(text, separator)
    return find_table(Records(rows, spaced=separator == " "), header), separator


def _censored_among(places: dict[str, int], censored: str | Sequence[str]) -> list[str]:
    """By the names that those columns get."""
    read = list(places)
    found = [read[j] for j in _places(read, as_names(censored), "keep").values()]
    if taken := [name for name in map(flag_name, found) if name in places]:
        raise ValueError(f"It has a column {taken[0]!r} already. Leave that out of columns.")
    return found


def _places(given: list[str], columns: Sequence[str] | None, names: str) -> dict[str, int]:
    """The columns to read, by the names that they get. An exact match beats a loose one."""
    if columns is None:
        return {name: j for j, name in enumerate(final_names(given, names == "normalise"))}
    loose = {normal_name(name): name for name in as_names(columns) if name not in given}
    renamed = [n if n in as_names(columns) else loose.get(normal_name(n), n) for n in given]
    require_columns(pd.DataFrame(columns=renamed), as_names(columns), "the file")
    return {name: renamed.index(name) for name in as_names(columns)}
