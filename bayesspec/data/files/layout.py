"""Where the table lies among a file's rows: under any title, and above any notes."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.files.cells import is_missing, is_value
from bayesspec.runtime.messages import listing, warn

_SEARCHED = 100
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum)\b:?$")


def normal_name(name: Any) -> str:
    """In lower case, with an underscore for each run of spaces."""
    return "_".join(str(name).lower().split())


def find_table(rows: list[list[Any]], header: int | None, spaced: bool) -> pd.DataFrame:
    """The cells under the header, indexed by their line numbers. Empty cells are "".

    Where the file is `spaced`, an empty cell leaves no trace, and shifts the rest of its line.
    """
    lengths = pd.Series([len(row) for row in rows], range(1, len(rows) + 1))
    width = lengths.max()
    cells = pd.DataFrame(
        [row + [""] * (width - len(row)) for row in rows], lengths.index, dtype=object
    ).fillna("")
    cells = cells.apply(
        lambda column: pd.Series(
            [c.strip() if isinstance(c, str) else c for c in column], column.index, object
        )
    )
    filled = cells != ""
    cells = cells.loc[filled.any(axis=1), filled.any(axis=0)]
    if len(cells) < 2:
        raise ValueError("The file has no rows of data under a header.")
    line = _header_line(cells) if header is None else header
    if line not in cells.index:
        raise ValueError(f"Line {line} is empty, so it is not the header.")
    names, body = cells.loc[line], cells.loc[line + 1 :]
    body = _without_units(_without_notes(body[(body != names).any(axis=1)]))
    used = (names != "") | (body != "").any()
    names, body = names[used], body.loc[:, used]
    if not len(body):
        raise ValueError("The file has no rows of data under its header.")

    last = names[names != ""].index[-1]
    if (beyond := (body.loc[:, last + 1 :] != "").any(axis=1)).any():
        raise ValueError(
            f"Line {beyond.idxmax()} has more cells than the header on line {line} has names. "
            "Name every column, and quote any cell that holds the separator."
        )
    if len(short := body.index[lengths[body.index] <= last]):
        if spaced:
            raise ValueError(f"Line {short[0]} has fewer cells than the header. Write NA in gaps.")
        warn(
            f"The lines {listing(short.tolist(), 5)} end early. Their last cells count as missing."
        )
    return body.set_axis([str(n) or f"unnamed_{j + 1}" for j, n in names.items()], axis=1)


def _header_line(cells: pd.DataFrame) -> int:
    """The first line about as full as the data, unless a fuller line of text follows it."""
    top = cells[:_SEARCHED]
    counts, values = (top != "").sum(axis=1), top.map(is_value).sum(axis=1)
    words = top.map(lambda cell: not (is_value(cell) or is_missing(cell))).sum(axis=1)
    width = np.quantile(counts[len(counts) // 3 :], 0.75, method="lower")
    remarks = top.iloc[:, 0].astype(str).str.startswith("#")
    wide = counts.index[(counts >= max(0.6 * width, min(width, 2))) & (counts > values)]
    leading: list[int] = []
    for line in wide:
        if leading and (not values.any() or 2 * values[line] >= max(values.median(), 1)):
            break
        leading.append(line)
    leading = [line for line in leading if not remarks[line]] or leading[-1:]
    leading = [
        line for line in leading if (words + values)[line] == (words + values)[leading].max()
    ]
    if not leading or (
        leading[0] > counts.index[0] and (values.loc[: leading[0] - 1] >= width).any()
    ):
        raise ValueError("The file has no header: its first rows are data. Add a line of names.")
    bracketed = top.map(lambda cell: str(cell).startswith(("(", "["))).sum(axis=1)
    leading = [line for line in leading if 2 * bracketed[line] < counts[line]] or leading
    distinct = list(top.loc[leading].drop_duplicates().index)
    if len(distinct) > 1 and values.median() > 0:
        if distinct[-1] == distinct[-2] + 1:  # with a blank line between, the first is a title
            raise ValueError(
                f"The lines {listing(distinct)} could each be the header. Remove all but the "
                "names, or give header, the number of their line."
            )
        leading = distinct[-1:]
    if (
        0 < values[leading[0]] >= values.median()
        and words[leading[0]] <= words.median()
        and _irregular(top, leading[0])
    ):
        raise ValueError(
            f"Line {leading[0]} looks like data, so the file has no header. Add a line of names, "
            "or give header, the number of their line."
        )
    return int(leading[0])


def _irregular(top: pd.DataFrame, line: int) -> bool:
    """Whether its numbers are not a run of years or steps, which may well be names."""
    numbers = pd.to_numeric(top.loc[line], errors="coerce").dropna()
    return len(numbers) < 3 or np.ptp(np.diff(numbers)) != 0


def _without_units(body: pd.DataFrame) -> pd.DataFrame:
    """A first line with no number where the lines below have two or more columns of them."""
    values = body[:_SEARCHED].map(is_value)
    numeric = values[1:].mean() > 0.9
    if len(body) < 3 or numeric.sum() < 2 or values.iloc[0].any():
        return body
    warn(f"Line {body.index[0]} has no number. It was taken to hold units, and left out.")
    return body[1:]


def _without_notes(body: pd.DataFrame) -> pd.DataFrame:
    """Comment lines go silently. A total or a note at the end goes with a warning."""
    counts, first = (body != "").sum(axis=1), body.iloc[:, 0].astype(str)
    lone = (counts == 1) & (first != "") & (counts.median() > 1)
    body, stop = body[~(first.str.match(r"#(\s|$)") | (lone & first.str.startswith("#")))], None
    for line in body.index[::-1][:_SEARCHED]:
        opening = next(str(cell) for cell in body.loc[line] if cell != "")
        if not (_TOTAL.match(opening) or (lone[line] and not is_value(opening))):
            break
        stop = line
    if stop is not None:
        warn(f"The lines from {stop} on are a total or a note, not data, and were left out.")
    return body if stop is None else body.loc[: stop - 1]


def final_names(names: list[str], normalise: bool) -> list[str]:
    """Names that differ only in case, such as T and t, keep it."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"Several columns are named {listing(repeated)}. Rename all but one.")
    counts = Counter(map(normal_name, names))
    return [normal_name(n) if normalise and counts[normal_name(n)] == 1 else n for n in names]
