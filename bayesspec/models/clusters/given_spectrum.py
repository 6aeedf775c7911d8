"""The distance of series from a given spectrum (Deb 2018, eq. 4.4), and its null distributions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import fft

from bayesspec.models.clusters.autoregression import pooled_autoregression
from bayesspec.models.clusters.smoothing import Group, Smoother
from bayesspec.runtime.arrays import Array

Spectrum = Callable[[Array], Any]

_LEAST_CIRCLE = 512  # values, so that a short series' memory does not wrap round


class GivenSpectrum:
    def __init__(self, spectrum: Spectrum, groups: Sequence[Group], smoother: Smoother) -> None:
        self._spectrum, self._groups, self._smoother = spectrum, groups, smoother
        self._logs = _log_density(spectrum, smoother.frequency)
        if smoother.shape_only:
            self._logs -= self._logs @ smoother.weights / (2 * np.pi)

    def statistic(self, groups: Sequence[Group]) -> Array:
        """Summed over the series."""
        squares = (self._smoother.log_spectra(groups) - self._logs) ** 2
        return (squares @ self._smoother.weights).sum(axis=-1)

    def paper_null(self, rng: np.random.Generator) -> Callable[[int], Array]:
        """From unsmoothed log periodograms, as the paper simulates eq. (4.6)."""
        weights = self._smoother.weights
        shape = sum(len(group.members) for group in self._groups), len(weights)

        def simulate(count: int) -> Array:
            return (np.log(rng.exponential(size=(count, *shape))) ** 2 @ weights).sum(axis=-1)

        return simulate

    def bootstrap_null(self, rng: np.random.Generator) -> Callable[[int], Array]:
        """The spectrum's causal filter, driven by resampled blocks of the series' innovations.

        Those keep the kurtosis. A simulated series has the length and the gaps of a real one.
        """
        blocks = pooled_autoregression(self._groups, self._smoother).blocks
        blocks = (blocks - blocks.mean()) / blocks.std()
        circles = [max(2 * group.values.shape[1], _LEAST_CIRCLE) for group in self._groups]
        gains = [_causal_gain(_log_density(self._spectrum, fft.rfftfreq(n))) for n in circles]

        def simulate(count: int) -> Array:
            simulated = []
            for (members, values), circle, gain in zip(self._groups, circles, gains, strict=True):
                shape = count, len(members), -(-circle // blocks.shape[1])
                shocks = blocks[rng.integers(len(blocks), size=shape)].reshape(*shape[:2], -1)
                series = fft.irfft(fft.rfft(shocks, circle) * gain)[..., : values.shape[1]]
                simulated.append(Group(members, series + 0 * values))
            return self.statistic(simulated)

        return simulate


def _log_density(spectrum: Spectrum, frequency: Array) -> Array:
    if not callable(spectrum):
        raise TypeError("spectrum must be a function of frequency, such as lambda f: 1.0.")
    density = np.asarray(spectrum(frequency.copy()))
    if density.shape not in ((), frequency.shape) or density.dtype.kind not in "iuf":
        raise ValueError("spectrum must give one real number for each frequency.")
    if not ((density > 0) & np.isfinite(density)).all():
        raise ValueError("spectrum must be positive and finite at every frequency from 0 to 1/2.")
    return np.log(density) + np.zeros(len(frequency))


def _causal_gain(log_density: Array) -> Array:
    """The transfer function of minimum phase, by Kolmogorov's factorisation."""
    cepstrum = fft.irfft(log_density)
    half = len(cepstrum) // 2
    cepstrum[[0, half]] /= 2
    cepstrum[half + 1 :] = 0
    return np.exp(fft.rfft(cepstrum))
