"""Varying parameters, or several variables, by the tile likelihood."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.data.geometry import diameter
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import Parameters, is_anisotropy
from bayesspec.gp.covariance.ridge import MaternShear
from bayesspec.gp.errors import noise_of
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.tiles.ordinates import TileOrdinates, reduce_to_bands
from bayesspec.gp.tiles.pilot import mean_anisotropy
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import Density, Shear, each_draw
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.op import log_likelihood
from bayesspec.inference.posterior import Peak, Solution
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
from bayesspec.models.matern.varying.priors import smooth_root, smooth_splines
from bayesspec.models.matern.varying.surfaces import SplineGrid, Surfaces
from bayesspec.models.sources import TableSource
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_MOST_REGIONS = 128
_SITES_PER_REGION = 35
_STEP = 1e-5


class RegionalField(Form[MaternFit]):
    """Each group of tiles takes the surfaces' average over its sites."""

    latent = ("surfaces",)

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
                'classical(), or likelihood="windows".'
            )
        return super().peak(flat, calibrate)

    def build(self) -> None:
        vector = self._parameters(len(self._tiles.members))
        pm.Potential("likelihood", log_likelihood(region_kernel, vector, *self._tile_data))

    def _parameters(self, places: int) -> Any:
        """Add the priors. Returns each place's parameters, then the matrices between variables."""
        problem = self.problem
        components = len(problem.covariance.components)
        size = len(Parameters.places(components).pack())
        theta = pm.Deterministic("theta", problem.priors.vector())
        if self.surfaces is not None and problem.varying:
            splines, basis = self._splines(self.surfaces)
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

    def _splines(self, surfaces: Surfaces) -> tuple[Any, Array]:
        """Add the surfaces' priors. Returns their coefficients, and the basis at each place."""
        tiles, theta = self._tiles, self._pilots[0].mode

        def log_expected(entry: int, step: float) -> Array:
            local = np.tile(theta, (len(tiles.members), 1))
            local[:, entry] += step * (1 if is_anisotropy(len(theta))[entry] else theta[entry])
            return np.log(region_spectra(local, *self._tile_data[:5])[0].sum(axis=0))

        slopes = [(log_expected(e, _STEP) - log_expected(e, 0)) / _STEP for e in surfaces.entries]
        count = tiles.count * self._tile_data[-1].sum(axis=1)
        information = np.add.reduceat(count * np.square(slopes) / 2, tiles.starts[:-1], axis=1).T
        basis = self._tile_basis
        return smooth_splines(surfaces, self.problem.priors.priors, basis, information), basis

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
        spectra, _ = region_spectra(local, *self._tile_data[:5])
        return expected_matrices(spectra, coregion, self._tile_data[-1])

    def _tile_excess(self, values: dict[str, Array], weights: Array) -> Array:
        observed = self._tile_data[-1]
        weights = weights * (observed[:, :, None] * observed[:, None, :])[..., None]
        _, coregion = self._local(values, 1, None)
        parts = FieldCovariance.of(values, self.surfaces).parts()
        return self._tiles.dependence.matrix_excess(parts, coregion, weights)

    def straighten(self, density: Density, x: Array) -> Shear:
        return MaternShear(density, x, self.problem.priors.suffixes, self._pilots[0].frequencies)

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        expected = self._tile_expectation(density.values(x))
        slopes = density.slopes(self._tile_expectation, x)
        curvature, weights = score_weights(expected, slopes, self._tiles.count)
        return curvature, curvature + self._tile_excess(density.values(x), weights)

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
            lambda weights: self._tile_excess(mode, unit[..., None] * weights[:, None, None]),
        )
        frequencies = self._pilots[0].frequencies
        return assemble(self.problem, solution, spectrum, rng, self.surfaces, frequencies)

    def simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> Draw:
        o, covariance = self.problem.observations, FieldCovariance.of(values, self.surfaces)
        return covariance.replicate(o, source, rng)
