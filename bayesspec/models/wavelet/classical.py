"""The profile estimator of Matsuda (2014), and the thresholding that it is compared with."""

import numpy as np
from scipy.optimize import minimize

from bayesspec.data.observations import Observations
from bayesspec.models.wavelet.covariance import log_rank
from bayesspec.models.wavelet.haar import HaarTransform
from bayesspec.models.wavelet.likelihood import HaarBands
from bayesspec.models.wavelet.quadtree import Square
from bayesspec.runtime.arrays import Array

_LARGEST_DECAY = 30.0
_LOG_RATIO = 60.0


def profile_estimate(bands: HaarBands, min_decay: float) -> tuple[Array, list[str]]:
    """The scale, decay and nugget that minimise eq. (9), and so eq. (8), and any problems."""
    squares, rank, total = bands.gram[:, -1, -1], log_rank(bands.level), bands.size.sum()

    def profile(x: Array) -> tuple[float, Array, float]:
        signal, ratio = bands.gain * np.exp(-x[0] * rank), np.exp(x[1])
        relative = signal + ratio
        scale = (squares / relative).sum() / total
        slope = (bands.size - squares / relative / scale) / relative
        value = total * np.log(scale) + bands.size @ np.log(relative)
        return value, np.array([-(slope * rank) @ signal, slope.sum() * ratio]), scale

    grid = [np.array([min_decay + d, t]) for d in (0.1, 1, 3, 8) for t in range(-24, 13, 3)]
    start = min(grid, key=lambda x: profile(x)[0])
    first = profile(start)[0]
    found = minimize(
        lambda x: (profile(x)[0] - first, profile(x)[1]),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[(min_decay, min_decay + _LARGEST_DECAY), (-_LOG_RATIO, _LOG_RATIO)],
        options={"ftol": 1e-14, "gtol": 1e-7},
    )
    decay, log_ratio = found.x
    value, slope, scale = profile(found.x)
    problems = []
    if not min_decay < decay < min_decay + _LARGEST_DECAY:
        problems.append(
            f"The estimate of 'decay' is on its bound of {decay:g}. Change min_decay, or use "
            'sample() with law="free".'
        )
    elif np.abs(slope).max() > 1e-4 * total:
        problems.append("The optimiser did not converge. Try other levels p and q, or map().")
    if profile(np.array([decay, _LOG_RATIO]))[0] < value + 1e-4:
        problems.append("The estimate of 'scale' is on its bound of 0: the data look like noise.")
    return np.array([scale, decay, scale * np.exp(log_ratio)]), problems


def thresholded(o: Observations, threshold: float, unit: Array) -> Array:
    """The residual field from the coefficients (5) whose size is above the threshold.

    Sizes are those of wavelets of unit length, whose noise is the nugget at every level.
    """
    transform = HaarTransform.of(Square.about(o.points).unit(o.points), o.residuals()[:, None])
    coefficients = transform.coefficients()
    sizes = np.abs(coefficients) * np.sqrt(np.ptp(transform.tree.bounds, axis=1, keepdims=True))
    return transform.inverse(coefficients * (sizes > threshold), unit)
