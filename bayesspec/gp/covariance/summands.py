"""A field as a weighted sum of independent fields, z(s) = sum_k a_k(s) w_k(s).

Near points screen off far ones in each w_k, but not in their sum: a pattern that lasts ties an
event to distant times, and a variable is tied to the others. So they are simulated one by one.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.runtime.arrays import Array


class Summand(NamedTuple):
    """Some of the w_k, which share a covariance."""

    kernel: Kernel | None  # None for white noise
    points: Array  # equal wherever these fields are
    loadings: Array = np.ones((1, 1))  # the a_k: (points, fields), or one row for all the points


@runtime_checkable
class Summed(Protocol):
    def summands(self, points: Array) -> list[Summand]: ...


def summands(kernel: Kernel, points: Array) -> list[Summand]:
    return kernel.summands(points) if isinstance(kernel, Summed) else [Summand(kernel, points)]
