"""Progress bars, which appear only once the work has proved to be long."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_DELAY_SECONDS = 1.0
_LOG_SECONDS = 60.0  # between the lines in a log, where nothing can be redrawn
_enabled = ContextVar("progressbar", default=False)


@contextmanager
def progress_bars(enabled: bool) -> Iterator[None]:
    """Switch the bars of all work inside the block on or off."""
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


def bar(label: str | None, total: int | None) -> tqdm:
    """A text bar: unlike a widget it needs no notebook extension. No label, no bar."""
    hidden = label is None or not _enabled.get()
    delay, interval = (_DELAY_SECONDS, 0.1) if _is_watched() else (_LOG_SECONDS, _LOG_SECONDS)
    return tqdm(
        desc=label,
        total=total,
        delay=delay,
        mininterval=interval,
        maxinterval=max(interval, 10),
        leave=False,
        disable=hidden or sys.stderr is None,
    )


def _is_watched() -> bool:
    """Whether a bar goes to a terminal or a notebook."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
        return True
    return bool(getattr(sys.stderr, "isatty", bool)())
