"""Importing a part of the package when it is first used, in the middle of any program."""

import warnings
from collections.abc import Callable
from typing import Any

from bayesspec.runtime.turns import in_turn

# What libraries announce on import, as ArviZ 0.23 does ArviZ 1, is not about the caller's code.
_QUIET = [("ignore", None, category, None, 0) for category in (DeprecationWarning, FutureWarning)]


@in_turn  # two threads that import SciPy or PyMC at once can be handed half a module
def quiet_import(importer: Callable[[str], Any], name: str) -> Any:
    """Unlike `catch_warnings`, this keeps the filters that the libraries add for themselves."""
    warnings.filters[:0] = _QUIET  # type: ignore[index]
    try:
        return importer(name)
    finally:
        for entry in _QUIET:
            warnings.filters.remove(entry)  # type: ignore[attr-defined]
