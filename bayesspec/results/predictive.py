"""Summaries, on the data's scale, of a predictive distribution that mixes Gaussians equally."""

import numpy as np
from scipy.special import ndtr, ndtri

from bayesspec.data import scales
from bayesspec.runtime.arrays import Array

TAIL = 0.025
SUMMARIES = ("mean", "sd", "lower", "upper")


def summarise(means: Array, variances: Array, transform: str | None) -> dict[str, Array]:
    """`mean`, `sd`, `lower` and `upper`, from moments of shape (components, targets)."""
    first, second = scales.backward_moments(means, variances, transform)
    mean = first.mean(axis=0)
    with np.errstate(over="ignore"):
        variance = second.mean(axis=0) + ((first - mean) ** 2).mean(axis=0)
    sds = np.sqrt(variances)
    return {
        "mean": mean,
        "sd": np.sqrt(np.minimum(variance, np.finfo(float).max)),
        "lower": scales.backward(_lower_quantile(means, sds), transform),
        "upper": scales.backward(-_lower_quantile(-means, sds), transform),
    }


def _lower_quantile(means: Array, sds: Array) -> Array:
    """Newton's method inside a bracket. Each target stops by itself, whatever its batch."""
    each = means + ndtri(TAIL) * sds
    low, high, x = each.min(axis=0), each.max(axis=0), each.mean(axis=0)
    active = np.flatnonzero(high > low)
    for _ in range(60):
        if not len(active):
            break
        sd = np.maximum(sds[:, active], 1e-12 * (high - low)[active] + 1e-300)
        z = np.clip((x[active] - means[:, active]) / sd, -30, 30)
        excess = ndtr(z).mean(axis=0) - TAIL
        density = (np.exp(-z * z / 2) / sd).mean(axis=0) / np.sqrt(2 * np.pi)
        high[active] = np.where(excess > 0, x[active], high[active])
        low[active] = np.where(excess > 0, low[active], x[active])
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            step = x[active] - excess / density
        inside = (step >= low[active]) & (step <= high[active])
        x[active] = np.where(inside, step, (low[active] + high[active]) / 2)
        active = active[np.abs(excess) > 1e-6]
    return x
