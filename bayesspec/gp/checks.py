"""Checks of a fitted Gaussian field against its data."""

import numpy as np
from scipy import stats
from scipy.spatial import cKDTree

from bayesspec.data.partition import split
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import Solver
from bayesspec.results.check import Finding
from bayesspec.runtime.arrays import Array

_MOST_PAIRS = 20_000


def row_errors(sites: Sites, kernel: Kernel, beta: Array, solver: Solver) -> Array:
    """Each row's standardised error when its site is kriged from the others."""
    weights = np.append(-beta, 1)
    errors, variances = solver.leave_one_out(sites, kernel, sites.columns @ weights)
    errors, variances = (errors * np.sqrt(variances))[sites.place], variances[sites.place]
    if len(sites.repeat_points):  # a repeat adds its own departure from its site's mean
        repeated = np.bincount(sites.place)[sites.place] > 1
        own_noise = sites.repeat_noise.variance(kernel.noise(sites.repeat_points))
        errors[repeated] += sites.repeat_columns @ weights
        variances[repeated] += own_noise - sites.noise_variance(kernel)[sites.place[repeated]]
    return errors / np.sqrt(variances)


def direction_findings(sites: Sites, kernel: Kernel, beta: Array, advice: str) -> list[Finding]:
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
    words = f"Neighbours differ {size:.0%} more in one direction than the model expects. {advice}"
    return [Finding("direction", size, p_value, size > 0.15, words)]
