"""From the bytes of a delimited file to rows of cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import charset_normalizer

from bayesspec.data.files.sizes import MOST_COLUMNS, MOST_LINE_LENGTH, require_cells
from bayesspec.runtime.messages import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    *(f"cp125{n}" for n in (2, 0, 1, 3, 4, 5, 6, 7)),
    *("mac_roman", "cp850", "cp932", "gb18030", "big5", "cp949"),
]
_SEPARATORS = ("\t", ";", "|", ",", " ")  # a later one is likelier to occur inside a cell
_SAMPLE_ROWS = 200
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")


def decode(raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:2000]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(f"The encoding {encoding!r} is not known.") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise ValueError(f"The file is not valid {encoding or marked}: {error}.") from None
        lossy = raw.decode(errors="replace")
        wrong = lossy.count("\ufffd")
        right = len(lossy) - len(lossy.encode("ascii", errors="ignore")) - wrong
        if right > wrong:
            line = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"The file is UTF-8 but for some bytes, the first on line {line}. Correct them, or "
                "give the encoding."
            ) from None
        text = _from_code_page(raw)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if re.search("[\0-\x08\x0e-\x19]", text[:10_000]):
        raise ValueError("The file is not text. Save it as CSV, xlsx or Parquet.")
    return text


def _from_code_page(raw: bytes) -> str:
    """No file says which code page it is in, so the guess is always announced."""
    cells = re.split(rb"[\n\r\t,;\"]", raw[: 2**22])
    words = list(dict.fromkeys(cell[:1000] for cell in cells if not cell.isascii()))
    sample = b" ".join(words[:500]) or raw
    guesses = list(charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5))
    western = [g for g in guesses if "cp1252" in g.could_be_from_charset]
    name = "cp1252" if not guesses or (western and western[0].chaos < 0.1) else guesses[0].encoding
    try:
        text = raw.decode(name)
    except UnicodeDecodeError:
        raise ValueError(
            "The file is not UTF-8, and its encoding is unclear. Give encoding."
        ) from None
    found = (match[0] for match in re.finditer(r"[^\n\r\t,;\"]+", text))
    example = next(word for word in found if not word.isascii())
    warn(
        f"The file is not UTF-8. It was read in the code page {name}, which gives "
        f"{example[:40]!r}. If that looks wrong, give the encoding."
    )
    return text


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
            f"separator must be one character, and no quote or line end, not {separator!r}."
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
            if not strict:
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
                    f"{MOST_COLUMNS:,} columns. Mend it, or write a row for each observation."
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
