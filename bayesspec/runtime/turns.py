"""One lock for all the work that changes the state of the whole process.

`warnings.catch_warnings` and PyTensor's `change_flags` save a global setting and restore it later.
If two such blocks overlap in two threads, the last to end restores the other's temporary setting,
which then stays. pandas, xarray, numba and PyMC open such blocks in calls as plain as making an
index, so no list of call sites could be complete. The blocks themselves take the lock instead, but
only when this package's code led to them.
"""

import inspect
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

from numba.core.compiler_lock import global_compiler_lock

# The command line opens a block around a whole command, whose worker threads need their turns.
_ENTRY_POINT = "bayesspec.cli"


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Hold the lock for a block or, as a decorator, for a call. Never wait for a thread in it.

    The lock is re-entrant. It is numba's own, since numba opens blocks while it compiles and
    blocks may call numba. Two locks would be taken in both orders.
    """
    with global_compiler_lock:
        yield


def has_the_turn() -> bool:
    """Whether this thread holds the lock."""
    return global_compiler_lock.is_locked()


class _OpenBlocks(threading.local):
    def __init__(self) -> None:
        self.holding_the_lock: list[Any] = []


_open = _OpenBlocks()


def take_turns(manager: type[Any]) -> None:
    """Make the blocks of a class of context manager hold the lock, where this package is the
    caller. For any other caller they work as before."""
    enter, leave = manager.__enter__, manager.__exit__

    @wraps(enter)
    def enter_in_turn(block: Any) -> Any:
        if not _called_by_the_package():
            return enter(block)
        global_compiler_lock.acquire()
        try:
            entered = enter(block)
        except BaseException:
            global_compiler_lock.release()
            raise
        _open.holding_the_lock.append(block)
        return entered

    @wraps(leave)
    def leave_in_turn(block: Any, *error: Any) -> Any:
        try:
            return leave(block, *error)
        finally:
            if _open.holding_the_lock and _open.holding_the_lock[-1] is block:
                _open.holding_the_lock.pop()
                global_compiler_lock.release()

    manager.__enter__, manager.__exit__ = enter_in_turn, leave_in_turn


def _called_by_the_package() -> bool:
    """An import in between does not count: the lock's holder may be waiting for that module."""
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module == "importlib._bootstrap":
            return False
        if module.startswith("bayesspec.") and module not in (__name__, _ENTRY_POINT):
            return True
        frame = frame.f_back
    return False


def keep_free_across_fork(lock: Any) -> None:
    """A fork waits for `lock`. The child has no other thread that could ever release it."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )


take_turns(warnings.catch_warnings)
keep_free_across_fork(global_compiler_lock)
