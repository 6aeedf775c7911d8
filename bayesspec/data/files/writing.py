"""CSV that is safe to open in a spreadsheet."""

from pathlib import Path
from typing import Any

import pandas as pd

from bayesspec.data.files.spellings import NUMBER


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that could start a formula gets an apostrophe before it. Numbers stay as they are."""
    safe = table.apply(lambda c: c if c.dtype.kind in "biufmM" else c.astype(object).map(_inert))
    safe.rename(columns=_inert).to_csv(path, index=False, encoding="utf-8", compression=None)


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and (
        cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r\n")
    )
    return f"'{cell}" if risky and not any(p.fullmatch(cell) for p in NUMBER.values()) else cell
