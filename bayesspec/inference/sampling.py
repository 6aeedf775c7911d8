"""NUTS that tries again by itself, with smaller steps and better coordinates."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from bayesspec.inference.mode import Mode, matrix_power, optimise
from bayesspec.inference.nuts import run_nuts
from bayesspec.inference.other_modes import RIVAL, other_mode_problems
from bayesspec.inference.posterior import Optimum, Solution
from bayesspec.inference.rows import as_dataset
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.compat import convergence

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
    if target_accept < _USUAL_ACCEPT:
        return Solution("sample", optimum, points, stats)

    ess, r_hat = _mixing(points)
    known = any(RIVAL in problem for problem in optimum.problems)
    if r_hat > _APART and not known and (other_modes := _rivals(optimum, points, stats)):
        optimum = replace(optimum, problems=(*optimum.problems, *other_modes))
    mode = optimum.mode
    if ess < min(_POOR_SHARE * chains * draws, _ENOUGH):
        mode = _as_sampled(points, stats, optimum.mode)
        every = int(np.clip(np.ceil(2 * _POOR_SHARE * chains * draws / ess), 2, _MOST_THINNING))
        run = partial(run, every=every)
        points, stats = run(mode, chains=chains, target_accept=max(target_accept, _FIRM_ACCEPT))
    again = np.flatnonzero(stats["diverging"].any("draw"))
    if len(again) and target_accept < _CAREFUL_ACCEPT:
        points[again], careful = run(mode, chains=len(again), target_accept=_CAREFUL_ACCEPT)
        stats[{"chain": again}] = careful
    return Solution("sample", optimum, points, stats)


def _mixing(points: Array) -> tuple[float, float]:
    """The least ESS and the highest R-hat of any coordinate. One that never moved has the worst."""
    if points.shape[-1] > _SUSPECTS:  # those whose means differ most between parts of the chains
        means = [part.mean(axis=1) for part in np.array_split(points, 8, axis=1)]
        with np.errstate(invalid="ignore"):
            wandering = np.concatenate(means).var(axis=0) / points.var(axis=(0, 1))
        points = points[..., np.argsort(wandering)[-_SUSPECTS:]]
    ess, r_hat = (found["u"].to_numpy() for found in convergence(as_dataset({"u": points})))
    return float(np.nan_to_num(ess, nan=1).min()), float(np.nan_to_num(r_hat, nan=np.inf).max())


def _rivals(optimum: Optimum, points: Array, stats: xr.Dataset) -> tuple[str, ...]:
    """Among the modes that the chains' highest draws lie under."""
    highest = points[np.arange(len(points)), stats["lp"].to_numpy().argmax(axis=1)]
    with np.errstate(all="ignore"):
        others = [optimise(optimum.log_density, [start]) for start in highest]
        return other_mode_problems(optimum.density, optimum.log_density, optimum.mode.point, others)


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
