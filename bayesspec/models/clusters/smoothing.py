"""The smoothed periodogram of Deb (2018, section 4.3), for series with gaps and unequal lengths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number
from bayesspec.runtime.records import record

EXPONENTS = np.round(np.arange(0.15, 0.81, 0.05), 2)
_FLOOR = 1e-13  # of the mean ordinate: a running sum resolves nothing smaller


class Group(NamedTuple):
    """Series of one length."""

    members: Array
    values: Array  # (..., members, length), with NaN in the gaps


def by_length(rows: Sequence[Array]) -> list[Group]:
    lengths = np.array([len(row) for row in rows])
    groups = [np.flatnonzero(lengths == length) for length in np.unique(lengths)]
    return [Group(members, np.array([rows[i] for i in members.tolist()])) for members in groups]


def require_bandwidth(bandwidth: float | None) -> None:
    if bandwidth is not None and not (is_number(bandwidth) and 0 < bandwidth < 1):
        raise ValueError(f"bandwidth is an exponent between 0 and 1, not {bandwidth!r}.")


def periodogram(values: Array) -> Array:
    """Eq. (4.3) over the values that are present, each at its own location, along the last axis.

    Centring empties frequency zero, which takes its neighbour's value.
    """
    seen = np.isfinite(values)
    count, filled = seen.sum(axis=-1, keepdims=True), np.where(seen, values, 0)
    transform = fft.rfft(filled - seen * (filled.sum(axis=-1, keepdims=True) / count))
    power = (transform.real**2 + transform.imag**2) / count
    power[..., 0] = power[..., 1]
    return power + _FLOOR * power.mean(axis=-1, keepdims=True)


def running_mean(power: Array, length: int, half: int) -> Array:
    """Over 2 * half + 1 ordinates, around the circle of frequencies."""
    places = np.arange(-half - 1, power.shape[-1] + half) % length
    sums = np.cumsum(power[..., np.minimum(places, length - places)], axis=-1)
    means = (sums[..., 2 * half + 1 :] - sums[..., : -2 * half - 1]) / (2 * half + 1)
    return np.maximum(means, power.min(axis=-1, keepdims=True))


@record("smoother")
class Smoother:
    """A rectangular window that reaches length ** bandwidth Fourier frequencies to each side.

    A series of another length gets the same width in frequency, and is then interpolated.
    """

    length: int
    bandwidth: float
    shape_only: bool

    @classmethod
    def choose(
        cls, groups: Sequence[Group], bandwidth: float | None, shape_only: bool
    ) -> "Smoother":
        """With no `bandwidth`, the one of least generalised cross-validation deviance (4.8)."""
        require_bandwidth(bandwidth)
        lengths = np.concatenate([np.full(len(g.members), g.values.shape[-1]) for g in groups])
        length = int(np.median(lengths))
        if bandwidth is not None:
            return cls(length, float(bandwidth), shape_only)
        candidates = [cls(length, float(exponent), shape_only) for exponent in EXPONENTS]
        powers = [(periodogram(g.values), g.values.shape[-1]) for g in groups]
        return min(candidates, key=lambda c: sum(c.deviance(*pair) for pair in powers))

    @property
    def frequency(self) -> Array:
        return fft.rfftfreq(self.length)

    @property
    def weights(self) -> Array:
        """Of each frequency in an integral over [0, 2 pi]."""
        alone = (self.frequency == 0) | (2 * np.arange(len(self.frequency)) == self.length)
        return np.where(alone, 2, 4) * np.pi / self.length

    def half_width(self, length: int) -> int:
        half = round(self.length**self.bandwidth * length / self.length)
        return int(np.clip(half, 1, (length - 1) // 2))

    def deviance(self, power: Array, length: int) -> float:
        half = self.half_width(length)
        ratio = power / running_mean(power, length, half)
        terms = ratio - np.log(ratio) - 1
        terms[..., [0, -1]] /= 2
        return float(terms.mean(axis=-1).sum() / (1 - 1 / (2 * half + 1)) ** 2)

    def log_spectra(self, groups: Sequence[Group]) -> Array:
        """Shape (..., series, frequencies). For the shape alone, each has mean zero."""
        count = sum(len(group.members) for group in groups)
        found = np.empty((*groups[0].values.shape[:-2], count, len(self.frequency)))
        for members, values in groups:
            length = values.shape[-1]
            logs = np.log(running_mean(periodogram(values), length, self.half_width(length)))
            if length != self.length:
                place = np.minimum(self.frequency * length, length // 2)
                below = np.minimum(place.astype(np.int64), length // 2 - 1)
                logs = logs[..., below] + (place - below) * np.diff(logs)[..., below]
            found[..., members, :] = logs
        if self.shape_only:
            found -= (found @ self.weights)[..., None] / (2 * np.pi)
        return found

    def deviations(self, logs: Array) -> Array:
        """Eq. (4.9) for each series. Their sum is the statistic (4.6)."""
        return logs.shape[-2] * (logs - logs.mean(axis=-2, keepdims=True)) ** 2 @ self.weights
