"""Eq. (8) of Matsuda (2014) takes level q as pure noise, and so overstates the nugget."""

from dataclasses import replace

import numpy as np

from bayesspec.models.wavelet.covariance import LevelLaw, innovations
from bayesspec.models.wavelet.haar import HaarTransform
from bayesspec.models.wavelet.likelihood import HaarBands, pool
from bayesspec.runtime.arrays import Array

_TOLERATED = 0.5  # standard errors; a 95% interval then still covers 92%


def with_signal(transform: HaarTransform, levels: tuple[int, int]) -> HaarBands:
    """The ordinates of eq. (8), where those of level q keep the field's variance too."""
    p, q = levels
    values, columns = transform.values[:, -1:], transform.columns[:, -1:]  # the residuals alone
    exact = pool(replace(transform, values=values, columns=columns), None)
    kept = (exact.level <= p) | (exact.level == q)
    kept[-1] = False  # the contrasts between repeats at a site
    return HaarBands(*(part[kept] for part in exact))


def bias_problems(corrected: HaarBands, theta: Array) -> list[str]:
    """Whether the field that eq. (8)'s own estimate leaves at level q matters to the nugget."""
    law, q = LevelLaw.unpack(theta), corrected.level.max()
    finest = corrected.level == q
    local = np.array([np.log(law.scale), law.decay, 0.0])
    variance = innovations(local, law.departures, q)[1]
    share = variance * np.average(corrected.gain[finest], weights=corrected.size[finest])
    share /= law.nugget
    if share < _TOLERATED * np.sqrt(2 / corrected.size[finest].sum()):
        return []
    return [
        f"The published nugget is biased upwards: eq. (8) takes level {q} as pure noise, but the "
        f"fitted field's variance there is {share:.0%} of the nugget. Raise q, or use map() or "
        "sample() with their defaults, which allow for it."
    ]
