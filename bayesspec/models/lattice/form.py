"""A grid's covariance and likelihood, and the fit that they lead to."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.covariance.spec import Covariance
from bayesspec.gp.kriging.gls import gls
from bayesspec.gp.kriging.predictor import DENSE_SITES
from bayesspec.gp.parts import CovarianceModel
from bayesspec.inference.gaussian import coefficient_draws
from bayesspec.inference.posterior import Solution, ensemble_size
from bayesspec.models.form import Draw
from bayesspec.models.lattice.covariance import frequencies, period_of
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.filling import filtered_regression, grid_sites, simulate_noisy
from bayesspec.models.lattice.fit import LatticeFit
from bayesspec.models.lattice.objectives import DensityWhittle, Pooled, Tiles, Whittle
from bayesspec.models.lattice.priors import SpectrumPriors
from bayesspec.models.stationary import StationaryForm
from bayesspec.results.estimates import Estimates, classical_estimates, estimates_of
from bayesspec.runtime.arrays import Array

_LARGE = 250_000  # observed cells
_MOST_FOR_GLS = 20_000
_TILE_CURVES = 200
_STEP = 1e-5


class LatticeForm(StationaryForm[LatticeFit]):
    likelihood: Whittle

    def __init__(self, grid: Grid, spec: Any, likelihood: str, overrides: Any) -> None:
        self.grid, self.spec, self.overrides = grid, spec, overrides
        self.name = _likelihood_name(grid, spec, likelihood)
        super().__init__(*self._parts())

    def published(self, grid: Grid) -> "LatticeForm":
        """This model on `grid`, with one of the paper's two likelihoods."""
        name = "plain" if self.name == "plain" else "adjusted"
        same = grid is self.grid and name == self.name
        return self if same else LatticeForm(grid, self.spec, name, self.overrides)

    def result(self, solution: Solution, rng: np.random.Generator) -> LatticeFit:
        design, count = self.grid.design, ensemble_size(self.grid.count)
        chosen, nearest = solution.representatives(count)
        coefficients, roots = self._regression(chosen["theta"])
        mode, beta = (
            solution.at_mode()["theta"],
            coefficient_draws(coefficients, roots, nearest, rng),
        )
        posterior = self.covariance.dataset(solution.draws()["theta"], mode)
        posterior["beta"] = self._beta(design.coefficients(beta))
        estimates = estimates_of(solution, posterior, self._at_mode(mode, coefficients[0]))
        curves = solution.thinned(_TILE_CURVES if self.name == "tiles" else count)["theta"]
        return self._fit(estimates, mode, chosen["theta"], curves, (coefficients, roots))

    def classical(self) -> LatticeFit:
        """The flat mode. Standard errors are by the delta method, along each column of a root."""
        peak = self.peak(flat=True, calibrate=True)
        x, root = peak.mode.point, peak.mode.root
        theta = peak.density.values(x)["theta"]
        coefficients, roots = self._regression(theta[None])
        steps = _STEP * np.array([root, -root])
        sides = self.covariance.dataset(peak.density.values(x + steps)["theta"], theta)
        sd = ((sides.diff("chain") / (2 * _STEP)) ** 2).sum(["chain", "draw"]) ** 0.5
        sd["beta"] = self._beta(np.linalg.norm(self.grid.design.coefficients(roots[0].T), axis=0))
        found = classical_estimates(
            self._at_mode(theta, coefficients[0]), sd, problems=peak.problems
        )
        free = found.summary.isel(parameter=found.summary["sd"].to_numpy() > 0)
        estimates = replace(found, summary=free)
        return self._fit(estimates, theta, theta[None], theta[None], (coefficients, roots))

    def simulate(self, values: dict[str, Array], source: Any, rng: np.random.Generator) -> Draw:
        grid = self.grid
        field = next(simulate_noisy(self.likelihood.covariance(values["theta"]), 1, rng))
        beta = np.linalg.lstsq(grid.x(grid.mask), grid.values[grid.mask])[0]
        truth = zip(grid.design.names, grid.design.coefficients(beta), strict=True)
        return grid.x(grid.mask) @ beta + field[grid.mask], {f"beta[{k}]": v for k, v in truth}

    def _parts(self) -> tuple[CovarianceModel, Whittle]:
        grid, spec, adjusted = self.grid, self.spec, self.name != "plain"
        variance = float(grid.residuals().var())
        if not isinstance(spec, Covariance):
            omega = frequencies(period_of(grid.shape))
            spectrum = SpectrumPriors(spec, self.overrides, variance, omega)
            return spectrum, DensityWhittle(grid, adjusted, spectrum)
        extent = float(np.linalg.norm(grid.axes.spacing * (np.array(grid.shape) - 1)))
        spacing = extent / grid.count ** (1 / len(grid.shape))
        matern = MaternPriors(
            spec, self.overrides, variance=variance, spacing=spacing, extent=extent
        )
        if self.name == "tiles":
            return matern, Tiles(grid, matern if spec.any_anisotropic else None)
        return matern, (Pooled if self.name == "pooled" else Whittle)(grid, adjusted)

    def _at_mode(self, theta: Array, coefficients: Array) -> xr.Dataset:
        beta = self._beta(self.grid.design.coefficients(coefficients))
        return self.covariance.dataset(theta, theta).assign(beta=beta)

    def _beta(self, values: Array) -> xr.DataArray:
        dims = ("chain", "draw", "covariate")[-values.ndim :]
        return xr.DataArray(values, {"covariate": self.grid.design.names}, dims)

    def _regression(self, thetas: Array) -> tuple[Array, Array]:
        grid, covariances = self.grid, [self.likelihood.covariance(theta) for theta in thetas]
        if grid.count > _MOST_FOR_GLS:
            return filtered_regression(grid, covariances)
        kernels = [covariance.kernel for covariance in covariances]
        return gls(grid_sites(grid, covariances[0]), kernels, grid.count <= DENSE_SITES)

    def _fit(
        self,
        estimates: Estimates,
        mode: Array,
        chosen: Array,
        curves: Array,
        gls: tuple[Array, Array],
    ) -> LatticeFit:
        return LatticeFit(
            estimates,
            self.grid,
            f"{self.spec!r}, {self.name} likelihood",
            isinstance(self.spec, Covariance),
            np.array([self.likelihood.covariance(theta).parameters for theta in chosen]),
            np.array([self.likelihood.covariance(theta).parameters for theta in curves]),
            *gls,
            self.likelihood.spectrum(mode, curves),
        )


def _likelihood_name(grid: Grid, spec: Any, asked: str) -> str:
    if not isinstance(spec, Covariance):
        if asked in ("tiles", "pooled"):
            raise ValueError(f'likelihood={asked!r} needs a Matern(). Use "adjusted".')
        return "adjusted" if asked == "auto" else asked
    if spec.any_anisotropic and len(grid.shape) != 2:
        raise ValueError("Anisotropy needs a grid with two axes. Use an isotropic Matern().")
    if spec.any_anisotropic and asked == "pooled":
        raise ValueError('likelihood="pooled" ignores direction. Use "tiles" or "adjusted".')
    if asked == "auto":
        return "pooled" if grid.count > _LARGE and not spec.any_anisotropic else "tiles"
    return asked
