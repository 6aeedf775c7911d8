"""Families of positive amounts, with and without exact zeros."""

from collections.abc import Callable

import numpy as np
from scipy.special import gammainc, gammaln

from bayesspec.families.base import Family, Moment, Rows, ShapeParameter, Tilted
from bayesspec.families.counts import poisson_draws
from bayesspec.families.links import Log, bounded_exp
from bayesspec.families.measurements import Gaussian
from bayesspec.families.quadrature import Knee
from bayesspec.runtime.arrays import Array

_REACH = 6.0  # of a series, in the sds of its terms
_MOST_EVENTS = 1e12


class Gamma(Family):
    """The variance is dispersion * mean^2."""

    name, link, size_name = "gamma", Log(), "exposure"

    @classmethod
    def objections(cls, rows: Rows) -> dict[str, Array]:
        return {'not positive. For amounts with zeros use "tweedie" or a delta family': rows.y <= 0}

    def log_density(self, rows: Rows, eta: Array) -> Array:
        k = 1 / self.noise
        log_ratio = np.log(k * rows.y / rows.size) - eta
        return k * log_ratio - bounded_exp(log_ratio) - (gammaln(k) + np.log(rows.y))

    def slopes(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        ratio = rows.y / rows.size * bounded_exp(-eta)
        return (ratio - 1) / self.noise, ratio / self.noise

    def cdf(self, rows: Rows, eta: Array) -> Array:
        return gammainc(1 / self.noise, rows.y / (self.noise * rows.size) * bounded_exp(-eta))

    def knee(self, rows: Rows) -> Knee:
        centre = np.log(np.maximum(rows.y / rows.size, 1e-300))
        return Knee(centre, np.full(len(centre), min(self.noise, 1) ** 0.5))

    def variance(self, moment: Moment, size: Array) -> Array:
        return self.noise * size**2 * moment(2)

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        factor = np.maximum(rng.gamma(1 / self.noise, self.noise, eta.shape), 1e-100)
        return size * bounded_exp(eta) * factor


class LogNormal(Gamma):
    """The variance of the log is the dispersion. As for the others, exp(eta) is the mean."""

    name, noise_adds = "lognormal", True

    def _logs(self, rows: Rows) -> Rows:
        """Those of the values, as Gaussian measurements of eta."""
        return rows._replace(y=np.log(np.maximum(rows.y / rows.size, 1e-300)) + self.noise / 2)

    def log_density(self, rows: Rows, eta: Array) -> Array:
        return Gaussian(self.noise).log_density(self._logs(rows), eta) - np.log(rows.y)

    def slopes(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        return (self._logs(rows).y - eta) / self.noise, np.full(eta.shape, 1 / self.noise)

    def cdf(self, rows: Rows, eta: Array) -> Array:
        return Gaussian(self.noise).cdf(self._logs(rows), eta)

    def knee(self, rows: Rows) -> Knee:
        return Gaussian(self.noise).knee(self._logs(rows))

    def variance(self, moment: Moment, size: Array) -> Array:
        return np.expm1(min(self.noise, 100)) * size**2 * moment(2)

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return size * bounded_exp(Gaussian(self.noise).draw(eta - self.noise / 2, size, rng))

    def tilted(self, rows: Rows, mean: Array, variance: Array) -> Tilted:
        found = Gaussian(self.noise).tilted(self._logs(rows), mean, variance)
        return found._replace(log_mass=found.log_mass - np.log(rows.y) * (rows.side == 0))


class Tweedie(Family):
    """A Poisson number of gamma amounts (Jørgensen 1987).

    The variance is dispersion * mean^power. `noise` is that dispersion in units of the data's mean,
    so that it has no unit and depends little on the power.
    """

    name, link, size_name, has_zeros = "tweedie", Log(), "exposure", True
    shape_parameter = ShapeParameter("power", 1.05, 1.95)

    @classmethod
    def objections(cls, rows: Rows) -> dict[str, Array]:
        return {"negative. Set any code for a missing value to NaN": rows.y < 0}

    @property
    def _alpha(self) -> float:
        """The shape of one amount."""
        return (2 - self.shape) / (self.shape - 1)

    def _events(self, size: Array, eta: Array) -> tuple[Array, Array]:
        """The expected number of amounts, and the scale of each."""
        p, log_mean = self.shape, eta + np.log(size / self.unit)
        count = bounded_exp((2 - p) * log_mean) / (self.noise * (2 - p))
        return count, self.unit * self.noise * (p - 1) * bounded_exp((p - 1) * log_mean)

    def log_density(self, rows: Rows, eta: Array) -> Array:
        count, scale = self._events(rows.size, eta)
        return self._log_series(rows.y) - count - rows.y / scale

    def _log_series(self, y: Array) -> Array:
        """The part of the density that is free of the mean (Dunn and Smyth 2005)."""
        found, positive, alpha = np.zeros(y.shape), y[y > 0], self._alpha
        count, scale = self._events(positive, np.zeros(1))
        base, peak = np.log(count) + alpha * np.log(positive / scale), np.maximum(count, 1)

        def log_term(k: Array, rows: Array | slice) -> Array:
            return k * base[rows] - gammaln(k + 1) - gammaln(alpha * k)

        top = log_term(np.round(peak), slice(None))
        sd = np.sqrt(peak / (1 + alpha))
        total = _series(lambda k, rows: np.exp(log_term(k, rows) - top[rows]), peak, sd, sd)
        found[y > 0] = top + np.log(total / positive)
        return found

    def slopes(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        (count, scale), p = self._events(rows.size, eta), self.shape
        up, down = (p - 1) * rows.y / scale, (2 - p) * count
        return up - down, (p - 1) * up + (2 - p) * down

    def cdf(self, rows: Rows, eta: Array) -> Array:
        count, scale = self._events(rows.size, eta)
        found, some = np.exp(-count), np.broadcast_to(rows.y > 0, count.shape)
        count, limit = np.minimum(count[some], _MOST_EVENTS), (rows.y / scale)[some]

        def term(k: Array, own: Array) -> Array:
            chance = np.exp(k * np.log(count[own]) - count[own] - gammaln(k + 1))
            return chance * gammainc(self._alpha * k, limit[own])

        found[some] += _series(term, count, np.sqrt(count), np.sqrt(count / (1 + self._alpha)))
        return np.minimum(found, 1)

    def knee(self, rows: Rows) -> Knee:
        fall = 2 - self.shape
        half_an_event = self.unit * bounded_exp(np.log(self.noise * fall / 2) / fall)
        mean = rows.y + half_an_event
        width = np.sqrt(self.noise * (mean / self.unit) ** -fall)
        return Knee(np.log(mean / rows.size), np.minimum(width, 1.5))

    def variance(self, moment: Moment, size: Array) -> Array:
        return self.noise * self.unit**2 * (size / self.unit) ** self.shape * moment(self.shape)

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        count, scale = self._events(size, eta)
        return rng.gamma(self._alpha * poisson_draws(count, rng), scale)


class Delta(Family):
    """Zeros, and positive amounts of another family. It says only how the data are read."""

    link, size_name, has_zeros = Log(), "exposure", True

    @classmethod
    def objections(cls, rows: Rows) -> dict[str, Array]:
        return Tweedie.objections(rows)


class DeltaGamma(Delta):
    name = "delta_gamma"


class DeltaLogNormal(Delta):
    name = "delta_lognormal"


def _series(term: Callable[[Array, Array], Array], peak: Array, sd: Array, finest: Array) -> Array:
    """For each row, the sum over k from 1 of `term(k, rows)`, which is largest near `peak`.

    Terms that change only over `finest` or more are sampled, so a long series costs no more.
    """
    k, last = np.maximum(np.floor(peak - _REACH * sd), 1), peak + _REACH * (sd + 1)
    stride = np.where(k > 1, np.maximum(np.floor(finest / 1.2), 1), 1)
    total, rows = np.zeros(len(peak)), np.arange(len(peak))
    while len(rows):
        total[rows] += stride[rows] * term(k[rows], rows)
        k[rows] += stride[rows]
        rows = rows[k[rows] <= last[rows]]
    return total
