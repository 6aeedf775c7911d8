"""The covariance in time of a node's effect: a lasting part, plus one that changes.

With persistence r, momentum m and innovations u, the changing part follows

    b(t) = r (1 + m) b(t - 1) - m b(t - 2) + u(t).

So r is the correlation of successive values. For r = 1, b is zero at step 0, and each change
repeats the share m of the last.
"""

from typing import NamedTuple

import numpy as np

from bayesspec.runtime.arrays import Array, kernel

_IMAGINARY = 1e-30  # a complex step, which gives derivatives to full precision
_JITTER = 1e-12


class Laws(NamedTuple):
    """An entry for each depth of the tree. The root's effect is the mean of each time."""

    innovation: Array
    lasting: Array
    persistence: Array
    momentum: Array
    nugget: float

    @classmethod
    def unpack(cls, theta: Array) -> "Laws":
        """From a vector that lists the fields in turn."""
        innovation, lasting, persistence, momentum = theta[:-1].reshape(4, -1).copy()
        return cls(innovation, lasting, persistence, momentum, float(theta[-1]))

    @property
    def levels(self) -> int:
        """Of cells, between the root and the sites."""
        return len(self.lasting) - 2

    def covariances(self, steps: Array) -> Array:
        """Shape (depths, steps, steps)."""
        return covariances_and_slopes(self, *lags_of(steps))[0]

    def mean_variance(self, ahead: Array) -> Array:
        """What the mean's innovations add to the variance of a forecast this many steps ahead."""
        m = self.momentum[0]
        first, second = (share * (1 - share**ahead) / (1 - share) for share in (m, m * m))
        return self.innovation[0] * (ahead - 2 * first + second) / (1 - m) ** 2


def lags_of(steps: Array) -> tuple[Array, Array]:
    """The distinct lags among step 0 and `steps`, and the place among them of each pair's."""
    steps = np.append(0, steps)
    lags, place = np.unique(np.abs(steps[:, None] - steps), return_inverse=True)
    return lags, place.reshape(len(steps), len(steps))


@kernel
def _autocovariance(r: complex, m: complex, lag: int) -> complex:
    """For innovations of variance 1. z^lag is reduced to a z + b by the recursion, in squarings."""
    first = r * (1 + m)
    a, b, c, d = 0j, 1 + 0j, 1 + 0j, 0j
    while lag:
        if lag & 1:
            a, b = a * c * first + a * d + b * c, b * d - a * c * m
        c, d = c * c * first + 2 * c * d, d * d - c * c * m
        lag >>= 1
    return (a * r + b) / ((1 - r * r) * (1 - m * m))


@kernel
def _semivariance(m: complex, lag: int) -> complex:
    """Half the variance of a walk's change over `lag` steps."""
    power, square, left = 1 + 0j, m, lag
    while left:
        if left & 1:
            power *= square
        square *= square
        left >>= 1
    return (lag - 2 * m * (1 - power) / (1 - m * m)) / (2 * (1 - m) * (1 - m))


@kernel
def covariances_and_slopes(laws: Laws, lags: Array, place: Array) -> tuple[Array, Array]:
    """The covariances, and their derivatives in the first four fields: (4, depths, ...)."""
    depths, times = len(laws.lasting), len(place) - 1
    found, slopes = np.empty((depths, times, times)), np.ones((4, depths, times, times))
    by_r, by_m = np.zeros(len(lags), np.complex128), np.zeros(len(lags), np.complex128)
    for d in range(depths):
        r, m, innovation = laws.persistence[d], laws.momentum[d], laws.innovation[d]
        for k in range(len(lags)):
            if r == 1:
                by_r[k], by_m[k] = 0, _semivariance(complex(m, _IMAGINARY), lags[k])
            else:
                by_r[k] = _autocovariance(complex(r, _IMAGINARY), complex(m, 0.0), lags[k])
                by_m[k] = _autocovariance(complex(r, 0.0), complex(m, _IMAGINARY), lags[k])
        for i in range(times):
            for j in range(times):
                unit = by_m[place[i + 1, j + 1]]
                if r == 1:
                    unit = by_m[place[0, i + 1]] + by_m[place[0, j + 1]] - unit
                found[d, i, j] = laws.lasting[d] + innovation * unit.real
                slopes[0, d, i, j] = unit.real
                slopes[2, d, i, j] = innovation * (by_r[place[i + 1, j + 1]].imag / _IMAGINARY)
                slopes[3, d, i, j] = innovation * (unit.imag / _IMAGINARY)
            found[d, i, i] *= 1 + _JITTER
    return found, slopes
