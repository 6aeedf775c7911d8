"""The graph of a `WaveletSpaceTime`, and the fit that it leads to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesspec.data.calendar import Calendar
from bayesspec.data.observations import Observations
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.gaussian import coefficient_draws
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.mode import matrix_power
from bayesspec.inference.posterior import Solution, ensemble_size, laplace_solution, thin
from bayesspec.inference.priors import Priors, as_data, normal
from bayesspec.inference.units import Units
from bayesspec.models.form import Draw, Form
from bayesspec.models.sources import TableSource
from bayesspec.models.wavelet import time_likelihood as haar_kalman
from bayesspec.models.wavelet.covariance import (
    MEAN_STEP,
    NUGGET,
    SURFACES,
    VARYING,
    block_laws,
    block_terms,
    frequencies,
)
from bayesspec.models.wavelet.data import Surveys, survey_steps
from bayesspec.models.wavelet.fit import WaveletTimeFit, with_local_scale
from bayesspec.models.wavelet.form import CURVES
from bayesspec.models.wavelet.kalman import Chains, chain_terms
from bayesspec.models.wavelet.least_squares import slope_roots
from bayesspec.models.wavelet.predict import HaarEnsemble, centred_transform
from bayesspec.models.wavelet.priors import decay_reparameterisation, forecast_widening, time_priors
from bayesspec.models.wavelet.simulate import wavelet_field
from bayesspec.results.estimates import Estimates, classical_estimates, estimates_of
from bayesspec.runtime.arrays import Array

_SCALARS = ("scale", "decay", "persistence", "nugget", "mean_step", "initial")
_SURFACE_SD = {"scale": 0.5, "decay": 0.25, "persistence": 0.25}
_UNRELATED = 1e8  # a mean step, in nuggets, that leaves each time its own sample mean


@dataclass(eq=False)
class TimeForm(Form[WaveletTimeFit]):
    observations: Observations
    surveys: Surveys
    calendar: Calendar
    walk: bool
    varying: tuple[str, ...]
    harmonics: int
    finest: int | None  # the level p of the published likelihood, or None for the exact one
    shifts: int
    local_scale: bool
    overrides: Mapping[str, Any] | None

    def __post_init__(self) -> None:
        o, self._published = self.observations, self.finest is not None
        self._terms = 2 * len(frequencies(self.harmonics, o.points.shape[1]))
        self._ordinates = haar_kalman.ordinates_of(o, self.surveys, self.harmonics, self.finest)
        residuals = o.y - o.x[:, 1:] @ self._ordinates.slopes
        self._variance = float(np.var(self.surveys.less_means(residuals[:, None])))
        defaults = time_priors(residuals, self.surveys, self.walk, self._published)
        for name in self.varying:
            defaults[f"{name}_surface"] = normal(0.0, _SURFACE_SD[name], (self._terms,))
        self._priors = Priors(defaults, self.overrides)
        self._scalars = [name for name in _SCALARS if name in defaults]
        if self._published:
            self._scalars.remove("mean_step")

    def classical(self, rng: np.random.Generator) -> WaveletTimeFit:
        optimum = self.optimum(flat=True, calibrate=False)
        mode, density = optimum.mode, optimum.density
        theta = density.values(mode.point)["theta"]
        spread = np.linalg.norm(density.jacobian("theta", mode.point) @ mode.root, axis=1)
        estimate, sd = (
            self._dataset(theta),
            self._dataset(spread).drop_vars("beta", errors="ignore"),
        )
        fixed = [name for name in self._priors.fixed if name in estimate]
        estimates = classical_estimates(estimate, sd, hidden=fixed, problems=optimum.problems)
        draws = laplace_solution(optimum, rng, flat=True).draws()["theta"]
        return self._fit(estimates, theta[None], draws)

    def build(self) -> None:
        found = {name: self._priors.variable(name) for name in self._scalars}
        if not (self.walk or "persistence" in (self.overrides or {})):
            # At zero the likelihood is stationary if no two times are one step apart.
            pm.modelcontext(None).set_initval(found["persistence"], 0.5)
        parts = [pt.stack([found.get(name, float(name == "persistence")) for name in _SCALARS])]
        for name in VARYING if self.varying else ():
            varies = name in self.varying
            parts.append(
                self._priors.variable(f"{name}_surface") if varies else pt.zeros(self._terms)
            )
        if slopes := len(self._ordinates.values) - 1:
            parts.append(pm.Flat("beta_change", shape=slopes) * as_data(np.sqrt(self._variance)))
        theta = pm.Deterministic("theta", pt.concatenate(parts))
        pm.Potential("likelihood", haar_kalman.time_potential(self._ordinates, theta))

    def reparameterise(self, density: Density, x: Array) -> Reparameterisation | None:
        return decay_reparameterisation(density, x)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name != "beta_change" or name in draws:
            return draws[name]
        slopes = draws["beta"].reshape(*draws.shape, -1) * self.observations.design.spread
        return (slopes - self._ordinates.slopes) / np.sqrt(self._variance)

    def units(self) -> Units | None:
        if self._published:
            return None
        transform = centred_transform(self.observations, self.surveys.survey)
        c, tree = Chains.of(transform, self.surveys.steps, False), transform.tree
        waves = block_terms(tree, self.harmonics, self.observations.points.shape[1])
        blocks = np.flatnonzero(np.diff(c.first)[:-1])

        def terms(theta: Array, rng: np.random.Generator) -> Array:
            laws = block_laws(theta.copy(), np.empty(0), waves, tree.level)
            y = c.values @ np.append(-self._slopes(theta), 1)
            return chain_terms(c.first, c.gap, c.loading, y, laws, theta[NUGGET])[blocks]

        return Units("block", blocks, terms)

    def simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> Draw:
        when = Surveys.of(survey_steps(self.calendar, source.table[self.calendar.name]))
        theta = values["theta"].copy()
        return source.with_mean(
            wavelet_field(source.points(), when, theta, np.empty(0), self.harmonics, rng)
        )

    def result(self, solution: Solution, rng: np.random.Generator) -> WaveletTimeFit:
        o = self.observations
        chosen, weights = solution.representatives(ensemble_size(len(o.y)))
        members, theta = chosen["theta"], solution.draws()["theta"]
        widening = forecast_widening(solution.method, self._priors, len(self.surveys.steps))
        members[:, MEAN_STEP] *= widening
        slopes, roots = self._slopes(theta), None
        if self._published and slopes.size:
            no_departures = np.zeros((len(members), 0))
            roots = slope_roots(o, self.surveys, members, no_departures, self.harmonics)
            slopes = coefficient_draws(self._slopes(members), roots, weights, rng)
        posterior, mode = self._dataset(theta, slopes), self._dataset(solution.at_mode()["theta"])
        hidden = [f"{name}_surface" for name in self.varying]
        fit = self._fit(estimates_of(solution, posterior, mode, hidden), members, theta, roots)
        return with_local_scale(fit, self.local_scale)

    def _slopes(self, theta: Array) -> Array:
        """Of the standardised covariates. The published likelihood leaves them at least squares."""
        base = self._ordinates.slopes
        if self._published:
            return np.zeros((*theta.shape[:-1], len(base))) + base
        return base + theta[..., SURFACES + 3 * self._terms :]

    def _fit(
        self, estimates: Estimates, members: Array, draws: Array, roots: Array | None = None
    ) -> WaveletTimeFit:
        """`roots`, of each member's covariance of the slopes, are for slopes that are not drawn."""
        size, count = SURFACES + 3 * self._terms, len(members)
        slopes = self._slopes(draws.reshape(-1, draws.shape[-1]))
        centred = slopes - slopes.mean(axis=0)
        root = matrix_power(centred.T @ centred / len(slopes), 0.5, floor=0.0)
        theta, curves = members[:, :size].copy(), thin(draws[..., :size].reshape(-1, size), CURVES)
        if self._published:
            theta[:, MEAN_STEP] = _UNRELATED * theta[:, NUGGET]
        ensemble = HaarEnsemble(
            theta,
            np.zeros((count, 0)),
            np.tile(slopes.mean(axis=0), (count, 1)),
            np.tile(root, (count, 1, 1)) if roots is None else roots,
            self.harmonics,
            self.shifts,
            self._published,
        )
        spatial = estimates, self.observations, ensemble, curves, np.zeros((len(curves), 0)), None
        return WaveletTimeFit(*spatial, self.surveys, self.calendar, self.varying)

    def _dataset(self, theta: Array, slopes: Array | None = None) -> xr.Dataset:
        slopes = self._slopes(theta) if slopes is None else slopes
        lead, o = ["chain", "draw"][: theta.ndim - 1], self.observations
        dataset = xr.Dataset({n: (lead, theta[..., _SCALARS.index(n)]) for n in self._scalars})
        if len(o.design.spread):
            dataset["beta"] = ([*lead, "covariate"], slopes / o.design.spread)
            dataset = dataset.assign_coords(covariate=o.design.names[1:])
        for name in self.varying:
            start = SURFACES + VARYING.index(name) * self._terms
            dataset[f"{name}_surface"] = ([*lead, "term"], theta[..., start : start + self._terms])
        if self.varying:
            cycles = frequencies(self.harmonics, o.points.shape[1])
            terms = [f"{wave}({i:g},{j:g})" for wave in ("cos", "sin") for i, j in cycles]
            dataset = dataset.assign_coords(term=terms)
        return dataset
