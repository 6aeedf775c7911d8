"""Pooled ordinates, whose expectation is a fixed matrix times a covariance's mixture weights."""

from typing import Any, NamedTuple

import numpy as np

from bayesspec.gp.covariance.anisotropy import metric
from bayesspec.gp.covariance.gamma_mixture import mixture_weights
from bayesspec.gp.covariance.parameters import A1, A2, NU, RANGE, SILL, WIDTH, Parameters
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.whittle import restricted_whittle
from bayesspec.runtime.arrays import Array, bare_kernel, inlined, kernel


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
        _, slopes = band_weights(theta, self.nodes, self.directions)
        return np.column_stack([self.response @ slopes.T, self.share])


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
    weights, slopes = band_weights(theta, nodes, directions)
    signal = band_signal(response, weights)
    value, cotangent = restricted_whittle(signal + (share * theta[-1] + known), count, gram)
    gradient = np.empty(len(theta))
    signal_gradient(response, slopes, signal, cotangent, gradient)
    cotangent *= share
    gradient[-1] = cotangent.sum()
    return value, gradient


@kernel
def band_weights(components: Array, nodes: Array, directions: Array) -> tuple[Array, Array]:
    """The weight of each column of the response, and its derivatives in `components`.

    A nugget after the components is ignored. The shapes are (columns,) and (parameters, columns).
    """
    weights = np.zeros(len(directions) * len(nodes))
    slopes = np.zeros((len(components) // WIDTH * WIDTH, len(weights)))
    _add_weights(components, nodes, directions, np.empty((3, len(nodes))), weights, slopes)
    return weights, slopes


@bare_kernel
def _add_weights(
    components: Array, nodes: Array, directions: Array, w: Array, weights: Array, slopes: Array
) -> None:
    size = len(nodes)
    for c in range(0, len(slopes), WIDTH):
        sill, length, nu = components[c + SILL], components[c + RANGE], components[c + NU]
        m = metric(components[c + A1], components[c + A2])
        for d in range(len(directions)):
            f0, f1, f2 = directions[d, 0], directions[d, 1], directions[d, 2]
            stretch = m[0] * f0 + m[1] * f1 + m[2] * f2
            by_a1 = (m[3] * f0 + m[4] * f1 + m[5] * f2) / stretch
            by_a2 = (m[6] * f0 + m[7] * f1 + m[8] * f2) / stretch
            mixture_weights(nodes, nu, 4 * nu * stretch / length**2, w)
            first, stop = d * size, (d + 1) * size
            _add_scaled(weights[first:stop], sill, w[0])
            _add_scaled(slopes[c + SILL, first:stop], 1.0, w[0])
            _add_scaled(slopes[c + NU, first:stop], sill, w[1])
            for row, factor in ((RANGE, -2 / length), (NU, 1 / nu), (A1, by_a1), (A2, by_a2)):
                _add_scaled(slopes[c + row, first:stop], sill * factor, w[2])


@inlined
def _add_scaled(out: Array, factor: float, values: Array) -> None:
    for k in range(len(out)):
        out[k] += factor * values[k]


@kernel
def band_signal(response: Array, weights: Array) -> Array:
    """The field's share of each expectation, which interpolation must not take below zero."""
    signal, last = np.empty(len(response)), len(response) - 1
    for b in range(0, len(response), 4):  # four rows at a time share the loop's overhead
        q, r, s = min(b + 1, last), min(b + 2, last), min(b + 3, last)
        first = second = third = fourth = 0.0
        for k in range(len(weights)):
            first, second = (
                first + response[b, k] * weights[k],
                second + response[q, k] * weights[k],
            )
            third, fourth = (
                third + response[r, k] * weights[k],
                fourth + response[s, k] * weights[k],
            )
        signal[b], signal[q] = max(first, 0.0), max(second, 0.0)
        signal[r], signal[s] = max(third, 0.0), max(fourth, 0.0)
    return signal


@kernel
def band_cotangent(response: Array, signal: Array, cotangent: Array) -> Array:
    """Carry a gradient in `band_signal` back to its weights."""
    pulled, factors, last = np.zeros(response.shape[1]), np.zeros(len(signal) + 3), len(signal) - 1
    for b in range(len(signal)):
        factors[b] = cotangent[b] if signal[b] > 0 else 0.0
    for b in range(0, len(signal), 4):
        p, q = response[b], response[min(b + 1, last)]
        r, s = response[min(b + 2, last)], response[min(b + 3, last)]
        first, second, third, fourth = factors[b], factors[b + 1], factors[b + 2], factors[b + 3]
        for k in range(len(pulled)):
            pulled[k] += first * p[k] + second * q[k] + third * r[k] + fourth * s[k]
    return pulled


@kernel
def signal_gradient(
    response: Array, slopes: Array, signal: Array, cotangent: Array, out: Array
) -> None:
    """Carry a gradient in `band_signal` back to the components' parameters, into `out`."""
    pulled = band_cotangent(response, signal, cotangent)
    for i in range(len(slopes)):
        total = 0.0
        for k in range(len(pulled)):
            total += slopes[i, k] * pulled[k]
        out[i] = total
