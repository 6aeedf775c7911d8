"""Refusing at once the work that could not finish."""

import os

MOST_ROWS = 50_000_000
_BYTES_A_ROW = 300  # the least that any model needs


def require_memory(needed: float, subject: str, mend: str) -> None:
    """`needed` is a low estimate, in bytes. Where the memory is not known, nothing is refused."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return
    if needed > memory > 0:
        raise ValueError(
            f"{subject} would need over {needed / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:,.0f} GB. {mend}."
        )


def require_rows(count: int, kind: str = "rows") -> None:
    mend = "Thin or aggregate the data, or work in parts"
    if count > MOST_ROWS:
        raise ValueError(f"{count:,} {kind} are more than the limit of {MOST_ROWS:,}. {mend}.")
    require_memory(_BYTES_A_ROW * count, f"{count:,} {kind}", mend)
