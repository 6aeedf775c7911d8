"""The generalized Whittle model as Matsuda (2013) published it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.kriging.simulation import matern_fields
from bayesspec.inference.density import Density
from bayesspec.inference.mode import climb
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.posterior import Peak, Solution, find_peak
from bayesspec.models.matern.covariance import FieldCovariance
from bayesspec.models.matern.fit import MaternFit
from bayesspec.models.matern.matrix_whittle import expected_matrices, score_weights
from bayesspec.models.matern.problem import Problem
from bayesspec.models.matern.regional import RegionalField
from bayesspec.models.matern.varying.priors import published_root, published_splines
from bayesspec.models.matern.varying.splines import SplineGrid
from bayesspec.models.matern.varying.surfaces import Surfaces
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


class WindowedField(RegionalField):
    """Its tiles serve only for `check`, since their expectations are exact."""

    def __init__(self, problem: Problem, settings: Mapping[str, Any]) -> None:
        super().__init__(problem)
        terms = problem.covariance.components
        if len(terms) > 1 or terms[0].anisotropic:
            raise ValueError(
                "The published method has one isotropic Matérn. Use map() or sample() with "
                'likelihood="tiles" for nested or anisotropic models.'
            )
        o = problem.observations
        if o.error is not None:
            raise ValueError("The published method has no known errors. Use map() or sample().")
        self.complete = o.subset(np.flatnonzero(np.isfinite(o.y.reshape(len(o.y), -1)).all(axis=1)))
        if len(self.complete.y) < 20:
            raise ValueError("Windows need at least 20 rows at which every variable is observed.")
        self._knots = problem.knots or ((5, 5) if len(o.y) >= 2000 else (3, 3))
        side = 2 * max(self._knots) + 1 if problem.varying else STATIONARY_MESH
        self.windows = choose_windows(self.complete, settings, side)

    @cached_property
    def surfaces(self) -> Surfaces | None:
        if not self.problem.varying and not self.problem.varying_columns:
            return None
        grid = SplineGrid(self.windows.low, self.windows.high, self._knots, complete=False)
        return self.problem.surfaces(grid, np.eye(grid.size))

    @cached_property
    def ordinates(self) -> WindowOrdinates:
        o = self.complete
        return reduce_to_windows(o.points, o.x, o.residuals().reshape(len(o.y), -1), self.windows)

    @property
    def _windows_in_use(self) -> Windows:
        return replace(self.windows, frequencies=len(self.ordinates.omega), automatic=False)

    @cached_property
    def _basis(self) -> Array | None:
        varies = self.surfaces is not None and self.problem.varying
        return self.surfaces.grid.basis(self.windows.mesh) if self.surfaces and varies else None

    def local_estimates(self, ordinates: WindowOrdinates) -> LocalEstimates:
        fixed = dict(self.problem.priors.priors.fixed)
        if (nu := self.problem.covariance.components[0].nu) is not None:
            fixed["nu"] = nu
        return local_estimates(ordinates, fixed)

    def classical(self) -> MaternFit:
        peak = self.peak(flat=True, calibrate=False)
        peak = replace(peak, problems=tuple(f"{text} {_UNRELIABLE}" for text in peak.problems))
        solution = Solution("classical", peak, peak.mode.point[None, None])
        return self.result(solution, np.random.default_rng(0))

    def peak(self, flat: bool, calibrate: bool) -> Peak:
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
                start = climb(density.log_density(), [start])
            weight = overall_weight(*self._moments(data, factors, 1.0, density, start))
            *spectral, count, gram, observed = data
            density = self._density((*spectral, weight * count, weight * gram, observed))
        moments = partial(self._moments, data, factors, weight) if calibrate else None
        return find_peak(
            density, flat=flat, start=start, straighten=self.straighten, moments=moments
        )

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
        vector = self._parameters(len(self.windows.mesh), self._splines)
        pm.Potential("likelihood", log_likelihood(window_kernel, vector, *data))

    def _splines(self, surfaces: Surfaces) -> tuple[Any, Array]:
        assert self._basis is not None
        return published_splines(surfaces, self._mean_basis), self._basis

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
            local, coregion = self._local(values, len(self.windows.mesh), self._basis)
            return expected_matrices(window_spectra(local, *spectral)[0], coregion, observed)

        o, values, draws = self.complete, density.values(x), max(_LEAST_SIMULATIONS, 3 * len(x))
        curvature, weights = score_weights(
            expectation(values), density.slopes(expectation, x), count
        )
        covariance, rng = FieldCovariance.of(values, self.surfaces), np.random.default_rng(0)
        fields = covariance.draw(o.points, o.label_unit, draws, rng).reshape(len(o.y), -1)
        scores, by_window = np.zeros((draws, len(x))), np.split(weights, len(self.windows.mesh))
        for i, (d, _) in enumerate(window_transforms(o.points, o.x, fields, self._windows_in_use)):
            d = d.reshape(len(d), 2, -1, draws) * factors[i, :, None, :, None]
            scores += 2 * np.tensordot(np.einsum("fsuk,fsvk->kfuv", d, d), by_window[i], 3)
        return weight * curvature, weight**2 * np.atleast_2d(np.cov(scores.T))
