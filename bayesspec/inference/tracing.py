"""From a small PyTensor graph to a `Tape`.

Each tensor that depends on the point becomes an array of register numbers. Indexing and joining
then only move those numbers about, and whatever depends on the data alone is worked out once.
"""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from bayesspec.inference.op import LogLikelihood
from bayesspec.inference.tape import Call, Step, Tape
from bayesspec.runtime.arrays import Array

_MOST_STEPS = 20_000  # about 0.1 ms. Beyond that a sampler repays compiling the graph.
_REARRANGING = (Alloc, DimShuffle, Join, MakeVector, Reshape, SpecifyShape, Subtensor, ViewOp)


class Registers(NamedTuple):
    """A tensor that depends on the point."""

    numbers: Array


def trace(
    output: Any, free: Mapping[Any, tuple[int, ...]], data: Mapping[Any, Array]
) -> Tape | None:
    """The scalar `output`, at a point that joins the `free` variables, which have these shapes.

    There is none if the graph is large, or has an operation that is no `Step`.
    """
    recorder, known = _Recorder(), dict[Any, Any](data)
    known |= {value: recorder.allocate(np.zeros(shape)) for value, shape in free.items()}

    def value_of(variable: Any) -> Any:
        return variable.data if isinstance(variable, Constant) else known[variable]

    try:
        for node in toposort([output]):
            with np.errstate(all="ignore"):
                found = recorder.apply(node, [value_of(own) for own in node.inputs])
            known |= zip(node.outputs, found, strict=False)
        return recorder.tape(value_of(output))
    except NotImplementedError:
        return None


class _Recorder:
    def __init__(self) -> None:
        self._steps, self._registers, self._calls = list[Array](), list[Array](), list[Call]()
        self._step_count = self._register_count = 0

    def tape(self, output: Any) -> Tape:
        self._copy(output)
        steps = np.concatenate(self._steps).astype(np.uint32)
        return Tape(steps, np.concatenate(self._registers), tuple(self._calls))

    def allocate(self, values: Any) -> Registers:
        """In a row, for constants. What has registers keeps them."""
        if isinstance(values, Registers):
            return values
        self._registers.append(flat := np.ravel(values).astype(float))
        self._register_count += len(flat)
        numbers = np.arange(self._register_count - len(flat), self._register_count)
        return Registers(numbers.reshape(np.shape(values)))

    def apply(self, node: Any, inputs: list[Any]) -> list[Any]:
        op, first = node.op, inputs[0] if inputs else None
        if not any(isinstance(own, Registers) for own in inputs):
            return _perform(node, inputs)
        if isinstance(op, Shape | Shape_i):
            return _perform(node, [first.numbers])  # type: ignore[union-attr]
        if isinstance(op, Elemwise):
            return [self._elementwise(type(op.scalar_op).__name__.upper(), inputs)]
        if isinstance(op, _REARRANGING):
            return [self._rearranged(node, inputs)]
        if isinstance(op, Sum):
            return [self._sum(self.allocate(first).numbers, op.axis)]
        if isinstance(getattr(op, "core_op", op), Dot):
            return [self._matrix_product(*inputs)]
        if isinstance(op, LogLikelihood):
            return [self._call(op.function, first, inputs[1:])]
        raise NotImplementedError

    def _elementwise(self, name: str, inputs: list[Any]) -> Any:
        """`name` is that of PyTensor's scalar operation."""
        emit = self._emit
        match name, inputs:
            case "ADD" | "MUL", _:
                return reduce(partial(emit, Step[name]), inputs)
            case "SWITCH", [condition, a, b]:
                return emit(Step.SWITCH, a, b, condition)
            case "POW", [a, b] if not isinstance(b, Registers) and np.size(b) == 1 and b == 2:
                return emit(Step.MUL, a, a)
            case "SQR", [a]:
                return emit(Step.MUL, a, a)
            case "NEG", [a]:
                return emit(Step.SUB, 0, a)
            case "ABS", [a]:
                return emit(Step.SWITCH, a, emit(Step.SUB, 0, a), emit(Step.GT, a, 0))
            case "LT" | "LE", [a, b]:
                return emit(Step[name.replace("L", "G")], b, a)
            case "AND", [a, b]:
                return emit(Step.MUL, a, b)
            case "OR", [a, b]:
                return emit(Step.SWITCH, a, b, a)
        if name not in Step.__members__:
            raise NotImplementedError
        return emit(Step[name], *inputs)

    def _rearranged(self, node: Any, inputs: list[Any]) -> Registers:
        """Its whole numbers are axes, indices and lengths."""
        given = []
        for variable, own in zip(node.inputs, inputs, strict=True):
            is_whole = "int" in getattr(variable.type, "dtype", "int")
            if is_whole and isinstance(own, Registers):
                raise NotImplementedError
            given.append(own if is_whole else np.asarray(self.allocate(own).numbers, float))
        (numbers,) = _perform(node, given)
        if numbers.dtype != float:
            raise NotImplementedError
        return Registers(numbers.astype(int))

    def _sum(self, numbers: Array, axes: Sequence[int] | None) -> Registers:
        axes = range(numbers.ndim) if axes is None else axes
        numbers = np.moveaxis(numbers, axes, range(-len(axes), 0))
        kept = numbers.shape[: numbers.ndim - len(axes)]
        rows = numbers.reshape(*kept, int(np.prod(numbers.shape[len(kept) :])))
        return self._dots(Registers(rows), np.ones(rows.shape[-1]))

    def _matrix_product(self, a: Any, b: Any) -> Registers:
        def laid_out(matrices: Any, arrange: Any) -> Any:
            is_traced = isinstance(matrices, Registers)
            return Registers(arrange(matrices.numbers)) if is_traced else arrange(matrices)

        rows = laid_out(a, lambda own: own[..., None, :])
        return self._dots(rows, laid_out(b, lambda own: own.mT[..., None, :, :]))

    def _dots(self, a: Any, b: Any) -> Registers:
        """Along the last axes. The others are broadcast."""
        rows = [self._in_rows(own) for own in (a, b)]
        starts = (own[..., 0] if own.size else own.sum(axis=-1) for own in rows)
        return self._record(Step.DOT, *starts, rows[0].shape[-1])

    def _call(self, function: Any, theta: Any, data: list[Any]) -> Registers:
        """Its gradient is not a result, since it has no derivative."""
        row = self._in_rows(theta)
        start, size, kept = int(row[0]) if len(row) else 0, len(row), self._register_count
        self.allocate(np.zeros(size))
        value = self._record(Step.CALL, start, kept, size)
        places = slice(start, start + size), int(value.numbers), slice(kept, kept + size)
        self._calls.append(Call(self._step_count - 1, function, tuple(data), *places))
        return value

    def _in_rows(self, tensor: Any) -> Array:
        """Its registers, which are consecutive along the last axis."""
        found = self.allocate(tensor)
        return (found if (np.diff(found.numbers) == 1).all() else self._copy(found)).numbers

    def _copy(self, tensor: Any) -> Registers:
        """Into the last registers, in a row."""
        return self._emit(Step.ADD, tensor, 0)

    def _emit(self, step: Step, a: Any, b: Any = 0, c: Any = 0) -> Registers:
        return self._record(step, *(self.allocate(own).numbers for own in (a, b, c)))

    def _record(self, step: Step, *operands: Any) -> Registers:
        """A step for each entry of the operands, which are broadcast."""
        shape = np.broadcast(*operands).shape
        self._step_count += int(np.prod(shape))
        if self._step_count > _MOST_STEPS:
            raise NotImplementedError
        out = self.allocate(np.zeros(shape))
        columns = np.broadcast_arrays(int(step), out.numbers, *operands)
        self._steps.append(np.stack(columns, axis=-1).reshape(-1, len(columns)))
        return out


def _perform(node: Any, inputs: list[Any]) -> list[Any]:
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]
