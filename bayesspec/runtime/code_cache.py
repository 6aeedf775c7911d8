"""Compiled kernels on disk, each under a digest of all the code that it can reach.

numba's own cache looks at the time of a kernel's file alone. It would run old code after a change
to a kernel that is called from another file, and compile again after a change to a comment.
"""

import dis
import hashlib
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from enum import EnumType
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.extending import is_jitted

from bayesspec.runtime.writing import write_atomically

_COMPILER = sys.version, numba.__version__, np.__version__


class KernelCache(NullCache):
    """A file for each signature. Where it cannot be written, each process compiles its own."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            parts = pickle.loads(self._file(signature).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return CompileResult._rebuild(context, *parts)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses, which hold in this process only
            return
        file = self._file(signature)
        with suppress(OSError):
            file.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(file, dumps(compiled._reduce()))

    def _file(self, signature: Any) -> Path:
        processor = self._kernel.targetctx.codegen().magic_tuple()
        key = digest((self._kernel, tuple(signature), processor, _COMPILER))
        return folder() / f"{self._kernel.__name__}-{key}.nbc"


def folder() -> Path:
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR, "bayesspec")
    return platformdirs.user_cache_path("bayesspec", appauthor=False)


def digest(thing: Any) -> str:
    """It follows the code that is loaded, not its file, and ignores docstrings and line numbers."""
    return hashlib.sha256(repr(_contents(thing)).encode()).hexdigest()[:32]


def _contents(thing: Any) -> Any:
    """What numba would compile in for it, as nested lists of text."""
    if is_jitted(thing):
        return _kernel_digest(thing)
    if isinstance(thing, FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        code = list(_instructions(thing.__code__, thing.__globals__))
        return [thing.__module__, thing.__qualname__, code, _contents([thing.__defaults__, cells])]
    if isinstance(thing, np.ndarray):
        return [thing.dtype.str, thing.shape, thing.tobytes()]
    if isinstance(thing, set | frozenset):
        return sorted(map(repr, thing))
    if isinstance(thing, dict):
        return _contents(sorted(thing.items()))
    if isinstance(thing, tuple | list | numba.types.BaseTuple):
        return [_contents(getattr(thing, "instance_class", type(thing))), *map(_contents, thing)]
    if isinstance(thing, EnumType):
        return repr([*thing])
    if isinstance(thing, type):  # the file names a record's class, to import it when it is read
        return [thing.__module__, thing.__qualname__, getattr(thing, "_fields", None)]
    if isinstance(thing, ModuleType):
        return thing.__name__
    return repr(thing)


@cache
def _kernel_digest(kernel: Any) -> str:
    return digest((kernel.py_func, kernel.targetoptions))


def _instructions(code: CodeType, scope: dict[str, Any]) -> Iterator[Any]:
    yield code.co_varnames, code.co_argcount, code.co_exceptiontable
    found = None
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval, scope)
            continue
        if step.opname == "LOAD_GLOBAL":
            found = scope.get(step.argval)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and _is_our_module(found):
            found = getattr(found, step.argval)
        else:
            found = None
        yield step.opname, _contents(step.argval), _contents(found)


def _is_our_module(thing: Any) -> bool:
    return isinstance(thing, ModuleType) and thing.__name__.startswith("bayesspec")
