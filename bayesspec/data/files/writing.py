"""CSV that is safe to open in a spreadsheet."""

from typing import Any

import pandas as pd

from bayesspec.data.spellings import NUMBER


def csv_bytes(table: pd.DataFrame) -> bytes:
    """Text that could start a formula gets an apostrophe before it. Numbers stay as they are."""
    safe = table.apply(lambda c: c if c.dtype.kind in "biufmM" else c.astype(object).map(_inert))
    return safe.rename(columns=_inert).to_csv(index=False).encode()


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and (
        cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r\n")
    )
    return f"'{cell}" if risky and not any(p.fullmatch(cell) for p in NUMBER.values()) else cell
