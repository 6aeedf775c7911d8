"""Checks of a fitted Gaussian field against its data."""

import numpy as np
from scipy import stats
from scipy.spatial import cKDTree

from bayesspec.data.partition import split
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.gls import one_step_errors
from bayesspec.gp.kriging.leave_out import leave_one_out
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.scale.local import LocalScale
from bayesspec.results.check import Finding
from bayesspec.results.residuals import shape_findings, spread_findings
from bayesspec.runtime.arrays import Array

_MOST_PAIRS = 20_000


def error_findings(
    sites: Sites, kernel: Kernel, beta: Array, dense: bool, scale: LocalScale | None, uneven: str
) -> list[Finding]:
    """The shape of errors that should be standard normal, and whether their spread is even.

    They are one-step errors or, with a local scale, the normal scores of held-out sites. `uneven`
    is the advice for a spread that is not.
    """
    if scale is None:
        points, errors = sites.points, one_step_errors(sites, kernel, beta, dense)
    else:
        points, errors = sites.points[scale.tested], scale.scores
    return shape_findings(errors) + spread_findings(kernel.search_space(points), errors, uneven)


def row_errors(sites: Sites, kernel: Kernel, beta: Array, dense: bool) -> Array:
    """Each row's standardised error when its site is kriged from the others."""
    weights = np.append(-beta, 1)
    errors, variances = leave_one_out(sites, kernel, sites.columns @ weights, dense)
    errors, variances = (errors * np.sqrt(variances))[sites.place], variances[sites.place]
    if len(sites.repeat_points):  # a repeat adds its own departure from its site's mean
        repeated = np.bincount(sites.place)[sites.place] > 1
        own_noise = sites.repeat_noise.variance(kernel.noise(sites.repeat_points))
        errors[repeated] += sites.repeat_columns @ weights
        variances[repeated] += own_noise - sites.noise_variance(kernel)[sites.place[repeated]]
    return errors / np.sqrt(variances)


def direction_findings(sites: Sites, kernel: Kernel, beta: Array) -> list[Finding]:
    """Whether squared differences between neighbours, over their expectation, vary by direction.

    Parts of the region serve as the replicates, which allows for dependence between pairs.
    """
    points, residuals = sites.points, sites.columns @ np.append(-beta, 1)
    parts = min(len(points) // 10, 32)
    if points.shape[1] < 2 or parts < 8:
        return []
    here = np.arange(min(len(points), _MOST_PAIRS))
    there = cKDTree(points).query(points[here], range(2, 14))[1]
    pairs = np.stack(np.broadcast_arrays(here[:, None], there), axis=-1)
    ends = points[pairs.reshape(-1, 2)]
    blocks = kernel.blocks(ends)
    expected = blocks[:, 0, 0] + blocks[:, 1, 1] - 2 * blocks[:, 1, 0]
    expected = np.maximum(
        expected + sites.noise_variance(kernel)[pairs].sum(axis=-1).ravel(), 1e-300
    )
    relative = np.diff(residuals[pairs])[..., 0] ** 2 / expected.reshape(there.shape)
    lag = points[there] - points[here, None]
    turn = np.exp(2j * np.arctan2(lag[..., 1], lag[..., 0]))
    cells = split(points[here], parts)
    contrasts = np.array([np.mean((relative[c] - relative[c].mean()) * turn[c]) for c in cells])
    both = np.array([contrasts.real, contrasts.imag])
    hotelling = parts * both.mean(axis=1) @ np.linalg.pinv(np.cov(both)) @ both.mean(axis=1)
    p_value = stats.f.sf(hotelling * (parts - 2) / (2 * parts - 2), 2, parts - 2)
    size = 2 * abs(contrasts.mean()) / relative.mean()
    words = (
        f"Neighbours differ {size:.0%} more in one direction than the model expects. "
        "Try a covariance with anisotropic=True, or a sum of two."
    )
    return [Finding("direction", size, p_value, size > 0.15, words)]
