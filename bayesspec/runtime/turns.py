"""Public calls from several threads take turns.

pandas, xarray and PyMC save a setting of the whole process, such as the warning filters, change it
and restore it, in calls as plain as making an index. If two threads overlap there, the temporary
setting stays. Little is lost by waiting, since a call has worker threads of its own. They share its
turn, and so do only numerical work.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FunctionType
from typing import Any, TypeVar

T = TypeVar("T")

_locks: dict[tuple[int, str], threading.Lock] = {}
_caller: ContextVar[int | None] = ContextVar("caller", default=None)  # the thread with the turn
_SPECIAL_METHODS = ("__init__", "__repr__", "_repr_html_")


def process_lock(name: str) -> threading.Lock:
    """A forked child has its own, since none of its threads could release the parent's."""
    return _locks.setdefault((os.getpid(), name), threading.Lock())


def in_turn(public: T) -> T:
    """Make a function, or each public method and property of a class, wait for its turn."""
    if not isinstance(public, type):
        return _waiting(public)
    for name, member in list(public.__dict__.items()):
        if name.startswith("_") and name not in _SPECIAL_METHODS:
            continue
        if isinstance(member, FunctionType):
            setattr(public, name, _waiting(member))
        elif isinstance(member, property):
            setattr(public, name, member.getter(_waiting(member.fget)))
    return public


def _waiting(function: Any) -> Any:
    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if _caller.get() is not None:
            return function(*arguments, **options)
        with process_lock("turn"), _plain_interrupts():
            token = _caller.set(threading.get_ident())
            try:
                return function(*arguments, **options)
            finally:
                _caller.reset(token)

    return call


@contextmanager
def turn_given_up() -> Iterator[None]:
    """While a call waits for a user's executor, whose threads may be waiting for the turn."""
    if _caller.get() != threading.get_ident():
        yield
        return
    process_lock("turn").release()
    try:
        yield
    finally:
        process_lock("turn").acquire()


@contextmanager
def _plain_interrupts() -> Iterator[None]:
    """numba reports Ctrl-C as a SystemError if it comes while a kernel returns its arrays."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
