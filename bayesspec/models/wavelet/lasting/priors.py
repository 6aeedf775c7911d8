"""From the named parameters to the `Laws` of every depth."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from bayesspec.inference.priors import Prior, as_data, log_normal, normal
from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.priors import time_priors
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number

BENDS = ("bend", "lasting_bend")
BEND_TERMS = 2
_WAVELETS = 3  # of a block, whose variance a quadrant's effect stands for
_REPEATED = 0.02  # the least share of repeat visits that tells a site's effect from the nugget
_NONE = 1e-4  # in nuggets: the variance of a site's effect, where the sites do not repeat
_SHARE = {"lower": -1, "upper": 1}


def lasting_priors(residuals: Array, site: Array, surveys: Surveys, walk: bool) -> dict[str, Prior]:
    """The defaults, in the order of the summary. `site` numbers each row's place.

    The decays are normal, so that the log variances are linear in what is sampled.
    """
    shared = time_priors(residuals, surveys, walk, published=False)
    within = surveys.less_means(residuals[:, None])[:, 0]
    order = np.lexsort([surveys.survey, site])
    changes = np.diff(within[order])[np.diff(site[order]) == 0]
    repeated, variance = len(changes) >= _REPEATED * len(site), float(within.var())
    changing = max(np.mean(changes**2) / 2, 1e-8 * variance) if repeated else variance / 2
    defaults = {"scale": log_normal(changing / 10, 1.5), "decay": normal(1.5, 1.0)}
    if not walk:
        defaults["persistence"] = shared["persistence"]
    defaults |= {"nugget": log_normal(changing / 2, 1.0), "mean_step": shared["mean_step"]}
    if walk:
        defaults["initial"] = shared["initial"]
    else:
        defaults["persistence_slope"] = normal(0.0, 0.4)
    defaults |= {
        "momentum": Prior("TruncatedNormal", {"mu": 0, "sigma": 0.4, **_SHARE}, positive=False),
        "momentum_slope": normal(0.0, 0.3),
        "lasting_scale": log_normal(variance / 20, 1.5),
        "lasting_decay": normal(1.5, 1.0),
    }
    if repeated:
        defaults["site_variance"] = log_normal(variance / 20, 1.5)
        defaults["site_step"] = log_normal(changing / 10, 1.0)
    return defaults | {name: normal(0.0, 0.5, (BEND_TERMS,)) for name in BENDS}


def with_level_slopes(overrides: Any, walk: bool) -> Any:
    """A persistence or a momentum that is fixed holds at all levels, unless its slope is named."""
    if not isinstance(overrides, Mapping):
        return overrides
    names = ("momentum",) if walk else ("persistence", "momentum")
    flat = {f"{name}_slope": 0.0 for name in names if is_number(overrides.get(name))}
    return flat | dict(overrides)


class _Unflagged(Interval):
    """Log odds under another name, so that a value near 1 is not reported as on a bound.

    A pattern that drifts has a persistence or a momentum of 0.99, and nothing is wrong with it.
    """

    name = "odds"


def share_variable(name: str, prior: Prior) -> Any:
    """A persistence or a momentum with its default prior.

    At a persistence of zero the likelihood is stationary if no two times are a step apart.
    """
    family, start = getattr(pm, prior.family), 0.5 if name == "persistence" else 0.0
    return family(name, **prior.parameters, default_transform=_Unflagged(-1, 1), initval=start)


def laws_vector(named: dict[str, Any], levels: int, offset: float) -> Any:
    """The vector of `Laws`. `offset` is the variance of the first mean."""
    log_rank = np.log1p(np.arange(levels))
    bends, log_rank = as_data(_bend_basis(log_rank)), as_data(log_rank)
    # The coarse levels have too few cells to tell their own dynamics, and this lets them share.
    fineness = as_data(2.0 ** np.arange(-levels, 1))

    def variances(prefix: str, of_a_site: str) -> Any:
        bend = (bends * named[f"{prefix}bend"]).sum(axis=1)
        shape = pt.exp(bend - named[f"{prefix}decay"] * log_rank)
        own = pt.stack([named.get(of_a_site, _NONE * named["nugget"])])
        return pt.concatenate([_WAVELETS * named[f"{prefix}scale"] * shape, own])

    def by_level(name: str) -> Any:
        return pt.tanh(pt.arctanh(named[name]) + named[f"{name}_slope"] * fineness)

    innovation, lasting = variances("", "site_step"), variances("lasting_", "site_variance")
    momentum = by_level("momentum")
    if "initial" in named:
        persistence, lasting = pt.ones_like(fineness), lasting + named["initial"] * innovation
    else:
        persistence, momentum = _without_cycles(by_level("persistence"), momentum)
    root = named["mean_step"], as_data(offset), 1.0, momentum[0]
    fields = zip(root, (innovation, lasting, persistence, momentum), strict=True)
    parts = [part for first, rest in fields for part in (pt.stack([first]), rest)]
    return pt.concatenate([*parts, pt.stack([named["nugget"]])])


def _without_cycles(r: Any, m: Any) -> tuple[Any, Any]:
    """The persistence and momentum in `Laws` of the recursion whose roots are r and r m.

    Complex roots would read a short rise or fall as half of a cycle, and forecast its return.
    """
    return r * (1 + m) / (1 + m * r**2), m * r**2


def _bend_basis(log_rank: Array) -> Array:
    """Curves over the levels with mean square 1, which no change of scale or decay imitates."""
    position = np.linspace(-1, 1, len(log_rank))
    powers = [position ** (k + 1) for k in range(BEND_TERMS)]
    basis, triangle = np.linalg.qr(np.column_stack([np.ones(len(log_rank)), log_rank, *powers]))
    return (basis * np.sign(np.diag(triangle)))[:, 2:] * np.sqrt(len(log_rank))
