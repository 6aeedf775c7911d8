"""Compile a `pm.Model` once for all models of the same form.

Free variables make the prior, and Potentials the likelihood. Shared variables become arguments.
Each of the two is evaluated from a `Tape` if it can be, and is otherwise compiled by numba.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.compile import SharedVariable
from pytensor.compile.mode import get_mode
from pytensor.graph import Constant, graph_replace, rewrite_graph, vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.numba.cache import NUMBA_CACHE_PATH
from pytensor.tensor import TensorType
from pytensor.tensor.basic import Split

from bayesspec.inference.interpreter import interpreted
from bayesspec.inference.tracing import trace
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.compat import jitted, split_axis

_CACHE_SIZE = 64
_REWRITES = ("canonicalize", "stabilize", "local_remove_check_parameter")
_cache: dict[Hashable, "Compiled"] = {}  # the latest to be used is the last


def compile_model(model: pm.Model) -> tuple["Compiled", list[Array]]:
    """Its functions, and the arguments that stand for this model's data and shapes."""
    key, shared = _structure(model)
    data = [np.asarray(v.get_value(borrow=True), order="C") for v in shared]
    compiled = _cache[key] = _cache.pop(key) if key in _cache else Compiled(model, shared)
    if len(_cache) > _CACHE_SIZE:
        del _cache[next(iter(_cache))]
    lengths = [length for start in compiled.starts(*data) for length in start.shape]
    return compiled, [*data, np.array(lengths, np.int64)]


class Compiled:
    """Functions that take the data as arguments, and so hold on to none. Threads may share them.

    All but `starts` also take the lengths of all the free variables' axes, last. A variable whose
    shape comes from shared data may so change its size without a new compilation.
    """

    def __init__(self, model: pm.Model, shared: list[SharedVariable]) -> None:
        self._data, self._lengths = [variable.type() for variable in shared], pt.lvector()
        self._free = [model.rvs_to_values[rv] for rv in model.free_RVs]
        as_inputs = dict(zip(shared, self._data, strict=True))

        def of_data(outputs: list[Any]) -> list[Any]:
            return graph_replace(outputs, as_inputs, strict=False)

        self.starts = interpreted(self._data, of_data(_starts(model)))
        terms = of_data([pt.as_tensor(model.varlogp), pt.as_tensor(model.datalogp)])
        self._terms = [rewrite_graph(term, include=_REWRITES) for term in terms]
        self._jitted: dict[int, Callable[..., Any]] = {}

        named = [*model.free_RVs, *model.deterministics]
        self.names = [variable.name for variable in named]
        x, found = self._of_vector(of_data(model.replace_rvs_by_values(named)))
        rows = pt.dmatrix()
        batched = [
            pt.broadcast_to(many, (rows.shape[0], *many.shape)) if many.ndim == one.ndim else many
            for one, many in zip(found, vectorize_graph(found, {x: rows}), strict=True)
        ]
        self.values = interpreted([rows, *self._data, self._lengths], batched)

    def log_term(
        self, k: int, data: list[Array], start: Array, shapes: list[tuple[int, ...]]
    ) -> Callable[[Array], tuple[float, Array]]:
        """The value and the gradient of the log prior, for k = 0, or of the log-likelihood."""
        term, free = self._terms[k], self._free
        given = dict(zip(self._data, data[:-1], strict=True))
        if (tape := trace(term, dict(zip(free, shapes, strict=True)), given)) is not None:
            return tape
        if k not in self._jitted:
            gradients = pytensor.grad(term, free, disconnected_inputs="ignore") if free else []
            x, outputs = self._of_vector([term, _join(gradients)])
            self._jitted[k] = _by_numba([x, *self._data, self._lengths], outputs, [start, *data])
        function = self._jitted[k]
        return lambda x: function(x, *data)

    def _of_vector(self, outputs: list[Any]) -> tuple[Any, list[Any]]:
        """With the free variables as parts of one vector."""
        x, parts = pt.dvector(), {}
        position, axes = 0, itertools.count()
        for value in self._free:
            pairs = zip(value.type.shape, axes, strict=False)
            shape = [self._lengths[axis] if known is None else known for known, axis in pairs]
            stop = position + math.prod(shape)
            parts[value] = x[position:stop].reshape(shape) if shape else x[position]
            position = stop
        return x, graph_replace(outputs, parts, strict=False)


@node_rewriter([Split])
def _split_by_slices(_: Any, node: Any) -> list[Any]:
    """The gradient of each concatenation is a split, whose own code takes seconds to compile.

    So does a check of a shape, which a slice would need in order to be known to have length one.
    """
    whole, sizes = node.inputs[0], node.inputs[-1]
    axis, start, parts = split_axis(node) % whole.ndim, 0, []
    for k, output in enumerate(node.outputs):
        stop = start + sizes[k]
        along = (start, None) if output.type.shape[axis] == 1 else (slice(start, stop),)
        parts.append(whole[(slice(None),) * axis + along])
        start = stop
    return parts


def _by_numba(inputs: list[Any], outputs: list[Any], first: list[Array]) -> Callable[..., Any]:
    """It is compiled by a call with the `first` arguments."""
    NUMBA_CACHE_PATH.mkdir(parents=True, exist_ok=True)  # PyTensor makes it only on import
    mode = get_mode("NUMBA").register((in2out(_split_by_slices), 0.5))
    with warnings.catch_warnings():  # numba has a BLAS of its own
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", "Code running in object mode")
        function = jitted(pytensor.function(inputs, outputs, mode, on_unused_input="ignore"))
        function(*first)
    return function


def _starts(model: pm.Model) -> list[Any]:
    """Each variable's `initval` or support point, unconstrained.

    PyMC's own version copies the shared variables, which would freeze the first data's values.
    """
    natural: dict[Any, Any] = {}
    starts = []
    for rv in model.free_RVs:
        given, transform = model.rvs_to_initial_values[rv], model.rvs_to_transforms[rv]
        value = support_point(rv) if isinstance(given, str | None) else pt.as_tensor(given)
        value = pt.broadcast_to(value, support_point(rv).shape).astype(rv.dtype)
        start = value if transform is None else transform.forward(value, *rv.owner.inputs)
        natural[rv], start = graph_replace([value, start], natural, strict=False)
        starts.append(start)
    return starts


def _join(parts: list[Any]) -> Any:
    if parts and all(part.ndim == 0 for part in parts):
        return pt.stack(parts)
    return pt.concatenate([part.ravel() for part in parts]) if parts else pt.zeros(0)


def _structure(model: pm.Model) -> tuple[Hashable, list[SharedVariable]]:
    """A key that is equal for models of the same form, and their data in a matching order."""
    starts = [v for v in model.rvs_to_initial_values.values() if isinstance(v, pt.TensorVariable)]
    outputs = [*model.basic_RVs, *model.potentials, *model.deterministics, *starts]
    outputs += [model.rvs_to_values[rv] for rv in model.observed_RVs]
    numbers: dict[Any, int] = {}
    shared = []
    key: list[Any] = []
    for variable in ancestors(outputs):
        numbers[variable] = len(numbers)
        if isinstance(variable, Constant):
            key.append(
                (
                    variable.type,
                    np.asarray(variable.data).tobytes()
                    if isinstance(variable.type, TensorType)
                    else repr(variable.data),
                )
            )
        elif isinstance(variable, SharedVariable) and isinstance(variable.type, TensorType):
            shared.append(variable)
            key.append(variable.type)
    for node in toposort(outputs):
        key.append((node.op, *(numbers.get(v) for v in (*node.inputs, *node.outputs))))
    key += [(variable.name, numbers[variable]) for variable in outputs]
    for rv in model.free_RVs:
        start = model.rvs_to_initial_values[rv]
        fixed_start = (
            None if isinstance(start, pt.TensorVariable | None) else np.asarray(start).tobytes()
        )
        key.append((type(model.rvs_to_transforms[rv]), fixed_start))
    return tuple(key), shared
