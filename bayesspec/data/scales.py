"""Transforms of the response, and the way back for values and for Gaussian moments."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesspec.data.missing import looks_like_code
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice

TRANSFORMS = (None, "log", "sqrt")
_LARGEST_EXPONENT = 700.0  # keeps exp() finite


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
    if transform == "log":
        return np.exp(np.minimum(values, _LARGEST_EXPONENT))
    return np.maximum(values, 0) ** 2


def square_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """The mean and the variance of max(z, 0)^2, for a Gaussian z."""
    sd = np.sqrt(np.maximum(variance, 1e-300))
    z = np.clip(mean / sd, -40, 40)
    above, density = ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    second = (mean**2 + variance) * above + mean * sd * density
    fourth = (mean**4 + 6 * mean**2 * variance + 3 * variance**2) * above
    fourth += (mean**3 + 5 * mean * variance) * sd * density
    far_from_zero = 4 * mean**2 * variance + 2 * variance**2  # the difference would cancel
    return second, np.where(z > 8, far_from_zero, np.maximum(fourth - second**2, 0))
