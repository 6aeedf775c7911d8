"""Series drawn from a mixture of spectra."""

import numpy as np
from scipy import fft

from bayesspec.models.clusters import likelihood as mixture
from bayesspec.models.clusters.bands import SeriesBands
from bayesspec.runtime.arrays import Array


def clustered_series(
    bands: SeriesBands, theta: Array, lengths: Array, rng: np.random.Generator
) -> Array:
    """End to end."""
    (basis, roughness), found = bands.spline, []
    weights, coefficients = mixture.split(theta, len(basis))
    shares = mixture.variance_shares(roughness, theta[mixture.SHAPE_DECAY])
    sds = np.append(theta[mixture.LEVEL_SD], theta[mixture.SHAPE_SD] * np.sqrt(shares))
    for length in lengths:
        own = coefficients[rng.choice(len(weights), p=weights)] + sds * rng.standard_normal(
            len(sds)
        )
        found.append(gaussian_series(bands.frequency, basis @ own, length, rng))
    return np.sqrt(bands.variance) * np.concatenate(found)


def gaussian_series(frequency: Array, logs: Array, length: int, rng: np.random.Generator) -> Array:
    """Its log spectrum is linear between the given values."""
    gain = np.exp(np.interp(fft.rfftfreq(2 * length), frequency, logs) / 2)
    return fft.irfft(fft.rfft(rng.standard_normal(2 * length)) * gain)[:length]
