"""Checks on residuals: their shape, their spread over space, and their direction."""

import numpy as np
from scipy import stats

from bayesspec.data.partition import split
from bayesspec.results.check import Finding
from bayesspec.runtime.arrays import Array

_LEAST_RESIDUALS = 20
_FOR_SKEWNESS = 'Try another transform: "log" and "sqrt" both shorten a right tail.'
_FOR_TAILS = 'Look for outliers, or try a transform or, for a field, family="student".'
_FEW, _MANY_ZEROS = 10, 0.1  # a mean count; and a share of the values


def shape_findings(errors: Array, advice: str | None = None) -> list[Finding]:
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
            f"The residuals are skewed ({skewness:.2g}). {advice or _FOR_SKEWNESS}",
        ),
        Finding(
            "heavy tails",
            kurtosis,
            stats.kurtosistest(errors, alternative="greater").pvalue,
            kurtosis > 1.5,
            f"The residuals have heavy tails (excess kurtosis {kurtosis:.2g}), so extremes are "
            f"more common than the intervals say. {advice or _FOR_TAILS}",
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


def other_family_findings(values: Array) -> list[Finding]:
    """A finding if values that were fitted as Gaussian are plainly of another family."""
    zeros = float(np.mean(values == 0))
    if values.min() < 0:
        return []
    if np.isin(values, (0, 1)).all():
        words = 'The values are all 0 or 1. Try family="bernoulli".'
    elif not (values % 1).any() and (values.mean() < _FEW or zeros > _MANY_ZEROS):
        words = 'The values look like counts. Try family="poisson" or "negative_binomial".'
    elif zeros > _MANY_ZEROS:
        words = f'{zeros:.0%} of the values are exactly zero. Try family="tweedie".'
    else:
        return []
    return [Finding("family", zeros, 0.0, True, words)]
