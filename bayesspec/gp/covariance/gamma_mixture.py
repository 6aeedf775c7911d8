"""A Matérn as a Gamma mixture of Gaussians: no Bessel function, and a gradient in nu.

The correlation at lag r is E exp(-r^2 / 4v), where v ~ Gamma(shape nu, rate 4 nu / range^2).
"""

import numpy as np

from bayesspec.runtime.arrays import Array, bare_kernel
from bayesspec.runtime.elementary import exp


@bare_kernel
def mixture_weights(nodes: Array, nu: float, rate: float, out: Array) -> None:
    """Trapezoid weights on geometrically spaced `nodes` of v.

    Fills `out`, shape (3, nodes), with the weights and their derivatives in nu and in log(rate).
    The first node stands for all below it. The weights sum to one, so they describe a valid
    correlation even when the Gamma law runs off the nodes.
    """
    size = len(nodes)
    step = np.log(nodes[1] / nodes[0])
    weights, by_nu, by_rate = out[0], out[1], out[2]
    # The exponent is highest at the last node below nu / rate, or at the next.
    peak = min(max(np.log(nu / (rate * nodes[0])) / step, 0.0), size - 1.0)
    below = int(peak) if peak > 0 else 0
    above = min(below + 1, size - 1)
    top = max(nu * step * below - rate * nodes[below], nu * step * above - rate * nodes[above])
    for j in range(size):
        weights[j] = exp(nu * step * np.int32(j) - rate * nodes[j] - top)
    weights[0] /= -np.expm1(-nu * step)
    first_by_nu = -step / np.expm1(nu * step)
    total = mean_place = mean_node = 0.0
    for j in range(size):
        total += weights[j]
        mean_place += weights[j] * np.int32(j)
        mean_node += weights[j] * nodes[j]
    mean_by_nu, mean_node = (
        (step * mean_place + weights[0] * first_by_nu) / total,
        mean_node / total,
    )
    for j in range(size):
        weights[j] /= total
    for j in range(size):
        by_nu[j] = weights[j] * (step * np.int32(j) - mean_by_nu)
    by_nu[0] += weights[0] * first_by_nu
    for j in range(size):
        by_rate[j] = weights[j] * rate * (mean_node - nodes[j])
