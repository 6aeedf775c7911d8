"""Data drawn from a panel, on its scale and without its fixed effects."""

import numpy as np

from bayesspec.inference.gaussian import dense_factor
from bayesspec.models.panel.covariance import NUGGETS, TREND_SD
from bayesspec.models.panel.effects import station_factor
from bayesspec.models.panel.filtered import system_at
from bayesspec.models.panel.kalman import System
from bayesspec.models.panel.mean import PanelMean
from bayesspec.runtime.arrays import Array


def panel_values(
    mean: PanelMean, theta: Array, rng: np.random.Generator, draws: int = 1
) -> tuple[Array, Array]:
    """In the panel's order, with the stations' levels; and the regions' departures in trend.

    Each has a column for each draw.
    """
    p, count = mean.panel, len(mean.panel.stations)
    sds = np.sqrt(theta[NUGGETS:][p.season] + p.known_variances())
    found = sds[:, None] * rng.standard_normal((len(p.y), draws))
    for stations, rows in mean.members():
        system = system_at(mean, theta, stations, np.unique(p.time[rows]))
        found[rows] += simulate_states(system, draws, rng)[1]
    if mean.centred:
        return found, np.zeros((mean.regional_count, draws))
    trends = theta[TREND_SD] * rng.standard_normal((mean.regional_count, draws))
    levels = station_factor(theta, mean.lags, count) @ rng.standard_normal((count, draws))
    return found + levels[p.station] + mean.raw_columns()[:, : len(trends)] @ trends, trends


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
