"""The graph of a `StationPanel`, and the fit that it leads to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.data import scales
from bayesspec.inference.gaussian import coefficient_draws
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.posterior import Solution
from bayesspec.inference.priors import Prior, Priors, as_data
from bayesspec.inference.rows import rows_of
from bayesspec.inference.units import Units
from bayesspec.models.form import Draw, Form
from bayesspec.models.panel import likelihood as model
from bayesspec.models.panel.effects import Effects, counts_of
from bayesspec.models.panel.filtered import FilterSolver
from bayesspec.models.panel.fit import PanelFit, panel_fit
from bayesspec.models.panel.mean import PanelMean
from bayesspec.models.panel.priors import NAMES, panel_dataset, trends_differ
from bayesspec.models.panel.simulate import panel_values
from bayesspec.models.sources import TableSource
from bayesspec.results.estimates import estimates_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

ENSEMBLE = 16
_PANELS = 100
_SIMULATED_AT_ONCE = 5_000_000  # values


@dataclass(eq=False)
class PanelForm(Form[PanelFit]):
    mean: PanelMean
    defaults: dict[str, Prior]  # of the parameters in use
    priors: Priors
    nu: float = 0.0  # unless it has a prior. Zero stands for the exponential.
    too_wide_to_couple: bool = False  # so that its regions are independent only to save time

    def vector(self, parameters: Mapping[str, Any]) -> Any:
        unused = dict.fromkeys(NAMES, 1.0) | {"drift_sill": 0.0, "nu": self.nu}
        values = {name: as_data(value) for name, value in unused.items()} | dict(parameters)
        scalars = pt.stack([pt.cast(values[name], "float64") for name in NAMES])
        return pt.concatenate(
            [scalars, parameters["nugget"] * np.ones(len(self.mean.panel.seasons))]
        )

    def theta(self) -> Any:
        """Add the priors and their vector to the model in context."""
        theta = self.vector({name: self.priors.variable(name) for name in self.defaults})
        return pm.Deterministic("theta", theta)

    def potential(self, theta: Any) -> Any:
        return model.panel_potential(self.mean, theta)

    def build(self) -> None:
        pm.Potential("likelihood", self.potential(self.theta()))

    def effects(self, solution: Solution, thetas: Array) -> list[Effects]:
        """At each of `thetas`, the first of which is the mode."""
        return list(parallel_map(partial(model.effects_at, self.mean), list(thetas), "Effects"))

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        rows = [f"nugget[{season}]" for season in self.mean.panel.seasons]
        if name == "nugget" and all(row in draws for row in rows):
            return np.stack([draws[row] for row in rows], axis=-1)
        return draws[name]

    def units(self) -> Units:
        p = self.mean.panel
        labels = p.clock.axis.storable(p.clock.axis.labels(p.distinct_stamps()))
        return Units("time", labels, partial(model.time_terms, self.mean))

    def simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> Draw:
        return simulate_panel(self.mean, values["theta"], rng)

    def result(self, solution: Solution, rng: np.random.Generator) -> PanelFit:
        mean, mode = self.mean, solution.at_mode()["theta"]
        # The trends' shrinkage depends on trend_sd, so even after map they average over it.
        varied = (
            replace(solution, method="sample") if len(solution.optimum.mode.point) else solution
        )
        chosen, weights = varied.representatives(ENSEMBLE)
        thetas = np.vstack([mode, chosen["theta"]])
        found = self.effects(solution, thetas)
        means, roots = np.array([e.mean for e in found]), np.array([e.root for e in found])
        draws = coefficient_draws(means[1:], roots[1:], weights, rng)
        if self.too_wide_to_couple:
            centres = weights @ means[1:]
            draws = centres + (draws - centres) * _widening(mean, mode)
        used = tuple(self.defaults)
        posterior = panel_dataset(mean, used, solution.draws()["theta"], draws)
        at_mode = panel_dataset(mean, used, mode, means[0])
        if not mean.centred:
            for dataset in (posterior, at_mode):
                dataset["beta"][..., 0] += mean.centres[0, -1]
        differ = None
        if "trend_sd" in self.defaults:
            prior_mean = self.defaults["trend_sd"].parameters["scale"]
            differ = trends_differ(mean, mode, found[0], prior_mean)
        kept = slice(1, None) if solution.method == "sample" else slice(1)
        estimates = estimates_of(solution, posterior, at_mode)
        return panel_fit(estimates, mean, thetas[kept], means[kept], roots[kept], differ)


def _widening(mean: PanelMean, theta: Array) -> Array:
    """Of the sds of the effects that all the regions share, for the field that they share too.

    It is the spread of their estimates over panels that are simulated with coupled regions.
    """
    solver = FilterSolver(theta, mean.lags, counts_of(mean), mean.blocks)
    coupled, rng = replace(mean, coupled=True), np.random.default_rng(0)
    estimates = [
        solver.regress(panel_values(coupled, theta, rng, part.stop - part.start)[0])[0]
        for part in chunks(_PANELS, _SIMULATED_AT_ONCE // len(mean.panel.y) + 1)
    ]
    errors = np.sqrt(np.mean(np.hstack(estimates) ** 2, axis=1))
    factors = np.maximum(errors / np.linalg.norm(solver.effects.root, axis=1), 1)
    return np.where(np.arange(mean.size) < counts_of(mean)[:2].sum(), 1, factors)


def simulate_panel(mean: PanelMean, theta: Array, rng: np.random.Generator) -> Draw:
    """The effects with flat priors are at their least-squares values."""
    p = mean.panel
    found, trends = (draws[:, 0] for draws in panel_values(mean, theta, rng))
    columns = mean.columns()
    effects = np.zeros(mean.size)
    first, random = mean.station_count, mean.regional_count * (not mean.centred)
    effects[first + random :] = np.linalg.lstsq(columns[:, random:-1], columns[:, -1])[0]
    found += mean.centres[p.station, -1] + columns[:, :-1] @ effects[first:]
    effects[first : first + random] = trends[:random]
    truth = dict(zip(*rows_of(panel_dataset(mean, (), theta, effects)), strict=True))
    truth.pop("beta[intercept]", None)
    return scales.backward(found, p.transform), truth
