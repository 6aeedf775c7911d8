"""A panel reduced to Whittle ordinates, about one parameter vector: the anchor.

Zeros in the gaps would leak the strong waves into the weak ones. So the transform is that of P y,
the residuals times their inverse covariance at the anchor, which is zero in the gaps by nature.
Simulated panels with the same gaps give its expected power, and so how many ordinates a cell is
worth. The cells' powers are then raked until their score at the anchor is the exact one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.optimize import minimize

from bayesspec.models.panel.covariance import (
    DRIFT_DECAY,
    DRIFT_SILL,
    NUGGETS,
    STATION_DECAY,
    STATION_NUGGET,
    STATION_SILL,
    TIME_DECAY,
    TREND_SD,
    exponential_smooth,
    field_covariance,
)
from bayesspec.models.panel.levels import levels_at
from bayesspec.models.panel.likelihood import Solver
from bayesspec.models.panel.mean import PanelMean
from bayesspec.models.panel.simulate import panel_values
from bayesspec.models.panel.whittle import (
    OrdinateLevels,
    PanelCells,
    PanelOrdinates,
    Spectra,
    cell_variances,
    whittle_kernel,
)
from bayesspec.runtime.arrays import Array

_SIMULATIONS = 24
_POOLED = 1.3  # the ratio of frequencies, and of the modes' variances, within a cell
_NODE_STEP = 0.3
_RIDGE = 1e-2  # leaves to the tilt what the cells could match only by extreme weights
_STEP = 1e-5
_OF_EFFECTS = (STATION_SILL, STATION_DECAY, STATION_NUGGET, TREND_SD)


class Reduction(NamedTuple):
    ordinates: PanelOrdinates
    solved: Array  # P y, with an entry for each observation


class Modes(NamedTuple):
    """The eigenvectors of the field's covariance within each block."""

    stations: list[Array]
    axes: list[Array]
    pooling: Array  # (modes, groups) ones and zeros

    @classmethod
    def at(cls, mean: PanelMean, theta: Array) -> "Modes":
        stations = [own for own, _ in mean.members()]
        found = [np.linalg.eigh(field_covariance(theta, mean.lags[np.ix_(s, s)])) for s in stations]
        values = np.concatenate([values for values, _ in found])
        pooling = _pooling(values.max() / np.maximum(values, 1e-7 * values.max()))
        return cls(stations, [axes for _, axes in found], pooling)

    def rotate(self, grid: Array) -> Array:
        pairs = zip(self.stations, self.axes, strict=True)
        return np.hstack([grid[:, own] @ axes for own, axes in pairs])

    def responses(self, lags: Array, nodes: Array) -> Array:
        parts = []
        for own, axes in zip(self.stations, self.axes, strict=True):
            squares = lags[np.ix_(own, own)] ** 2 / 4
            gaussians = (np.exp(-np.minimum(squares / node, 100)) for node in nodes)
            parts.append([(matrix @ axes * axes).sum(axis=0) for matrix in gaussians])
        return np.maximum(np.hstack(parts) @ self.pooling / self.pooling.sum(axis=0), 0).T.copy()


def reduce_panel(mean: PanelMean, solver: Solver, free: Array) -> Reduction:
    """About the `solver`'s parameters. `free` numbers those that the likelihood will vary."""
    p, theta = mean.panel, solver.theta
    simulated = panel_values(mean, theta, np.random.default_rng(0), _SIMULATIONS)[0]
    solved = solver.project(np.column_stack([p.y - mean.centres[p.station, -1], simulated]))
    modes, step = Modes.at(mean, theta), np.rint(p.time).astype(np.int64)
    length, count = step[-1] + 1, len(p.stations)
    waves = np.arange(1, length)  # the constant belongs to the levels
    in_band = _pooling(waves)

    def power(column: Array) -> Array:
        grid = np.bincount(step * count + p.station, column, length * count).reshape(length, count)
        squares = dct(modes.rotate(grid), norm="ortho", axis=0)[1:] ** 2
        return (squares @ modes.pooling).T @ in_band

    observed, *replicates = map(power, solved.T)
    expected = np.mean(replicates, axis=0)
    bands = np.column_stack([np.pi * waves / length, (-1.0) ** waves, np.full(len(waves), length)])
    bands = in_band.T @ bands / in_band.sum(axis=0)[:, None]
    nodes = _nodes(mean.lags)
    spectra = Spectra(
        nodes, modes.responses(mean.lags, nodes), bands, _known_by_season(mean, theta)
    )

    variances = cell_variances(theta, spectra)
    shares = np.bincount(p.season, minlength=len(p.seasons))[:, None, None]
    counts = shares * expected / (shares / variances).sum(axis=0)
    score, entries = theta * solver.gradient(), np.setdiff1d(free, _OF_EFFECTS)
    slopes = _log_slopes(theta, spectra, entries)
    raked = _rake((counts * observed / expected).ravel(), counts.ravel(), slopes, score[entries])
    cells = PanelCells(counts, variances * raked.reshape(counts.shape))
    tilt = np.zeros(len(theta))
    untilted = PanelOrdinates(
        spectra, cells, levels_at(mean, theta, solver.effects), theta, tilt.copy()
    )
    tilt[free] = (score - theta * whittle_kernel(theta.copy(), *untilted.data)[1])[free]
    return Reduction(untilted._replace(tilt=tilt), solved[:, 0].copy())


def no_ordinates(parameters: int) -> PanelOrdinates:
    """Their likelihood is constant. They give the prior from the graph that the data will need."""
    vector, matrix, cube = (np.zeros((0,) * rank) for rank in (1, 2, 3))
    spectra = Spectra(np.array([1.0, 2.0]), matrix, matrix, vector)
    levels = OrdinateLevels(np.zeros(0, dtype=np.int64), matrix, cube, cube, matrix)
    return PanelOrdinates(
        spectra, PanelCells(cube, cube), levels, np.ones(parameters), np.zeros(parameters)
    )


def informations(
    mean: PanelMean, solver: Solver, reduction: Reduction, free: Array
) -> tuple[Array, Array]:
    """The average information at the anchor: that of the cells, and the exact one.

    For derivatives K' and K" of the covariance it is y P K' P K" P y / 2, the mean of the observed
    and the expected information. It is in the parameters' logarithms, and zero for the effects'.
    """
    (spectra, cells, _, theta, _), entries = reduction.ordinates, np.setdiff1d(free, _OF_EFFECTS)
    whittle, exact = np.zeros((2, len(theta), len(theta)))
    if len(entries):
        slopes = _log_slopes(theta, spectra, entries)
        weights = (cells.squares / cell_variances(theta, spectra)).ravel()
        whittle[np.ix_(entries, entries)] = (slopes.T * weights) @ slopes / 2
        moved = _differences(
            lambda at: _covariance_times(mean, at, reduction.solved), theta, entries
        )
        exact[np.ix_(entries, entries)] = moved.T @ solver.project(moved) / 2
    return whittle, exact


def _pooling(sizes: Array) -> Array:
    """Shape (sizes, pools): which pool each of some numbers from one upwards is in."""
    pools = np.floor(np.log(sizes) / np.log(_POOLED))
    return (pools[:, None] == np.unique(pools)).astype(float)


def _nodes(lags: Array) -> Array:
    """From a Gaussian that leaves the stations independent to one that is all but constant."""
    shortest = max(lags[lags > 0].min(), 1e-4 * lags.max())
    return np.exp(np.arange(2 * np.log(shortest / 10), 2 * np.log(1e3 * lags.max()), _NODE_STEP))


def _known_by_season(mean: PanelMean, theta: Array) -> Array:
    """The one variance that gives a season's rows their mean precision."""
    p, nuggets = mean.panel, theta[NUGGETS:]
    precision = 1 / (nuggets[p.season] + p.known_variances())
    return np.maximum(np.bincount(p.season) / np.bincount(p.season, precision) - nuggets, 0)


def _log_slopes(theta: Array, spectra: Spectra, entries: Array) -> Array:
    return _differences(lambda at: np.log(cell_variances(at, spectra)).ravel(), theta, entries)


def _differences(function: Callable[[Array], Array], theta: Array, entries: Array) -> Array:
    """The derivative in the logarithm of each of the `entries`, as a column."""
    found = np.empty((len(function(theta.copy())), len(entries)))
    for k, step in enumerate(_STEP * np.diag(theta)[entries]):
        found[:, k] = (function(theta + step) - function(theta - step)) / (2 * _STEP)
    return found


def _rake(squares: Array, counts: Array, slopes: Array, score: Array) -> Array:
    """The standardised sums of squares nearest to these, in entropy, that have the `score`."""
    if not len(score):
        return squares
    target = 2 * score + counts @ slopes

    def raked(weights: Array) -> Array:
        return squares * np.exp(np.minimum(slopes @ weights, 100))

    def loss(weights: Array) -> tuple[float, Array]:
        found, pull = raked(weights), _RIDGE * weights
        return found.sum() + weights @ (pull / 2 - target), found @ slopes + pull - target

    def hessian(weights: Array) -> Array:
        return (slopes.T * raked(weights)) @ slopes + _RIDGE * np.eye(len(score))

    return raked(minimize(loss, 0 * score, jac=True, hess=hessian, method="trust-exact").x)


def _covariance_times(mean: PanelMean, theta: Array, column: Array) -> Array:
    """That of the field, the drift and the nuggets."""
    p = mean.panel
    times, when = np.unique(p.time, return_inverse=True)
    grid = np.zeros((len(times), len(p.stations)))
    grid[when, p.station] = column
    field, drift = (
        exponential_smooth(grid, np.exp(-decay * np.diff(times)))
        for decay in theta[[TIME_DECAY, DRIFT_DECAY]]
    )
    space = field_covariance(theta, mean.lags) * (mean.block_of[:, None] == mean.block_of)
    total = field @ space + theta[DRIFT_SILL] * drift
    return total[when, p.station] + theta[NUGGETS:][p.season] * column
