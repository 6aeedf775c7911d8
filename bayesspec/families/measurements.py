"""Families of the field plus an error, which is Gaussian or has heavy tails."""

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr, stdtr

from bayesspec.families.base import Family, Moment, Rows, ShapeParameter, Tilted, mixed
from bayesspec.families.links import Identity
from bayesspec.families.quadrature import Knee
from bayesspec.runtime.arrays import Array

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_LEAST_NUGGET = 1e-8  # over the variance of eta
_STEPS = np.linspace(0, 1, 48)


class Gaussian(Family):
    """For rows that may be censored."""

    name, link, noise_name, noise_adds = "gaussian", Identity(), "nugget", True

    def log_density(self, rows: Rows, eta: Array) -> Array:
        return _with_gaussian_error(rows, eta, np.zeros(()), np.array(self.noise)).log_mass

    def cdf(self, rows: Rows, eta: Array) -> Array:
        return ndtr((rows.y - eta) / max(self.noise, 1e-300) ** 0.5)

    def knee(self, rows: Rows) -> Knee:
        return Knee(rows.y, np.full(len(rows.y), max(self.noise, 1e-6 * self.unit**2) ** 0.5))

    def variance(self, moment: Moment, size: Array) -> Array:
        return np.full(len(size), self.noise)

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return eta + np.sqrt(self.noise) * rng.standard_normal(eta.shape)

    def tilted(self, rows: Rows, mean: Array, variance: Array) -> Tilted:
        nugget = np.maximum(self.noise, _LEAST_NUGGET * variance)
        return _with_gaussian_error(rows, mean, variance, nugget)


def _with_gaussian_error(rows: Rows, mean: Array, variance: Array, noise: Array) -> Tilted:
    """Of eta ~ N(mean, variance), given y = eta + N(0, noise) or the side of y that this lies on.

    The standardised value z is then known, or is a truncated normal.
    """
    total = variance + noise
    z = (rows.y - mean) / np.sqrt(total)
    log_mass, z_variance = -z * z / 2 - np.log(total) / 2 - _LOG_ROOT_TWO_PI, np.zeros(())
    if (censored := rows.side != 0).any():
        room = -rows.side * z  # how far the mean lies within the limit
        log_mass = np.where(censored, log_ndtr(room), log_mass)
        hazard = np.exp(np.where(censored, -z * z / 2 - _LOG_ROOT_TWO_PI - log_mass, 0))
        z_variance = censored * np.clip(1 - hazard * (room + hazard), 0, 1)
        z = np.where(censored, rows.side * hazard, z)
    left = variance * (noise + variance * z_variance) / total
    return Tilted(log_mass, mean + variance * z / np.sqrt(total), left)


class Student(Family):
    """The nugget is the square of its scale."""

    name, link, noise_name = "student", Identity(), "nugget"
    log_concave, heavy_tailed = False, True
    shape_parameter = ShapeParameter("df", 2.0, 200.0, usual=4.0)

    def log_density(self, rows: Rows, eta: Array) -> Array:
        df = self.shape
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(np.pi * df * self.noise) / 2
        return constant - (df + 1) / 2 * np.log1p((rows.y - eta) ** 2 / (df * self.noise))

    def cdf(self, rows: Rows, eta: Array) -> Array:
        return stdtr(self.shape, (rows.y - eta) / np.sqrt(self.noise))

    def knee(self, rows: Rows) -> Knee:
        return Knee(rows.y, np.full(len(rows.y), np.sqrt(self.noise)))

    def variance(self, moment: Moment, size: Array) -> Array:
        return np.full(len(size), self.noise * self.shape / max(self.shape - 2, 1e-6))

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return eta + np.sqrt(self.noise) * rng.standard_t(self.shape, eta.shape)

    def tilted(self, rows: Rows, mean: Array, variance: Array) -> Tilted:
        """It may have two modes. So this sums the Gaussians of which Student's t is a mixture."""
        half, error, variance = self.shape / 2, (rows.y - mean)[:, None], variance[:, None]
        # The log of a Gaussian's precision, from below what the error alone implies.
        reach = 6 / np.sqrt(half)
        low = -np.log1p(error**2 / (self.shape * self.noise)) - reach - 4 / half
        span = np.log1p(reach + 10 / half) - low
        log_precision = low + span * _STEPS
        precision = np.exp(log_precision)
        given = _with_gaussian_error(
            rows.upright(), mean[:, None], variance, self.noise / precision
        )
        logs = half * (log_precision - precision + np.log(half)) - gammaln(half) + given.log_mass
        return mixed(logs, span * _STEPS[1], given.mean, given.variance)
