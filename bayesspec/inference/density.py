"""A `pm.Model` as a compiled function of one unconstrained vector.

Free variables make the prior, and Potentials the likelihood. Models that differ only in the
values of their shared variables use the same compiled code.
"""

import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import Constant, graph_replace, rewrite_graph, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorType

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.compat import jitted

LogDensity = Callable[[Array], tuple[float, Array]]

_CACHE_SIZE = 64
_cache: OrderedDict[Hashable, "_Compiled"] = OrderedDict()
_compiling = threading.Lock()
_INTERPRETED = Mode(linker="py", optimizer="minimum_compile")
_STEP = 1e-5


@dataclass(frozen=True)
class Adjustment:
    """The likelihood is evaluated at centre + matrix (x - centre)."""

    centre: Array
    matrix: Array


class Density:
    def __init__(self, model: pm.Model) -> None:
        key, shared = _structure(model)
        self._data = [np.asarray(v.get_value(borrow=True), order="C") for v in shared]
        with _compiling:
            if key not in _cache:
                _cache[key] = _Compiled(model, shared)
            _cache.move_to_end(key)
            self._compiled = _cache[key]
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
        self.start = np.asarray(self._compiled.start(*self._data), dtype=np.float64)
        self.labels: list[str] = self._compiled.labels  # the variable behind each coordinate
        self.bounded: Array = self._compiled.bounded  # whether it has two bounds

    def log_density(
        self, prior: float = 1.0, likelihood: float = 1.0, adjustment: Adjustment | None = None
    ) -> LogDensity:
        """The value and gradient of the weighted sum of the log prior and the log-likelihood."""
        size = len(self.start)
        adjustment = adjustment or Adjustment(np.zeros(size), np.eye(size))
        matrix, offset = (
            adjustment.matrix,
            adjustment.centre - adjustment.matrix @ adjustment.centre,
        )
        function, data = self._compiled.function, self._data

        def evaluate(x: Array) -> tuple[float, Array]:
            if not likelihood:
                value, gradient, _, _ = function(x, self.start, *data)
                return prior * float(value), prior * gradient
            log_prior, by_prior, value, gradient = function(x, matrix @ x + offset, *data)
            if not prior:
                return likelihood * float(value), likelihood * gradient @ matrix
            return (
                prior * float(log_prior) + likelihood * float(value),
                prior * by_prior + likelihood * gradient @ matrix,
            )

        return evaluate

    def values(self, x: Array) -> dict[str, Array]:
        """Every free and deterministic variable at points `x` of shape (..., size)."""
        rows = np.ascontiguousarray(x.reshape(int(np.prod(x.shape[:-1])), x.shape[-1]))
        with np.errstate(over="ignore"):
            found = self._compiled.values(rows, *self._data)
        return {
            name: np.array(value).reshape(x.shape[:-1] + value.shape[1:])
            for name, value in zip(self._compiled.names, found, strict=True)
        }

    def jacobian(self, name: str, x: Array) -> Array:
        """The derivative of a variable, flattened, in the unconstrained vector."""
        steps = _STEP * np.eye(len(x))
        above, below = self.values(np.array([x + steps, x - steps]))[name]
        return (above - below).reshape(len(x), -1).T / (2 * _STEP)


class _Compiled:
    """Functions that take the data as arguments, and so hold on to none."""

    def __init__(self, model: pm.Model, shared: list[SharedVariable]) -> None:
        data = [variable.type() for variable in shared]
        as_inputs = dict(zip(shared, data, strict=True))

        def build(inputs: list[Any], outputs: Any, mode: Any) -> Any:
            outputs = graph_replace(outputs, as_inputs, strict=False)
            return pytensor.function([*inputs, *data], outputs, mode=mode, on_unused_input="ignore")

        free = [model.rvs_to_values[rv] for rv in model.free_RVs]
        starts = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
        shapes = [start.shape for start in pytensor.function([], starts, mode=_INTERPRETED)()]
        sizes = [int(np.prod(shape)) for shape in shapes]
        self.start = build([], _join(starts), _INTERPRETED)
        self.labels = [
            rv.name for rv, size in zip(model.free_RVs, sizes, strict=True) for _ in range(size)
        ]
        kinds = {rv.name: getattr(model.rvs_to_transforms[rv], "name", "") for rv in model.free_RVs}
        self.bounded = np.array([kinds[n] in ("interval", "logodds") for n in self.labels], bool)

        def of_vector(outputs: list[Any]) -> tuple[Any, list[Any]]:
            x = pt.tensor(dtype="float64", shape=(sum(sizes),))
            stops = np.cumsum(sizes).tolist()
            parts = {
                value: x[stop - size : stop].reshape(shape) if shape else x[stop - 1]
                for value, stop, size, shape in zip(free, stops, sizes, shapes, strict=True)
            }
            return x, graph_replace(outputs, parts, strict=False)

        inputs, outputs = [], []
        for term in (model.varlogp, model.datalogp):
            term = rewrite_graph(
                pt.as_tensor(term),
                include=("canonicalize", "stabilize", "local_remove_check_parameter"),
            )
            gradients = pytensor.grad(term, free, disconnected_inputs="ignore") if free else []
            x, pair = of_vector([term, _join(gradients)])
            inputs.append(x)
            outputs += pair
        self.function = jitted(build(inputs, outputs, get_mode("NUMBA")))
        point = np.asarray(self.start(*[v.get_value(borrow=True) for v in shared]), dtype=float)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Code running in object mode")
            self.function(point, point, *[np.asarray(v.get_value(True), order="C") for v in shared])

        named = [*model.free_RVs, *model.deterministics]
        self.names = [variable.name for variable in named]
        x, found = of_vector(model.replace_rvs_by_values(named))
        rows = pt.tensor(dtype="float64", shape=(None, sum(sizes)))
        batched = [
            pt.broadcast_to(many, (rows.shape[0], *many.shape[many.ndim - one.ndim :]))
            if many.ndim == one.ndim
            else many
            for one, many in zip(found, vectorize_graph(found, {x: rows}), strict=True)
        ]
        self.values = build([rows], batched, _INTERPRETED)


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
    key: list[Hashable] = []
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
