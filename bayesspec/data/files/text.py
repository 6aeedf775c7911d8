"""From the bytes of a delimited file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import charset_normalizer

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


def decode(raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:2000]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"The encoding {encoding!r} is not known.") from None
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise ValueError(f"The file is not valid {encoding or marked}: {error}.") from None
        lossy = raw.decode(errors="replace")
        if len(re.findall("[^\0-\x7f\ufffd]", lossy)) > lossy.count("\ufffd"):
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
    words = list(
        dict.fromkeys(re.findall(rb"[^\n\r\t,;\"]*[\x80-\xff][^\n\r\t,;\"]*", raw[: 2**22]))
    )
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
    example = next(word for word in re.split(r"[\n\r\t,;\"]", text) if not word.isascii())
    warn(
        f"The file is not UTF-8. It was read in the code page {name}, which gives "
        f"{example[:40]!r}. If that looks wrong, give the encoding."
    )
    return text


def split_cells(text: str, separator: str | None) -> tuple[list[list[str]], str]:
    """A list of cells for each record, and the separator."""
    if declared := re.match(r'"?sep=(.)"?\s*?[\r\n]', text):
        separator, text = separator or declared[1], text[declared.end(1) :].lstrip('"')
    if separator == "\\t":  # as a shell passes it
        separator = "\t"
    if separator is None:
        separator = max(_SEPARATORS, key=lambda candidate: _evenness(text[:200_000], candidate))
    if not isinstance(separator, str) or len(separator) != 1:
        raise ValueError(f"separator must be one character, not {separator!r}.")
    try:
        rows, strict = list(_reader(text, separator, strict=True)), True
    except csv.Error as error:
        if "expected after" not in str(error):
            raise ValueError(f"The file has an unclosed quote, or is cut short: {error}.") from None
        rows, strict = list(_reader(text, separator)), False  # text after a quote may do no harm
    for line, row in enumerate(rows if '"' in text else (), 1):
        if any(
            ("\n" in cell or "\r" in cell) and (separator in cell or not strict) for cell in row
        ):
            problem = f"A quote on line {line} runs on into the next lines, and may swallow rows."
            if not strict:
                raise ValueError(f"{problem} Double any quote that is part of a cell.")
            warn(problem)
            break
    return rows, separator


def _reader(text: str, separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    lines = io.StringIO(text, newline="")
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
