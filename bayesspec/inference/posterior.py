"""From a compiled model to its calibrated mode, and on to Laplace or NUTS draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr
from scipy.spatial.distance import cdist

from bayesspec.inference.calibration import (
    Exact,
    adjustment_matrix,
    exact_near_its_mode,
    towards_exact,
)
from bayesspec.inference.density import (
    Adjustment,
    Density,
    LogDensity,
    Reparameterisation,
    unchanged,
)
from bayesspec.inference.laplace import laplace_points, quasi_normals
from bayesspec.inference.mode import (
    Mode,
    curvature_at,
    matrix_power,
    optimise,
    optimise_all,
    polish,
)
from bayesspec.inference.other_modes import distinct_modes, is_rival
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing

# The likelihood's expected curvature and its score's covariance, at an unconstrained point.
# The exact likelihood may follow, and then stands for the ordinates' dependence in that covariance.
ScoreSummary = tuple[Array, Array] | tuple[Array, Array, Callable[[Array], Exact]]
ScoreMoments = Callable[[Density, Array], ScoreSummary | None]
# A reparameterisation that leaves the given point where it is.
Reparameterise = Callable[[Density, Array], Reparameterisation | None]

_UNBOUNDED_SD = 5.0
_NEAR_BOUND = 4.5  # in log odds: within 1% of an end
_PRESSED = 2.0  # an observed curvature over the expected one, which chance does not reach
_CANDIDATES = 500
_RIDGE = 0.1  # for directions in which the sets hardly differ


@dataclass(frozen=True)
class Optimum:
    density: Density
    log_density: LogDensity
    mode: Mode
    adjustment: Adjustment | None
    problems: tuple[str, ...]
    other_modes: tuple[Mode, ...] = ()  # of like height

    @property
    def calibrated(self) -> bool:
        return self.adjustment is not None


@dataclass(frozen=True)
class Solution:
    """What a model turns into a Fit."""

    method: str  # "map", "sample", or "classical" for a flat mode without intervals
    optimum: Optimum
    points: Array  # (chains, draws, size), unconstrained
    stats: xr.Dataset | None = None
    reparameterised: Array | None = None  # imported points, in the coordinates that `sample` uses

    def at_mode(self) -> dict[str, Array]:
        return self.optimum.density.values(self.optimum.mode.point)

    def draws(self) -> dict[str, Array]:
        return self.optimum.density.values(self.points)

    def thinned(self, count: int) -> dict[str, Array]:
        """The model's variables at up to `count` evenly spaced draws."""
        chains, draws, size = self.points.shape
        return self.optimum.density.values(thin(self.points.reshape(chains * draws, size), count))

    def representatives(self, count: int) -> tuple[dict[str, Array], Array]:
        """A few parameter sets to predict with, and each draw's weights on them.

        After `map` that is the mode alone, and after `sample` they are `typical_draws`. The weights
        have shape (chains, draws, sets), and take a quantity at the sets to its value at the draws.
        """
        if self.method != "sample":
            alone = self.optimum.density.values(self.optimum.mode.point[None])
            return alone, np.ones((*self.points.shape[:2], 1))
        return self.typical_draws(count)

    def regression_sets(self, count: int, laplace: int) -> tuple[dict[str, Array], int, Array]:
        """Those for which to solve a regression, how many are `representatives`, and the weights.

        A slow covariate's error depends on the long waves, of which the mode is too sure. So after
        `map`, up to `laplace` draws follow the mode and take all the weight. They do not if the
        mode is on a bound or was not reached, since they may then lie anywhere.
        """
        chosen, weights = self.representatives(count)
        if self.method != "map" or not laplace or not self.points.size or self.optimum.problems:
            return chosen, weights.shape[-1], weights
        typical, weights = self.typical_draws(laplace)
        sets = {name: np.concatenate([rows, typical[name]]) for name, rows in chosen.items()}
        return sets, 1, np.insert(weights, 0, 0, axis=-1)

    def typical_draws(self, count: int) -> tuple[dict[str, Array], Array]:
        """The same for the draws that, taken greedily, minimise the energy distance to all."""
        flat = self.points.reshape(-1, self.points.shape[-1])
        mapped = flat if self.reparameterised is None else self.reparameterised.reshape(flat.shape)
        centred = mapped - mapped.mean(axis=0)
        white = centred @ matrix_power(centred.T @ centred / len(flat), -0.5, floor=1e-16)
        candidates = thin(np.arange(len(flat)), _CANDIDATES)
        distance = cdist(white[candidates], white[candidates])
        chosen: list[int] = []
        for taken in range(min(count, len(candidates))):
            energy = distance.mean(axis=1) - distance[:, chosen].sum(axis=1) / (taken + 1)
            energy[chosen] = np.inf
            chosen.append(int(energy.argmin()))
        weights = interpolation_weights(white, white[candidates[chosen]])
        sets = self.optimum.density.values(flat[candidates[chosen]])
        return sets, weights.reshape(*self.points.shape[:2], -1)


def interpolation_weights(points: Array, known: Array) -> Array:
    """For each point: the nearest `known` one, plus the linear trend of them all on the way to it.

    The nearest alone would miss the tails of the posterior. Both arrays are in its sds.
    """
    nearest, centred = cdist(points, known).argmin(axis=1), known - known.mean(axis=0)
    slopes = np.linalg.solve(centred @ centred.T + _RIDGE * np.eye(len(known)), centred).T
    return np.eye(len(known))[nearest] + (points - known[nearest]) @ slopes


def thin(rows: Array, count: int) -> Array:
    """Up to `count` of the rows, evenly spaced."""
    return rows[:: -(-len(rows) // count)].copy()


def ensemble_size(rows: int) -> int:
    """How many parameter sets predictions average over: the more data, the less they differ."""
    return 16 if rows <= 2000 else 8 if rows <= 20_000 else 4


def laplace_size(rows: int) -> int:
    """How many Laplace draws the coefficients follow after `map`."""
    return min(ensemble_size(rows), 8)


def find_optimum(
    density: Density,
    *,
    flat: bool = False,
    start: Array | None = None,
    restarts: int = 0,
    reparameterise: Reparameterise | None = None,
    moments: ScoreMoments | None = None,
) -> Optimum:
    """Find the mode, change coordinates about it and, given `moments`, calibrate about it."""
    start, adjustment = density.start if start is None else start, None
    jitter = np.random.default_rng(0).normal(size=(restarts, len(density.start)))
    with np.errstate(all="ignore"):
        log_density = density.log_density(prior=not flat)
        point, *others = optimise_all(log_density, [start, *(start + jitter)])
        others = [] if flat else [x for x in others if is_rival(log_density, point, x)]
        if (
            reparameterise is not None
            and not others  # since it holds about one mode
            and (reparameterisation := reparameterise(density, point)) is not None
        ):
            density = Density(density.model, reparameterisation)
        log_density = density.log_density(prior=not flat)
        mode = polish(log_density, point)
        found = moments(density, mode.point) if moments and len(point) else None
        if found is not None:
            adjustment, shifted = _adjustment(density, mode, found, flat), len(found) > 2
            log_density = density.log_density(prior=not flat, adjustment=adjustment)
            mode = polish(
                log_density, optimise(log_density, [mode.point]) if shifted else mode.point
            )
        _, *other_modes = distinct_modes(
            log_density, mode, [optimise(log_density, [x]) for x in others]
        )
    problems = mode_problems(density, mode, flat)
    return Optimum(density, log_density, mode, adjustment, problems, tuple(other_modes))


def _adjustment(density: Density, mode: Mode, moments: ScoreSummary, flat: bool) -> Adjustment:
    (curvature, covariance), point, shift = moments[:2], mode.point, np.zeros(len(mode.point))
    log_prior = density.log_density(likelihood=False)
    prior = np.zeros_like(mode.curvature) if flat else curvature_at(log_prior, point)
    if len(moments) > 2:  # the observed curvature is what has to become the exact one
        tails, expected = covariance - curvature, curvature
        curvature = matrix_power(mode.curvature - prior, 1)
        # Where the data press against a bound, the curvature comes from the change of coordinates,
        # and no expected information holds it.
        at_bounds = np.diag(np.maximum(np.diag(curvature - _PRESSED * expected), 0))
        exact = exact_near_its_mode(moments[2], log_prior, prior, at_bounds, point)
        score = density.log_density(prior=False)(point)[1]
        excess, shift = towards_exact(curvature, prior, score, exact)
        covariance = curvature + excess + tails
    matrix = adjustment_matrix(curvature, covariance, prior, may_narrow=len(moments) > 2)
    return Adjustment(matrix, point + shift - matrix @ point)


def laplace_solution(optimum: Optimum, rng: np.random.Generator, flat: bool = False) -> Solution:
    """Without priors there may be no posterior to be skewed, and the intervals are Wald's."""
    if flat:
        mode = optimum.mode
        return Solution(
            "map", optimum, (mode.point + quasi_normals(len(mode.point), rng) @ mode.root)[None]
        )
    density, modes = optimum.density, (optimum.mode, *optimum.other_modes)
    is_bent = density.reparameterisation is not unchanged and len(modes) == 1
    prior = density.log_density(likelihood=False) if is_bent else None
    return Solution("map", optimum, laplace_points(optimum.log_density, modes, rng, prior))


def fixing_advice(density: Density, mode: Mode) -> str:
    """It names the single number that the data limit least."""
    alone = [density.labels.count(label) == 1 for label in density.labels]
    name = density.labels[int(np.argmax(np.nan_to_num(np.linalg.norm(mode.root, axis=0)) * alone))]
    return f"The data determine {name!r} least: fix it with priors=, or give it a tighter prior."


def mode_problems(density: Density, mode: Mode, flat: bool) -> tuple[str, ...]:
    problems = []
    if not mode.converged:
        problems.append(
            "The optimiser did not converge, so the mode is unreliable, and has no intervals. "
            + fixing_advice(density, mode)
        )
    loose = flat & (np.linalg.norm(mode.root, axis=0) > _UNBOUNDED_SD)
    at_bound = loose | (density.bounded & (np.abs(mode.point) > _NEAR_BOUND))
    if at_bound.any():
        names = list(dict.fromkeys(np.array(density.labels)[at_bound].tolist()))
        problems.append(
            f"The estimate of {listing(names)} is on a bound, or the data do not determine it, so "
            "its interval is unreliable. Fix it with priors=, or use map() with a prior that "
            "suits it."
        )
    return tuple(problems)


def theta_at_mode(model: pm.Model, restarts: int = 0) -> Array:
    density = Density(model)
    return density.values(find_optimum(density, restarts=restarts).mode.point)["theta"]
