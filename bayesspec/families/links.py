"""From the latent value to the expected response for one trial, or for a unit of exposure."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit

from bayesspec.families.quadrature import Knee, gaussian_average
from bayesspec.runtime.arrays import Array

_NORMALS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_LARGEST_EXPONENT = 300.0  # keeps squares finite


def bounded_exp(exponent: Array) -> Array:
    return np.exp(np.clip(exponent, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


class Link(ABC):
    name: str

    @abstractmethod
    def rate(self, eta: Array, nugget: Array | float = 0.0) -> Array:
        """The inverse link, averaged over Gaussian noise of variance `nugget` about `eta`."""

    @abstractmethod
    def moment(
        self, power: float, mean: Array, variance: Array, nugget: Array | float = 0.0
    ) -> Array:
        """The expectation of `rate(eta, nugget) ** power`, for a Gaussian eta."""

    def spread(self, mean: Array, variance: Array, nugget: Array | float = 0.0) -> Array:
        """The variance of that rate."""
        first, second = (self.moment(power, mean, variance, nugget) for power in (1, 2))
        return np.maximum(second - first**2, 0)


class Identity(Link):
    name = "identity"

    def rate(self, eta: Array, nugget: Array | float = 0.0) -> Array:
        return eta

    def moment(
        self, power: float, mean: Array, variance: Array, nugget: Array | float = 0.0
    ) -> Array:
        return mean if power == 1 else mean**2 + variance

    def spread(self, mean: Array, variance: Array, nugget: Array | float = 0.0) -> Array:
        return variance


class Log(Link):
    name = "log"

    def rate(self, eta: Array, nugget: Array | float = 0.0) -> Array:
        return bounded_exp(eta + nugget / 2)

    def moment(
        self, power: float, mean: Array, variance: Array, nugget: Array | float = 0.0
    ) -> Array:
        return bounded_exp(power * (mean + nugget / 2) + power**2 * variance / 2)


class Logit(Link):
    name = "logit"

    def rate(self, eta: Array, nugget: Array | float = 0.0) -> Array:
        if not np.any(nugget):
            return expit(eta)
        pairs = zip(_NORMALS, _WEIGHTS / _WEIGHTS.sum(), strict=True)
        return np.asarray(sum(weight * expit(eta + np.sqrt(nugget) * z) for z, weight in pairs))

    def moment(
        self, power: float, mean: Array, variance: Array, nugget: Array | float = 0.0
    ) -> Array:
        knee = Knee(np.zeros(len(mean)), np.full(len(mean), 1.5))
        by_row = np.reshape(nugget, (-1, 1))
        return gaussian_average(lambda eta: self.rate(eta, by_row) ** power, mean, variance, knee)
