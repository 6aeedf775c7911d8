"""A panel's parameters: their priors, their names in results, and whether its trends differ."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist
from scipy.special import expit, logsumexp

from bayesspec.inference.priors import Prior, exponential, log_normal
from bayesspec.models.panel.covariance import NUGGETS
from bayesspec.models.panel.effects import Effects
from bayesspec.models.panel.levels import trend_scores
from bayesspec.models.panel.mean import PanelMean
from bayesspec.runtime.arrays import Array

NAMES = (
    "sill",
    "space_decay",
    "time_decay",
    "station_sill",
    "station_decay",
    "station_nugget",
    "trend_sd",
    "drift_sill",
    "drift_decay",
    "nu",
)
DRIFT = ("drift_sill", "drift_decay")


def default_priors(mean: PanelMean, drift: bool, free_nu: bool) -> dict[str, Prior]:
    p = mean.panel
    levels = np.bincount(p.station, p.y) / np.bincount(p.station)
    within = float((p.y - levels[p.station]).var())
    if not within > 1e-20 * p.y.var():
        raise ValueError(f"{p.value!r} is constant at every station. Use MaternField on one time.")
    between, decay = float(levels.var()) + within / 100, 1 / pdist(p.points).mean()
    defaults = {
        "sill": log_normal(within / 2, 1.5),
        "space_decay": log_normal(2 * decay, 1.5),
        "time_decay": log_normal(0.5, 1.5),
        "nugget": Prior(
            "LogNormal", {"mu": np.log(within / 5), "sigma": 1.5}, shape=(len(p.seasons),)
        ),
    }
    if free_nu:
        defaults["nu"] = log_normal(1.0, 0.7)
    if drift:
        defaults["drift_sill"] = log_normal(within / 100, 1.5)
        defaults["drift_decay"] = log_normal(0.03, 1.0)
    if not mean.centred:
        defaults["station_sill"] = defaults["station_nugget"] = log_normal(between / 2, 1.5)
        defaults["station_decay"] = log_normal(2 * decay, 1.0)
        if mean.regional_count:
            defaults["trend_sd"] = exponential(np.sqrt(within) / 2)
    return defaults


def panel_dataset(
    mean: PanelMean, used: tuple[str, ...], theta: Array, effects: Array
) -> xr.Dataset:
    """Named results, for arrays with or without leading chain and draw axes.

    The intercept lacks the response's mean, so that this is linear in `effects`.
    """
    p, lead = mean.panel, ["chain", "draw"][: theta.ndim - 1]
    cuts = np.cumsum(
        [mean.station_count, mean.regional_count, mean.has_common, p.x.shape[1] - mean.centred]
    )
    _, regional, common, beta, seasons = np.split(effects, cuts, axis=-1)
    found = xr.Dataset()

    def add(name: str, dim: str, values: Array, names: list[str] | tuple[str, ...]) -> None:
        if names:
            found[name] = xr.DataArray(values, {dim: list(names)}, [*lead, dim])

    if mean.regional_count:
        add("trend", "region", regional + common.sum(axis=-1, keepdims=True), p.regions)
    if mean.has_common:
        found["mean_trend" if mean.regional_count else "trend"] = (lead, common[..., 0])
    add("season", "later_season", seasons, p.seasons[1:])
    slopes = beta / p.design.spread if mean.centred else p.design.coefficients(beta)
    add("beta", "covariate", slopes, p.design.names[mean.centred :])
    for entry, name in enumerate(NAMES):
        if name in used:
            found[name] = (lead, theta[..., entry])
    if len(p.seasons) > 1:
        add("nugget", "any_season", theta[..., NUGGETS:], p.seasons)
    else:
        found["nugget"] = (lead, theta[..., NUGGETS])
    return found


def trends_differ(mean: PanelMean, theta: Array, effects: Effects, prior_mean: float) -> float:
    """From the Bayes factor of an exponential prior on `trend_sd` against equal trends."""
    information, score = trend_scores(mean, theta, effects)
    sds = prior_mean * np.geomspace(1e-5, 1e2, 400)[:, None]
    growth = 1 + sds**2 * information
    log_factors = ((sds * score) ** 2 / growth - np.log(growth)).sum(axis=1) / 2
    log_prior = np.log(sds[:, 0]) - sds[:, 0] / prior_mean
    return float(expit(logsumexp(log_factors + log_prior) - logsumexp(log_prior)))
