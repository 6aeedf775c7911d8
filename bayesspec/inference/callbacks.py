"""A log density in Python, as the C functions that nutpie calls from its threads.

With nutpie's own `from_pyfunc`, Python makes and destroys a thread's state for every gradient,
which takes longer than most gradients do. A cffi callback keeps the state while its thread lives.
"""

import dataclasses
import math
import threading
from collections.abc import Callable
from contextvars import Context
from types import SimpleNamespace
from typing import Any

import cffi
import numpy as np
from nutpie.compile_pymc import CompiledPyMCModel

from bayesspec.inference.density import LogDensity
from bayesspec.runtime.arrays import Array

_C = cffi.FFI()
_FINE, _DIVERGENT, _FAILED = 0, 4, -1


class _Quiet(threading.local):
    """A divergent trajectory may overflow, which NUTS deals with itself.

    NumPy keeps that setting in a context, which is quicker to enter than a `with` block.
    """

    def __init__(self) -> None:
        self.context = Context()
        self.context.run(np.seterr, all="ignore")


def nutpie_model(
    log_density: LogDensity,
    size: int,
    start: Callable[[int], Array],
    each_draw: Callable[[], Any],
    errors: list[BaseException],
) -> Any:
    """Its one variable is "z". An error in a callback stops the sampler, and joins `errors`."""

    def callback(signature: str, function: Callable[..., int]) -> SimpleNamespace:
        alive = _C.callback(signature, function, _FAILED, lambda _, error, __: errors.append(error))
        return SimpleNamespace(alive=alive, address=int(_C.cast("uintptr_t", alive)))

    def vector(pointer: Any) -> Array:
        return np.frombuffer(_C.buffer(pointer, 8 * size))

    quiet = _Quiet()

    def evaluate(_: int, z: Any, gradient: Any, value: Any, __: Any) -> int:
        value[0], vector(gradient)[:] = quiet.context.run(log_density, vector(z))
        return _FINE if math.isfinite(value[0]) else _DIVERGENT

    def keep(_: int, __: int, z: Any, draw: Any, ___: Any) -> int:
        _C.memmove(draw, z, 8 * size)
        each_draw()
        return _FINE

    unused = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    given = {
        "compiled_logp_func": callback("int(size_t, double*, double*, double*, void*)", evaluate),
        "compiled_expand_func": callback("int(size_t, size_t, double*, double*, void*)", keep),
        "initial_point_func": start,
        "user_data": np.empty(1),
        "n_expanded": size,
        "shape_info": (["z"], [slice(size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {},
    }
    return CompiledPyMCModel(**unused | given)
