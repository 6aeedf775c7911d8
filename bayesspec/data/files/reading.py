"""CSV, TSV, xlsx and Parquet files, told apart by their contents."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bayesspec.data.files.cells import Column, Conventions
from bayesspec.data.files.censoring import flag_name, split_limits, split_typed
from bayesspec.data.files.decoding import decode
from bayesspec.data.files.layout import Cells, Records, final_names, find_table, normal_name
from bayesspec.data.files.missing import MissingCodes
from bayesspec.data.files.sizes import IN_PARTS
from bayesspec.data.files.text import split_cells
from bayesspec.data.files.typed import clean_column
from bayesspec.data.files.unpacking import PARQUET, ZIP, read_contents
from bayesspec.data.files.vectors import is_vector_file, read_vector
from bayesspec.data.geo.placement import attribute_table
from bayesspec.data.tables import as_names, require_columns
from bayesspec.runtime.messages import require_choice, require_count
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
    censored: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, compressed or not, as people really save them.

    What the file leaves ambiguous is an error that names the option to give. A guess is a warning.
    A GeoPackage, GeoJSON or shapefile gives a GeoDataFrame. `wells.gpkg:deep` names a layer.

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
        Further words, numbers or dates that mean no value, in any format. Giving any list stops
        the guessing of codes like -9999.
    censored
        Columns in which a cell such as "<0.5" is a detection limit. It is read as 0.5, and marked
        in a new column named like `zinc_censored`, which is for a model's `censored`.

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
    codes = MissingCodes.of(missing)

    def typed_table(cells: pd.DataFrame) -> pd.DataFrame:
        given = Conventions.of([], decimal, dayfirst, None)
        places = _places(list(map(str, cells.columns)), wanted, names)
        chosen = {name: cells.iloc[:, j].rename(name) for name, j in places.items()}
        flags = {}
        for name in _censored_among(places, censored):
            chosen[name], flags[flag_name(name)] = split_typed(chosen[name])
        cleaned = {
            name: clean_column(c, codes, given, encoding, flag_name(name) in flags)
            for name, c in chosen.items()
        }
        return pd.DataFrame(cleaned | flags, cells.index if not places else None, copy=False)

    shapes = read_vector(path) if is_vector_file(path) else None
    try:
        if shapes is not None:
            if header is not None or sheet is not None:
                raise ValueError("It has no header and no sheets. Name any layer after a colon.")
            return type(shapes)(typed_table(attribute_table(shapes)), geometry=shapes.geometry)
        contents = read_contents(Path(path).expanduser())
        cells, separator = _cells(contents, header, sheet, encoding, separator, wanted)
        if isinstance(cells, pd.DataFrame):
            return typed_table(cells)
        places, typed, flags = _places(cells.names, wanted, names), list(cells.columns), {}
        for name in _censored_among(places, censored):
            typed[places[name]], flags[flag_name(name)] = split_limits(typed[places[name]])
        read = [
            Column(name, own, cells.lines, codes)
            for name, own in zip(cells.names, typed, strict=True)
        ]
        conventions = Conventions.of(read, decimal, dayfirst, separator)
        parsed = {name: read[j].parse(conventions) for name, j in places.items()}
        return pd.DataFrame(parsed | flags)
    except ValueError as error:
        problem = str(error)
    except MemoryError:  # the estimates beforehand are low ones
        problem = f"It needs more memory than the limit of this process. {IN_PARTS}."
    raise ValueError(f"Cannot read {path}. {problem}")


def read_as_typed(path: Path, encoding: str | None, separator: str | None) -> pd.DataFrame:
    """The table with no cell parsed and no code taken for a gap."""
    contents = read_contents(path.expanduser())
    cells, _ = _cells(contents, None, None, encoding, separator, None)
    if isinstance(cells, pd.DataFrame):
        return cells
    return pd.DataFrame(dict(enumerate(cells.columns))).set_axis(cells.names, axis=1)


def _cells(
    raw: bytes,
    header: int | None,
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
    columns: Sequence[str] | None,
) -> tuple[Cells | pd.DataFrame, str | None]:
    """The table as it was typed, or a Parquet file's own; and any separator."""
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
    rows, separator = split_cells(decode(raw, encoding), separator)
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
