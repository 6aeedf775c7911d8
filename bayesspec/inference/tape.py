"""A log density as a list of scalar steps, differentiated in reverse (a Wengert list).

Step k sets the register r[out] = f(r[a], r[b]). Going back over the steps, with s[i] the derivative
of the last register in r[i],

    s[a] += s[out] df/da,   s[b] += s[out] df/db.

Two kernels serve every model, whereas numba takes seconds to compile each new graph.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from bayesspec.runtime.arrays import Array, bare_kernel, kernel


class Step(IntEnum):
    ADD = auto()
    MUL = auto()
    SWITCH = auto()  # a if the register c is true, or else b
    SUB = auto()
    TRUEDIV = auto()
    POW = auto()
    SQRT = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    SIGMOID = auto()
    SOFTPLUS = auto()
    TANH = auto()
    ARCTANH = auto()
    SINH = auto()
    COSH = auto()
    GT = auto()
    GE = auto()
    EQ = auto()
    DOT = auto()  # of the c registers from a with the c registers from b
    CALL = auto()  # a function of the c registers from a, whose gradient is kept in those from b


class Call(NamedTuple):
    """Of a likelihood, between two runs of steps."""

    position: int  # among the steps
    function: Callable[..., tuple[float, Array]]
    data: tuple[Array, ...]
    theta: slice  # these three are registers
    value: int
    gradient: slice


@dataclass(frozen=True, eq=False)
class Tape:
    steps: Array  # a row for each: its `Step`, out, a, b and c
    registers: Array  # the point comes first. Only the constants among them are set.
    calls: tuple[Call, ...]

    def __call__(self, x: Array) -> tuple[float, Array]:
        registers, done = self.registers.copy(), 0
        registers[: len(x)] = x
        for position, function, data, theta, value, gradient in self.calls:
            _forward(self.steps, done, position, registers)
            registers[value], registers[gradient] = function(registers[theta].copy(), *data)
            done = position
        return _finish(self.steps, done, registers, len(x))


@bare_kernel
def _forward(steps: Array, start: int, stop: int, r: Array) -> None:
    for k in range(start, stop):
        step, out, a, b, c = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
        if step == Step.DOT:
            total = 0.0
            for j in range(np.uint64(c)):  # unsigned, so that it vectorises
                total += r[a + j] * r[b + j]
            r[out] = total
        elif step != Step.CALL:
            r[out] = _elementary(step, r[a], r[b], r[c])[0]


@kernel
def _finish(steps: Array, start: int, r: Array, size: int) -> tuple[float, Array]:
    """The value, and the gradient in the first `size` registers."""
    _forward(steps, start, len(steps), r)
    s = np.zeros(len(r))
    s[-1] = 1
    for k in range(len(steps) - 1, -1, -1):
        step, out, a, b, c = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
        slope = s[out]
        if slope == 0:  # such as a branch that was not taken, which may be NaN
            continue
        if step >= Step.DOT:
            for j in range(np.uint64(c)):
                s[a + j] += slope * r[b + j]
            for j in range(np.uint64(c)):
                s[b + j] += slope * r[a + j]
        else:
            _, by_a, by_b = _elementary(step, r[a], r[b], r[c])
            s[a] += slope * by_a
            s[b] += slope * by_b
    return r[-1], s[:size]


@bare_kernel
def _elementary(step: int, a: float, b: float, c: float) -> tuple[float, float, float]:
    """The value, and its derivatives in a and in b."""
    if step == Step.ADD:
        return a + b, 1.0, 1.0
    if step == Step.MUL:
        return a * b, b, a
    if step == Step.SWITCH:
        return (a, 1.0, 0.0) if c else (b, 0.0, 1.0)
    if step == Step.SUB:
        return a - b, 1.0, -1.0
    if step == Step.TRUEDIV:
        return a / b, 1 / b, -(a / b) / b
    if step == Step.POW:
        power = a**b
        return power, b * a ** (b - 1), power * np.log(a) if a else 0.0
    if step == Step.SQRT:
        return np.sqrt(a), 0.5 / np.sqrt(a), 0.0
    if step == Step.EXP:
        return np.exp(a), np.exp(a), 0.0
    if step == Step.EXPM1:
        return np.expm1(a), np.exp(a), 0.0
    if step == Step.LOG:
        return np.log(a), 1 / a, 0.0
    if step == Step.LOG1P:
        return np.log1p(a), 1 / (1 + a), 0.0
    if step == Step.SIGMOID:
        return 1 / (1 + np.exp(-a)), 1 / (2 + 2 * np.cosh(a)), 0.0
    if step == Step.SOFTPLUS:
        return max(a, 0.0) + np.log1p(np.exp(-abs(a))), 1 / (1 + np.exp(-a)), 0.0
    if step == Step.TANH:
        return np.tanh(a), 1 / np.cosh(a) ** 2, 0.0
    if step == Step.ARCTANH:
        return np.arctanh(a), 1 / (1 - a * a), 0.0
    if step == Step.SINH:
        return np.sinh(a), np.cosh(a), 0.0
    if step == Step.COSH:
        return np.cosh(a), np.sinh(a), 0.0
    holds = a > b if step == Step.GT else a >= b if step == Step.GE else a == b
    return 1.0 if holds else 0.0, 0.0, 0.0
