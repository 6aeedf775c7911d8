"""Changes of coordinates that are written in NumPy, inverted and put into a PyTensor graph."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesspec.inference.density import Adjustment, Reparameterisation
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.compat import PullbackOp

Pullback = Callable[[Array], Array]

_NEWTON_STEPS = 30
_SOLVED = 1e-11


def invert(reparameterisation: Reparameterisation, x: Array) -> tuple[Array, Pullback]:
    """The point that is taken to `x`, and the map from a gradient there to one in `x`.

    Most maps move some coordinates by a function of the others, and the first guess undoes them.
    """
    u = 2 * x - reparameterisation(x)[0]
    for _ in range(_NEWTON_STEPS):
        found, pullback = reparameterisation(u)
        if not np.abs(found - x).max() > _SOLVED:
            break
        u = u - np.linalg.solve(_jacobian(pullback, len(x)), found - x)

    def push(gradient: Array) -> Array:
        guess = 2 * gradient - pullback(gradient)
        if not np.abs(pullback(guess) - gradient).max() > _SOLVED * np.abs(gradient).max():
            return guess
        return np.linalg.solve(_jacobian(pullback, len(x)).T, gradient)

    return u, push


def _jacobian(pullback: Pullback, size: int) -> Array:
    return np.array([pullback(row) for row in np.eye(size)])


@dataclass(frozen=True, eq=False)
class Calibrating:
    """From a model's own coordinates to those at which its calibrated likelihood is evaluated."""

    reparameterisation: Reparameterisation
    adjustment: Adjustment

    def __call__(self, x: Array, /) -> tuple[Array, Pullback]:
        u, push = invert(self.reparameterisation, x)
        matrix = self.adjustment.matrix
        moved, pullback = self.reparameterisation(matrix @ u + self.adjustment.offset)
        return moved, lambda gradient: push(pullback(gradient) @ matrix)


class ChangeOfCoordinates(PullbackOp):
    """Of a vector, `change` there. Of a vector and a gradient, that gradient pulled back."""

    def __init__(self, change: Reparameterisation) -> None:
        self.change = change

    def make_node(self, *vectors: Any) -> Apply:
        return Apply(self, [pt.cast(vector, "float64") for vector in vectors], [pt.dvector()])

    def evaluate(self, *vectors: Array) -> Array:
        with np.errstate(all="ignore"):  # a divergent trajectory may overflow
            try:
                moved, pullback = self.change(np.array(vectors[0]))
                found = moved if len(vectors) == 1 else pullback(np.array(vectors[1]))
            except np.linalg.LinAlgError:
                found = np.full(len(vectors[0]), np.nan)
        return np.array(found, dtype=np.float64)

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.evaluate(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if len(inputs) > 1:
            raise NotImplementedError(f"{self} has no second derivative. Difference its gradient.")
        return [self(inputs[0], cotangents[0])]


@register_funcify_and_cache_key(ChangeOfCoordinates)
def _to_numba(op: ChangeOfCoordinates, node: Apply, **_: Any) -> tuple[Any, None]:
    """Never cached, since the change is learned from the data."""

    def evaluate(vectors: tuple[Array, ...]) -> Array:
        return op.evaluate(*vectors)

    def interpreted(*vectors: Array) -> Array:
        with numba.objmode(found="float64[::1]"):
            found = evaluate(vectors)
        return found

    return numba_njit(interpreted), None
