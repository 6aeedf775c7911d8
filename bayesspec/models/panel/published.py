"""The graph of a `StationPanel` with the published likelihood, and the fit that it leads to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.inference.density import Density
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.mode import matrix_power
from bayesspec.inference.posterior import Optimum, Solution
from bayesspec.inference.priors import Prior, Priors, as_data
from bayesspec.models.form import Draw, Form
from bayesspec.models.panel.classical import LEAST_RATIO
from bayesspec.models.panel.covariance import NUGGETS, SPACE_DECAY, TIME_DECAY
from bayesspec.models.panel.criterion import Criterion
from bayesspec.models.panel.fit import PanelFit, panel_fit
from bayesspec.models.panel.form import ENSEMBLE, simulate_panel
from bayesspec.models.panel.mean import PanelMean
from bayesspec.models.panel.priors import NAMES, panel_dataset
from bayesspec.models.panel.steps import Limit, exceedances, fixed_variances, run_steps
from bayesspec.models.sources import TableSource
from bayesspec.results.estimates import estimates_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import listing
from bayesspec.runtime.threads import one_blas_thread

_DECAYS = ("space_decay", "time_decay")
_RATIO_SIGMA = 2.0
_LOOSE = 5.0  # the sd of an unconstrained coordinate that the data do not limit


@dataclass(eq=False)
class PublishedForm(Form[PanelFit]):
    """Its free variables are `sill`, `excess_ratio` and `standard_effects`.

    A later season's nugget is the sill times the sum of its `excess_ratio` and the least ratio.
    """

    mean: PanelMean
    defaults: dict[str, Prior]
    priors: Priors
    threshold: float | None

    def require_usable(self, given: Mapping[str, Any]) -> None:
        """Of the threshold, and of the priors that the user gave."""
        exceedances(self.mean.panel, self.threshold)
        for name in (*_DECAYS, "nugget"):
            if name in given and name not in self.priors.fixed:
                raise ValueError(
                    f"The published likelihood takes no prior for {name!r}. Fix it at a number, "
                    "or leave it out."
                )
        fixed_variances(self.priors.fixed)

    @cached_property
    def limit(self) -> Limit:
        with one_blas_thread():
            return run_steps(self.mean, self.threshold, self.priors.fixed)

    @cached_property
    def criterion(self) -> Criterion:
        with one_blas_thread():
            return Criterion.at(self.mean, self.limit)

    @cached_property
    def _effect_units(self) -> Array:
        """Each effect's size if it explained all of the centred response."""
        sds = self.mean.columns().std(axis=0)
        return sds[-1] / sds[:-1]

    def build(self) -> None:
        sill = self.priors.variable("sill")
        ratios = as_data(self.criterion.unit[NUGGETS:])
        later = len(self.mean.panel.seasons) - 1
        if later and "nugget" not in self.priors.fixed:
            excess = pm.LogNormal("excess_ratio", as_data(np.zeros(later)), _RATIO_SIGMA)
            ratios = pt.concatenate([ratios[:1], LEAST_RATIO + excess])
        effects = as_data(self._effect_units)
        if self.mean.size:
            effects = effects * pm.Flat("standard_effects", shape=effects.shape)
        held = as_data(self.limit.theta[1:NUGGETS])
        pm.Deterministic("theta", pt.concatenate([sill[None], held, sill * ratios]))
        vector = pm.Deterministic("vector", pt.concatenate([sill[None], ratios[1:], effects]))
        pm.Potential("likelihood", self.criterion.potential(vector))

    def optimum(self, flat: bool, calibrate: bool) -> Optimum:
        """The shared warning of a bound names free variables, two of which take no prior."""
        optimum = super().optimum(flat, calibrate)
        later = [f"nugget[{name}]" for name in self.mean.panel.seasons[1:]]
        rows = {"excess_ratio": later, "standard_effects": self.mean.names}
        others = tuple(
            words for words in optimum.problems if not any(name in words for name in rows)
        )
        if others == optimum.problems:
            return optimum
        names = [
            row for name in dict.fromkeys(optimum.density.labels) for row in rows.get(name, [name])
        ]
        loose = np.array(names)[np.linalg.norm(optimum.mode.root, axis=0) > _LOOSE].tolist()
        problem = (
            f"The estimate of {listing(loose)} is on a bound, or the data do not determine it, so "
            f"its interval is unreliable. No nugget goes under {LEAST_RATIO:.0%} of the sill. Use "
            "map() without flat=True, or fewer seasons or covariates."
        )
        return replace(optimum, problems=(*others, problem))

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        slopes = density.jacobian("vector", x)
        curvature, covariance = self.criterion.moments(self.mean)
        return slopes.T @ curvature @ slopes, slopes.T @ covariance @ slopes

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        p = self.mean.panel
        if name == "excess_ratio" and name not in draws:
            nuggets = np.stack([draws[f"nugget[{season}]"] for season in p.seasons[1:]], axis=-1)
            # A draw on the bound may have been rounded to just below it.
            excess = nuggets / draws["sill"][..., None] - LEAST_RATIO
            return np.where(np.abs(excess) < 1e-12, 1e-12, excess)
        if name == "standard_effects" and name not in draws:
            effects = np.stack([draws[row] for row in self.mean.names], axis=-1)
            effects[..., [row.startswith("beta[") for row in self.mean.names]] *= p.design.spread
            return effects / self._effect_units
        return draws[name]

    def simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> Draw:
        return simulate_panel(self.mean, values["theta"], rng)

    def result(self, solution: Solution, rng: np.random.Generator) -> PanelFit:
        mean, mode, draws = self.mean, solution.at_mode(), solution.draws()
        first = len(mean.panel.seasons)
        effects, centre = draws["vector"][..., first:], mode["vector"][first:]
        posterior = panel_dataset(mean, NAMES[:3], draws["theta"], effects)
        at_mode = panel_dataset(mean, NAMES[:3], mode["theta"], centre)
        estimates = estimates_of(solution, posterior, at_mode, problems=self._problems())
        rows = np.concatenate(effects)
        if solution.method == "sample":
            centre = rows.mean(axis=0)
        root = matrix_power((rows - centre).T @ (rows - centre) / len(rows), 0.5, floor=0)
        thetas = solution.representatives(ENSEMBLE)[0]["theta"]
        centres, roots = np.array([centre] * len(thetas)), np.array([root] * len(thetas))
        return panel_fit(estimates, mean, thetas, centres, roots, None)

    def _problems(self) -> list[str]:
        problems = list(self.limit.problems)
        if self.limit.exceeds is not None:
            problems.append(
                "The published weights depend on the response, which biases the effects by more "
                "than their intervals allow for. Give threshold=None."
            )
        if not set(_DECAYS) <= set(self.priors.fixed):
            space, time = self.limit.theta[[SPACE_DECAY, TIME_DECAY]]
            problems.append(
                f"The published fit fixes the decays at the best values on a grid, {space:.3g} in "
                f"space and {time:.3g} in time. Their error biases the variances by more than the "
                "intervals allow for. Fix known decays with priors=, or use the default "
                "likelihood."
            )
        return problems
