"""What heavy tails add to the covariance of sums of squared ordinates.

A quadratic form y'Ay varies more than a Gaussian's by k4 sum A_ii^2, where k4 is the fourth
cumulant of the noise. That is estimated from each tile's leave-one-out errors, on the sample of the
finest tiles that the dependence between tiles is summed over.
"""

from collections.abc import Iterable

import numpy as np

from bayesspec.gp.tiles.dependence import Probe
from bayesspec.runtime.arrays import Array

_SIGNIFICANT = 3.0  # standard errors of a Gaussian sample's kurtosis


def tail_excess(
    probes: Iterable[Probe], residuals: Array, expected: Array, weights: Array
) -> Array:
    """As `Dependence.excess`, for `residuals` whose bands have the variances `expected`.

    It is zero unless the tails are plainly heavier than a Gaussian's.
    """
    errors, carried, diagonals = [], 0.0, []
    for probe in probes:
        if probe.level == 0:
            precision = (probe.waves / expected[probe.bands]) @ probe.waves.T
            own = np.diag(precision)
            seen = own > 0
            errors.append((precision @ residuals[probe.rows])[seen] / np.sqrt(own[seen]))
            # An error's fourth cumulant is the noise's, times its weights' fourth powers.
            carried += float((((precision[seen] / np.sqrt(own[seen, None])) ** 2) ** 2).sum())
            diagonals.append(probe.waves**2 @ weights[probe.bands])
    squares, diagonal = np.concatenate(errors) ** 2, np.vstack(diagonals)
    surplus = squares @ squares - 3 * len(squares) * squares.mean() ** 2
    if not surplus > _SIGNIFICANT * np.sqrt(24 * len(squares)) * squares.mean() ** 2:
        return np.zeros((weights.shape[1],) * 2)
    return surplus / carried * len(residuals) / len(diagonal) * diagonal.T @ diagonal
