"""NUTS that tries again by itself, with smaller steps and better coordinates.

A posterior with several modes is sampled about each, and their draws are mixed by their weights.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from bayesspec.inference.mode import Mode, matrix_power, optimise
from bayesspec.inference.nuts import run_nuts
from bayesspec.inference.other_modes import distinct_modes, mode_weights
from bayesspec.inference.posterior import Optimum, Solution
from bayesspec.inference.rows import SAMPLE, as_dataset
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.compat import convergence

Run = tuple[Array, xr.Dataset]  # the draws of some chains, and the sampler's statistics

_USUAL_ACCEPT, _FIRM_ACCEPT, _CAREFUL_ACCEPT = 0.9, 0.97, 0.99
_POOR_SHARE, _ENOUGH = 0.1, 400  # the ESS over the draws; and an ESS that makes up for that
_MOST_THINNING = 4
_SUSPECTS = 24  # coordinates, whose mixing is measured
_APART = 1.05  # an R-hat at which chains may lie in different modes
_STUCK = 0.02  # the share of divergences from which a chain's draws mislead
_STRAYED = 10.0  # how far a chain's mean log density lies below the best, if it is of no account


def sample_posterior(
    optimum: Optimum,
    *,
    draws: int,
    tune: int,
    chains: int,
    target_accept: float,
    rng: np.random.Generator,
) -> Solution:
    """A `target_accept` below the usual one asks for speed, and then nothing is run again."""
    run = partial(run_nuts, optimum.log_density, draws=draws, tune=tune, rng=rng)
    points, stats = run(optimum.mode, chains=chains, target_accept=target_accept)
    modes = optimum.mode, *optimum.other_modes
    if len(modes) == 1 and target_accept >= _USUAL_ACCEPT and _mixing(points)[1] > _APART:
        modes = _modes_of_chains(optimum, points, stats)
    if len(modes) == 1:
        return Solution("sample", optimum, *_improved(run, modes[0], points, stats, target_accept))
    each = [
        _improved(run, mode, *run(mode, chains=chains, target_accept=target_accept), target_accept)
        for mode in modes
    ]
    chosen = rng.choice(len(modes), (chains, draws), p=mode_weights(optimum.log_density, modes))
    points, stats = np.array([own for own, _ in each]), xr.concat([own for _, own in each], "mode")
    points = np.take_along_axis(points, chosen[None, ..., None], axis=0)[0]
    return Solution("sample", optimum, points, stats.isel(mode=xr.DataArray(chosen, dims=SAMPLE)))


def _improved(
    run: Callable[..., Run], mode: Mode, points: Array, stats: xr.Dataset, target_accept: float
) -> Run:
    """Run again the chains that mixed badly or diverged."""
    if target_accept < _USUAL_ACCEPT:
        return points, stats
    (chains, draws, _), ess = points.shape, _mixing(points)[0]
    if ess < min(_POOR_SHARE * chains * draws, _ENOUGH):
        mode = _as_sampled(points, stats, mode)
        every = int(np.clip(np.ceil(2 * _POOR_SHARE * chains * draws / ess), 2, _MOST_THINNING))
        run = partial(run, every=every)
        points, stats = run(mode, chains=chains, target_accept=max(target_accept, _FIRM_ACCEPT))
    again = np.flatnonzero(stats["diverging"].any("draw"))
    if len(again) and target_accept < _CAREFUL_ACCEPT:
        points[again], careful = run(mode, chains=len(again), target_accept=_CAREFUL_ACCEPT)
        stats[{"chain": again}] = careful
    return points, stats


def _mixing(points: Array) -> tuple[float, float]:
    """The least ESS and the highest R-hat of any coordinate. One that never moved has the worst."""
    if points.shape[-1] > _SUSPECTS:  # those whose means differ most between parts of the chains
        means = [part.mean(axis=1) for part in np.array_split(points, 8, axis=1)]
        with np.errstate(invalid="ignore"):
            wandering = np.concatenate(means).var(axis=0) / points.var(axis=(0, 1))
        points = points[..., np.argsort(wandering)[-_SUSPECTS:]]
    ess, r_hat = (found["u"].to_numpy() for found in convergence(as_dataset({"u": points})))
    return float(np.nan_to_num(ess, nan=1).min()), float(np.nan_to_num(r_hat, nan=np.inf).max())


def _modes_of_chains(optimum: Optimum, points: Array, stats: xr.Dataset) -> tuple[Mode, ...]:
    """Those that the chains' highest draws lie under."""
    highest = points[np.arange(len(points)), stats["lp"].to_numpy().argmax(axis=1)]
    with np.errstate(all="ignore"):
        maxima = [optimise(optimum.log_density, [start]) for start in highest]
        return distinct_modes(optimum.log_density, optimum.mode, maxima)


def _as_sampled(points: Array, stats: xr.Dataset, mode: Mode) -> Mode:
    """The draws' own centre and spread, where they are enough to outweigh the mode's."""
    levels, stuck = stats["lp"].mean("draw").to_numpy(), stats["diverging"].mean("draw").to_numpy()
    sound = (levels > levels.max() - _STRAYED) & (stuck <= max(np.median(stuck), _STUCK))
    flat = np.vstack(list(points[sound] if sound.any() else points))
    centre = np.median(flat, axis=0)
    white = (flat - centre) @ matrix_power(mode.curvature, 0.5)
    weight = len(flat) / (len(flat) + 50 * len(centre))
    spread = weight * white.T @ white / len(flat) + (1 - weight) * np.eye(len(centre))
    nearest = flat[np.einsum("ij,ij->i", white, white).argmin()]  # a median may lie off a ridge
    return Mode(nearest, matrix_power(mode.root @ spread @ mode.root, -1, floor=1e-300), True)
