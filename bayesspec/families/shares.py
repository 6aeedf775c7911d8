"""The beta family of shares, such as cover.

    y ~ Beta(mu / d, (1 - mu) / d),   mu = expit(eta),   Var y = mu (1 - mu) d / (1 + d)

The dispersion d is one over the usual precision.
"""

import numpy as np
from scipy.special import betainc, betaln, digamma, expit, logit, polygamma

from bayesspec.families.base import Family, Moment, Rows
from bayesspec.families.links import Logit
from bayesspec.families.quadrature import Knee
from bayesspec.runtime.arrays import Array

_LEAST, _MOST = 1e-300, 1 - 2.0**-53  # shares that floating point can tell from 0 and 1
_FURTHEST = 300.0  # an eta beyond which a shape would underflow


class Beta(Family):
    name, link, log_concave = "beta", Logit(), False

    @classmethod
    def objections(cls, rows: Rows) -> dict[str, Array]:
        at_an_end = (
            "exactly 0 or 1, where a beta has no density. Replace each by the nearest share that "
            'could be recorded, such as 0.005, and mark it with censored=; or use "binomial"'
        )
        return {
            "not between 0 and 1. Divide percentages by 100": (rows.y < 0) | (rows.y > 1),
            at_an_end: (rows.y == 0) | (rows.y == 1),
        }

    def _shapes(self, eta: Array) -> tuple[Array, Array]:
        eta = np.clip(eta, -_FURTHEST, _FURTHEST)
        return expit(eta) / self.noise, expit(-eta) / self.noise

    def log_density(self, rows: Rows, eta: Array) -> Array:
        a, b = self._shapes(eta)
        return (a - 1) * np.log(rows.y) + (b - 1) * np.log1p(-rows.y) - betaln(a, b)

    def slopes(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        """With the expected information, since the observed one may be negative."""
        a, b = self._shapes(eta)
        rise = a * b * self.noise
        score = rise * (logit(rows.y) - digamma(a) + digamma(b))
        return score, rise**2 * (polygamma(1, a) + polygamma(1, b))

    def cdf(self, rows: Rows, eta: Array) -> Array:
        return betainc(*self._shapes(eta), np.clip(rows.y, 0, 1))

    def knee(self, rows: Rows) -> Knee:
        y = np.clip(rows.y, _LEAST, _MOST)
        a, b = y / self.noise + 1 / (1 - np.log(y)), (1 - y) / self.noise + 1 / (1 - np.log1p(-y))
        return Knee(np.log(a / b), np.minimum(np.sqrt(1 / a + 1 / b), 1.5))

    def variance(self, moment: Moment, size: Array) -> Array:
        return (moment(1) - moment(2)) * self.noise / (1 + self.noise)

    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array:
        return np.clip(rng.beta(*self._shapes(eta)), _LEAST, _MOST)
