"""Pooled ordinates, whose expectation is a fixed matrix times a covariance's mixture weights."""

from typing import Any, NamedTuple

import numpy as np

from bayesspec.gp.covariance.anisotropy import metric
from bayesspec.gp.covariance.gamma_mixture import mixture_weights
from bayesspec.gp.covariance.parameters import A1, A2, NU, RANGE, SILL, WIDTH, Parameters
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.whittle import restricted_whittle
from bayesspec.runtime.arrays import Array, bare_kernel, kernel


class Bands(NamedTuple):
    response: Array  # (bands, directions * nodes) an ordinate's variance under each Gaussian
    nodes: Array  # (nodes,) the Gaussians' v
    directions: Array  # (directions, 3) as `anisotropy.metric` weights them
    size: Array  # (bands,) ordinates in each band
    gram: Array  # (bands, columns, columns) sums of products of the columns' ordinates
    share: Array  # (bands,) with the next, the `Noise` of an ordinate
    known: Array

    def expected(self, theta: Array) -> Array:
        weights, _ = band_weights(theta, self.nodes, self.directions)
        noise = self.share * Parameters.unpack(theta).nugget + self.known
        return band_signal(self.response, weights) + noise

    def slopes(self, theta: Array) -> Array:
        """The derivatives of `expected`, shape (bands, parameters)."""
        _, mixtures = band_weights(theta, self.nodes, self.directions)
        slopes = np.empty((len(self.response), len(theta)))
        for response, row in zip(self.response, slopes, strict=True):
            weights_gradient(theta, self.directions, mixtures, response, row)
        slopes[:, -1] = self.share
        return slopes


def band_potential(bands: Bands, theta: Any, rungs: Array | None = None) -> Any:
    """Expectations are linear in a `theta` that differs from `rungs` only in its variances."""
    if rungs is None:
        return log_likelihood(band_kernel, theta, *bands)
    alone = [own._replace(sill=np.ones(1)).pack() for own in Parameters.unpack(rungs).each()]
    weights = [band_weights(own, bands.nodes, bands.directions)[0] for own in alone]
    shapes = np.array([*(band_signal(bands.response, own) for own in weights), bands.share])
    return log_likelihood(ladder_kernel, theta, shapes, bands.known, bands.size, bands.gram)


@kernel
def ladder_kernel(
    theta: Array, shapes: Array, known: Array, count: Array, gram: Array
) -> tuple[float, Array]:
    """`shapes` has a row for each sill and for the nugget, which lie `WIDTH` apart in `theta`."""
    expected, gradient = known.copy(), np.zeros(len(theta))
    for k in range(len(shapes)):
        for b in range(len(expected)):
            expected[b] += theta[k * WIDTH] * shapes[k, b]
    value, cotangent = restricted_whittle(expected, count, gram)
    for k in range(len(shapes)):
        for b in range(len(expected)):
            gradient[k * WIDTH] += cotangent[b] * shapes[k, b]
    return value, gradient


@kernel
def band_kernel(
    theta: Array,
    response: Array,
    nodes: Array,
    directions: Array,
    count: Array,
    gram: Array,
    share: Array,
    known: Array,
) -> tuple[float, Array]:
    weights, mixtures = band_weights(theta, nodes, directions)
    signal, expected = band_signal(response, weights), np.empty(len(share))
    for b in range(len(share)):
        expected[b] = signal[b] + share[b] * theta[-1] + known[b]
    value, cotangent = restricted_whittle(expected, count, gram)
    gradient = np.zeros(len(theta))
    by_weights = band_cotangent(response, signal, cotangent)
    weights_gradient(theta, directions, mixtures, by_weights, gradient)
    for b in range(len(share)):
        gradient[-1] += cotangent[b] * share[b]
    return value, gradient


@kernel
def band_weights(components: Array, nodes: Array, directions: Array) -> tuple[Array, Array]:
    """The weight of each column of the response, and the `mixtures` that they are the sum of.

    Those are the `mixture_weights` of each component in each direction, with shape (components,
    directions, 3, nodes). A nugget after the components is ignored.
    """
    weights = np.empty(len(directions) * len(nodes))
    mixtures = np.empty((len(components) // WIDTH, len(directions), 3, len(nodes)))
    fill_weights(components, nodes, directions, mixtures, weights)
    return weights, mixtures


@bare_kernel
def fill_weights(
    components: Array, nodes: Array, directions: Array, mixtures: Array, weights: Array
) -> None:
    """`band_weights`, in place."""
    for k in range(len(weights)):
        weights[k] = 0.0
    for c in range(len(mixtures)):
        own = components[c * WIDTH :]
        m = metric(own[A1], own[A2])
        for d in range(len(directions)):
            rate = 4 * own[NU] * _along(directions[d], m[0], m[1], m[2]) / own[RANGE] ** 2
            mixture_weights(nodes, own[NU], rate, mixtures[c, d])
            sill, mixture, out = own[SILL], mixtures[c, d, 0], weights[d * len(nodes) :]
            for k in range(len(nodes)):
                out[k] += sill * mixture[k]


@bare_kernel
def weights_gradient(
    components: Array, directions: Array, mixtures: Array, by_weights: Array, gradient: Array
) -> None:
    """Carry a gradient in the weights back to the components, into their part of `gradient`."""
    size = mixtures.shape[3]
    for c in range(len(mixtures)):
        own, out = components[c * WIDTH :], gradient[c * WIDTH :]
        m = metric(own[A1], own[A2])
        out[SILL] = out[RANGE] = out[NU] = out[A1] = out[A2] = 0.0
        for d in range(len(directions)):
            mixture, pulled = mixtures[c, d], by_weights[d * size :]
            by_sill = by_nu = by_log_rate = 0.0
            for k in range(size):
                by_sill += pulled[k] * mixture[0, k]
                by_nu += pulled[k] * mixture[1, k]
                by_log_rate += pulled[k] * mixture[2, k]
            by_log_rate *= own[SILL]
            by_stretch = by_log_rate / _along(directions[d], m[0], m[1], m[2])
            out[SILL] += by_sill
            out[RANGE] -= 2 * by_log_rate / own[RANGE]
            out[NU] += own[SILL] * by_nu + by_log_rate / own[NU]
            out[A1] += by_stretch * _along(directions[d], m[3], m[4], m[5])
            out[A2] += by_stretch * _along(directions[d], m[6], m[7], m[8])


@bare_kernel
def _along(direction: Array, first: float, second: float, third: float) -> float:
    """Three weights of a `metric`, or their derivatives, applied to a direction."""
    return first * direction[0] + second * direction[1] + third * direction[2]


@kernel
def band_signal(response: Array, weights: Array) -> Array:
    """The field's share of each expectation, which interpolation must not take below zero."""
    signal = np.empty(len(response))
    fill_signal(response, weights, signal)
    return signal


@bare_kernel
def fill_signal(response: Array, weights: Array, signal: Array) -> None:
    """`band_signal`, in place."""
    last = len(response) - 1
    for b in range(0, len(response), 4):  # four rows at a time share the loop's overhead
        second, third, fourth = min(b + 1, last), min(b + 2, last), min(b + 3, last)
        p, q, r, s = response[b], response[second], response[third], response[fourth]
        of_p = of_q = of_r = of_s = 0.0
        for k in range(len(weights)):
            of_p += p[k] * weights[k]
            of_q += q[k] * weights[k]
            of_r += r[k] * weights[k]
            of_s += s[k] * weights[k]
        signal[b], signal[second] = max(of_p, 0.0), max(of_q, 0.0)
        signal[third], signal[fourth] = max(of_r, 0.0), max(of_s, 0.0)


@kernel
def band_cotangent(response: Array, signal: Array, cotangent: Array) -> Array:
    """Carry a gradient in `band_signal` back to its weights."""
    by_weights = np.empty(response.shape[1])
    fill_cotangent(response, signal, cotangent, by_weights)
    return by_weights


@bare_kernel
def fill_cotangent(response: Array, signal: Array, cotangent: Array, by_weights: Array) -> None:
    """`band_cotangent`, in place."""
    for k in range(len(by_weights)):
        by_weights[k] = 0.0
    last = len(response) - 1
    for b in range(0, len(response), 4):
        p, q = response[b], response[min(b + 1, last)]
        r, s = response[min(b + 2, last)], response[min(b + 3, last)]
        of_p, of_q = _passed(signal, cotangent, b), _passed(signal, cotangent, b + 1)
        of_r, of_s = _passed(signal, cotangent, b + 2), _passed(signal, cotangent, b + 3)
        for k in range(len(by_weights)):
            by_weights[k] += of_p * p[k] + of_q * q[k] + of_r * r[k] + of_s * s[k]


@bare_kernel
def _passed(signal: Array, cotangent: Array, b: int) -> float:
    """No gradient passes a band that was cut off at zero, or that lies beyond the last."""
    return cotangent[b] if b < len(signal) and signal[b] > 0 else 0.0
