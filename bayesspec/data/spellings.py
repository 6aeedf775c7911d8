"""How people spell numbers, angles, dates and missing values."""

import re
import unicodedata
from typing import Any

MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "<na>", "nat", "\\n", "(null)", "(blank)"}
MISSING |= {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "?", ".", "..", "#n/a", "#na"}
MISSING |= {"#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"}
# These mean no value among numbers or dates, but may be words among text.
_DOUBTFUL = {"none", "nil", "missing", "unknown", "no data", "nodata"}
_ALSO_WORDS = {"Na", "Nan", "Nat"}
NOT_DETECTED = (
    r"n\.?\s?d\.?|n\.n\.|bdl|bql|no[nt][- ]?detect(?:ed)?|(?:<\s*|below )(?:lo[dqr]|m?dl|rl)"
)
_TRUTH = dict.fromkeys(("1", "true", "t", "yes", "y", "present", "presence"), 1.0)
_TRUTH |= dict.fromkeys(("0", "false", "f", "no", "n", "absent", "absence"), 0.0)

_GROUPING = " '\N{RIGHT SINGLE QUOTATION MARK}"
NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?|(?i:[+-]?inf(?:inity)?)"
    )
    for mark, other in (".,", ",.")
}
TO_FLOAT = {mark: str.maketrans(mark, ".", other + _GROUPING) for mark, other in (".,", ",.")}

_SHORT = r"(?=.{1,100}$)"  # or the search through a long cell would take its length squared
_CLOCK = r"(?:[T ,]+\s*(\d{1,2}:\d\d.*))?"
NUMERIC_DATE = re.compile(
    _SHORT + r"(?=\d{4}|.*?[./-].*?[./-] ?\d\d)"
    r"(\d{1,2}|1[5-9]\d\d|2[0-2]\d\d)[./-] ?([0-3]?\d)[./-] ?(\d{4}|\d{1,2})" + _CLOCK
)
_MONTH = (
    "(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
NAMED_DATE = re.compile(
    rf"{_SHORT}(?:[A-Z][a-z]+,? )?(?:{_DAY}[ -]?{_MONTH},?[ -]?|{_MONTH}[ -]{_DAY},?[ -])"
    rf"(\d{{4}}|\d\d){_CLOCK}"
)
_PART = r"\d{1,3}(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"{_SHORT}([NSEW+-])? ?({_PART}) ?([°º˚d:]|deg)?"
    rf"(?: ?(?<!\d)({_PART}) ?['\u2032\u2019m:]?"
    rf"(?: ?(?<!\d)({_PART}) ?(?:[\"\u2033\u201ds]|''|\u2032\u2032)?)?)?"
    " ?([NSEW])?"
)


def truth(cell: str) -> float | None:
    """1 for "yes" and the like, and 0 for "no"."""
    return _TRUTH.get(cell.strip().lower())


def degrees(cell: str, is_coordinate: bool = False) -> float | None:
    """Of an angle such as 40°15'12"N, W 75 37.05 or 40.25S.

    Unless it is known to be a coordinate, it needs a degree sign or a side.
    """
    cell = " ".join(cell.replace("\N{MINUS SIGN}", "-").split())
    if not (match := _ANGLE.fullmatch(cell.upper() if "°" in cell and "m" not in cell else cell)):
        return None
    before, whole, mark, minutes, seconds, after = match.groups()
    has_side = (after or before or "+") in "NSEW" and (minutes or not whole.isdigit())
    parts = [float(part.replace(",", ".")) for part in (whole, minutes, seconds) if part]
    if (
        not (is_coordinate or has_side or mark in ("°", "º", "˚"))
        or (before and after)
        or parts[0] > 360
    ):
        return None
    if any(part > 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        return None
    angle = sum(part / 60**k for k, part in enumerate(parts))
    return -angle if (before or after) in ("S", "W", "-") else angle


def plain(cell: str) -> str:
    """With ASCII digits, and a leading minus where an accountant has brackets or a trailing one."""
    if not cell.isascii() and not any(c in cell for c in "\u00b2\u00b3\u00b9"):
        cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    if cell.endswith("-") or (cell.startswith("(") and cell.endswith(")")):
        cell = "-" + cell[cell.endswith(")") : -1]
    return cell


def is_date(cell: Any) -> bool:
    if not isinstance(cell, str):
        return hasattr(cell, "year")
    return bool(NUMERIC_DATE.fullmatch(cell) or NAMED_DATE.fullmatch(cell))


def is_value(cell: Any) -> bool:
    """Whether it is a number or a date."""
    if not isinstance(cell, str):
        return True
    text = plain(cell)
    is_number = any(pattern.fullmatch(text) for pattern in NUMBER.values())
    return is_number or is_date(text) or degrees(cell) is not None


def is_doubtful(cell: str) -> bool:
    return cell in _ALSO_WORDS or cell.lower() in _DOUBTFUL


def is_missing(cell: Any) -> bool:
    """Among numbers or dates."""
    return isinstance(cell, str) and (cell.lower() in MISSING or is_doubtful(cell))
