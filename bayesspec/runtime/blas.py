"""A limit of one BLAS thread, which any number of threads may ask for at once."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from bayesspec.runtime.turns import keep_free_across_fork

_CONTROLLER = ThreadpoolController().select(user_api="blas")
_NO_LIBRARY = _CONTROLLER.select(user_api=[])


class BlasLimit:
    """Some libraries have a limit for each thread, as MKL may. The others have one for the whole
    process, which the first of any overlapping users sets and the last lifts."""

    def __init__(self, libraries: Sequence[Any]) -> None:
        self._per_thread = [library for library in libraries if _is_per_thread(library)]
        self._shared = [library for library in libraries if library not in self._per_thread]
        self._users = 0
        self._usual: dict[Any, int] = {}
        self._lock = threading.Lock()
        keep_free_across_fork(self._lock)

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._usual = _exchange(dict.fromkeys(self._shared, 1))
            self._users += 1
        usual_here = _exchange(dict.fromkeys(self._per_thread, 1))
        try:
            yield
        finally:
            _exchange(usual_here)
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    _exchange(self._usual)


def _exchange(limits: dict[Any, int]) -> dict[Any, int]:
    """Set each library's limit, and return those that they had.

    threadpoolctl ignores all but the first thread to set a limit, until that thread leaves a
    `with` block. So there is one here, which itself changes nothing.
    """
    if not limits:
        return {}
    previous = {library: library.num_threads for library in limits}
    with _NO_LIBRARY.limit():
        for library, count in limits.items():
            library.set_num_threads(count)
    return previous


def _is_per_thread(library: Any) -> bool:
    """It depends on the library's build and on threadpoolctl's version, so this tries it."""
    elsewhere = []
    other = threading.Thread(target=lambda: elsewhere.append(library.num_threads))
    usual = _exchange({library: 1})
    try:
        other.start()
        other.join()
        return elsewhere != [library.num_threads]
    finally:
        _exchange(usual)


# Threaded BLAS makes many small factorisations on busy cores 10 to 20 times slower.
one_blas_thread = BlasLimit(_CONTROLLER.lib_controllers)
