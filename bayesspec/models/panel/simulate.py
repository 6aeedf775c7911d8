"""Data drawn from a panel, on its scale and without its fixed effects."""

import numpy as np
from scipy.spatial.distance import cdist

from bayesspec.inference.gaussian import dense_factor
from bayesspec.models.panel import likelihood as panel
from bayesspec.models.panel.kalman import System
from bayesspec.models.panel.mean import PanelMean
from bayesspec.runtime.arrays import Array


def panel_values(mean: PanelMean, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """In the panel's order, with the stations' levels; and the regions' departures in trend."""
    p = mean.panel
    lags = cdist(p.points, p.points)
    found = np.sqrt(theta[panel.NUGGETS :][p.season]) * rng.standard_normal(len(p.y))
    for block, (_, rows) in zip(mean.blocks, mean.members(), strict=True):
        found[rows] += simulate_states(panel.system_of(theta, lags, block), 1, rng)[1][:, 0]
    if mean.centred:
        return found, np.zeros(mean.regional_count)
    trends = theta[panel.TREND_SD] * rng.standard_normal(mean.regional_count)
    found += (panel.station_factor(theta, lags, len(lags)) @ rng.standard_normal(len(lags)))[
        p.station
    ]
    return found + mean.raw_columns()[:, : len(trends)] @ trends, trends


def simulate_states(system: System, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The states, shape (times, size, draws), and their sums at the observations."""
    states = autoregress(dense_factor(system.covariance), system.decay, system.gaps, draws, rng)
    when = np.repeat(np.arange(len(states)), np.diff(system.first))
    offsets = np.arange(0, len(system.decay), system.stations)[:, None]
    return states, states[when, offsets + system.station].sum(axis=0)


def autoregress(
    root: Array, decay: Array, gaps: Array, draws: int, rng: np.random.Generator
) -> Array:
    """Shape (times, sites, draws). Correlated sites must share their decay."""
    paths = root @ rng.standard_normal((len(gaps), len(root), draws))
    for t, transition in enumerate(np.exp(-gaps[1:, None, None] * decay[:, None]) if draws else ()):
        paths[t + 1] = transition * paths[t] + np.sqrt(1 - transition**2) * paths[t + 1]
    return paths
