"""The Matérn that is nearest to a ladder of scales, which gives that a range and a smoothness.

In d dimensions a Matérn's spectral density is proportional to

    S(w) = sill Gamma(nu + d / 2) / Gamma(nu) a^d (1 + a^2 w^2)^-(nu + d / 2),

with a = range / (2 sqrt(nu)). Scattered sites resolve most waves near the frequency w0 = pi over
their spacing: fewer are longer, and shorter ones need close pairs. A wave has about the variance
V = (w0^d + w^d) S + nugget. The nearest Matérn minimises the sum over the waves of
(log V - log V_ladder)^2 / 4, which is Whittle's likelihood to second order. So where one Matérn is
true, it is about what fitting that would give. Where the waves leave it open, a penalty keeps it
at the ladder's central Matérn.
"""

import numpy as np
from scipy.special import gammaln

from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.ladder import RUNG_NU
from bayesspec.runtime.arrays import Array

_FREQUENCIES = 24
# Where waves are fewer, the ladder follows its prior, whose tail is longer than a Matérn's. In
# simulations this count left the least bias in nu.
_FEW_WAVES = 40
_PENALTY_SDS = np.array([30.0, 1.5, 0.7, 2.0])  # of the logs of a level, range, nu and the nugget
_STEPS, _LONGEST_STEP = 20, 0.7


def nearest_matern(
    sills: Array, ranges: Array, nugget: Array, central: tuple[Array, Array], extent: Extent
) -> Array:
    """The range and nu, along a new first axis. `sills` has the rungs along its last axis."""
    d, flat = extent.dimensions, sills.reshape(-1, len(ranges))
    w0, sites = np.pi * np.sqrt(d) / extent.spacing, (extent.length / extent.spacing) ** d
    w = np.geomspace(np.pi / extent.length, np.pi / ranges[0], _FREQUENCIES)
    counts = (w / w0) ** d / (1 + (w / w0) ** d) ** 2
    counts, log_volume = sites * counts / counts.sum(), np.log(w0**d + w**d)
    weights = counts**2 / (counts + _FEW_WAVES) / 2

    a = ranges[:, None] / (2 * np.sqrt(RUNG_NU))
    constant = gammaln(RUNG_NU + d / 2) - gammaln(RUNG_NU) - gammaln(d / 2 + 1)
    rungs = np.exp(constant + log_volume) * a**d * (1 + (a * w) ** 2) ** -(RUNG_NU + d / 2)
    signal, middle = flat @ rungs, _FREQUENCIES // 2
    noise = np.ravel(nugget) + 1e-3 * signal[:, -1]
    target = np.log(signal + noise[:, None])

    # The level is the signal's log at a middle frequency, which the range and nu hardly move.
    centre = np.log(np.broadcast_arrays(signal[:, middle], *map(np.ravel, central), noise)).T
    x, precision = centre.copy(), _PENALTY_SDS**-2.0
    longest = np.maximum(centre[:, 1], np.log(2 * ranges[-1]))  # a power law would want infinity
    for _ in range(_STEPS):  # of Gauss and Newton
        level, log_range, log_nu, log_noise = x.T[..., None]
        nu, squares = np.exp(log_nu), np.exp(2 * log_range - log_nu) * w**2 / 4
        logs, flats = (own - own[:, [middle]] for own in (np.log1p(squares), 1 / (1 + squares)))
        log_signal = level + log_volume - log_volume[middle] - (nu + d / 2) * logs
        found = np.logaddexp(log_signal, log_noise)
        share, by_squares = np.exp(log_signal - found), (nu + d / 2) * flats
        parts = share, 2 * share * by_squares, -share * (by_squares + nu * logs), 1 - share
        jacobian = np.stack(parts, axis=1)
        curvature = (jacobian * weights) @ jacobian.swapaxes(1, 2) + np.diag(precision)
        descent = jacobian @ (weights * (target - found))[..., None]
        step = np.linalg.solve(curvature, descent + (precision * (centre - x))[..., None])[..., 0]
        x += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        x[:, 1] = np.minimum(x[:, 1], longest)
    return np.exp(x[:, 1:3].T).reshape(2, *sills.shape[:-1])
