"""The expected ordinates under a sum of Matérns: a fixed matrix times mixture weights."""

import numpy as np

from bayesspec.gp.covariance.anisotropy import metric
from bayesspec.gp.covariance.gamma_mixture import mixture_weights
from bayesspec.gp.covariance.matern import A1, A2, NU, RANGE, SILL, WIDTH
from bayesspec.runtime.arrays import Array, kernel


@kernel
def band_weights(components: Array, nodes: Array, directions: Array) -> tuple[Array, Array]:
    """The weight of each column of the response, and its derivatives in `components`.

    `components` is a flattened parameter matrix. The shapes are (columns,) and
    (parameters, columns).
    """
    size = len(nodes)
    weights = np.zeros(len(directions) * size)
    slopes = np.empty((len(components), len(weights)))
    w = np.empty((3, size))
    for c in range(0, len(components), WIDTH):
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
def signal_gradient(
    response: Array, slopes: Array, signal: Array, cotangent: Array, out: Array
) -> None:
    """Carry a gradient in `band_signal` back to the components' parameters, into `out`."""
    pulled = np.zeros(response.shape[1])
    for b in range(len(response)):
        if signal[b] > 0:
            factor = cotangent[b]
            for k in range(len(pulled)):
                pulled[k] += factor * response[b, k]
    for i in range(len(slopes)):
        total = 0.0
        for k in range(len(pulled)):
            total += slopes[i, k] * pulled[k]
        out[i] = total
