"""Checks on residuals: their shape, their spread over space, and their direction."""

import numpy as np
from scipy import stats
from scipy.spatial import cKDTree

from bayesspec.covariance.matern import Kernel
from bayesspec.results.check import Finding
from bayesspec.runtime.arrays import Array
from bayesspec.transforms.partition import split

_LEAST_RESIDUALS = 20
_MOST_PAIRS = 20_000


def shape_findings(errors: Array) -> list[Finding]:
    """Skewness and tails of standardised one-step errors, which should be independent normals."""
    if len(errors) < _LEAST_RESIDUALS:
        return []
    skewness, kurtosis = stats.skew(errors), stats.kurtosis(errors)
    return [
        Finding(
            "skewness",
            skewness,
            stats.skewtest(errors).pvalue,
            abs(skewness) > 0.5,
            f"The residuals are skewed ({skewness:.2g}). Try another transform: "
            '"log" and "sqrt" both shorten a right tail.',
        ),
        Finding(
            "heavy tails",
            kurtosis,
            stats.kurtosistest(errors, alternative="greater").pvalue,
            kurtosis > 1.5,
            f"The residuals have heavy tails (excess kurtosis {kurtosis:.2g}), so extremes are "
            "more common than the intervals say. Look for outliers, or try a transform.",
        ),
    ]


def spread_findings(points: Array, errors: Array, advice: str) -> list[Finding]:
    """Whether standardised errors have the same variance in every part of the region."""
    parts = min(len(errors) // 30, 16)
    if parts < 2:
        return []
    groups = [errors[rows] for rows in split(points, parts)]
    variances = [np.mean(group**2) for group in groups]
    ratio = max(variances) / max(min(variances), 1e-300)
    words = f"The residual variance differs {ratio:.2g}-fold between parts of the region. {advice}"
    return [Finding("even variance", ratio, stats.levene(*groups).pvalue, ratio > 2, words)]


def direction_findings(points: Array, residuals: Array, kernel: Kernel) -> list[Finding]:
    """Whether squared differences between neighbours, over their expectation, vary by direction.

    Parts of the region serve as the replicates, which allows for dependence between pairs.
    """
    parts = min(len(points) // 10, 32)
    if points.shape[1] < 2 or parts < 8:
        return []
    here = np.arange(min(len(points), _MOST_PAIRS))
    there = cKDTree(points).query(points[here], range(2, 14))[1]
    pairs = np.stack(np.broadcast_arrays(here[:, None], there), axis=-1)
    ends = points[pairs.reshape(-1, 2)]
    blocks = kernel.blocks(ends)
    expected = (
        blocks[:, 0, 0] + blocks[:, 1, 1] - 2 * blocks[:, 1, 0] + kernel.noise(ends).sum(axis=1)
    )
    relative = np.diff(residuals[pairs])[..., 0] ** 2 / np.maximum(expected, 1e-300).reshape(
        there.shape
    )
    lag = points[there] - points[here, None]
    turn = np.exp(2j * np.arctan2(lag[..., 1], lag[..., 0]))
    contrasts = np.array([
        np.mean((relative[rows] - relative[rows].mean()) * turn[rows])
        for rows in split(points[here], parts)
    ])  # fmt: skip
    both = np.array([contrasts.real, contrasts.imag])
    hotelling = parts * both.mean(axis=1) @ np.linalg.pinv(np.cov(both)) @ both.mean(axis=1)
    p_value = stats.f.sf(hotelling * (parts - 2) / (2 * parts - 2), 2, parts - 2)
    size = 2 * abs(contrasts.mean()) / relative.mean()
    words = (
        f"Neighbours differ {size:.0%} more in one direction than the model expects. "
        "Try Matern(anisotropic=True)."
    )
    return [Finding("direction", size, p_value, size > 0.15, words)]
