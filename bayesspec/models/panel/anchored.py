"""The form of a `StationPanel` with the Whittle likelihood, anchored at the exact mode."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from bayesspec.inference.density import Density
from bayesspec.inference.mode import curvature_at, matrix_power, optimise
from bayesspec.inference.posterior import Optimum, Solution
from bayesspec.models.panel.covariance import NUGGETS
from bayesspec.models.panel.effects import Effects, solve_effects
from bayesspec.models.panel.form import PanelForm
from bayesspec.models.panel.likelihood import solver_at
from bayesspec.models.panel.ordinates import informations, no_ordinates, reduce_panel
from bayesspec.models.panel.priors import NAMES
from bayesspec.models.panel.whittle import PanelOrdinates
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import bar
from bayesspec.runtime.threads import one_blas_thread

ROUNDS = 25
MANY_ROWS = 20_000
_NEAR = 0.5  # the distance from the anchor to the mode, in standard deviations, that will do
_LONGEST_STEP = 3.0  # of an unconstrained coordinate, in one round
_WEAK = 0.5  # a curvature like a prior's, so that what the data leave open is not adjusted


class Anchor(NamedTuple):
    point: Array  # unconstrained
    ordinates: PanelOrdinates
    whittle_information: Array
    exact_information: Array
    settled: bool


@dataclass(eq=False)
class WhittleForm(PanelForm):
    @cached_property
    def anchor(self) -> Anchor:
        with one_blas_thread(), np.errstate(all="ignore"):
            return self._search()

    def potential(self, theta: Any) -> Any:
        return self.anchor.ordinates.potential(theta)

    def start(self, density: Density) -> Array:
        return self.anchor.point

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        """Those whose sandwich is the exact information."""
        theta = density.values(x)["theta"]
        slopes = density.jacobian("theta", x) / np.where(theta > 0, theta, 1)[:, None]
        whittle, exact = (
            slopes.T @ information @ slopes + _WEAK * np.eye(len(x))
            for information in (self.anchor.whittle_information, self.anchor.exact_information)
        )
        return whittle, whittle @ np.linalg.solve(exact, whittle)

    def optimum(self, flat: bool, calibrate: bool) -> Optimum:
        optimum = super().optimum(flat, calibrate)
        if self.anchor.settled:
            return optimum
        problem = (
            "The Whittle likelihood did not converge to the exact one's mode, so the estimates may "
            'be biased. Use likelihood="exact".'
        )
        return replace(optimum, problems=(*optimum.problems, problem))

    def effects(self, solution: Solution, thetas: Array) -> list[Effects]:
        """After `map`, and with much data, only the effects' priors vary from the mode's. That
        saves a pass over the data for each."""
        if solution.method == "sample" and len(self.mean.panel.y) < MANY_ROWS:
            return super().effects(solution, thetas)
        s = solver_at(self.mean, thetas[0])
        return [solve_effects(theta, s.lags, s.counts, s.gram, np.nan) for theta in thetas]

    def _search(self) -> Anchor:
        """Reduce the data, move to their mode, and repeat. The score at the anchor is the exact
        one, so this ends at the exact mode. A move that lowers the exact posterior is halved."""
        prior = self._density(no_ordinates(NUGGETS + len(self.mean.panel.seasons)))
        log_prior, free = prior.log_density(likelihood=False), self._free_entries()
        point = prior.start
        solver = solver_at(self.mean, prior.values(point)["theta"])
        with bar("Reducing", ROUNDS) as meter:
            for left in reversed(range(ROUNDS)):
                reduction = reduce_panel(self.mean, solver, free)
                log_density = self._density(reduction.ordinates).log_density()
                step = optimise(log_density, [point]) - point
                curvature = matrix_power(curvature_at(log_density, point), 1)
                settled = bool(step @ curvature @ step < _NEAR**2)
                meter.update()
                if settled or not left:
                    break
                height = solver.effects.log_likelihood + log_prior(point)[0]
                step *= min(1, _LONGEST_STEP / np.abs(step).max())
                for share in 0.5 ** np.arange(4):
                    moved = point + share * step
                    solver = solver_at(self.mean, prior.values(moved)["theta"])
                    if solver.effects.log_likelihood + log_prior(moved)[0] > height:
                        break
                point = moved
        found = informations(self.mean, solver, reduction, free)
        return Anchor(point, reduction.ordinates, *found, settled)

    def _density(self, ordinates: PanelOrdinates) -> Density:
        with pm.Model(model=None) as model:
            pm.Potential("likelihood", ordinates.potential(self.theta()))
        return Density(model)

    def _free_entries(self) -> Array:
        names = [*NAMES, *["nugget"] * len(self.mean.panel.seasons)]
        return np.flatnonzero([n in self.defaults and n not in self.priors.fixed for n in names])
