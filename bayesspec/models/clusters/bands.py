"""Each of many series as its tapered periodogram's means over shared bands of frequency."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import eigh
from scipy.signal.windows import tukey
from scipy.special import digamma

from bayesspec.models.clusters.smoothing import by_length, periodogram, running_mean
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import chunks

_TAPERED = 0.1
_LEAST_ORDINATES = 2  # in a band, for a series of median length
_GROWTH = 0.25  # a low band's width, over its frequency
_FLOOR = 1e-13
_FREE_LEVEL = 100.0  # the variance that a log spectrum's level gets when only shape counts
_CHUNK_VALUES = 200_000


class BandOrdinates(NamedTuple):
    """A row for each series, but for the last three."""

    power: Array  # (series, bands)
    coefficients: Array  # of the unbiased log of `power`, in `basis`
    size: Array  # the independent ordinates that the series is worth
    level_variance: Array  # what heavy tails add to the variance of its log spectrum's level
    pattern: Array  # its entry in `windows`
    windows: Array  # (patterns, bands, bands) from a spectrum to the expectation of `power`
    basis: Array
    roughness: Array


@record("bands")
class SeriesBands:
    edges: Array  # cycles per step, from 0 to 1/2
    variance: float  # the unit of power
    shape_only: bool

    @classmethod
    def learn(cls, rows: Sequence[Array], count: int, shape_only: bool) -> "SeriesBands":
        """`count` equal bands, or fewer in short series. Long ones get finer bands near zero."""
        least = min(_LEAST_ORDINATES / np.median([np.isfinite(row).sum() for row in rows]), 1 / 8)
        edges = [0.0]
        while edges[-1] < 0.5 - least / 2:
            edges.append(edges[-1] + max(min(_GROWTH * edges[-1], 0.5 / count), least))
        variance = float(np.exp(np.mean([np.log(np.nanvar(row)) for row in rows])))
        return cls(np.array(edges) / (2 * edges[-1]), 1.0 if shape_only else variance, shape_only)

    @property
    def frequency(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def width(self) -> Array:
        """Each band's share of all frequencies."""
        return 2 * np.diff(self.edges)

    @cached_property
    def spline(self) -> tuple[Array, Array]:
        """The eigenvectors of a spline's difference penalty, and the logs of its eigenvalues.

        They are orthonormal under `width`, and the first is the constant one.
        """
        differences = np.diff(np.eye(len(self.width)), axis=0)
        values, vectors = eigh(differences.T @ differences, np.diag(self.width))
        return vectors * np.sign(vectors[0]), np.log(values[1:] / values[1])

    def coefficients(self, log_spectra: Any) -> Any:
        """Of the spline, for arrays or tensors with the bands last."""
        return (log_spectra - np.log(self.variance)) * self.width @ self.spline[0]

    def ordinates(self, rows: Sequence[Array]) -> BandOrdinates:
        power = np.empty((len(rows), len(self.width)))
        count, extra, pattern = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows), int)
        windows: list[Array] = []
        lags = np.arange(max(map(len, rows)))[:, None]
        # The autocovariance of each band at unit density, doubled at lags that come in pairs.
        cosines = np.diff(2 * self.edges * np.sinc(2 * lags * self.edges))
        paired = cosines * np.where(lags, 2, 1) / self.width
        for members, values in by_length(rows):
            length = values.shape[1]
            scale = (
                np.nanstd(values, axis=1, keepdims=True) if self.shape_only else self.variance**0.5
            )
            values, seen = np.nan_to_num(values / scale), np.isfinite(values)
            known: dict[bytes, int] = {}
            for part in chunks(len(members), _CHUNK_VALUES // length + 1):
                own, taper = members[part], seen[part] * tukey(length + 2, _TAPERED)[1:-1]
                squares = (taper**2).sum(axis=1, keepdims=True)
                mean = np.average(values[part], 1, taper, keepdims=True)
                power[own] = _lag_sums(taper * (values[part] - mean)) @ paired[:length] / squares
                count[own] = squares[:, 0] ** 2 / (taper**4).sum(axis=1) / 2
                extra[own] = _level_variance(np.where(seen[part], values[part], np.nan))
                for i, weights in zip(own, taper, strict=True):
                    pattern[i] = known.setdefault(np.packbits(weights > 0).tobytes(), len(windows))
                    if pattern[i] == len(windows):
                        windows.append(_window(weights, cosines[:length], paired[:length]))
        power = np.maximum(power, _FLOOR * power.max(axis=1, keepdims=True))
        within = np.maximum(count[:, None] * self.width, 0.5) + 0.25  # smoothing adds some freedom
        logs = np.log(power * within) - digamma(within)
        return BandOrdinates(
            power,
            (logs * self.width) @ self.spline[0],
            count,
            extra + _FREE_LEVEL * self.shape_only,
            pattern,
            np.array(windows),
            *self.spline,
        )


def _lag_sums(values: Array) -> Array:
    length = values.shape[-1]
    size = fft.next_fast_len(2 * length, real=True)
    return fft.irfft(np.abs(fft.rfft(values, size)) ** 2, size)[..., :length]


def _window(taper: Array, cosines: Array, paired: Array) -> Array:
    """Exact for the taper and the gaps. Centring counts as if the spectrum were flat near zero."""
    pairs = _lag_sums(taper)
    leak = paired.T @ (pairs[:, None] * cosines) / pairs[0]
    about_zero = pairs @ paired
    width = cosines[0]
    centring = np.outer(about_zero / taper.sum() ** 2, about_zero * width / pairs[0])
    return np.maximum(leak - centring, _FLOOR * width)


def _level_variance(values: Array) -> Array:
    """The variance of the mean square of the whitened series, beyond a Gaussian's."""
    length, seen = values.shape[1], np.isfinite(values)
    density = running_mean(periodogram(values), length, round(length**0.5 / 2))
    squares = fft.irfft(fft.rfft(np.nan_to_num(values)) / np.sqrt(density), length) ** 2 * seen
    count = seen.sum(axis=1)
    centred = squares / (squares.sum(axis=1) / count)[:, None] - seen
    reach = round(length ** (1 / 3))
    total = (centred**2).sum(axis=1)
    for lag in range(1, reach):
        total += 2 * (1 - lag / reach) * np.einsum("ij,ij->i", centred[:, lag:], centred[:, :-lag])
    return np.maximum(total / count - 2, 0) / count
