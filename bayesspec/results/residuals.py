"""Checks on residuals: their shape, their spread over space, and their direction."""

import numpy as np
from scipy import stats

from bayesspec.data.partition import split
from bayesspec.results.check import Finding
from bayesspec.runtime.arrays import Array

_LEAST_RESIDUALS = 20
_FOR_SKEWNESS = 'Try another transform: "log" and "sqrt" both shorten a right tail.'
_FOR_TAILS = "Look for outliers, or try a transform."


def shape_findings(
    errors: Array, for_skewness: str = _FOR_SKEWNESS, for_tails: str = _FOR_TAILS
) -> list[Finding]:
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
            f"The residuals are skewed ({skewness:.2g}). {for_skewness}",
        ),
        Finding(
            "heavy tails",
            kurtosis,
            stats.kurtosistest(errors, alternative="greater").pvalue,
            kurtosis > 1.5,
            f"The residuals have heavy tails (excess kurtosis {kurtosis:.2g}), so extremes are "
            f"more common than the intervals say. {for_tails}",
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
