"""Threads over independent pieces of work, with one BLAS thread each."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from bayesspec.runtime.progress import bar, progress_bars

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


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _BlasLimit:
    """The limit is process-wide, so the last of any overlapping users lifts it."""

    lock = threading.Lock()
    users = 0
    limiter: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threaded BLAS makes many small factorisations on busy cores 10 to 20 times slower."""
    with _BlasLimit.lock:
        if _BlasLimit.users == 0:
            _BlasLimit.limiter = _controller().limit(limits=1, user_api="blas")
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if _BlasLimit.users == 0:
                _BlasLimit.limiter.restore_original_limits()


def parallel_map(
    function: Callable[[T], R],
    items: Sequence[T],
    label: str | None = None,
    workers: int | None = None,
) -> Iterator[R]:
    """Yield `function(item)` in order. Only a few results wait in memory at a time."""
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
    with progress_bars(False):
        return function(item)


def chunks(total: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]
