"""From the text of a delimited file to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from bayesspec.data.files.sizes import MOST_COLUMNS, MOST_LINE_LENGTH, require_cells
from bayesspec.runtime.messages import warn

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a later one is likelier to occur inside a cell
_SAMPLE_ROWS = 200
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def split_cells(text: str, separator: str | None) -> tuple[dict[int, list[str]], str]:
    """The cells of each record that is not blank, by its number from 1; and the separator."""
    _require_short_lines(text)
    if declared := re.match(r'"?sep=(.)"?\s*?[\r\n]', text):
        separator, text = separator or declared[1], text[declared.end(1) :].lstrip('"')
    if separator == "\\t":  # as a shell passes it
        separator = "\t"
    if separator is None:
        separator = max(_SEPARATORS, key=lambda candidate: _evenness(text[:200_000], candidate))
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise ValueError(
            f"separator must be one character, other than a quote or a line end, not {separator!r}."
        )
    lines = max(text.count("\n"), text.count("\r"))
    require_cells(lines, lines + (0 if separator == " " else text.count(separator)))
    try:
        rows, strict = _records(text, separator, strict=True), True
    except csv.Error:
        rows, strict = _records(text, separator, strict=False), False  # it may do no harm
    for line, row in rows.items() if '"' in text else ():
        if any(
            ("\n" in cell or "\r" in cell) and (separator in cell or not strict) for cell in row
        ):
            problem = f"A quote on line {line} runs on into the next lines, and may swallow rows."
            later = [line for cell in row for line in cell.splitlines()[1:]]
            if not strict or any(own.count(separator) >= len(row) - 1 > 1 for own in later):
                raise ValueError(f"{problem} Double any quote that is part of a cell.")
            warn(problem)
            break
    return rows, separator


def _require_short_lines(text: str) -> None:
    start = 0
    while len(text) - start > MOST_LINE_LENGTH:
        stop = start + MOST_LINE_LENGTH + 1
        end = max(text.rfind("\n", start, stop), text.rfind("\r", start, stop))
        if end < 0:
            line = text.count("\n", 0, start) + 1
            raise ValueError(
                f"Line {line} is longer than the limit of {MOST_LINE_LENGTH:,} characters. "
                "Write each row on a line of its own."
            )
        start = end + 1


def _records(text: str, separator: str, strict: bool) -> dict[int, list[str]]:
    """Text after a closing quote is a `csv.Error` if `strict`. Any other fault is a ValueError."""
    rows, line = {}, 0
    try:
        for line, row in enumerate(_reader(text, separator, strict), 1):
            if len(row) > MOST_COLUMNS and any(row[MOST_COLUMNS:]):
                raise ValueError(
                    f"Line {line} has {len(row):,} cells, more than the limit of "
                    f"{MOST_COLUMNS:,} columns. Correct it, or write a row for each observation."
                )
            if any(row):
                rows[line] = row
    except csv.Error as error:
        if "expected after" in str(error):
            raise
        if "field limit" in str(error):
            raise ValueError(
                f"A cell on line {line + 1} is longer than the limit of {csv.field_size_limit():,} "
                "characters. Shorten it, or look there for an unclosed quote."
            ) from None
        raise ValueError(f"The file has an unclosed quote, or is cut short: {error}.") from None
    return rows


def _reader(text: str, separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        text = re.sub(r"(?m)^ +|(?<! ) +(?=\r?$)", "", text)
    lines = (match[0] for match in _LINE.finditer(text))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _evenness(text: str, separator: str) -> tuple[bool, bool, int]:
    """Whether the rows split; nearly all into as many cells; and how many do, the header too."""
    try:
        rows = islice(_reader(text, separator), _SAMPLE_ROWS)
        widths = [len(row) for row in rows if any(row) and not row[0].startswith("#")]
    except csv.Error:
        return False, False, 0
    later = widths[min(len(widths) // 3, 10) :] or [1]
    width, count = Counter(later).most_common(1)[0]
    if width < 2 or (separator == " " and not re.search(r"\d", text)):
        return False, False, 0
    return True, count >= 0.8 * len(later), widths.count(width) * (separator != " ")
