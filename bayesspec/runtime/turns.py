"""Public calls from several threads take turns.

pandas, xarray and PyMC save a setting of the whole process, such as the warning filters, change it
and restore it, in calls as plain as making an index. If two threads overlap there, the temporary
setting stays. Little is lost by waiting, since a call has worker threads of its own. They share its
turn, and so do only numerical work.
"""

import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from types import FunctionType
from typing import Any, TypeVar

T = TypeVar("T")

_locks: dict[tuple[int, str], threading.Lock] = {}
# The thread that has the turn, and what it holds meanwhile.
_turn: ContextVar[tuple[int, ExitStack] | None] = ContextVar("turn", default=None)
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
        if _turn.get() is not None:
            return function(*arguments, **options)
        with _plain_interrupts(), ExitStack() as held:
            _take(held)
            token = _turn.set((threading.get_ident(), held))
            try:
                return function(*arguments, **options)
            finally:
                _turn.reset(token)

    return call


def _take(held: ExitStack) -> None:
    held.enter_context(process_lock("turn"))
    config = getattr(sys.modules.get("pytensor"), "config", None)  # reading a file needs none
    if config is not None and config.floatX != "float64":  # the likelihoods need double precision
        held.enter_context(config.change_flags(floatX="float64"))


@contextmanager
def turn_given_up() -> Iterator[None]:
    """While a call waits for a user's executor, whose threads may be waiting for the turn."""
    turn = _turn.get()
    if turn is None or turn[0] != threading.get_ident():
        yield
        return
    turn[1].close()
    try:
        yield
    finally:
        _take(turn[1])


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
