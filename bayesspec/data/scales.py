"""Transforms of the response, and the way back for values and for Gaussian moments."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesspec.data.missing import looks_like_code
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice, warn

TRANSFORMS = (None, "log", "sqrt")
_LARGEST_EXPONENT = 700.0  # keeps exp() finite
_PILE = 0.05  # the share of the values that must be the smallest, for it to be a stand-in
_INFLATED = 5.0


def forward(values: Array, transform: str | None, name: Any) -> Array:
    """Values on the model's scale. NaN stays NaN."""
    require_choice("transform", transform, TRANSFORMS)
    if transform is None:
        return values
    bad, wanted = (values <= 0, "positive") if transform == "log" else (values < 0, "non-negative")
    if bad.any():
        mend = "Drop or shift them, or do not transform."
        if looks_like_code(values[bad]).any():
            mend = "Set any code for a missing value to NaN."
        raise ValueError(
            f"transform={transform!r} needs {wanted} values, but {bad.sum()} in {name!r} are not "
            f"(the smallest is {values[bad].min():g}). {mend}"
        )
    return np.log(values) if transform == "log" else np.sqrt(values)


def warn_of_stand_ins(values: Array, transform: str | None, name: Any) -> None:
    """If a tiny number stands for zero in many rows, and its log swamps the variance."""
    values = values[~np.isnan(values)]
    if transform != "log" or not len(values):
        return
    share, logs = np.mean(values == values.min()), np.log(values)
    implied = _exp(np.array(logs.mean() + logs.var() / 2))
    if share >= _PILE and implied > _INFLATED * values.mean():
        warn(
            f"{share:.0%} of {name!r} is {values.min():g}, far below the other values. If it "
            'stands for zero, transform="log" mistakes it for a huge variance, and predicted '
            'means will be far too high. Use transform="sqrt", which takes zeros.'
        )


def warn_of_inflated(means: Array, fitted: Array, transform: str | None) -> None:
    """If predicted `means` dwarf every value. `fitted` are those, on the model's scale."""
    if transform != "log" or not np.isfinite(means).any():
        return
    highest, largest = np.nanmax(means), _exp(np.nanmax(fitted))
    if highest > _INFLATED * largest:
        warn(
            f"Predicted means reach {highest:.3g}, where the largest value is {largest:.3g}. After "
            'transform="log" a mean grows exponentially with the variance, which is large if tiny '
            'values stand for zeros, or far from the data. Try transform="sqrt".'
        )


def forward_variance(values: Array, sd: Array, transform: str | None) -> Array:
    """On the model's scale, of errors with this `sd` about `values` on the data's scale."""
    if transform is None:
        return sd**2
    if transform == "log":
        return np.log1p((sd / values) ** 2)
    return sd**2 / np.maximum(4 * values + 2 * sd, 1e-300)  # the delta method, finite at zero


def backward_sd(values: Array, variance: Array, transform: str | None) -> Array:
    """The inverse of `forward_variance`."""
    if transform is None:
        return np.sqrt(variance)
    if transform == "log":
        return values * np.sqrt(np.expm1(variance))
    return variance + np.sqrt(variance**2 + 4 * variance * values)


def backward(values: Array, transform: str | None) -> Array:
    """Values on the data's scale. A negative square root counts as zero."""
    if transform is None:
        return values
    return _exp(values) if transform == "log" else np.maximum(values, 0) ** 2


def backward_moments(mean: Array, variance: Array, transform: str | None) -> tuple[Array, Array]:
    """The mean and variance of `backward(z)` for Gaussian z."""
    if transform is None:
        return mean, variance
    if transform == "log":
        spread = -np.expm1(-variance)
        return _exp(mean + variance / 2), _exp(2 * (mean + variance)) * spread
    sd = np.sqrt(np.maximum(variance, 1e-300))
    z = np.clip(mean / sd, -40, 40)
    above, density = ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    second = (mean**2 + variance) * above + mean * sd * density
    fourth = (mean**4 + 6 * mean**2 * variance + 3 * variance**2) * above
    fourth += (mean**3 + 5 * mean * variance) * sd * density
    far_from_zero = 4 * mean**2 * variance + 2 * variance**2  # the difference would cancel
    return second, np.where(z > 8, far_from_zero, np.maximum(fourth - second**2, 0))


def _exp(exponent: Array) -> Array:
    return np.exp(np.minimum(exponent, _LARGEST_EXPONENT))
