"""The array type and the compiler settings that all kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numpy.typing import NDArray

from bayesspec.runtime.code_cache import KernelCache

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

# Lets sums vectorise. The flags that assume away NaN and infinity are left out.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,  # no kernel is passed as a value, so that need not be compiled
}


def kernel(function: F) -> F:
    """Compile with numba: cached on disk, free of the GIL, and with NumPy's division by zero."""
    return _cached(numba.njit(**_OPTIONS)(function))


def bare_kernel(function: F) -> F:
    """A `kernel` that makes no array, and so need not count references to its views of rows.

    Each caller holds its own copy. Otherwise a process that compiles it and one that reads the
    cache would run copies that were optimised apart, and round differently.
    """
    return _cached(numba.njit(**_OPTIONS, _nrt=False, forceinline=True)(function))


def inlined(function: F) -> F:
    """Compile into the kernels that call it, which saves counting references to its arrays."""
    return numba.njit(inline="always")(function)


def _cached(compiled: Any) -> Any:
    compiled._cache = KernelCache(compiled)
    return compiled
