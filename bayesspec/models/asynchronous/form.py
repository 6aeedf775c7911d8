"""The graph of an `AsyncRegression`, and the fit that it leads to."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesspec.data import scales
from bayesspec.inference.density import Density
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.mode import matrix_power
from bayesspec.inference.posterior import Solution, thin
from bayesspec.inference.priors import Priors, as_data
from bayesspec.inference.units import Units
from bayesspec.models.asynchronous import likelihood as model
from bayesspec.models.asynchronous import search
from bayesspec.models.asynchronous.curve import SplineCurve
from bayesspec.models.asynchronous.delay_scan import Located, locate
from bayesspec.models.asynchronous.fit import AsyncFit
from bayesspec.models.asynchronous.simulate import related_pair
from bayesspec.models.form import Draw, Form
from bayesspec.results.estimates import as_summary, estimates_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.threads import one_blas_thread, parallel_map

_MEMBERS = 100
_NAMES = (*search.UNITS, "x_trend_sd", "vague_sd", "slope", "delay")  # of the vector's entries


class RegressionEffects(NamedTuple):
    mean: Array  # of the slope, then of y's linear effects
    root: Array  # of their covariance
    trends: Array  # a draw of x's trend for each draw of the parameters


@dataclass(eq=False)
class RelationForm(Form[AsyncFit]):
    full: search.Relation  # with every term that the model could have
    asked: list[str]  # the positive parameters of the terms that the user chose
    may_spread: bool
    priors: Priors
    delays: tuple[float, float]

    @cached_property
    def _located(self) -> Located:
        unused = [j for j, name in enumerate(search.UNITS) if name not in self.asked]
        with one_blas_thread(), np.errstate(all="ignore"):
            return locate(self.full.without(*unused), self.full if self.may_spread else None)

    @property
    def _positive(self) -> list[str]:
        spreads = self._located.relation.median[model.SPREAD] > 0
        return [n for n in search.UNITS if n in self.asked or (n == "spread" and spreads)]

    @property
    def names(self) -> list[str]:
        """Of the parameters in use, in the summary's order."""
        if self.delays[0] == self.delays[1]:
            return ["slope", *self._positive]
        return ["slope", "delay", *self._positive]

    def vector(self, given: Mapping[str, Any]) -> Any:
        """Standardised, from values in the data's units."""
        units, rest = search.units_of(self.full.terms), self._located.mode.theta
        values = [given.get(n, as_data(v)) for n, v in zip(_NAMES, rest * units, strict=True)]
        return pt.stack([pt.cast(value, "float64") for value in values]) / as_data(units)

    def potential(self, theta: Any) -> Any:
        return model.relation_potential(self._located.mode.data, theta)

    def build(self) -> None:
        given = {name: self.priors.variable(name) for name in self._positive}
        unit = as_data(search.units_of(self.full.terms)[model.SLOPE])
        given["slope"] = pm.Normal("standard_slope", 0, search.SLOPE_SD) * unit
        if "delay" in self.names:
            given["delay"] = pm.Uniform("delay", *map(as_data, self.delays))
        pm.Potential("likelihood", self.potential(pm.Deterministic("theta", self.vector(given))))

    def start(self, density: Density) -> Array:
        return density.locate("theta", self._located.mode.theta)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name == "standard_slope" and name not in draws:
            return draws["slope"] / search.units_of(self.full.terms)[model.SLOPE]
        return draws[name]

    def units(self) -> Units:
        data, unit = self._located.mode.data, np.log(self.full.terms.scales[1])
        readings = np.arange(len(data.bend))
        return Units("reading", readings, lambda theta, _: model.reading_terms(theta, data) - unit)

    def simulate(self, values: dict[str, Array], source: Any, rng: np.random.Generator) -> Draw:
        x, y, terms, data = self.full.x, self.full.y, self.full.terms, self.full.x_alone()
        data.variance[len(x.time) :] = y.variance / terms.scales[1] ** 2
        both = zip(related_pair(terms, values["theta"], data, rng), (x, y), strict=True)
        found = [
            scales.backward(terms.centres[j] + terms.scales[j] * standard, series.transform)
            for j, (standard, series) in enumerate(both)
        ]
        return np.concatenate(found), {"slope": np.nan}  # it is a mean over the x that was drawn

    def result(self, solution: Solution, rng: np.random.Generator) -> AsyncFit:
        terms, scan = self.full.terms, self._located.scan
        mode, theta = solution.at_mode()["theta"], solution.draws()["theta"]
        time_unit = search.units_of(terms)[model.DELAY]
        delay = float(mode[model.DELAY] * time_unit)
        if scan is not None and solution.method == "map":
            theta[0, :, model.DELAY] = (
                scan.draws(solution.optimum, theta[0, :, model.DELAY], delay) / time_unit
            )
        draws = theta.reshape(-1, model.SIZE)
        with np.errstate(all="ignore"):
            effects = self._effects(draws, solution.points.reshape(len(draws), -1), rng)
            curve = self._curve(draws, effects)

        posterior = self._dataset(theta, effects.trends.reshape(theta.shape[:-1]))
        at_mode = self._dataset(mode, effects.trends.mean())
        rivals = scan.rivals(posterior["delay"].to_numpy()) if scan else []
        estimates = estimates_of(solution, posterior, at_mode, problems=rivals)
        if scan and rivals:
            estimates = replace(estimates, summary=as_summary(scan.widened(estimates.table())))

        latent = model.smooth_y(mode, self._located.relation.x_alone()).mean
        x_at_y = np.arange(len(latent)), terms.centres[0] + terms.scales[0] * latent
        residuals = model.smooth_y(mode, self._located.mode.data).error
        return AsyncFit(estimates, self.full.x, self.full.y, delay, curve, *x_at_y, residuals, scan)

    def _dataset(self, theta: Array, trend: Any) -> xr.Dataset:
        lead, values = ["chain", "draw"][: theta.ndim - 1], theta * search.units_of(self.full.terms)
        rows = {name: (lead, values[..., _NAMES.index(name)]) for name in self.names}
        return xr.Dataset(rows | {"x_trend": (lead, trend * self.full.terms.scales[0])})

    def _curve(self, draws: Array, effects: RegressionEffects) -> SplineCurve:
        terms, drifts = self.full.terms, "drift" in self.names
        scatter = np.median(draws[:, model.NOISE] ** 2 + draws[:, model.ERROR_SD] ** 2)
        noise = float(scatter * terms.scales[1] ** 2 + self.full.y.variance.mean())
        answers = search.answers(self.full, self._located.relation, self._located.mode)
        return SplineCurve(terms, drifts, effects.mean, effects.root, noise, answers)

    def _effects(self, draws: Array, points: Array, rng: np.random.Generator) -> RegressionEffects:
        """They are solved for at some of the draws. Regressing their means on the unconstrained
        `points` carries that to all the draws."""
        chosen = thin(np.arange(len(draws)), _MEMBERS)
        solved = parallel_map(self._effects_at, list(draws[chosen]), "Effects")
        means, covariances = map(np.array, zip(*solved, strict=True))
        design = np.column_stack([np.ones(len(points)), points - points.mean(axis=0)])
        if len(chosen) < 3 * design.shape[1]:
            design = design[:, :1]
        fitted = design @ np.linalg.lstsq(design[chosen], means)[0]
        within = covariances.mean(axis=0) + np.cov((means - fitted[chosen]).T, ddof=design.shape[1])
        trends = fitted[:, -1] + np.sqrt(within[-1, -1]) * rng.standard_normal(len(fitted))
        total = (within + np.cov(fitted.T))[:-1, :-1]
        return RegressionEffects(
            fitted.mean(axis=0)[:-1], matrix_power(total, 0.5, floor=0), trends
        )

    def _effects_at(self, theta: Array) -> tuple[Array, Array]:
        """The mean and the covariance of the slope, y's effects and x's trend, given `theta`."""
        data = self._located.relation.linearise(theta, self._located.mode.effects)[1]
        mean, root = model.effects_of(theta, data, model.solve(theta, data))
        of_x = 2 + 2 * len(self.full.terms.harmonics)  # its level, its trend and its season
        kept = [*range(of_x, len(mean)), 1]
        root = np.vstack([np.zeros(len(root)), root[kept]])
        return np.append(theta[model.SLOPE], mean[kept]), root @ root.T
