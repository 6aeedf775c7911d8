"""Data drawn from a panel, on its scale and without its fixed effects."""

import numpy as np
from scipy.spatial.distance import cdist

from bayesspec.inference.gaussian import dense_factor
from bayesspec.models.panel import likelihood as panel
from bayesspec.models.panel.mean import PanelMean
from bayesspec.models.panel.predict import autoregress
from bayesspec.runtime.arrays import Array


def panel_values(mean: PanelMean, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """In the panel's order, with the stations' levels; and the regions' departures in trend."""
    p = mean.panel
    lags = cdist(p.points, p.points)
    found = np.sqrt(theta[panel.NUGGETS :][p.season]) * rng.standard_normal(len(p.y))
    for block, (_, rows) in zip(mean.blocks, mean.members(), strict=True):
        system = panel.system_of(theta, lags, block)
        states = autoregress(dense_factor(system.covariance), system.decay, system.gaps, 1, rng)
        when = np.repeat(np.arange(len(states)), np.diff(system.first))
        found[rows] += states.reshape(len(states), -1, system.stations).sum(axis=1)[
            when, block.station
        ]
    if mean.centred:
        return found, np.zeros(mean.regional_count)
    between = panel.station_covariance(theta, lags) + theta[panel.STATION_NUGGET] * np.eye(
        len(lags)
    )
    trends = theta[panel.TREND_SD] * rng.standard_normal(mean.regional_count)
    found += (dense_factor(between) @ rng.standard_normal(len(lags)))[p.station]
    return found + mean.raw_columns()[:, : len(trends)] @ trends, trends
