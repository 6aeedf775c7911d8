"""Importing a part of the package when it is first used, in the middle of any program."""

import importlib
import threading
import warnings
from contextlib import suppress
from types import ModuleType

# Two threads that import SciPy or PyMC at once can be handed half a module.
_lock = threading.RLock()
# What libraries announce on import, as ArviZ 0.23 does ArviZ 1, is not about the caller's code.
_QUIET = [("ignore", None, category, None, 0) for category in (DeprecationWarning, FutureWarning)]


def imported(module: str) -> ModuleType:
    """A module below `bayesspec`. Unlike `catch_warnings`, this keeps the filters that it adds."""
    with _lock:
        warnings.filters[:0] = _QUIET  # type: ignore[index]
        try:
            return importlib.import_module(f"bayesspec.{module}")
        finally:
            for entry in _QUIET:
                with suppress(ValueError):
                    warnings.filters.remove(entry)  # type: ignore[attr-defined]
