"""Work that may run on a user's `concurrent.futures.Executor`, and so on other machines.

A local thread gathers what a piece needs, hands it to `offload`, and waits. Pieces are pure, and
their results are combined in a fixed order, so no result depends on where a piece ran.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import Context, ContextVar
from typing import Any, TypeVar

from bayesspec.runtime.threads import one_blas_thread, parallel_map
from bayesspec.runtime.turns import turn_given_up

T = TypeVar("T")
R = TypeVar("R")

_IN_FLIGHT = 64
_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)


@contextmanager
def using(executor: Any) -> Iterator[None]:
    """Send the block's `offload` calls to an executor, or to a Dask client's."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a Dask client, not "
            f"{type(executor).__name__}."
        )
    token = _executor.set(executor)
    try:
        yield
    finally:
        _executor.reset(token)


def offload(function: Callable[..., R], *arguments: Any) -> R:
    """`function(*arguments)`, on the executor if there is one. All of them must pickle."""
    executor = _executor.get()
    if executor is None:
        return function(*arguments)
    return executor.submit(_isolated, function, *arguments).result()


def is_offloading() -> bool:
    return _executor.get() is not None


def offloading_map(
    function: Callable[[T], R], items: Sequence[T], label: str, local: int | None = None
) -> Iterable[R]:
    """`parallel_map` for a function that calls `offload`. It has `local` threads if alone."""
    if not is_offloading():
        return parallel_map(function, items, label, local)
    with turn_given_up():
        return list(parallel_map(function, items, label, _IN_FLIGHT))


def _isolated(function: Callable[..., R], *arguments: Any) -> R:
    """In an empty context, since a forked worker would inherit its parent's executor."""
    with one_blas_thread():
        return Context().run(function, *arguments)
