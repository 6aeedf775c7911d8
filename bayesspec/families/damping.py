"""Predictions under a log, with the upper tail that the data support.

If eta ~ N(m, v), the mean of exp(eta) is exp(m + v / 2). Where v is large it comes from a tail that
no data have seen: small values push a field far down, and a Gaussian field then expects peaks as
far up. So predictions take the rate to be exponential below a threshold c and linear above it,

    rate = exp(m) softplus(eta - c) / softplus(m - c),   softplus(x) = log(1 + exp(x)).

The median stays exp(m), and as c grows the rate becomes exp(eta). A `Tail` chooses c.
"""

from typing import NamedTuple

import numpy as np

from bayesspec.families.links import bounded_exp
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_LINEAR = 36.0  # softplus(x) is x above this, and exp(x) below minus this
_INERT = 18.0  # a threshold this far above a Gaussian's tilted bulk changes a moment by under 1e-7
MOST_ABOVE = 3.0  # of a median over its threshold, where a third of the spread is left
_REACH, _STEP, _WIDEST_STEP = 5.5, 0.9, 1.6  # of the quadrature: two in sds, and one in eta
_MOST_NODES = 200


class Damping(NamedTuple):
    """An entry for each target, along the last axis of any latent values."""

    median: Array  # m
    threshold: Array  # c

    def at(self, index: Array | slice | tuple[slice, None]) -> "Damping":
        return Damping(self.median[index], self.threshold[index])

    def log_rate(self, eta: Array) -> Array:
        return eta + _loss(eta - self.threshold) - _loss(self.median - self.threshold)

    def slope(self, eta: Array) -> Array:
        """The derivative of `log_rate`."""
        x = eta - self.threshold
        return np.exp(-_loss(x) - np.maximum(x, 0)) / (1 + np.exp(-np.abs(x)))

    def latent(self, log_rate: Array) -> Array:
        """The inverse of `log_rate`."""
        eta = log_rate + _loss(self.median - self.threshold)
        softplus = np.exp(np.clip(eta - self.threshold, -_LINEAR, _LINEAR))
        return eta + softplus + np.log(-np.expm1(-softplus) / softplus)

    def moment(self, power: float, mean: Array, variance: Array) -> Array:
        """The expectation of the rate to a power, for a Gaussian eta."""
        mean, variance, median, threshold = np.broadcast_arrays(mean, variance, *self)
        found = bounded_exp(power * mean + power**2 * variance / 2)
        bent = threshold < np.maximum(mean + (power + 0.5) * variance, median) + _INERT
        own = Damping(median[bent], threshold[bent])
        found[bent] = _by_quadrature(own, power, mean[bent], np.sqrt(variance[bent]))
        return found

    def spread(self, mean: Array, variance: Array, first: Array | None = None) -> Array:
        """The rate's variance, from its `first` moment if that is at hand."""
        first = self.moment(1, mean, variance) if first is None else first
        # Where the spread is tiny the difference would cancel, and the rate is about straight.
        straight = (first * self.slope(mean)) ** 2 * np.expm1(np.minimum(variance, 1))
        spread = np.maximum(self.moment(2, mean, variance) - first**2, 0)
        return np.where(variance < 1e-3, straight, spread)


@record("tail")
class Tail:
    """What a fit's data say of high rates. Both are logs, and are infinite if they say nothing."""

    largest: float = np.inf  # of the observed rates
    threshold: float = np.inf  # at which left-out rows have the right total

    def damping(self, mean: Array, variance: Array) -> Damping:
        """At targets where a new value has these latent moments.

        Two more limits hold at a vague target, and fade as its variance falls towards 1. Its
        threshold is at most about the largest rate. And it is near the upper 95% limit, which the
        mean of exp(eta) would pass at an sd of 3.9.
        """
        v = np.maximum(variance, 0.1)
        seen, likely = np.maximum(self.largest, mean) + 12 / v**2, mean + 1.96 * v**0.5 + 36 / v
        return Damping(mean, np.clip(self.threshold, mean - MOST_ABOVE, np.minimum(seen, likely)))


def _loss(x: Array) -> Array:
    """log softplus(x) - x, which is zero far below the threshold."""
    growth, beyond = np.exp(np.clip(x, -_LINEAR, _LINEAR)), np.maximum(x - _LINEAR, 0)
    return np.log((np.log1p(growth) + beyond) / growth) - beyond


def _by_quadrature(damping: Damping, power: float, mean: Array, sd: Array) -> Array:
    """The trapezoid rule about the integrand's peak. Each entry has the nodes that it needs."""
    sd = np.maximum(sd, 1e-12)
    peak = np.clip((damping.threshold - mean) / sd, 0, power * sd)
    step = np.clip(_WIDEST_STEP / sd, 2 * _REACH / _MOST_NODES, _STEP)
    z, last = peak - _REACH, peak + _REACH + 1
    total, rows = np.zeros(len(mean)), np.arange(len(mean))
    while len(rows):
        eta = mean[rows] + sd[rows] * z[rows]
        logs = eta + _loss(eta - damping.threshold[rows])
        total[rows] += bounded_exp(power * logs - z[rows] ** 2 / 2)
        z[rows] += step[rows]
        rows = rows[z[rows] <= last[rows]]
    scale = bounded_exp(-power * _loss(damping.median - damping.threshold))
    return total * step * scale / np.sqrt(2 * np.pi)
