"""The graph of a `WaveletField`, and the fit that it leads to."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesspec.data.observations import Observations
from bayesspec.inference.density import Adjustment, Density, Reparameterisation
from bayesspec.inference.gaussian import coefficient_draws
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.posterior import Optimum, Solution, ensemble_size, find_optimum
from bayesspec.inference.priors import Priors
from bayesspec.inference.units import Units
from bayesspec.models.form import Draw, Form
from bayesspec.models.sources import TableSource
from bayesspec.models.wavelet import likelihood as haar
from bayesspec.models.wavelet.bias import bias_problems, with_signal
from bayesspec.models.wavelet.classical import profile_estimate
from bayesspec.models.wavelet.covariance import FREE_LEVELS, LevelLaw
from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.fit import WaveletFit, with_local_scale
from bayesspec.models.wavelet.least_squares import slope_roots
from bayesspec.models.wavelet.predict import HaarEnsemble
from bayesspec.models.wavelet.priors import decay_reparameterisation
from bayesspec.models.wavelet.simulate import wavelet_field
from bayesspec.results.estimates import classical_estimates, estimates_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

CURVES = 400
NAMES = ("scale", "decay", "nugget")


class WaveletForm(Form[WaveletFit]):
    def __init__(
        self,
        o: Observations,
        priors: Priors,
        free: bool,
        levels: tuple[int, int] | None,
        shifts: int,
        local_scale: bool,
    ) -> None:
        """With `levels` the likelihood is the published one."""
        self.priors, self.free = priors, free
        self._observations, self._published, self._shifts = o, levels is not None, shifts
        self._levels, self._local_scale = levels, local_scale
        self._least_squares = np.append(
            o.y.mean(), np.linalg.lstsq(o.x[:, 1:], o.y - o.y.mean())[0]
        )
        if self._published:  # bad levels are an error now
            self._bands = haar.pool(haar.transform_of(o), levels)

    @cached_property
    def _bands(self) -> haar.HaarBands:
        return haar.pool(haar.transform_of(self._observations), None)

    def optimum(self, flat: bool, calibrate: bool) -> Optimum:
        """No widening mends the bias of eq. (8), so calibration corrects its expectation."""
        if self._levels is None:
            return super().optimum(flat, calibrate)
        corrected = with_signal(haar.transform_of(self._observations), self._levels)
        if flat or not calibrate:
            optimum = super().optimum(flat, calibrate)
            theta = optimum.density.values(optimum.mode.point)["theta"]
            biased = [] if "nugget" in self.priors.fixed else bias_problems(corrected, theta)
            return replace(optimum, problems=(*optimum.problems, *biased))
        with pm.Model(model=None) as model:
            self._add_likelihood(corrected)
        optimum = find_optimum(Density(model), reparameterise=self.reparameterise)
        size = len(optimum.mode.point)  # the ordinates are independent, so nothing is widened
        return replace(optimum, adjustment=Adjustment(np.eye(size), np.zeros(size)))

    def build(self) -> None:
        self._add_likelihood(self._bands)

    def _add_likelihood(self, bands: haar.HaarBands) -> None:
        theta = pt.stack([self.priors.variable(name) for name in NAMES])
        if self.free:
            theta = pt.concatenate([theta, pt.cumsum(self.priors.variable("departure_step"))])
        theta = pm.Deterministic("theta", theta)
        pm.Potential("likelihood", log_likelihood(haar.haar_kernel, theta, *bands))

    def reparameterise(self, density: Density, x: Array) -> Reparameterisation | None:
        return decay_reparameterisation(density, x)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name == "departure_step" and name not in draws:
            return np.diff(draws["departure"], prepend=0)
        return draws[name]

    def units(self) -> Units | None:
        if self._published:
            return None
        return haar.block_units(haar.transform_of(self._observations), self._bands)

    def simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> Draw:
        law, once = LevelLaw.unpack(values["theta"]), Surveys.single(len(source.table))
        field = wavelet_field(source.points(), once, law.in_time(), law.departures, 0, rng)
        return source.with_mean(field)

    def classical(self, levels: tuple[int, int], min_decay: float, threshold: Any) -> WaveletFit:
        o, beta = self._observations, self._least_squares
        transform = haar.transform_of(o)
        theta, problems = profile_estimate(haar.pool(transform, levels), min_decay)
        problems += bias_problems(with_signal(transform, levels), theta)
        estimates = classical_estimates(self._dataset(theta, beta), problems=problems)
        law, roots = LevelLaw.unpack(theta[None]), np.zeros((1, len(beta) - 1, len(beta) - 1))
        if threshold == "universal":
            threshold = np.sqrt(law.nugget[0] * np.log(len(o.y)))
        ensemble = HaarEnsemble(law.in_time(), law.departures, beta[None, 1:], roots, 0, 1, True)
        threshold = None if threshold is None else float(threshold)
        return WaveletFit(estimates, o, ensemble, law.in_time(), law.departures, threshold)

    def result(self, solution: Solution, rng: np.random.Generator) -> WaveletFit:
        o, intercept = self._observations, self._least_squares[0]
        chosen, weights = solution.representatives(ensemble_size(len(o.y)))
        slopes, roots = self._slopes(chosen["theta"])
        theta = solution.draws()["theta"]
        # The wavelets and the standardised covariates all sum to zero over the sites.
        intercepts = rng.normal(intercept, np.sqrt(LevelLaw.unpack(theta).nugget / len(o.y)))
        beta = np.dstack([intercepts, coefficient_draws(slopes, roots, weights, rng)])
        at_mode = self._dataset(solution.at_mode()["theta"], np.append(intercept, slopes[0]))
        estimates = estimates_of(solution, self._dataset(theta, beta), at_mode)
        members = LevelLaw.unpack(chosen["theta"])
        sets = members.in_time(), members.departures, slopes, roots
        ensemble = HaarEnsemble(
            *sets,
            harmonics=0,
            shifts=self._shifts,
            published=self._published,
            corrected=solution.optimum.calibrated,
        )
        curves = LevelLaw.unpack(solution.thinned(CURVES)["theta"])
        fit = WaveletFit(estimates, o, ensemble, curves.in_time(), curves.departures, None)
        return with_local_scale(fit, self._local_scale)

    def _slopes(self, members: Array) -> tuple[Array, Array]:
        """For each member, with a root of their covariance. As published, by least squares."""
        base = self._least_squares[1:]
        if self._published:
            o, law = self._observations, LevelLaw.unpack(members)
            roots = slope_roots(o, Surveys.single(len(o.y)), law.in_time(), law.departures, 0)
            return np.tile(base, (len(members), 1)), roots
        changes, factors = zip(*(haar.regression(self._bands, row) for row in members), strict=True)
        return base + np.array(changes), np.array(factors)

    def _dataset(self, theta: Array, beta: Array) -> xr.Dataset:
        lead, design = ["chain", "draw"][: theta.ndim - 1], self._observations.design
        law = LevelLaw.unpack(theta)
        dataset = xr.Dataset({name: (lead, getattr(law, name)) for name in NAMES})
        if self.free:
            dataset["departure"] = ([*lead, "level"], law.departures)
            dataset = dataset.assign_coords(level=np.arange(1, FREE_LEVELS + 1))
        dataset["beta"] = ([*lead, "covariate"], design.coefficients(beta))
        return dataset.assign_coords(covariate=design.names)
