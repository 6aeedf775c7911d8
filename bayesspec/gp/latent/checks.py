"""Checks of a family against its data, each row being predicted from all the others."""

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from bayesspec.families.base import Rows
from bayesspec.families.damping import Tail
from bayesspec.families.predictive import Observation
from bayesspec.gp.latent.posterior import LatentPosterior
from bayesspec.results.check import Finding
from bayesspec.results.predictive import randomised_pit
from bayesspec.results.residuals import shape_findings, spread_findings
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

_ROWS_A_TASK = 2048
_TOLERATED = 1.25  # a ratio of variances
_MORE_ZEROS = 0.015  # the share of the rows by which an excess matters


def family_findings(
    posterior: LatentPosterior, tail: Tail, rows: Rows, points: Array, for_shape: str
) -> tuple[list[Finding], Array]:
    """With each row's randomised quantile residual (Dunn and Smyth 1996).

    `for_shape` is the advice for residuals that are not normal.
    """
    family = posterior.family
    variance = posterior.cavity_variance + family.nugget + rows.known
    whole = Observation.of(family, posterior.cavity_mean, variance, rows.size, tail)
    smooth = whole._replace(variance=posterior.cavity_variance)
    residuals = quantile_residuals(whole, rows)
    findings = shape_findings(residuals, for_shape, for_shape)
    findings += spread_findings(points, residuals, "Try more covariates, or fit parts separately.")
    if family.name == "poisson":
        advice = (
            'A nugget would model that as log-normal noise. Compare family="negative_binomial".'
        )
        findings.append(_overdispersion(quantile_residuals(smooth, rows), advice))
    elif family.discrete and family.size_name:
        findings.append(_overdispersion(residuals, "Leave the nugget or the dispersion free."))
    if family.has_zeros and family.size_name:
        # Censoring from below hides which values are zeros.
        findings += [] if (rows.side < 0).any() else [_excess_zeros(whole, rows)]
    return findings, residuals


def quantile_residuals(predicted: Observation, rows: Rows) -> Array:
    """Standard normal if the model is right. The same every time."""

    def step(part: slice) -> Array:
        law, y = predicted.at(part), rows.y[part]
        return np.array([law.before(y), law.cdf(y)])

    before, cdf = np.hstack(list(parallel_map(step, chunks(len(rows.y), _ROWS_A_TASK))))
    return ndtri(np.clip(randomised_pit(before, cdf, rows.side), 1e-15, 1 - 1e-15))


def _overdispersion(residuals: Array, advice: str) -> Finding:
    ratio, count = float(np.mean(residuals**2)), len(residuals)
    words = f"Overdispersion: the counts have {ratio:.2g} times the family's variance. {advice}"
    p_value = stats.chi2.sf(ratio * count, count)
    return Finding("overdispersion", ratio, p_value, ratio > _TOLERATED, words)


def _excess_zeros(predicted: Observation, rows: Rows) -> Finding:
    def chance(part: slice) -> Array:
        return predicted.at(part).cdf(0 * rows.y[part])

    chances = np.concatenate(list(parallel_map(chance, chunks(len(rows.y), _ROWS_A_TASK))))
    found, expected = int((rows.y == 0).sum()), max(float(chances.sum()), 1e-3)
    p_value = ndtr((expected - found + 0.5) / np.sqrt(max(chances @ (1 - chances), 0.25)))
    words = (
        f"Excess zeros: there are {found:,}, where the model expects {expected:,.0f}. Fit presence "
        'and the amounts separately, as family="delta_gamma" does, or look for a covariate that '
        "explains them."
    )
    matters = found - expected > _MORE_ZEROS * len(chances)
    return Finding("excess zeros", found / expected, p_value, matters, words)
