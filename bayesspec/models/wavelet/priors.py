"""The priors and the sampling coordinates that the wavelet models share."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri, stdtrit

from bayesspec.inference.density import Density
from bayesspec.inference.priors import Prior, Priors, log_normal
from bayesspec.models.wavelet.data import Surveys
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array

_STEP = 1e-4


def level_priors(variance: float, published: bool) -> dict[str, Prior]:
    """Defaults for residuals of this variance. The published decay is above 1."""
    return {
        "scale": log_normal(variance / 4, 2.0),
        "decay": Prior("Pareto", {"alpha": 1.0, "m": 1.0}) if published else log_normal(2.0, 0.8),
        "nugget": log_normal(variance / 4, 2.0),
    }


def time_priors(
    residuals: Array, surveys: Surveys, walk: bool, published: bool
) -> dict[str, Prior]:
    """Defaults for the dynamics of Matsuda (2014), and for the mean of each time."""
    variance = float(np.var(surveys.less_means(residuals[:, None])))
    defaults = level_priors(variance, published)
    if walk:
        defaults["initial"] = log_normal(10.0, 2.0)
    else:
        defaults["persistence"] = Prior("Uniform", {"lower": -1, "upper": 1}, positive=False)
    change = np.mean(np.diff(surveys.means(residuals)) ** 2 / np.diff(surveys.steps))
    return defaults | {"mean_step": log_normal(change + variance / 100, 2.0)}


class DecayReparameterisation:
    """The data fix log scale - decay * log(k + 1) for a typical level k.

    That ridge is straight in the decay, and so curved in the coordinate that keeps the decay
    positive. This bends the scale's coordinate to follow it.
    """

    def __init__(self, density: Density, x: Array) -> None:
        self._scale, self._decay = density.labels.index("scale"), density.labels.index("decay")
        log_density, step = density.log_density(), _STEP * np.eye(len(x))[self._scale]
        curvature = log_density(x - step)[1] - log_density(x + step)[1]
        self._centre = x[self._decay]
        slope = -curvature[self._decay] / curvature[self._scale]
        self._slope = float(np.clip(np.nan_to_num(slope), 0, 100))

    def __call__(self, u: Array) -> tuple[Array, Callable[[Array], Array]]:
        change = u[self._decay] - self._centre
        growth, x = np.expm1(change), u.copy()
        x[self._scale] += self._slope * (growth - change)

        def pull(gradient: Array) -> Array:
            pulled = gradient.copy()
            pulled[self._decay] += self._slope * growth * gradient[self._scale]
            return pulled

        return x, pull


def decay_reparameterisation(density: Density, x: Array) -> DecayReparameterisation | None:
    """None unless the scale and the decay are both free, on logarithmic coordinates."""
    free = [i for i, name in enumerate(density.labels) if name in ("scale", "decay")]
    return (
        DecayReparameterisation(density, x)
        if len(free) == 2 and not density.bounded[free].any()
        else None
    )


def forecast_widening(method: str, priors: Priors, surveys: int) -> float:
    """The factor on `mean_step` that gives a forecast at the mode the 95% limits of Student's t.

    All sites share the error of the mean, whose variance rests on a few changes between surveys.
    """
    if method != "map" or "mean_step" in priors.fixed:
        return 1.0
    return float(stdtrit(max(surveys - 2, 2), TAIL) / ndtri(TAIL)) ** 2
