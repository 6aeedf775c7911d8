"""Families of whole numbers."""

from typing import ClassVar

import numpy as np
from scipy.special import betainc, betaln, expit, gammaincc, gammaln

from bayesspec.families.base import Family, Moment, Rows
from bayesspec.families.links import Log, Logit, bounded_exp
from bayesspec.families.quadrature import Knee
from bayesspec.runtime.arrays import Array

_LEAST_DISPERSION = 1e-7
_MOST_EVENTS = 1e18  # that NumPy draws


def poisson_draws(mean: Array, rng: np.random.Generator) -> Array:
    return rng.poisson(np.minimum(mean, _MOST_EVENTS)).astype(float)


def _softplus(eta: Array) -> Array:
    return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))


class Poisson(Family):
    name, link, size_name, noise_name = "poisson", Log(), "exposure", "nugget"
    noise_is_latent = noise_adds = discrete = has_zeros = True

    @classmethod
    def objections(cls, rows: Rows) -> dict[str, Array]:
        return {
            "negative. Set any code for a missing value to NaN": rows.y < 0,
            'not whole. For a rate give the count and exposure=, or use "tweedie"': rows.y % 1 != 0,
        }

    def log_density(self, rows: Rows, eta: Array) -> Array:
        y, log_mean = rows.y, eta + np.log(rows.size)
        return y * log_mean - bounded_exp(log_mean) - gammaln(y + 1)

    def slopes(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        mean = rows.size * bounded_exp(eta)
        return rows.y - mean, mean

    def cdf(self, rows: Rows, eta: Array) -> Array:
        return gammaincc(rows.y + 1, rows.size * bounded_exp(eta))

    def knee(self, rows: Rows) -> Knee:
        return Knee(np.log((rows.y + 0.5) / rows.size), (rows.y + 1) ** -0.5)

    def variance(self, moment: Moment, size: Array) -> Array:
        return size * moment(1)

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return poisson_draws(size * bounded_exp(eta), rng)


class NegativeBinomial(Poisson):
    """The variance is mean + dispersion * mean^2."""

    name, noise_name, noise_is_latent = "negative_binomial", "dispersion", False

    @property
    def _r(self) -> float:
        return 1 / max(self.noise, _LEAST_DISPERSION)

    def log_density(self, rows: Rows, eta: Array) -> Array:
        y, r, odds = rows.y, self._r, eta + np.log(rows.size / self._r)
        return y * odds - (y + r) * _softplus(odds) - (betaln(y + 1, r) + np.log(y + r))

    def slopes(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        total, p = rows.y + self._r, expit(eta + np.log(rows.size / self._r))
        return rows.y - total * p, total * p * (1 - p)

    def cdf(self, rows: Rows, eta: Array) -> Array:
        return betainc(self._r, rows.y + 1, expit(-eta - np.log(rows.size / self._r)))

    def knee(self, rows: Rows) -> Knee:
        centre, width = super().knee(rows)
        return Knee(centre, np.sqrt(width**2 + min(self.noise, 1)))

    def variance(self, moment: Moment, size: Array) -> Array:
        return size * moment(1) + self.noise * size**2 * moment(2)

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return super().draw(eta, size * rng.gamma(self._r, 1 / self._r, eta.shape), rng)


class Binomial(Family):
    name, link, noise_name = "binomial", Logit(), "nugget"
    size_name: ClassVar[str | None] = "trials"
    noise_is_latent = noise_adds = discrete = has_zeros = True

    @classmethod
    def objections(cls, rows: Rows) -> dict[str, Array]:
        return {
            "negative. Set any code for a missing value to NaN": rows.y < 0,
            "not whole. Give the number of successes, not their share": rows.y % 1 != 0,
            "more than the trials. Check which column is which": rows.y > rows.size,
        }

    def log_density(self, rows: Rows, eta: Array) -> Array:
        y, n = rows.y, rows.size
        return y * eta - n * _softplus(eta) - (betaln(y + 1, n - y + 1) + np.log1p(n))

    def slopes(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        p = expit(eta)
        return rows.y - rows.size * p, rows.size * p * (1 - p)

    def cdf(self, rows: Rows, eta: Array) -> Array:
        failures = rows.size - rows.y
        return np.where(failures > 0, betainc(np.maximum(failures, 1), rows.y + 1, expit(-eta)), 1)

    def knee(self, rows: Rows) -> Knee:
        successes, failures = rows.y + 0.5, np.maximum(rows.size - rows.y, 0) + 0.5
        return Knee(np.log(successes / failures), np.sqrt(1 / successes + 1 / failures))

    def variance(self, moment: Moment, size: Array) -> Array:
        return size * (moment(1) - moment(2))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.binomial(size.astype(np.int64), expit(eta)), dtype=float)


class Bernoulli(Binomial):
    name, size_name = "bernoulli", None

    @classmethod
    def objections(cls, rows: Rows) -> dict[str, Array]:
        words = 'neither 0 nor 1. Recode them or, for counts, use "binomial" or "poisson"'
        return {words: (rows.y != 0) & (rows.y != 1)}

    def log_density(self, rows: Rows, eta: Array) -> Array:
        return -_softplus((1 - 2 * rows.y) * eta)

    def cdf(self, rows: Rows, eta: Array) -> Array:
        return np.maximum(expit(-eta), rows.y >= 1)
