"""Series drawn from a mixture of spectra."""

import numpy as np
from scipy import fft

from bayesspec.models.clusters import likelihood as mixture
from bayesspec.models.clusters.bands import Bands
from bayesspec.runtime.arrays import Array


def clustered_series(bands: Bands, theta: Array, lengths: Array, rng: np.random.Generator) -> Array:
    """End to end."""
    (basis, roughness), found = bands.spline, []
    weights, coefficients = mixture.split(theta, len(basis))
    shares = mixture.variance_shares(roughness, theta[mixture.SHAPE_DECAY])
    sds = np.append(theta[mixture.LEVEL_SD], theta[mixture.SHAPE_SD] * np.sqrt(shares))
    for length in lengths:
        own = coefficients[rng.choice(len(weights), p=weights)] + sds * rng.standard_normal(
            len(sds)
        )
        logs = np.interp(fft.rfftfreq(2 * length), bands.frequency, basis @ own)
        found.append(
            fft.irfft(fft.rfft(rng.standard_normal(2 * length)) * np.exp(logs / 2))[:length]
        )
    return np.sqrt(bands.variance) * np.concatenate(found)
