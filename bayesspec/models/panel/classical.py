"""The weighted GLS, the cross-validation and the test of Deb (2018, section 3.3)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from scipy.spatial.distance import cdist
from scipy.stats import chi2

from bayesspec.models.panel import covariance as model
from bayesspec.models.panel.effects import Effects
from bayesspec.models.panel.filtered import filter_block, gram_matrix, system_of
from bayesspec.models.panel.kalman import run_smoother
from bayesspec.models.panel.likelihood import solver_at
from bayesspec.models.panel.mean import Block, PanelMean
from bayesspec.models.panel.predict import PanelRequest, Prediction
from bayesspec.results.hypothesis import HypothesisTest
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import parallel_map

# The paper's grids. Its stations are 140.7 km apart on average.
SPACE_DECAYS = 140.7 * np.array([0.001, 0.005, 0.01, 0.05, 0.1, 0.3, 0.5])
TIME_DECAYS = (0.5, 0.75, 1.0, 1.5)
_TRAINING_SHARE = 0.8
LEAST_RATIO = 1e-2  # of a season's nugget to the sill
_ROUNDS = 200


class Estimate(NamedTuple):
    theta: Array
    effects: Effects
    converged: bool


def estimate(
    mean: PanelMean,
    decays: tuple[float, float],
    exceeds: Array | None = None,
    fixed: Mapping[str, float] | None = None,
    tolerance: float = 1e-5,
) -> Estimate:
    """The eight steps of section 3.3.2. `exceeds` marks the rows with the higher weight.

    Step 7 takes two fixed-point updates a round, which leaves the procedure's limit the same.
    """
    panel, blocks, fixed = mean.panel, mean.blocks, fixed or {}
    lags, count = cdist(panel.points, panel.points), len(panel.y)
    weights = None
    if exceeds is not None and 0 < exceeds.sum() < count:
        weights = loss_weights(exceeds)
    unit = np.ones(model.NUGGETS + len(panel.seasons))  # the parameters in units of the sill
    unit[[model.SPACE_DECAY, model.TIME_DECAY, model.DRIFT_SILL, model.NU]] = *decays, 0, 0
    ratios = unit[model.NUGGETS :]
    if fixed:
        ratios[:] = fixed["nugget"] / fixed["sill"]
    for _ in range(_ROUNDS):
        gram = plain = whitened_gram(mean, unit, lags)
        if weights is not None:
            gram = weighted_gram(mean, unit, lags, weights)
        contrast = np.append(-np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0], 1)
        sill = fixed.get("sill", contrast @ plain @ contrast / count)
        updated = (
            ratios.copy() if fixed else _season_ratios(blocks, unit, lags, contrast / np.sqrt(sill))
        )
        if converged := bool(np.abs(updated - ratios).max() < tolerance):
            break
        ratios[:] = updated
    theta = unit.copy()
    theta[model.SILL], theta[model.NUGGETS :] = sill, sill * ratios
    # Theorem 3.1: the weights leave the limiting covariance as it is.
    values, axes = np.linalg.eigh(plain[:-1, :-1] / sill)
    root = axes / np.sqrt(np.maximum(values, 1e-12 * values.max(initial=0)))
    return Estimate(theta, Effects(-contrast[:-1], root, np.nan), converged)


def choose_decays(
    mean: PanelMean,
    space: Sequence[float],
    time: Sequence[float],
    exceeds: Array | None,
    fixed: Mapping[str, float],
) -> tuple[float, float]:
    """The pair whose forecasts of the last fifth of the times have the least error (eq. 3.6)."""
    pairs, p = list(product(space, time)), mean.panel
    if len(pairs) == 1:
        return pairs[0]
    times = np.unique(p.time)
    early = p.time < times[min(round(_TRAINING_SHARE * len(times)), len(times) - 1)]
    late = ~early & np.isin(p.station, p.station[early])
    rows = {name: getattr(p, name)[early] for name in ("station", "time", "season", "x", "y")}
    training = replace(mean, panel=replace(p, **rows))
    request = PanelRequest(
        p.points, p.region, p.station[late], p.time[late], p.season[late], p.x[late]
    )

    def error(decays: tuple[float, float]) -> float:
        found = estimate(training, decays, None if exceeds is None else exceeds[early], fixed, 1e-2)
        forecast = Prediction(training, request, *found[:2], 0, np.random.default_rng(0)).means
        return float(np.sum((forecast - p.y[late]) ** 2))

    return pairs[int(np.argmin(list(parallel_map(error, pairs, "Choosing the decays"))))]


def score_test(null: PanelMean, theta: Array) -> HypothesisTest:
    """The Lagrange multiplier test of `null` against a trend for each region.

    It is the fall in the whitened sum of squares, over the null's unbiased residual variance. Each
    station has a free level: subtracting means from correlated errors would raise the size.
    """
    null = replace(null, centred=False)
    left, ranks = [], []
    for mean in (null, replace(null, trends="regional")):
        gram = solver_at(mean, theta).gram
        effects, _, rank, _ = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], 1e-11)
        left.append(gram[-1, -1] - gram[-1, :-1] @ effects)
        ranks.append(rank)
    statistic = float(max(1 - left[1] / left[0], 0) * (len(null.panel.y) - ranks[0]))
    words = "every region has the same trend" if null.trends else "no region has a trend"
    freedom = len(null.panel.regions) - (null.trends is not None)
    return HypothesisTest(words, statistic, float(chi2.sf(statistic, freedom)))


def inverse_root(theta: Array, lags: Array, block: Block) -> Array:
    """The symmetric inverse root of the block's covariance, times its columns.

    It is a Chebyshev series in the covariance, whose products cost time linear in the times
    whatever the gaps are.
    """
    if not len(block.time):
        return block.columns
    times, when = np.unique(block.time, return_inverse=True)
    spatial = model.field_covariance(theta, lags[block.stations][:, block.stations])
    keep, noise = (
        np.exp(-theta[model.TIME_DECAY] * np.diff(times)),
        theta[model.NUGGETS :][block.season],
    )
    extremes, most = np.linalg.eigvalsh(spatial)[[0, -1]], keep.max(initial=0)
    low = noise.min() + max(extremes[0], 0) * (1 - most) / (1 + most)
    high = 1.001 * (noise.max() + extremes[1] * min((1 + most) / (1 - most), len(times)))
    middle, half = (high + low) / 2, (high - low) / 2
    series = chebinterpolate(
        lambda t: (middle + half * t) ** -0.5, int(7 * np.sqrt(high / low)) + 4
    )
    grid = np.zeros((len(times), len(spatial), block.columns.shape[1]))

    def times_covariance(z: Array) -> Array:
        grid[when, block.station] = z
        field = spatial @ model.exponential_smooth(grid.reshape(len(times), -1), keep).reshape(
            grid.shape
        )
        return (field[when, block.station] + (noise - middle)[:, None] * z) / half

    previous, current = block.columns, times_covariance(block.columns)
    total = series[0] * previous + series[1] * current
    for coefficient in series[2:]:
        previous, current = current, 2 * times_covariance(current) - previous
        total += coefficient * current
    return total


def loss_weights(exceeds: Array) -> Array:
    """Those of eq. (3.7)."""
    return 1 + (2 * exceeds - 1) * 2 / np.log(len(exceeds))


def weighted_gram(mean: PanelMean, theta: Array, lags: Array, weights: Array) -> Array:
    """Of the columns after `inverse_root`, with a weight for each row of the panel."""
    rooted = [
        np.sqrt(weights[rows])[:, None] * inverse_root(theta, lags, block)
        for block, (_, rows) in zip(mean.blocks, mean.members(), strict=True)
    ]
    return gram_matrix(mean.blocks, [r.T @ r for r in rooted], mean.size)


def whitened_gram(mean: PanelMean, theta: Array, lags: Array) -> Array:
    grams = [filter_block(theta, lags, block).gram for block in mean.blocks]
    return gram_matrix(mean.blocks, grams, mean.size)


def seasons_apart(blocks: Sequence[Block], unit: Array, contrast: Array) -> list[Block]:
    """The residuals, with the seasons moved so far apart in time that they are independent."""
    apart = []
    for block in blocks:
        order = np.argsort(block.season, kind="stable")
        gap = np.ptp(block.time) + 50 / unit[model.TIME_DECAY] if len(order) else 0
        residuals = block.columns[order] @ contrast[[*block.effects, -1], None]
        time = (block.time + gap * block.season)[order]
        apart.append(
            Block(
                block.stations,
                time,
                block.station[order],
                block.season[order],
                block.known[order],
                block.rows[order],
                block.effects[:0],
                residuals,
            )
        )
    return apart


def _season_ratios(blocks: Sequence[Block], unit: Array, lags: Array, contrast: Array) -> Array:
    """Towards each season's maximum likelihood from its own residuals alone (steps 5 to 7)."""
    unit, apart = unit.copy(), seasons_apart(blocks, unit, contrast)
    ratios = unit[model.NUGGETS :]
    for _ in range(2):
        squares, precisions = np.full((2, len(ratios)), 1e-300)
        for block in apart:
            for found in run_smoother(system_of(unit, lags, block), block.columns):
                season = block.season[found.filtered.rows]
                squares += np.bincount(season, found.squares, len(ratios))
                precisions += np.bincount(season, found.precision, len(ratios))
        ratios[1:] = np.maximum(ratios * squares / precisions, LEAST_RATIO)[1:]
    return ratios
