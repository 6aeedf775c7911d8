"""The generalized Whittle model as Matsuda (2013) published it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.ridge import RidgeReparameterisation
from bayesspec.gp.kriging.simulation import matern_fields
from bayesspec.gp.tiles.matrix_whittle import expected_matrices, score_weights
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.mode import optimise
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.posterior import Optimum, find_optimum
from bayesspec.inference.priors import as_data
from bayesspec.models.field.fit import MaternFit
from bayesspec.models.field.form import FieldForm
from bayesspec.models.field.gaussian import GaussianObservation
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.likelihood import FieldLikelihood, StationaryLikelihood
from bayesspec.models.field.problem import Problem
from bayesspec.models.field.varying.likelihood import local_parameters
from bayesspec.models.field.varying.priors import published_root, published_splines
from bayesspec.models.field.varying.splines import SplineGrid
from bayesspec.models.matern.windows.classical import LocalEstimates, local_estimates
from bayesspec.models.matern.windows.likelihood import (
    STATIONARY_MESH,
    window_data,
    window_kernel,
    window_spectra,
)
from bayesspec.models.matern.windows.ordinates import (
    WindowOrdinates,
    Windows,
    reduce_to_windows,
    window_transforms,
)
from bayesspec.models.matern.windows.settings import choose_windows
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_LEAST_SIMULATIONS = 200
_START_RIDGE = 0.05
_UNRELIABLE = "The published estimate may then predict badly too. Compare it with map()."


def overall_weight(curvature: Array, score_covariance: Array) -> float:
    """The magnitude adjustment of Ribatet, Cooley and Davison (2012).

    A unit ridge, about the priors' curvature, leaves out what the data say nothing of.
    """
    inverse = np.linalg.inv(curvature + np.eye(len(curvature)))
    return min(float(np.trace(inverse @ curvature) / np.trace(inverse @ score_covariance)), 1.0)


class WindowsForm(FieldForm):
    """Its tiles serve only for `check`, since their expectations are exact."""

    observation: GaussianObservation

    def __init__(
        self, problem: Problem, settings: Mapping[str, Any], knots: tuple[int, int] | None
    ) -> None:
        o = problem.observations
        self.complete = o.subset(np.flatnonzero(np.isfinite(o.y.reshape(len(o.y), -1)).all(axis=1)))
        if len(self.complete.y) < 20:
            raise ValueError("Windows need at least 20 rows at which every variable is observed.")
        knots = knots or ((5, 5) if len(o.y) >= 2000 else (3, 3))
        side = 2 * max(knots) + 1 if problem.varying else STATIONARY_MESH
        self.windows = choose_windows(self.complete, settings, side)
        grid = SplineGrid(self.windows.low, self.windows.high, knots, complete=False)
        super().__init__(replace(problem, splines=problem.splines and grid))
        self.surfaces = self.problem.surfaces

    @cached_property
    def likelihood(self) -> FieldLikelihood:
        return self.observation.residual_likelihood(self.problem)

    @cached_property
    def ordinates(self) -> WindowOrdinates:
        o = self.complete
        return reduce_to_windows(o.points, o.x, o.residuals().reshape(len(o.y), -1), self.windows)

    @property
    def _windows_in_use(self) -> Windows:
        return replace(self.windows, frequencies=len(self.ordinates.omega), automatic=False)

    @cached_property
    def _basis(self) -> Array | None:
        return None if self.surfaces is None else self.surfaces.grid.basis(self.windows.mesh)

    def local_estimates(self, ordinates: WindowOrdinates) -> LocalEstimates:
        fixed = dict(self.problem.priors.priors.fixed)
        if (nu := self.problem.covariance.components[0].nu) is not None:
            fixed["nu"] = nu
        return local_estimates(ordinates, fixed)

    def estimate(self) -> MaternFit:
        optimum = self.optimum(flat=True, calibrate=False)
        return self.classical(
            replace(optimum, problems=tuple(f"{text} {_UNRELIABLE}" for text in optimum.problems))
        )

    def optimum(self, flat: bool, calibrate: bool) -> Optimum:
        """Eq. (8)'s expectation is asymptotic, so calibration starts from corrected ordinates.

        It then weights them down, since the windows overlap. Stretching alone would keep the mode
        of a likelihood that is far too sharp, and lose the long tail of a poorly known nugget.
        """
        corrected, ordinates = calibrate and not flat, self.ordinates
        factors = (
            self._unbiasing_factors() if corrected else np.ones(ordinates.periodogram.shape[:3])
        )
        scaled = ordinates.periodogram * factors[..., None] * factors[..., None, :]
        ordinates = replace(ordinates, periodogram=scaled)
        data = window_data(ordinates, leaks=corrected)
        density, weight = self._density(data), 1.0
        start = self._start(density, ordinates)
        if corrected and len(start):
            with np.errstate(all="ignore"):
                start = optimise(density.log_density(), [start])
            weight = overall_weight(*self._moments(data, factors, 1.0, density, start))
            *spectral, count, gram, observed = data
            density = self._density((*spectral, weight * count, weight * gram, observed))
        moments = partial(self._moments, data, factors, weight) if calibrate else None
        return find_optimum(
            density, flat=flat, start=start, reparameterise=self._reparameterise, moments=moments
        )

    def units(self) -> None:
        return None

    def _reparameterise(self, density: Density, x: Array) -> Reparameterisation:
        return RidgeReparameterisation.of_components(density, x, [""], self._pilots[0].frequencies)

    @property
    def _pilots(self) -> list[StationaryLikelihood]:
        return [pilot.stationary for pilot in self.observation.pilots]

    def _density(self, data: tuple[Array, ...]) -> Density:
        with pm.Model(model=None) as model:
            self._add_likelihood(data)
        return Density(model)

    def _unbiasing_factors(self) -> Array:
        """Roots of the expected over the simulated ordinates, under each variable's tile fit."""
        o, rng = self.complete, np.random.default_rng(1)
        kernels = [MaternKernel(pilot.mode) for pilot in self._pilots]
        fields = np.hstack([matern_fields(o.points, k, _LEAST_SIMULATIONS, rng) for k in kernels])
        simulated = [
            2 * (d.reshape(len(d), 2, len(kernels), -1) ** 2).mean(axis=(1, 3))
            for d, _ in window_transforms(o.points, o.x, fields, self._windows_in_use)
        ]
        data, places = window_data(self.ordinates, leaks=True)[:4], len(self.windows.mesh)
        expected = [
            window_spectra(np.tile(pilot.mode, (places, 1)), *data)[0].sum(axis=0)
            for pilot in self._pilots
        ]
        return np.sqrt(np.transpose(expected).reshape(np.shape(simulated)) / simulated)

    def build(self) -> None:
        self._add_likelihood(window_data(self.ordinates))

    def _add_likelihood(self, data: tuple[Array, ...]) -> None:
        variables = self.problem.priors.variables()
        theta, coregion = variables["theta"], variables.get("coregion", pt.ones(2))
        if self.surfaces is None or self._basis is None:
            local = as_data(np.ones(len(self.windows.mesh)))[:, None] * theta
        else:
            splines = published_splines(self.surfaces, self._mean_basis)
            local = local_parameters(theta, self.surfaces, splines, self._basis)
        vector = pt.concatenate([local.ravel(), coregion.ravel()])
        pm.Potential("likelihood", log_likelihood(window_kernel, vector, *data))

    @cached_property
    def _mean_basis(self) -> Array:
        """Each spline's average over the sites."""
        assert self.surfaces is not None
        return self.surfaces.grid.basis(self.problem.observations.points).mean(axis=0)

    def _start(self, density: Density, ordinates: WindowOrdinates) -> Array:
        """Splines fitted to the logs of the local estimates."""
        start, labels = density.start.copy(), np.array(density.labels)
        logs = {}
        for name, values in self.local_estimates(ordinates).values.items():
            values = np.log(np.maximum(values if values.ndim == 1 else values[:, 0, 0], 1e-300))
            middle = np.median(values)
            logs[name] = np.clip(values - middle, -1.5, 1.5)
            start[(labels == name) & ~density.bounded] = middle
        if self.surfaces is not None and self._basis is not None:
            shapes = self._basis @ published_root(self.surfaces.grid)
            targets = np.array([logs[name] for name in self.surfaces.names]) - np.log(
                self._basis.sum(axis=1)
            )
            gram = shapes.T @ shapes + _START_RIDGE * np.eye(shapes.shape[1])
            weights = np.linalg.solve(gram, shapes.T @ targets.T)
            start[labels == "surfaces"] = weights.T.ravel()
            averages = self._mean_basis @ np.exp(published_root(self.surfaces.grid) @ weights)
            for name, average in zip(self.surfaces.names, averages, strict=True):
                start[(labels == name) & ~density.bounded] += np.log(average)
        return start

    def _moments(
        self, data: tuple[Array, ...], factors: Array, weight: float, density: Density, x: Array
    ) -> tuple[Array, Array]:
        """Those of the score times `weight`, by simulation on the same sites."""
        *spectral, count, _, observed = data

        def expectation(values: dict[str, Array]) -> Array:
            theta, coregion = values["theta"], values.get("coregion", np.ones((2, 1, 1)))
            local = np.tile(theta, (len(self.windows.mesh), 1))
            if self.surfaces is not None and self._basis is not None:
                local = self.surfaces.apply(theta, values["splines"].T, self._basis.dot, len(theta))
            return expected_matrices(
                window_spectra(local, *spectral)[0], coregion, 0 * observed, observed
            )

        o, values, draws = self.complete, density.values(x), max(_LEAST_SIMULATIONS, 3 * len(x))
        curvature, weights = score_weights(
            expectation(values), density.slopes(expectation, x), count
        )
        covariance, rng = self.problem.field_covariance(), np.random.default_rng(0)
        fields = covariance.draw(values, Inputs.of(o), draws, rng).reshape(len(o.y), -1)
        scores, by_window = np.zeros((draws, len(x))), np.split(weights, len(self.windows.mesh))
        for i, (d, _) in enumerate(window_transforms(o.points, o.x, fields, self._windows_in_use)):
            d = d.reshape(len(d), 2, -1, draws) * factors[i, :, None, :, None]
            scores += 2 * np.tensordot(np.einsum("fsuk,fsvk->kfuv", d, d), by_window[i], 3)
        return weight * curvature, weight**2 * np.atleast_2d(np.cov(scores.T))
