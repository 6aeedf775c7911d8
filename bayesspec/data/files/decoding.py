"""From the bytes of a file to its text."""

import re

from charset_normalizer import CharsetMatch, from_bytes

from bayesspec.runtime.messages import warn

_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_NARROW = [
    "utf_8",
    *(f"cp125{n}" for n in (2, 0, 1, 3, 4, 5, 6, 7)),
    *("mac_roman", "cp850", "cp932", "gb18030", "big5", "cp949"),
]
_BINARY = re.compile("[\0-\x08\x0e-\x19]")
_NOT_ASCII = re.compile(rb'(?<![^\n\r\t,;"])[^\n\r\t,;"\x80-\xff]*+[\x80-\xff][^\n\r\t,;"]*')
_PLAUSIBLE = 0.8  # the library's "chaos", which is over 1 for other alphabets read as Western


def decode(raw: bytes, encoding: str | None) -> str:
    name = encoding or _likeliest_encoding(raw)
    try:
        text = raw.decode(name).lstrip("\ufeff").rstrip("\x1a\0")
    except (LookupError, TypeError):
        raise ValueError(f"The encoding {encoding!r} is not known.") from None
    except UnicodeDecodeError as error:
        raise ValueError(f"The file is not valid {name}: {error}. Give its encoding.") from None
    if _BINARY.search(text[:10_000]):
        raise ValueError("The file is not text. Save it as CSV, xlsx or Parquet.")
    if encoding is None and not name.startswith("utf"):  # no file says which code page it is in
        _refuse_broken_utf8(raw)
        word = next(w[0] for w in re.finditer(r'[^\n\r\t,;"]+', text) if not w[0].isascii())
        warn(
            f"The file is not UTF-8. It was read in the code page {name}, which gives "
            f"{word[:40]!r}. If that looks wrong, give the encoding."
        )
    return text


def _likeliest_encoding(raw: bytes) -> str:
    """The library judges prose, so it is shown the words beyond ASCII, and not the numbers."""
    words = b"\n".join(dict.fromkeys([] if raw.isascii() else _NOT_ASCII.findall(raw)))
    sample, names = (raw, _UNICODE) if 0 in raw[:2000] else (words + b"\n", _NARROW)
    readings = from_bytes(sample, threshold=10, cp_isolation=names, preemptive_behaviour=False)
    best = min(readings, key=_doubt, default=None)
    return "utf_8" if best is None else min(best.could_be_from_charset, key=names.index)


def _doubt(reading: CharsetMatch) -> tuple[bool, ...]:
    text = reading.raw[:10_000].decode(reading.encoding, "ignore").rstrip("\x1a\0")
    names = reading.could_be_from_charset
    return (
        bool(_BINARY.search(text)),
        not (reading.bom or "utf_8" in names),
        "\n" not in text and "\r" not in text,
        not ("cp1252" in names and reading.chaos < _PLAUSIBLE),
    )


def _refuse_broken_utf8(raw: bytes) -> None:
    """A code page would garble every letter that is right."""
    lossy = raw.decode(errors="replace")
    beyond_ascii = len(lossy) - len(lossy.encode("ascii", errors="ignore"))
    if beyond_ascii > 2 * lossy.count("\ufffd") or lossy.startswith("\ufeff"):
        line = lossy.count("\n", 0, lossy.index("\ufffd")) + 1
        raise ValueError(
            f"The file is UTF-8 but for some bytes, the first on line {line}. Correct them, or "
            "give the encoding."
        )
