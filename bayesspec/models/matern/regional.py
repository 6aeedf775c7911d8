"""Varying parameters, or several variables, by the tile likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.data.geometry import diameter
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.ridge import MaternShear
from bayesspec.gp.errors import noise_of
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.tiles.dependence import Dependence
from bayesspec.gp.tiles.ordinates import TileOrdinates, reduce_to_bands
from bayesspec.gp.tiles.pilot import mean_anisotropy
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import Density, Shear, each_draw
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.mode import climb
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.posterior import Peak, Solution, find_peak
from bayesspec.inference.priors import as_data
from bayesspec.models.form import Draw, Form
from bayesspec.models.matern.assemble import CURVES, assemble, regress
from bayesspec.models.matern.covariance import FieldCovariance
from bayesspec.models.matern.fit import MaternFit
from bayesspec.models.matern.matrix_whittle import expected_matrices, score_weights
from bayesspec.models.matern.problem import Problem
from bayesspec.models.matern.regions import region_data, region_kernel, region_spectra
from bayesspec.models.matern.several.variables import patterns
from bayesspec.models.matern.stationary import StationaryField
from bayesspec.models.matern.varying.priors import smooth_root
from bayesspec.models.matern.varying.smoothing import (
    Smoothing,
    dispersion,
    generous_mode,
    generous_start,
    own_information,
)
from bayesspec.models.matern.varying.splines import SplineGrid
from bayesspec.models.matern.varying.surfaces import Surfaces
from bayesspec.models.sources import TableSource
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_MOST_REGIONS = 128
_SITES_PER_REGION = 35
_STEP = 1e-5


class _FirstFit(NamedTuple):
    """What rough fits settle before the posterior is found."""

    smoothing: Smoothing
    weight: float  # of the calibrated likelihood: one over the bands' dispersion


class RegionalField(Form[MaternFit]):
    """Each group of tiles takes the surfaces' average over its sites."""

    latent = ("surfaces", "loadings")

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        most = _MOST_REGIONS // (4 if problem.covariance.any_anisotropic else 1)
        wanted = np.clip(len(problem.observations.y) / _SITES_PER_REGION, 4, most)
        self._regions = 2 ** int(np.log2(wanted))

    @cached_property
    def surfaces(self) -> Surfaces | None:
        problem, points = self.problem, self.problem.observations.points
        if not problem.varying and not problem.varying_columns:
            return None
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        sides = np.maximum(np.ptp(points, axis=0), 1e-3 * diameter(points))
        across = np.sqrt(np.clip(self._regions, 9, 64) * sides / sides[::-1])
        first, second = problem.knots or np.clip(np.round(across), 1, 20).astype(int) + 3
        grid = SplineGrid(middle - sides / 2, middle + sides / 2, (int(first), int(second)), True)
        return problem.surfaces(grid, smooth_root(grid, points))

    @cached_property
    def _pilots(self) -> list[StationaryField]:
        """A stationary fit to each variable, with the default priors."""
        return [
            StationaryField(Problem(o, self.problem.covariance)) for o in self.problem.variables
        ]

    @cached_property
    def _residuals(self) -> Array:
        """Shape (rows, variables), from GLS under the pilots, and NaN where a value is missing."""
        y = self.problem.observations.y
        residuals = np.full((len(y), len(self._pilots)), np.nan)
        for column, values, pilot in zip(
            residuals.T, y.reshape(len(y), -1).T, self._pilots, strict=True
        ):
            o = pilot.problem.observations
            found = o.residuals()
            if o.x.shape[1] > 1:
                smooth = self.surfaces if self.surfaces and self.surfaces.grid.complete else None
                x = smooth.design(o.x, o.points) if smooth else o.x
                kernels = [MaternKernel(pilot.mode)]
                fitted = regress(
                    Sites(
                        o.points, x, found, noise_of(o), nugget=float(kernels[0].parameters.nugget)
                    ),
                    kernels,
                    False,
                    smooth,
                    found.std(),
                )
                found = found - x @ fitted.coefficients[0]
            column[np.isfinite(values)] = found
        return residuals

    @cached_property
    def _tiles(self) -> TileOrdinates:
        problem = self.problem
        return reduce_to_bands(
            problem.observations.points,
            np.nan_to_num(self._residuals),
            mean_anisotropy(self._pilots[0].mode) if problem.covariance.any_anisotropic else None,
            noise=noise_of(problem.observations),
            regions=self._regions if problem.varying else 1,
            sets=patterns(self._residuals),
        )

    @cached_property
    def _tile_data(self) -> tuple[Array, ...]:
        return region_data(self._tiles, np.isfinite(self._residuals))

    @cached_property
    def _tile_basis(self) -> Array:
        assert self.surfaces is not None
        points, grid = self.problem.observations.points, self.surfaces.grid
        return np.array([grid.basis(points[rows]).mean(axis=0) for rows in self._tiles.members])

    def peak(self, flat: bool, calibrate: bool) -> Peak:
        if flat and self.problem.varying and self.problem.likelihood == "tiles":
            raise ValueError(
                "flat=True would remove the smoothing that identifies the surfaces. Use "
                'classical(), or likelihood="published".'
            )
        if not (calibrate and self.problem.varying):
            return super().peak(flat, calibrate)
        density = Density(self._weighted_model(*self._first_fit))
        start = generous_start(density) if self._first_fit.weight < 1 else None
        return find_peak(
            density, start=start, straighten=self.straighten, moments=self.score_moments
        )

    def build(self) -> None:
        self._add_tiles(self._first_fit.smoothing if self.problem.varying else None, 1.0)

    def _weighted_model(self, smoothing: Smoothing, weight: float) -> pm.Model:
        with pm.Model(model=None) as model:
            self._add_tiles(smoothing, weight)
        return model

    def _add_tiles(self, smoothing: Smoothing | None, weight: float) -> None:
        def add_splines(surfaces: Surfaces) -> tuple[Any, Array]:
            assert smoothing is not None
            basis = self._tile_basis
            return smoothing.splines(surfaces, self.problem.priors.priors, basis), basis

        vector = self._parameters(len(self._tiles.members), add_splines)
        *spectral, count, gram, observed = self._tile_data
        data = *spectral, weight * count, weight * gram, observed
        pm.Potential("likelihood", log_likelihood(region_kernel, vector, *data))

    @cached_property
    def _first_fit(self) -> _FirstFit:
        """The surfaces are independent at first. Then they share the best known one's shape."""
        surfaces, pilot = self.surfaces, self._pilots[0].mode
        assert surfaces is not None

        def mode(smoothing: Smoothing, weight: float) -> dict[str, Array]:
            density = Density(self._weighted_model(smoothing, weight))
            with np.errstate(all="ignore"):
                if weight < 1:
                    return density.values(generous_mode(density))
                return density.values(climb(density.log_density(), [density.start]))

        def about(values: dict[str, Array], weight: float, leader: int | None = None) -> Smoothing:
            theta, splines = pilot if self.problem.coregion else values["theta"], values["splines"]
            information = own_information(weight * self._fisher(theta, splines))
            estimates = np.linalg.lstsq(surfaces.root, splines.T)[0].T
            return Smoothing(information, estimates, leader, values.get("loadings", np.empty(0)))

        count = len(surfaces.entries)
        flat = np.zeros((count, surfaces.grid.size))
        stationary = {"theta": pilot, "splines": flat, "loadings": np.zeros(count - 1)}
        values = mode(about(stationary, 1.0), 1.0)
        weight = 1 / self._dispersion(values)
        if weight < 1:  # the surfaces were chasing the bands' scatter, so none is fit to lead
            return _FirstFit(about(mode(about(stationary, weight), weight), weight), weight)
        leader = int(own_information(self._fisher(pilot, flat)).sum(axis=0).argmax())
        if count > 1:
            values = mode(about(values, 1.0, leader), 1.0)
        return _FirstFit(about(values, 1.0, leader), 1.0)

    def _dispersion(self, values: dict[str, Array]) -> float:
        tiles, inverse = self._tiles, np.linalg.inv(self._tile_expectation(values))
        count = tiles.count * self._tile_data[-1].sum(axis=1)
        return dispersion((inverse * tiles.gram).sum(axis=(1, 2)), count)

    def _fisher(self, theta: Array, splines: Array) -> Array:
        """Each group of tiles' information about the surfaces, (groups, surfaces, surfaces)."""
        tiles, surfaces, heights = self._tiles, self.surfaces, self._tile_basis @ splines.T
        assert surfaces is not None

        def log_expected(step: Array | float) -> Array:
            local = surfaces.apply(theta, heights + step, np.asarray, len(theta))
            return np.log(region_spectra(local, *self._tile_data[:5]).sum(axis=0))

        steps = _STEP * np.eye(len(splines))
        slopes = np.array([(log_expected(step) - log_expected(0.0)) / _STEP for step in steps])
        count = tiles.count * self._tile_data[-1].sum(axis=1)
        by_band = np.einsum("b,ib,jb->bij", count / 2, slopes, slopes)
        return np.add.reduceat(by_band, tiles.starts[:-1])

    def _parameters(self, places: int, add_splines: Callable[[Surfaces], tuple[Any, Array]]) -> Any:
        """Add the priors. Returns each place's parameters, then the matrices between variables.

        `add_splines` adds those of the surfaces, and returns their coefficients and their basis.
        """
        problem = self.problem
        components = len(problem.covariance.components)
        size = len(Parameters.places(components).pack())
        theta = pm.Deterministic("theta", problem.priors.vector())
        if self.surfaces is not None and problem.varying:
            splines, basis = add_splines(self.surfaces)
            splines, shared = pm.Deterministic("splines", splines), as_data(basis)
            local = self.surfaces.apply(theta, splines.T, shared.dot, size, pt)
        else:
            local = as_data(np.ones(places))[:, None] * theta
        coregion = pt.ones(components + 1)
        if problem.coregion is not None:
            coregion = pm.Deterministic(
                "coregion", problem.coregion.matrices(problem.priors.priors)
            )
        return pt.concatenate([local.ravel(), coregion.ravel()])

    def _local(
        self, values: dict[str, Array], places: int, basis: Array | None
    ) -> tuple[Array, Array]:
        """The NumPy twin of `_parameters`: local parameters, and the matrices between variables."""
        theta, terms = values["theta"], len(self.problem.covariance.components) + 1
        coregion = values.get("coregion", np.ones((terms, 1, 1)))
        if self.surfaces is None or basis is None:
            return np.tile(theta, (places, 1)), coregion
        return self.surfaces.apply(theta, values["splines"].T, basis.dot, len(theta)), coregion

    def _tile_expectation(self, values: dict[str, Array]) -> Array:
        basis = self._tile_basis if self.problem.varying else None
        local, coregion = self._local(values, len(self._tiles.members), basis)
        spectra = region_spectra(local, *self._tile_data[:5])
        return expected_matrices(spectra, coregion, self._tile_data[-1])

    def _tile_excess(
        self, dependence: Dependence, values: dict[str, Array], weights: Array
    ) -> Array:
        observed = self._tile_data[-1]
        weights = weights * (observed[:, :, None] * observed[:, None, :])[..., None]
        _, coregion = self._local(values, 1, None)
        parts = FieldCovariance.of(values, self.surfaces).parts()
        return dependence.matrix_excess(parts, coregion, weights)

    def straighten(self, density: Density, x: Array) -> Shear:
        return MaternShear.of_components(
            density, x, self.problem.priors.suffixes, self._pilots[0].frequencies
        )

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        expected = self._tile_expectation(density.values(x))
        slopes = density.slopes(self._tile_expectation, x)
        curvature, weights = score_weights(expected, slopes, self._tiles.count)
        covariance = curvature + self._tile_excess(
            self._tiles.dependence, density.values(x), weights
        )
        weight = self._first_fit.weight if self.problem.varying else 1.0
        return weight * curvature, weight**2 * covariance

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        coregion = self.problem.coregion
        if coregion is not None and "correlation" in name.partition("[")[0]:
            return coregion.free_variable(name, draws)
        return self.problem.priors.free_variable(name, draws)

    def result(self, solution: Solution, rng: np.random.Generator) -> MaternFit:
        tiles, mode, draws = self._tiles, solution.at_mode(), solution.thinned(CURVES)
        size = self._tile_data[-1].sum(axis=1)

        def level(expected: Array) -> Array:
            return np.exp(np.linalg.slogdet(expected)[1] / size)

        at_mode = self._tile_expectation(mode)
        unit = np.linalg.inv(at_mode) * level(at_mode)[:, None, None]
        spectrum = Spectrum.from_bands(
            tiles.frequency,
            tiles.count * size,
            (unit * tiles.gram).sum(axis=(1, 2)),
            np.array([level(self._tile_expectation(values)) for values in each_draw(draws)]),
            lambda weights: self._tile_excess(
                tiles.dependence.roughly(), mode, unit[..., None] * weights[:, None, None]
            ),
        )
        surfaces, frequencies = self.surfaces, self._pilots[0].frequencies
        if surfaces is not None and surfaces.grid.complete and self.problem.varying:
            surfaces = replace(surfaces, shared=self._first_fit.smoothing.shared)
        return assemble(self.problem, solution, spectrum, rng, surfaces, frequencies)

    def simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> Draw:
        o, covariance = self.problem.observations, FieldCovariance.of(values, self.surfaces)
        return covariance.replicate(o, source, rng)
