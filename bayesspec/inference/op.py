"""One PyTensor Op for every likelihood whose value and gradient come from a single function."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba.extending import is_jitted
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.code_cache import digest
from bayesspec.runtime.compat import PullbackOp, shared_array

ValueAndGradient = Callable[..., tuple[float, Array]]


def log_likelihood(function: ValueAndGradient, theta: Any, *data: Any) -> Any:
    """The symbolic value of `function(theta, *data)`, differentiable in the vector `theta`.

    `function` returns the value and the gradient. It is a module-level numba kernel or, where a
    call is long enough to hide some microseconds, a module-level Python function. The data become
    shared variables, so other data of the same ranks use the same compiled graph.
    """
    shared = [shared_array(np.asarray(array, order="C")) for array in data]
    return LogLikelihood(function)(pt.cast(theta, "float64"), *shared)[0]


class LogLikelihood(PullbackOp):
    __props__ = ("function",)

    def __init__(self, function: ValueAndGradient) -> None:
        self.function = function

    def __str__(self) -> str:
        return self.function.__name__

    def make_node(self, theta: Any, *data: Any) -> Apply:
        return Apply(self, [theta, *data], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        value, gradient = self.function(inputs[0].copy(), *inputs[1:])
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), arguments[-1][0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True]] + [[False, False]] * (len(node.inputs) - 1)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            raise NotImplementedError(f"{self} has no second derivative. Difference its gradient.")
        return [cotangents[0] * outputs[1]] + [DisconnectedType()() for _ in inputs[1:]]


@register_funcify_and_cache_key(LogLikelihood)
def _to_numba(op: LogLikelihood, node: Apply, **_: Any) -> tuple[Any, str | None]:
    function = op.function

    def compiled(theta: Array, *data: Array) -> tuple[Array, Array]:
        value, gradient = function(theta.copy(), *data)
        return np.asarray(value), gradient

    def interpreted(theta: Array, *data: Array) -> tuple[Array, Array]:
        with numba.objmode(value="float64", gradient="float64[::1]"):
            value, gradient = _call(function, theta, data)
        return np.asarray(value), gradient

    if is_jitted(function):
        return numba_njit(compiled), digest(compiled)
    # The graph looks a Python function up by name as it runs, so a change there needs no new key.
    name = f"{function.__module__}.{function.__qualname__}"
    key = digest((interpreted.__code__.co_code, _call, name))
    return numba_njit(interpreted), key if name.startswith("bayesspec.") else None


def _call(function: ValueAndGradient, theta: Array, data: tuple[Array, ...]) -> tuple[float, Array]:
    value, gradient = function(theta.copy(), *data)
    return float(value), np.ascontiguousarray(gradient, dtype=np.float64)
