"""Threads over independent pieces of work, with one BLAS thread each."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from bayesspec.runtime.blas import one_blas_thread
from bayesspec.runtime.progress import bar, progress_bars
from bayesspec.runtime.turns import has_the_turn

T = TypeVar("T")
R = TypeVar("R")


def thread_count() -> int:
    """BAYESSPEC_THREADS, or else the cores that this process may use."""
    setting = os.environ.get("BAYESSPEC_THREADS")
    if setting:
        if not setting.isdigit() or int(setting) < 1:
            raise ValueError(f"BAYESSPEC_THREADS must be a positive whole number, not {setting!r}.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def parallel_map(
    function: Callable[[T], R],
    items: Sequence[T],
    label: str | None = None,
    workers: int | None = None,
) -> Iterator[R]:
    """Yield `function(item)` in order. Only a few results wait in memory at a time."""
    if has_the_turn():  # workers that needed the lock would wait for ever
        with one_blas_thread():
            yield from map(function, items)
        return
    workers = workers or thread_count()
    waiting: deque[Future[R]] = deque()
    with one_blas_thread(), bar(label, len(items)) as meter, ThreadPoolExecutor(workers) as pool:
        try:
            for item in items:
                waiting.append(pool.submit(copy_context().run, _quietly, function, item))
                if len(waiting) > 2 * workers:
                    yield waiting.popleft().result()
                    meter.update()
            while waiting:
                yield waiting.popleft().result()
                meter.update()
        finally:
            pool.shutdown(cancel_futures=True)


def _quietly(function: Callable[[T], R], item: T) -> R:
    with progress_bars(False), one_blas_thread():
        return function(item)


def chunks(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
