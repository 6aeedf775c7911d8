"""Compiled code on disk: a folder for each version of the source, of which a few are kept."""

import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.extending import is_jitted

from bayesspec.runtime.folders import is_writable, private_folder, user_cache
from bayesspec.runtime.source import DIGEST, PACKAGE
from bayesspec.runtime.turns import one_at_a_time

_VERSIONS_KEPT = 4  # several installs may share one cache
_VERSION = re.compile("source-[0-9a-f]+")
_GRAPH_FILES = "graph-files.txt"


def cached_njit(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit`, cached in this version's folder or else not at all."""
    folder = _version_folder()
    if folder is not None:
        # numba raises a RuntimeError if it finds no folder.
        with suppress(RuntimeError), _numba_caching_in(folder):
            compiled = numba.njit(cache=True, **options)(function)
            if is_jitted(compiled) and Path(compiled.stats.cache_path).is_relative_to(folder):
                return compiled
    return numba.njit(**options)(function)


@contextmanager
def noting_graph_files(graph: Any) -> Iterator[None]:
    """Note the files that PyTensor caches while `graph` compiles, to go when this version does.

    They lie in a folder of PyTensor's, under names that do not show which version made them.
    """
    folder = _version_folder()
    theirs = graph.stats.cache_path if is_jitted(graph) else None
    before = _names_in(theirs)
    yield
    new = _names_in(theirs) - before
    ours = [name for name in new if graph.__name__ in name or "bayesspec" in name]
    if folder is not None and theirs is not None and ours:
        with suppress(OSError), (folder / _GRAPH_FILES).open("ab") as notes:
            notes.write(b"".join(os.fsencode(Path(theirs, name)) + b"\n" for name in ours))


def _names_in(folder: str | Path | None) -> set[str]:
    try:
        return set() if folder is None else set(os.listdir(folder))
    except OSError:
        return set()


@contextmanager
def _numba_caching_in(folder: Path) -> Iterator[None]:
    """numba reads this setting once for each function, when it is decorated."""
    with one_at_a_time():
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            yield
        finally:
            numba.config.CACHE_DIR = usual


@cache
def _version_folder() -> Path | None:
    if DIGEST is None:
        return None
    with suppress(OSError):
        for root in filter(is_writable, _roots()):
            folder = root / f"source-{DIGEST}"
            if is_writable(folder):
                folder.mkdir(parents=True, exist_ok=True)
                with suppress(OSError):  # another process may be doing the same
                    folder.touch()
                    _remove_old_versions(folder)
                return folder
    return None


def _roots() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "bayesspec").absolute()
    yield PACKAGE / "__pycache__"
    yield user_cache() / "bayesspec"
    yield private_folder() / "numba"


def _remove_old_versions(current: Path) -> None:
    """Those that were imported longest ago."""
    versions = [path for path in current.parent.iterdir() if _VERSION.fullmatch(path.name)]
    versions.remove(current)
    versions.sort(key=os.path.getmtime, reverse=True)
    for old in versions[_VERSIONS_KEPT - 1 :]:
        with suppress(OSError):
            for line in (old / _GRAPH_FILES).read_bytes().splitlines():
                if line.endswith((b".nbi", b".nbc")):
                    Path(os.fsdecode(line)).unlink(missing_ok=True)
        shutil.rmtree(old, ignore_errors=True)
