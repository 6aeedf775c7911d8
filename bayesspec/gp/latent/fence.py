"""Planes that part an emulator's mode from its false ones, where it was never corrected.

    penalty = c sum_k max(n_k' log(vector) - o_k, 0)^2

Plane k has the normal n_k and the offset o_k. Very different parameters can give much the same
bands, so the walls of a `Correction` do not prevent false modes, and a chain can leap into one.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesspec.runtime.arrays import Array

_TINY = 1e-300
_AT_THE_MODE = 300.0  # the penalty, which grows as the square of the way there from the plane


class Fence(NamedTuple):
    """The planes lie among the logs of a parameter vector's positive entries."""

    normals: Array  # (planes, size) scaled to rise by one from the plane to its false mode
    offsets: Array  # (planes,)

    @classmethod
    def before(cls, other: Array, valley: Array, known: Array) -> "Fence | None":
        """A plane through the `valley`, or further out if that would cut off a `known` vector.

        There is none if the `other` lies among those.
        """
        logs = _logs(known)
        centre, variance = logs.mean(axis=0), logs.var(axis=0)
        free = (known > 0).all(axis=0) & (variance > 1e-18)
        normal = np.divide(_logs(other) - centre, variance, out=np.zeros(len(other)), where=free)
        offset = max(_logs(valley) @ normal, (logs @ normal).max())
        rise = _logs(other) @ normal - offset
        return cls(normal[None] / rise, np.array([offset / rise])) if rise > 0 else None

    def joined(self, other: "Fence | None") -> "Fence":
        return self if other is None else Fence(*map(np.concatenate, zip(self, other, strict=True)))

    def penalty(self, vector: Any, math: Any = np) -> Any:
        """Zero on the mode's side of every plane. `math` is NumPy or PyTensor's tensor module."""
        beyond = (self.normals * _logs(vector, math)).sum(axis=1) - self.offsets
        return _AT_THE_MODE * (math.maximum(beyond, 0) ** 2).sum()


def _logs(vectors: Any, math: Any = np) -> Any:
    return math.log(math.maximum(vectors, _TINY))
