"""From the named parameters to the `Laws` of every depth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesspec.inference.priors import Prior, as_data, log_normal, normal
from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.priors import time_priors
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number

BENDS = ("bend", "lasting_bend")
BEND_TERMS = 2
_WAVELETS = 3  # of a block, whose variance a quadrant's effect stands for
_SHARE = {"lower": -1, "upper": 1}


def lasting_priors(residuals: Array, surveys: Surveys, walk: bool) -> dict[str, Prior]:
    """The defaults, in the order of the summary."""
    shared = time_priors(residuals, surveys, walk, published=False)
    order = ("scale", "decay", "persistence", "nugget", "mean_step", "initial")
    defaults = {name: shared[name] for name in order if name in shared}
    variance = float(np.var(surveys.less_means(residuals[:, None])))
    if not walk:
        defaults["persistence_slope"] = normal(0.0, 0.5)
    defaults |= {
        "momentum": Prior("TruncatedNormal", {"mu": 0, "sigma": 0.4, **_SHARE}, positive=False),
        "momentum_slope": normal(0.0, 0.3),
        "lasting_scale": log_normal(variance / 20, 2.0),
        "lasting_decay": log_normal(1.5, 0.8),
        "site_variance": log_normal(variance / 20, 2.0),
    }
    return defaults | {name: normal(0.0, 0.5, (BEND_TERMS,)) for name in BENDS}


def with_level_slopes(overrides: Any, walk: bool) -> Any:
    """A persistence or a momentum that is fixed holds at all levels, unless its slope is named."""
    if not isinstance(overrides, Mapping):
        return overrides
    names = ("momentum",) if walk else ("persistence", "momentum")
    return {f"{name}_slope": 0.0 for name in names if is_number(overrides.get(name))} | {
        **overrides
    }


def laws_vector(named: dict[str, Any], levels: int, offset: float) -> Any:
    """The vector of `Laws`. The sites count as the last level, and `offset` is the root's."""
    log_rank = np.log1p(np.arange(levels + 1))
    position, bends = as_data(np.linspace(-1, 1, levels + 1)), as_data(_bend_basis(log_rank))
    is_site, log_rank = as_data(np.arange(levels + 1) == levels), as_data(log_rank)

    def variances(prefix: str) -> Any:
        bend = (bends * named[f"{prefix}bend"]).sum(axis=1)
        shape = pt.exp(bend - named[f"{prefix}decay"] * log_rank)
        return _WAVELETS * named[f"{prefix}scale"] * shape

    def by_level(name: str) -> Any:
        return pt.tanh(pt.arctanh(named[name]) + named[f"{name}_slope"] * position)

    innovation, momentum = variances(""), by_level("momentum")
    lasting = variances("lasting_") * (1 - is_site) + named["site_variance"] * is_site
    if "initial" in named:
        persistence, lasting = pt.ones_like(position), lasting + named["initial"] * innovation
    else:
        persistence = by_level("persistence")
    root = named["mean_step"], as_data(offset), 1.0, momentum[0]
    fields = zip(root, (innovation, lasting, persistence, momentum), strict=True)
    parts = [part for first, rest in fields for part in (pt.stack([first]), rest)]
    return pt.concatenate([*parts, pt.stack([named["nugget"]])])


def _bend_basis(log_rank: Array) -> Array:
    """Curves over the levels with mean square 1, which no change of scale or decay imitates."""
    position = np.linspace(-1, 1, len(log_rank))
    powers = [position ** (k + 1) for k in range(BEND_TERMS)]
    basis, triangle = np.linalg.qr(np.column_stack([np.ones(len(log_rank)), log_rank, *powers]))
    return (basis * np.sign(np.diag(triangle)))[:, 2:] * np.sqrt(len(log_rank))
