"""What heavy tails add to the covariance of sums of squared ordinates.

A quadratic form y'Ay varies more than a Gaussian's by k4 sum A_ii^2, where k4 is the fourth
cumulant of the noise. That is estimated from each tile's leave-one-out errors, on the sample of the
finest tiles that the dependence between tiles is summed over.
"""

from collections.abc import Iterable

import numpy as np

from bayesspec.gp.tiles.dependence import Probe
from bayesspec.inference.mode import matrix_power
from bayesspec.runtime.arrays import Array

_LEAST_ROWS = 100  # the data always count for as much as this many Gaussian rows
_NOISELESS = 1e-3  # the least band's share of the variance, below which there is no noise to blame
_SIGNIFICANT = 3.0  # standard errors of a Gaussian sample's kurtosis


def tail_excess(
    probes: Iterable[Probe], residuals: Array, expected: Array, weights: Array, gaussian: Array
) -> Array:
    """As `Dependence.excess`, for `residuals` whose bands have the variances `expected`.

    It is zero unless the tails are plainly heavier than a Gaussian's. `gaussian` is the sums'
    covariance without it.
    """
    if expected.min() < _NOISELESS * residuals.var():
        return np.zeros_like(gaussian)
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
        return np.zeros_like(gaussian)
    excess = surplus / carried * len(residuals) / len(diagonal) * diagonal.T @ diagonal
    kurtosis = float(surplus / (len(squares) * squares.mean() ** 2))
    return _at_most(excess, min(2 * kurtosis, len(residuals) / _LEAST_ROWS - 1), gaussian)


def _at_most(excess: Array, factor: float, gaussian: Array) -> Array:
    """`excess`, cut to `factor` times `gaussian` in every direction.

    Where the noise is slight, heavy tails come from steps in the field or from the tiles' edges.
    Blaming them on the noise would then leave the data no say at all.
    """
    sds = np.sqrt(np.maximum(np.diag(gaussian), 1e-300))
    unit = np.outer(sds, sds)
    root, inverse_root = (matrix_power(gaussian / unit, p, floor=1e-12) for p in (0.5, -0.5))
    ratios, axes = np.linalg.eigh(inverse_root @ (excess / unit) @ inverse_root)
    return root @ (axes * np.clip(ratios, 0, max(factor, 0))) @ axes.T @ root * unit
