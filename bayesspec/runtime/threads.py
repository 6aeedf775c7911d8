"""Threads over independent pieces of work, with one BLAS thread each."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import partial
from typing import TypeVar

import joblib

from bayesspec.runtime.blas import one_blas_thread
from bayesspec.runtime.progress import bar, progress_bars

T = TypeVar("T")
R = TypeVar("R")

_share: ContextVar[int | None] = ContextVar("share", default=None)


def thread_count() -> int:
    """BAYESSPEC_THREADS, or else the cores that this process may use. Workers divide them."""
    if share := _share.get():
        return share
    setting = os.environ.get("BAYESSPEC_THREADS")
    if setting and (not setting.isdecimal() or int(setting) < 1):
        raise ValueError(f"BAYESSPEC_THREADS must be a positive whole number, not {setting!r}.")
    return int(setting) if setting else joblib.cpu_count()


def parallel_map(
    function: Callable[[T], R],
    items: Sequence[T],
    label: str | None = None,
    workers: int | None = None,
) -> Iterator[R]:
    """Yield `function(item)` in order. Only a few results wait in memory at a time."""
    threads = thread_count()
    workers = max(min(workers or threads, len(items)), 1)

    def work(item: T) -> R:
        _share.set(max(threads // workers, 1))
        with progress_bars(False), one_blas_thread():
            return function(item)

    tasks = (partial(copy_context().run, work, item) for item in items)
    with one_blas_thread(), bar(label, len(items)) as meter:
        for result in _on_threads(tasks, workers):
            yield result
            meter.update()


def _on_threads(tasks: Iterable[Callable[[], R]], workers: int) -> Iterator[R]:
    if workers == 1:
        yield from (task() for task in tasks)
        return
    waiting: deque[Future[R]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for task in tasks:
            waiting.append(pool.submit(task))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def chunks(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
