"""The distribution of an observation, or of its expectation, where the latent value is Gaussian."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bayesspec.families.base import Family, Rows, mixed
from bayesspec.families.damping import Damping, Tail
from bayesspec.families.quadrature import Knee, gaussian_average, nodes, tilted_mode
from bayesspec.runtime.arrays import Array

_FURTHEST = 9.0  # in sds
_CLOSE = 1e-5  # of a quantile, in probability
_LEVELS = np.linspace(0, 1, 96)[:, None]  # of the CRPS's quadrature
_NEGLIGIBLE = 1e-3  # a tail whose square adds nothing to the CRPS


class Expectation(NamedTuple):
    """That of the response, given the smooth field. `variance` leaves out any nugget."""

    family: Family
    mean: Array
    variance: Array
    size: Array
    further: Array | float = 0.0  # noise on the link scale, such as a new group's effect

    def moments(self) -> tuple[Array, Array]:
        link, nugget = self.family.link, self.family.nugget + self.further
        mean = link.moment(1, self.mean, self.variance + nugget)
        return self.size * mean, self.size**2 * link.spread(self.mean, self.variance, nugget)

    def quantile(self, share: float) -> Array:
        return self.at_normal(ndtri(share))

    def exceedance(self, limit: float) -> Array:
        z = np.zeros(len(self.mean))
        for step in _FURTHEST / 2.0 ** np.arange(1, 30):
            z += np.where(self.at_normal(z) > limit, -step, step)
        return ndtr(-z)

    def at_normal(self, z: Array) -> Array:
        """Where the latent value lies so many sds from its mean."""
        eta = self.mean + z * np.sqrt(self.variance)
        return self.size * self.family.link.rate(eta, self.family.nugget + self.further)


class Observation(NamedTuple):
    """A new one. `variance` holds any nugget."""

    family: Family
    mean: Array
    variance: Array
    size: Array
    damping: Damping | None = None
    presence: Array | None = None  # under a delta family, the probability that it is not zero

    @classmethod
    def of(
        cls, family: Family, mean: Array, variance: Array, size: Array, tail: Tail
    ) -> "Observation":
        damping = tail.damping(mean, variance) if family.link.name == "log" else None
        return cls(family, mean, variance, size, damping)

    def moments(self) -> tuple[Array, Array]:
        link = self.damping or self.family.link
        moment = partial(link.moment, mean=self.mean, variance=self.variance)
        between = self.size**2 * link.spread(self.mean, self.variance)
        mean, variance = self.size * moment(1), between + self.family.variance(moment, self.size)
        p = 1.0 if self.presence is None else self.presence
        return p * mean, p * (variance + (1 - p) * mean**2)

    def cdf(self, y: Array) -> Array:
        family = self.family
        possible = y >= self._least
        y = np.maximum(np.floor(y) if family.discrete else y, self._least)
        rows = Rows.of(y, self.size)

        def given(eta: Array) -> Array:
            return family.cdf(rows.upright(), self._linked(eta))

        found = gaussian_average(given, self.mean, self.variance, self._knee(rows))
        return possible * (found if self.presence is None else 1 - self.presence * (1 - found))

    def before(self, y: Array) -> Array:
        """The probability of a value below `y`, which is less than the `cdf` at a count or zero."""
        if self.family.discrete:
            return self.cdf(y - 1)
        return self.cdf(y) * (y > self._least)

    def exceedance(self, limit: float) -> Array:
        return np.maximum(1 - self.cdf(np.full(len(self.mean), float(limit))), 0)

    def log_density(self, y: Array) -> Array:
        if (p := self.presence) is not None:
            amounts = self._replace(presence=None).log_density(np.where(y > 0, y, 1))
            return np.where(y > 0, np.log(p) + amounts, np.log(np.maximum(1 - p, 1e-300)))
        rows, family, damping = Rows.of(y, self.size), self.family, self.damping
        knee = self._knee(rows)
        variance = np.maximum(self.variance, 1e-12 * family.knee(rows).width ** 2)
        if damping is None:
            return family.tilted(rows, self.mean, variance).log_mass

        def slopes(eta: Array) -> tuple[Array, Array]:
            (score, curvature), slope = (
                family.slopes(rows, damping.log_rate(eta)),
                damping.slope(eta),
            )
            return score * slope, curvature * slope**2

        sd = np.sqrt(variance)
        eta, widths = nodes(*tilted_mode(slopes, self.mean, variance, knee), sd, knee)
        logs = family.log_density(rows.upright(), self._linked(eta))
        logs -= ((eta - self.mean[:, None]) / sd[:, None]) ** 2 / 2
        return mixed(logs, widths / (np.sqrt(2 * np.pi) * sd[:, None]), eta, 0.0).log_mass

    def quantile(self, share: float) -> Array:
        """The least value whose `cdf` reaches the share, by false position inside a bracket."""
        low, high = self._bracket(share)
        target, discrete, shift = ndtri(share), self.family.discrete, self._shift()
        at_low = _probit(self.cdf(low))
        high = np.where(at_low >= target, low, high)
        active = np.flatnonzero(high > low + discrete)
        at_high = np.zeros(len(low))
        at_high[active] = _probit(self.at(active).cdf(high[active]))
        for turn in range(200):
            if not len(active):
                break
            rise = np.maximum(at_high[active] - at_low[active], 1e-300)
            part = 0.5 if turn % 4 == 3 else np.clip((target - at_low[active]) / rise, 0, 1)
            y = _between(low[active], high[active], part, None if shift is None else shift[active])
            if discrete:
                y = np.clip(np.round(y), low[active] + 1, high[active] - 1)
            below = self.at(active).cdf(y)
            close = np.zeros(len(y), dtype=bool) if discrete else np.abs(below - share) < _CLOSE
            above = close | (below >= share)
            high[active[above]], at_high[active[above]] = y[above], _probit(below[above])
            low[active[~above]], at_low[active[~above]] = y[~above], _probit(below[~above])
            width = high[active] - low[active]
            active = active[~close & (width > discrete + 1e-12 * np.abs(high[active]))]
        return high

    def pit(self, y: Array) -> dict[str, Array]:
        """The cdf at each value. That of a count or a zero is in the middle of its `pit_step`."""
        before, cdf = self.before(y), self.cdf(y)
        return {"pit": (before + cdf) / 2, "pit_step": cdf - before}

    def crps(self, y: Array) -> Array:
        """The integral of the squared difference between the `cdf` and that of `y` alone."""
        low, high = self.quantile(_NEGLIGIBLE), self.quantile(1 - _NEGLIGIBLE)
        levels = _between(low, high, _LEVELS, self._shift())
        levels = np.round(levels) if self.family.discrete else levels
        levels = np.sort(np.vstack([levels, np.clip(y, low, high)]), axis=0)
        total = np.maximum(low - y, 0) + np.maximum(y - high, 0)
        for start, stop in pairwise(levels):
            rows = np.flatnonzero(stop > start)
            middle = (start + stop)[rows] / 2
            total[rows] += (stop - start)[rows] * (
                self.at(rows).cdf(middle) - (middle > y[rows])
            ) ** 2
        return total

    def _linked(self, eta: Array) -> Array:
        """What the family takes for latent values of shape (rows, nodes)."""
        return self.damping.at(np.s_[:, None]).log_rate(eta) if self.damping else eta

    def _knee(self, rows: Rows) -> Knee:
        centre, width = self.family.knee(rows)
        if self.damping is None:
            return Knee(centre, width)
        centre = self.damping.latent(centre)
        return Knee(centre, width / self.damping.slope(centre))

    @property
    def _least(self) -> float:
        return -np.inf if self.family.link.name == "identity" else 0.0

    def _shift(self) -> Array | None:
        """A value plus this has a log that is about Gaussian. None if the value is so itself."""
        if self._least < 0:
            return None
        if self.family.discrete:
            return np.ones(len(self.mean))
        return 1e-3 * self.size * self.family.link.rate(self.mean)

    def _bracket(self, share: float) -> tuple[Array, Array]:
        """By Cantelli's inequality."""
        mean, variance = self.moments()
        odds = share / (1 - share)
        low = np.maximum(mean - np.sqrt(variance / odds), self._least)
        high = mean + np.sqrt(variance * odds)
        if self.family.link.name == "logit":
            high = np.minimum(high, self.size)
        return (np.floor(low), np.ceil(high)) if self.family.discrete else (low, high)

    def at(self, rows: Array | slice) -> "Observation":
        parts = self.mean[rows], self.variance[rows], self.size[rows]
        presence = None if self.presence is None else self.presence[rows]
        return Observation(self.family, *parts, self.damping and self.damping.at(rows), presence)


def _probit(share: Array) -> Array:
    return ndtri(np.clip(share, 1e-12, 1 - 1e-12))


def _between(low: Array, high: Array, part: Array | float, shift: Array | None) -> Array:
    if shift is None:
        return low + part * (high - low)
    return np.clip((low + shift) * ((high + shift) / (low + shift)) ** part - shift, low, high)
