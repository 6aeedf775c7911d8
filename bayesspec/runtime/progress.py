"""Progress bars, which appear only once the work has proved to be long."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_DELAY_SECONDS = 1.0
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
    return tqdm(desc=label, total=total, delay=_DELAY_SECONDS, leave=False, disable=hidden)
