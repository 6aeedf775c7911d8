"""Rising maps from a Gaussian prediction u to the data's scale.

Each may differ between targets, which lie along the last axis of any array.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from bayesspec.data import scales
from bayesspec.data.bounds import Bound
from bayesspec.families.damping import Damping
from bayesspec.families.links import bounded_exp
from bayesspec.results.predictive import TAIL, Mixture
from bayesspec.runtime.arrays import Array

_NORMALS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_FAR = 1e150  # the u of an impossible value
_CLOSE = 1e-6  # of a mean, in sds


class BackTransform(Protocol):
    def __call__(self, u: Array) -> Array: ...

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """On the data's scale, of a Gaussian u."""

    def inverse(self, y: Array) -> tuple[Array, Array]:
        """The u that gives y, and the log of the map's derivative there."""

    def atoms(self, y: Array) -> Array:
        """-1 where every lower u gives y too, 1 where every higher one does, and otherwise 0."""


class Exponential(NamedTuple):
    """After a log."""

    damping: Damping
    factor: Array | float = 1.0

    def __call__(self, u: Array) -> Array:
        return self.factor * bounded_exp(self.damping.log_rate(u))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        first = self.damping.moment(1, mean, variance)
        return self.factor * first, self.factor**2 * self.damping.spread(mean, variance, first)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        logs = np.log(np.maximum(y, 1e-300))
        u = self.damping.latent(logs - np.log(self.factor))
        return np.where(y > 0, u, -_FAR), logs + np.log(self.damping.slope(u))

    def atoms(self, y: Array) -> Array:
        return np.zeros(len(y))


class Squared(NamedTuple):
    """After a square root. A negative one counts as zero."""

    nugget: Array | None = None  # the variance of any noise in the root, to average over
    factor: Array | float = 1.0  # of that average, where the noise is not Gaussian

    def __call__(self, u: Array) -> Array:
        if self.nugget is None:
            return scales.backward(u, "sqrt")
        return self.factor * scales.square_moments(u, self.nugget)[0]

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        if self.nugget is None:
            return scales.square_moments(mean, variance)
        first = self.factor * scales.square_moments(mean, variance + self.nugget)[0]
        sd = np.sqrt(variance)
        each = zip(_NORMALS, _WEIGHTS / _WEIGHTS.sum(), strict=True)
        return first, np.asarray(sum(w * (self(mean + z * sd) - first) ** 2 for z, w in each))

    def inverse(self, y: Array) -> tuple[Array, Array]:
        """With a nugget it is by bisection, and only u is of use."""
        u = root = np.sqrt(np.maximum(y, 0) / self.factor)
        if self.nugget is not None:
            for step in np.multiply.outer(0.5 ** np.arange(1, 40), root + 9 * self.nugget**0.5):
                u = u + np.where(self(u) > y, -step, step)
        return np.where(y < 0, -_FAR, u), np.log(2 * root + 1e-300)

    def atoms(self, y: Array) -> Array:
        return -1.0 * (y == 0)


class Bounded(NamedTuple):
    """Without a transform. It shifts u, and then bends it away from any bounds."""

    bounds: tuple[Bound, ...] = ()
    shift: Array | float = 0.0

    @classmethod
    def with_mean(cls, bounds: tuple[Bound, ...], mixture: Mixture, mean: Array) -> "Bounded":
        """The shift, by Newton's method, at which the `mixture` keeps this mean.

        It stops short if under 5% would be left within a bound, for a mean may lie beyond one.
        A bend is at most half an sd wide, so it leaves a precise prediction alone.
        """
        own_mean, variance = mixture.moments()
        sd, (low, high) = np.sqrt(variance), np.outer([-np.inf, np.inf], np.ones(len(mean)))
        bounds = tuple(bound._replace(width=np.minimum(bound.width, sd / 2)) for bound in bounds)
        for value, side, _ in bounds:
            (low if side > 0 else high)[:] = value - mixture.quantile(0.5 + side * (0.5 - 2 * TAIL))
        shift, active = np.clip(mean - own_mean, low, high), np.arange(len(sd))
        for _ in range(30):
            some = mixture.at(active)
            here = [b._replace(width=np.asarray(b.width)[active]) for b in bounds]
            added, _, slope = _changes(here, some.means + shift[active], some.variances)
            excess = own_mean[active] + shift[active] + some.average(added) - mean[active]
            step = excess / np.maximum(1 + some.average(slope), TAIL)
            moved = np.clip(shift[active] - step, low[active], high[active])
            is_moving = np.abs(moved - shift[active]) > _CLOSE * sd[active]
            shift[active], active = moved, active[is_moving]
            if not len(active):
                break
        return cls(bounds, shift)

    def __call__(self, u: Array) -> Array:
        return self._inside(u + self.shift + sum(b.push(u + self.shift) for b in self.bounds))

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        if not self.bounds:
            return mean, variance
        first, second, _ = _changes(self.bounds, mean + self.shift, variance)
        return self._inside(mean + self.shift + first), np.maximum(variance + second - first**2, 0)

    def inverse(self, y: Array) -> tuple[Array, Array]:
        back, log_slope = sum((np.array(b.pull(y)) for b in self.bounds), np.zeros((2, len(y))))
        return y + back - self.shift, log_slope

    def atoms(self, y: Array) -> Array:
        each = (-side * (y == value) for value, side, _ in self.bounds)
        return sum(each, np.zeros(len(y)))

    def _inside(self, y: Array) -> Array:
        """Against rounding."""
        for value, side, _ in self.bounds:
            y = np.maximum(y, value) if side > 0 else np.minimum(y, value)
        return y


def _changes(bounds: Sequence[Bound], mean: Array, variance: Array) -> Array:
    return np.sum([bound.changes(mean, variance) for bound in bounds], axis=0)
