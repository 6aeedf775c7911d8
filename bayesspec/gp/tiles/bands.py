"""Pooled ordinates, whose expectation is a fixed matrix times a covariance's mixture weights."""

from typing import Any, NamedTuple

import numpy as np

from bayesspec.gp.covariance.anisotropy import metric
from bayesspec.gp.covariance.gamma_mixture import mixture_weights
from bayesspec.gp.covariance.parameters import A1, A2, NU, RANGE, SILL, WIDTH, Parameters
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.whittle import restricted_whittle
from bayesspec.runtime.arrays import Array, kernel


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
    size = len(nodes)
    weights = np.zeros(len(directions) * size)
    slopes = np.empty((len(components) // WIDTH * WIDTH, len(weights)))
    w = np.empty((3, size))
    for c in range(0, len(slopes), WIDTH):
        sill, length, nu = components[c + SILL], components[c + RANGE], components[c + NU]
        m = metric(components[c + A1], components[c + A2])
        for d in range(len(directions)):
            f0, f1, f2 = directions[d, 0], directions[d, 1], directions[d, 2]
            stretch = m[0] * f0 + m[1] * f1 + m[2] * f2
            by_a1 = (m[3] * f0 + m[4] * f1 + m[5] * f2) / stretch
            by_a2 = (m[6] * f0 + m[7] * f1 + m[8] * f2) / stretch
            mixture_weights(nodes, nu, 4 * nu * stretch / length**2, w)
            for j in range(size):
                k, by_rate = d * size + j, sill * w[2, j]
                weights[k] += sill * w[0, j]
                slopes[c + SILL, k] = w[0, j]
                slopes[c + RANGE, k] = -2 * by_rate / length
                slopes[c + NU, k] = sill * w[1, j] + by_rate / nu
                slopes[c + A1, k] = by_rate * by_a1
                slopes[c + A2, k] = by_rate * by_a2
    return weights, slopes


@kernel
def band_signal(response: Array, weights: Array) -> Array:
    """The field's share of each expectation, which interpolation must not take below zero."""
    signal = np.empty(len(response))
    for b in range(len(response)):
        total = 0.0
        for k in range(len(weights)):
            total += response[b, k] * weights[k]
        signal[b] = max(total, 0.0)
    return signal


@kernel
def band_cotangent(response: Array, signal: Array, cotangent: Array) -> Array:
    """Carry a gradient in `band_signal` back to its weights."""
    pulled = np.zeros(response.shape[1])
    for b in range(len(response)):
        if signal[b] > 0:
            factor = cotangent[b]
            for k in range(len(pulled)):
                pulled[k] += factor * response[b, k]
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
