"""Refusing at once the work that could not finish."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MOST_ROWS = 50_000_000
_BYTES_A_ROW = 300  # the least that any model needs
_CONTAINER_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)


def require_memory(needed: float, subject: str, mend: str) -> None:
    """`needed` is a low estimate, in bytes. Where the memory is not known, nothing is refused."""
    limits = [*_machine_limits(), *_container_limits(), *_process_limits()]
    if not limits:
        return
    memory, source = min(limits)
    if needed > memory:
        raise ValueError(
            f"{subject} would need over {in_bytes(needed)}, and {source} {in_bytes(memory)}. "
            f"{mend}."
        )


def require_rows(count: int, kind: str = "rows") -> None:
    mend = "Thin or aggregate the data, or work in parts"
    if count > MOST_ROWS:
        raise ValueError(f"{count:,} {kind} are more than the limit of {MOST_ROWS:,}. {mend}.")
    require_memory(_BYTES_A_ROW * count, f"{count:,} {kind}", mend)


def in_bytes(size: float) -> str:
    """Such as "640 MB", "2.5 GB" or "137 GB"."""
    if size < 1e9:
        return f"{size / 1e6:,.0f} MB"
    return f"{size / 1e9:,.1f}".removesuffix(".0") + " GB"


def _machine_limits() -> Iterator[tuple[int, str]]:
    try:
        yield psutil.virtual_memory().total, "this machine has"
    except OSError:  # a sandbox may hide it
        return


def _process_limits() -> Iterator[tuple[int, str]]:
    """What is left under `ulimit -v` and `ulimit -d`, which batch schedulers set."""
    if sys.platform in ("win32", "darwin"):  # the one has none, and the other enforces none
        return
    import resource

    for kind, measure in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit, _ = resource.getrlimit(kind)
        if limit == resource.RLIM_INFINITY:
            continue
        try:
            used = getattr(psutil.Process().memory_info(), measure, 0)
        except (OSError, psutil.Error):
            used = 0
        yield max(limit - used, 0), "this process's memory limit (ulimit) leaves"


def _container_limits() -> Iterator[tuple[int, str]]:
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # no such file, or "max" in it
            yield int(file.read_bytes()), "the memory limit of this container is"
