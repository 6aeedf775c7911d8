"""A grid's covariance and likelihood, and the fit that they lead to."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data import scales
from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.models import covariance_model
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.covariance.spec import Covariance, Matern, Multiscale
from bayesspec.gp.kriging.gls import gls
from bayesspec.gp.kriging.solver import DENSE_SITES
from bayesspec.gp.parts import CovarianceModel, Noise
from bayesspec.gp.scale.learning import learn_scale
from bayesspec.gp.scale.local import described
from bayesspec.gp.tiles.pilot import DirectionPilot
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.gaussian import coefficient_draws
from bayesspec.inference.posterior import Solution, ensemble_size, laplace_size
from bayesspec.models.form import Draw
from bayesspec.models.lattice.covariance import LatticeCovariance, frequencies, period_of
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.filling import filtered_regression, grid_sites, simulate_noisy
from bayesspec.models.lattice.fit import LatticeFit
from bayesspec.models.lattice.objectives import DensityWhittle, Pooled, Tiles, Whittle, as_scattered
from bayesspec.models.lattice.priors import SpectrumPriors
from bayesspec.models.lattice.rings import grid_spectrum
from bayesspec.models.stationary import StationaryForm
from bayesspec.results.estimates import Estimates, classical_estimates, estimates_of
from bayesspec.results.fit import with_problems
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_LARGE = 250_000  # observed cells
_MOST_FOR_GLS = 20_000
_TILE_CURVES = 200
_STEP = 1e-5


class LatticeForm(StationaryForm[LatticeFit]):
    likelihood: Whittle

    def __init__(
        self, grid: Grid, spec: Any, likelihood: str, overrides: Any, automatic: bool = False
    ) -> None:
        """If `automatic`, the fit has a local scale."""
        self.grid, self.spec, self.overrides, self._automatic = grid, spec, overrides, automatic
        self.name = likelihood_name(grid, spec, likelihood)
        super().__init__(*self._parts())

    @cached_property
    def pilot(self) -> DirectionPilot | None:
        """For an anisotropic Matérn, or the central one of a learned spectrum."""
        if not self.spec.any_anisotropic:
            return None
        overrides = None if isinstance(self.spec, Multiscale) else self.overrides
        (points, columns), central = (
            as_scattered(self.grid),
            MaternPriors(self.spec, overrides, grid_extent(self.grid, self.spec)),
        )
        return DirectionPilot(points, columns[:, -1], Noise.nugget(len(points)), central)

    def published(self, grid: Grid) -> "LatticeForm":
        """This model on `grid`, with one of the paper's two likelihoods and no learned spectrum."""
        name = "plain" if self.name == "plain" else "published"
        if isinstance(self.spec, Multiscale):
            return LatticeForm(grid, Matern(), name, None)
        same = grid is self.grid and name == self.name
        return self if same else LatticeForm(grid, self.spec, name, self.overrides)

    def result(self, solution: Solution, rng: np.random.Generator) -> LatticeFit:
        design, count = self.grid.design, ensemble_size(self.grid.count)
        sets, kept, weights = solution.regression_sets(count, laplace_size(self.grid.count))
        coefficients, roots = self._regression(sets["theta"])
        mode, beta = (
            solution.at_mode()["theta"],
            coefficient_draws(coefficients, roots, weights, rng),
        )
        posterior = self.covariance.dataset(solution.draws(), mode)
        posterior["beta"] = self._beta(design.coefficients(beta))
        estimates = estimates_of(
            solution,
            posterior,
            self._at_mode(solution.at_mode(), coefficients[0]),
            self.covariance.hidden,
        )
        curves = solution.thinned(_TILE_CURVES if self.name == "tiles" else count)["theta"]
        regression = coefficients[:kept].copy(), roots[:kept].copy()
        return self._fit(estimates, mode, sets["theta"][:kept], curves, regression)

    def classical(self) -> LatticeFit:
        """The flat mode. Standard errors are by the delta method, along each column of a root."""
        peak = self.peak(flat=True, calibrate=True)
        x, root = peak.mode.point, peak.mode.root
        theta = peak.density.values(x)["theta"]
        coefficients, roots = self._regression(theta[None])
        steps = _STEP * np.array([root, -root])
        sides = self.covariance.dataset(peak.density.values(x + steps), theta)
        sd = ((sides.diff("chain") / (2 * _STEP)) ** 2).sum(["chain", "draw"]) ** 0.5
        sd["beta"] = self._beta(np.linalg.norm(self.grid.design.coefficients(roots[0].T), axis=0))
        found = classical_estimates(
            self._at_mode(peak.density.values(x), coefficients[0]), sd, problems=peak.problems
        )
        free = found.summary.isel(parameter=found.summary["sd"].to_numpy() > 0)
        estimates = replace(found, summary=free)
        return self._fit(estimates, theta, theta[None], theta[None], (coefficients, roots))

    def simulate(self, values: dict[str, Array], source: Any, rng: np.random.Generator) -> Draw:
        grid = self.grid
        field = next(simulate_noisy(self.likelihood.covariance(values["theta"]), 1, rng))
        beta = np.linalg.lstsq(grid.x(grid.mask), grid.values[grid.mask])[0]
        truth = zip(grid.design.names, grid.design.coefficients(beta), strict=True)
        found = scales.backward(grid.x(grid.mask) @ beta + field[grid.mask], grid.transform)
        return found, {f"beta[{k}]": v for k, v in truth}

    def _parts(self) -> tuple[CovarianceModel, Whittle]:
        grid, spec, adjusted = self.grid, self.spec, self.name != "plain"
        if not isinstance(spec, Covariance):
            omega, variance = frequencies(period_of(grid.shape)), float(grid.residuals().var())
            spectrum = SpectrumPriors(spec, self.overrides, variance, omega)
            return spectrum, DensityWhittle(grid, adjusted, spectrum)
        matern = covariance_model(
            spec, self.overrides, grid_extent(grid, spec), grid.axes.spacing.min
        )
        if self.name == "tiles":
            return matern, Tiles(grid, self.pilot)
        return matern, (Pooled if self.name == "pooled" else Whittle)(grid, adjusted)

    def _long_wave_problems(
        self, spectrum: Spectrum | None, curves: list[LatticeCovariance]
    ) -> list[str]:
        """A periodogram's dependence is slow to simulate, so that waits for a sign of misfit."""
        if not isinstance(self.spec, Matern) or self.overrides or self.name == "plain":
            return []
        if spectrum is None and grid_spectrum(self.grid, curves, None).long_wave_problems():
            spectrum = grid_spectrum(self.grid, curves, curves[0])
        return [] if spectrum is None else spectrum.long_wave_problems()

    def _at_mode(self, values: dict[str, Array], coefficients: Array) -> xr.Dataset:
        beta = self._beta(self.grid.design.coefficients(coefficients))
        return self.covariance.dataset(values, values["theta"]).assign(beta=beta)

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
        members, band = (
            [self.likelihood.covariance(row) for row in rows] for rows in (chosen, curves)
        )
        spectrum, scale = self.likelihood.spectrum(mode, curves), None
        if self._automatic:
            scale = learn_scale(grid_sites(self.grid, members[0]), members[0].kernel, gls[0][0])
        fit = LatticeFit(
            estimates,
            self.grid,
            f"{described(self.spec, scale)}, {self.name} likelihood",
            isinstance(self.spec, Covariance),
            np.array([covariance.parameters for covariance in members]),
            np.array([covariance.parameters for covariance in band]),
            *gls,
            spectrum,
            scale,
        )
        published = estimates.method == "classical"
        return with_problems(fit, [] if published else self._long_wave_problems(spectrum, band))


def grid_extent(grid: Grid, spec: Covariance) -> Extent:
    variance = float(grid.residuals().var())
    sides = np.abs((np.array(grid.shape) - 1) @ grid.axes.basis)
    extent = Extent.of(np.outer([0, 1], sides), len(sides), variance, spec.any_anisotropic)
    return extent._replace(spacing=extent.length / grid.count ** (1 / len(sides)))


def likelihood_name(grid: Grid, spec: Any, asked: str) -> str:
    if not isinstance(spec, Covariance):
        if asked in ("tiles", "pooled"):
            raise ValueError(f'likelihood={asked!r} needs a Matern(). Use "published".')
        return "published" if asked == "auto" else asked
    if spec.any_anisotropic and len(grid.shape) == 1:
        raise ValueError(
            "Anisotropy needs a grid with two axes or three. Use an isotropic Matern()."
        )
    if spec.any_anisotropic and asked == "pooled":
        raise ValueError('likelihood="pooled" ignores direction. Use "tiles" or "published".')
    if asked == "auto":
        return "pooled" if grid.count > _LARGE and not spec.any_anisotropic else "tiles"
    return asked
