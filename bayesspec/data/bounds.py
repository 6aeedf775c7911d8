"""Bounds that values show, such as zero for a concentration, and predictions that respect them.

A Gaussian prediction u is bent where it comes within w of a bound b. For a lower one,

    y = b + w exp((u - b) / w - 1)   if u < b + w,   and y = u otherwise.

A width of zero clips u, so that the bound has a probability of its own, as zero has for rain.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from bayesspec.runtime.arrays import Array

_UPPER = (0.0, 1.0, 100.0)  # the only lower bound is zero
_CROWD = 5  # values
_SKEWNESS = 0.5
_FILLED = 0.1  # the sd of values between 0 and 1 that are taken for shares


class Bound(NamedTuple):
    value: float
    side: float  # on which the values lie: 1 above, and -1 below
    width: Array | float  # for each target, or for all

    def push(self, u: Array) -> Array:
        """What it adds to u."""
        room = self.side * (u - self.value)
        bent = self.width * np.exp(np.minimum(room / self._divisor - 1, 0))
        return self.side * np.where(room < self.width, bent - room, 0)

    def pull(self, y: Array) -> tuple[Array, Array]:
        """What takes y back to u, and the log of y's derivative there. Past the bound u is far."""
        room = self.side * (y - self.value)
        logs = np.log(np.clip(room / self._divisor, 1e-300, 1)) * (room < self.width)
        back = np.where(room < self.width, self.width * (1 + logs) - room, 0)
        return self.side * np.where(room < 0, -1e150, back), logs

    def changes(self, mean: Array, variance: Array) -> Array:
        """For a Gaussian u, what it adds to E(u), to E(u - mean)^2, and to dE(u) / d mean."""
        sd, w = np.sqrt(variance) + 1e-100, self.width
        room = self.side * (mean - self.value)
        z = np.clip((w - room) / sd, -40, 1e6)  # where the bend starts
        share, density = ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        first = sd * density - room * share
        second = (room**2 - variance) * share + variance * z * density
        if not np.any(w):
            return np.array([self.side * first, second, -share])
        rate = np.minimum(sd / self._divisor, 1e5)
        # The first two moments of the exponential, over the bend.
        one, two = (np.exp(k * (k / 2 - z) + log_ndtr(z - k)) for k in (rate, 2 * rate))
        first, second = first + w * one, second + w * (w * two - 2 * room * one)
        return np.array([self.side * first, second, one - share])

    @property
    def _divisor(self) -> Array:
        return np.where(self.width, self.width, 1)


def bounds_of(values: Array) -> list[Bound]:
    """Those of zero below, and of 0, 1 or 100 above, that the values show.

    A width is the distance to their nearest decile, or zero if they pile up at the bound.
    """
    values = values[~np.isnan(values)]
    low, high = values.min(), values.max()
    shares = low >= 0 and high <= 1 and values.std() >= _FILLED
    candidates = [(0.0, 1)] if low >= 0 else []
    candidates += [(b, -1) for b in _UPPER if high <= b and (low >= 0 or b == 0)][:1]
    rooms = [side * (values - value) for value, side in candidates]
    return [
        Bound(value, side, float(np.quantile(room, 0.1) if (room == 0).sum() < 2 else 0))
        for (value, side), room in zip(candidates, rooms, strict=True)
        if shares or _stop_at_zero(room)
    ]


def _stop_at_zero(room: Array) -> bool:
    """Whether Gaussian values would have crossed, and these crowd at zero or are skewed from it."""
    count, nearest = len(room), np.partition(room, [0, 1, _CROWD - 1])
    if nearest[1] == 0:
        return True
    crossings = count * ndtr(-room.mean() / room.std())
    skewness = np.mean(((room - room.mean()) / room.std()) ** 3)
    is_skewed = skewness > max(_SKEWNESS, 2 * np.sqrt(6 / count))
    crowds = nearest[0] < nearest[_CROWD - 1] / 2
    return bool((crossings >= 1 and is_skewed) or (crossings >= _CROWD and crowds))
