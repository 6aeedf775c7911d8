"""One BLAS thread: with more, many small factorisations on busy cores are 10 to 20 times slower."""

from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from bayesspec.runtime.turns import process_lock

_BLAS = ThreadpoolController().select(user_api="blas")
_users = 0
_usual: list[int] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last of any overlapping users lifts it."""
    global _users
    with process_lock("blas"):
        if not _users:
            _usual[:] = [library.num_threads for library in _BLAS.lib_controllers]
        _users += 1
        _set_threads([1] * len(_usual))
    try:
        yield
    finally:
        with process_lock("blas"):
            _users -= 1
            if not _users:
                _set_threads(_usual)


def _set_threads(counts: list[int]) -> None:
    # threadpoolctl heeds no other thread until this one leaves a block, here one with no limit.
    with _BLAS.select(user_api=[]).limit():
        for library, count in zip(_BLAS.lib_controllers, counts, strict=True):
            library.set_num_threads(count)
