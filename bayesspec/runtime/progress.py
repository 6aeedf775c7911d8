"""Progress bars, which appear only once the work has proved to be long."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

from numba.core.event import Event, Listener, install_listener
from tqdm import tqdm

_DELAY_SECONDS = 1.0
_LOG_SECONDS = 60.0  # between the lines in a log, where nothing can be redrawn
_enabled = ContextVar("progressbar", default=False)


@contextmanager
def progress_bars(enabled: bool) -> Iterator[None]:
    """Switch the bars of all work inside the block on or off."""
    was_enabled, token = _enabled.get(), _enabled.set(enabled)
    shows_compiling = enabled and not was_enabled and _is_watched()
    try:
        with install_listener("numba:compile", _Compiling()) if shows_compiling else nullcontext():
            yield
    finally:
        _enabled.reset(token)


class _Compiling(Listener):
    """A count of the functions that numba has compiled, which shows only while it compiles."""

    def __init__(self) -> None:
        self._depth = self._count = 0

    def on_start(self, _: Event) -> None:
        if not self._depth:  # numba compiles in one thread at a time
            layout = "Compiling, for the first run alone: {n} functions so far"
            self._meter = tqdm(bar_format=layout, initial=self._count, leave=False, position=0)
        self._depth += 1

    def on_end(self, _: Event) -> None:
        self._depth, self._count = self._depth - 1, self._count + 1
        self._meter.update()
        if not self._depth:
            self._meter.close()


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
