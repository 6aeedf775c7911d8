"""The law of a kriging error, in units of the sd that the Gaussian model gives it.

With x and e independent standard normals, the error is

    scale * (skew * x + sqrt(1 - skew^2) * exp(tails * x - tails^2) * e)

Its mean is zero and its sd is `scale`, whatever the skew and the tails.
"""

from typing import NamedTuple

import numpy as np

from bayesspec.results.predictive import Mixture
from bayesspec.runtime.arrays import Array

LIMIT = 3.6  # on x
NODES = np.linspace(-LIMIT, LIMIT, 13)
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
_LOG_EXCESS = 2.5


class Shape(NamedTuple):
    """An entry for each target."""

    scale: Array
    tails: Array
    skew: Array

    def given(self, x: Array) -> tuple[Array, Array]:
        """The error's mean and sd, for `x` of shape (values, targets) or (values, 1)."""
        norm = np.sqrt(WEIGHTS @ np.exp(2 * self.tails * NODES[:, None]))  # about exp(tails^2)
        spread = np.sqrt(1 - self.skew**2) * np.exp(self.tails * x) / norm
        return self.scale * self.skew * x, self.scale * spread

    def mixture(self, mean: Array, variance: Array) -> Mixture:
        """Of a value whose Gaussian model has these moments."""
        shift, spread = self.given(NODES[:, None])
        return Mixture(mean + np.sqrt(variance) * shift, variance * spread**2, WEIGHTS)

    def of_a_part(self, share: Array) -> "Shape":
        """For the field without its noise. Its error is an average, and so more nearly Gaussian."""
        return Shape(self.scale, self.tails * share, self.skew * share)

    def suited(self, transform: str | None, variance: Array) -> "Shape":
        """Heavy tails in a logarithm leave no finite mean, so a vague one has light tails."""
        if transform != "log":
            return self
        most = np.log1p(_LOG_EXCESS / np.maximum(variance * self.scale**2, 1e-300)) / (2 * LIMIT)
        return self._replace(tails=np.clip(self.tails, -most, most))
