"""A Matérn as a Gamma mixture of Gaussians: no Bessel function, and a gradient in nu.

The correlation at lag r is E exp(-r^2 / 4v), where v ~ Gamma(shape nu, rate 4 nu / range^2).
"""

import numpy as np

from bayesspec.runtime.arrays import Array, kernel


@kernel
def mixture_weights(nodes: Array, nu: float, rate: float, out: Array) -> None:
    """Trapezoid weights on geometrically spaced `nodes` of v.

    Fills `out`, shape (3, nodes), with the weights and their derivatives in nu and in log(rate).
    The first node stands for all below it. The weights sum to one, so they describe a valid
    correlation even when the Gamma law runs off the nodes.
    """
    size = len(nodes)
    step = np.log(nodes[1] / nodes[0])
    top = -np.inf
    for j in range(size):
        out[0, j] = nu * step * j - rate * nodes[j]
        top = max(top, out[0, j])
    for j in range(size):
        exponent = out[0, j] - top
        out[0, j] = np.exp(exponent) if exponent > -80.0 else 0.0
        out[1, j] = step * j
        out[2, j] = -rate * nodes[j]
    out[0, 0] /= -np.expm1(-nu * step)
    out[1, 0] -= step / np.expm1(nu * step)
    total = by_nu = by_rate = 0.0
    for j in range(size):
        total += out[0, j]
        by_nu += out[0, j] * out[1, j]
        by_rate += out[0, j] * out[2, j]
    for j in range(size):
        out[0, j] /= total
        out[1, j] = out[0, j] * (out[1, j] - by_nu / total)
        out[2, j] = out[0, j] * (out[2, j] - by_rate / total)
