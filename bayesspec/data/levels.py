"""The levels of a category, the same however they were typed."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, refuse_doubtful, warn

_LEAST_WORD = 4  # letters. In a shorter code, such as Bt or BT, the case may matter.


def labels(column: pd.Series, known: Sequence[str] = ()) -> Array:
    """Each row's level as text, or None.

    Spellings that differ only in spaces, or in the case of a word, become the `known` one, or else
    the commonest.
    """
    codes, text = _typed(column)
    counts = np.bincount(codes[codes >= 0], minlength=len(text))
    ranked = sorted(zip(-counts, map(_tidy, text), strict=True))
    usual = {_key(level): level for level in [*(own for _, own in ranked[::-1]), *known]}
    exact = set(known)
    return np.array([*(t if t in exact else usual[_key(t)] for t in text), None], object)[codes]


def levels_of(column: pd.Series) -> tuple[str, ...] | None:
    """None for numbers."""
    if not is_category(column):
        return None
    found = labels(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return tuple(pd.Series(found[np.argsort(column.cat.codes.to_numpy())]).dropna().unique())
    return tuple(sorted(set(found) - {None}))


def is_category(column: pd.Series) -> bool:
    kinds = ("categorical", "string", "mixed", "mixed-integer")
    return pd.api.types.infer_dtype(column) in kinds


def screen_spellings(column: pd.Series) -> None:
    """Report those that count as one category, and refuse codes that may or may not be one."""
    spellings: dict[str, set[str]] = {}
    for text in map(_tidy, _typed(column)[1]):
        spellings.setdefault(text.casefold(), set()).add(text)
    for own in (sorted(own) for own in spellings.values() if len(own) > 1):
        if len(set(map(_key, own))) == 1:
            warn(f"{listing(own)} in {column.name!r} count as one level.")
        elif not isinstance(column.dtype, pd.CategoricalDtype):
            refuse_doubtful(
                f"{column.name!r} has {listing(own)}, which differ only in case. If they are one "
                "category, spell them alike. If not, make the column categorical, or rename one."
            )


def _typed(column: pd.Series) -> tuple[Array, list[str]]:
    """Whole floats read as integers, since a gap turns integers into floats."""
    codes, found = pd.factorize(column)
    return codes, [_text(level) for level in found]


def _text(level: Any) -> str:
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def _tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


def _key(text: str) -> str:
    text = _tidy(text)
    is_word = sum(map(str.isalpha, text)) >= _LEAST_WORD or text.casefold() in ("yes", "no")
    return text.casefold() if is_word else text
