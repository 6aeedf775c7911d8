"""Warnings, and the argument checks whose messages every model shares."""

import inspect
import math
import numbers
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

D = TypeVar("D")

_PACKAGE = str(Path(__file__).parent.parent)
_silent = ContextVar("silent", default=False)
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class BayesspecWarning(UserWarning):
    """Rows were dropped, or a result should not be trusted as it stands.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=bs.BayesspecWarning):
    ...     model = bs.MaternField(bs.example_data("soil"), "nickel", ("x", "y"))  # drops rows
    """


@contextmanager
def silenced() -> Iterator[None]:
    """For work on data that have been judged already, such as a refit. In this thread alone."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


@contextmanager
def noted() -> Iterator[list[str]]:
    """Keep a list of the warnings too."""
    token = _notes.set(notes := list[str]())
    try:
        yield notes
    finally:
        _notes.reset(token)


def refuse_doubtful(message: str) -> None:
    """Input that is probably a mistake. A fold or a replicate may look so by chance, and passes."""
    if not _silent.get():
        raise ValueError(message)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the call is."""
    if _silent.get():
        return
    if (notes := _notes.get()) is not None:
        notes.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BayesspecWarning, stacklevel=level)


def listing(items: Collection[Any], most: int = 12) -> str:
    """The first few items, quoted, for a message."""
    shown = ", ".join(repr(item) for item in list(items)[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(
        value is choice or (isinstance(value, str) and value == choice) for choice in choices
    ):
        raise ValueError(f"{name}={value!r} is not known. Choose from {listing(choices)}.")


def read_switch(name: str, given: Any, default: D) -> bool | D:
    """True or False, in any of their numeric forms. None gives the `default`."""
    if given is None:
        return default
    if not isinstance(given, numbers.Real | np.bool_) or given not in (0, 1):
        raise ValueError(f"{name} must be True, False or None, not {given!r}.")
    return bool(given)


def require_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_positive(name: str, value: Any) -> None:
    if not is_number(value) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
