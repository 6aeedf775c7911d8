"""A Matérn field at scattered sites."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from bayesspec.covariance.matern import A1, WIDTH, MaternKernel
from bayesspec.covariance.spec import Covariance, Matern
from bayesspec.data.geometry import diameter
from bayesspec.data.observations import read_observations
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.matern_priors import MaternPriors, matern_dataset
from bayesspec.inference.posterior import Solution, find_peak
from bayesspec.inference.ridge import MaternShear, informative_frequencies
from bayesspec.likelihoods import tiles
from bayesspec.likelihoods.exact import exact_potential, require_small
from bayesspec.models.base import Model
from bayesspec.prediction.gls import coefficient_draws, gls
from bayesspec.prediction.kriging import DENSE_SITES, ensemble_size
from bayesspec.prediction.sites import Sites
from bayesspec.results.estimates import estimates_of
from bayesspec.results.matern import Ensemble, MaternFit
from bayesspec.results.spectrum import Spectrum
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice
from bayesspec.transforms.partition import TILE_SIZE, split
from bayesspec.transforms.tiles import TileOrdinates

_DEFAULT_COVARIANCE = Matern()
_CURVES = 200
_PILOT_TILES = 24
_PILOT_ROUNDS = 3
_NEARLY_ISOTROPIC = np.log(1.4)


class MaternField(Model[MaternFit]):
    """A linear mean, plus a Gaussian field with Matérn covariance, plus a nugget.

    Parameters
    ----------
    data
        A data frame. Rows with a missing value in a column that is used are dropped.
    value, coords
        The names of the response, and of one to three coordinates.
    covariance
        `Matern(...)`, or a sum of them.
    likelihood
        "tiles" is a Whittle likelihood for any size. "exact" is dense, for up to 3,000 rows.
    covariates
        Columns of the mean, besides the intercept. Text and categories are dummy-coded.
    transform
        "log" or "sqrt". Predictions come back on the data's own scale.
    lonlat
        Whether the coordinates are degrees of longitude and latitude, so that lengths are in
        km. By default their names decide.
    priors
        For "sill", "range", "nu", "anisotropy" or "nugget": a number that fixes it, a
        (low, high) 95% interval, or a distribution such as `pm.Gamma.dist(2, 1)`.
    """

    def __init__(
        self,
        data: Any,
        value: Any,
        coords: Sequence[Any],
        *,
        covariance: Covariance = _DEFAULT_COVARIANCE,
        likelihood: str = "tiles",
        covariates: Sequence[Any] = (),
        transform: str | None = None,
        lonlat: bool | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(covariance, Covariance):
            raise TypeError(
                f"covariance must be bs.Matern(...) or a sum of them, not {covariance!r}."
            )
        require_choice("likelihood", likelihood, ("tiles", "exact"))
        self._covariance, self._likelihood = covariance, likelihood
        self._observations = o = read_observations(
            data,
            value,
            coords,
            covariates=covariates,
            transform=transform,
            lonlat=lonlat,
            flat=covariance.any_anisotropic,
        )
        if covariance.any_anisotropic and o.points.shape[1] != 2:
            raise ValueError("Anisotropy needs two coordinates. Use an isotropic Matern().")
        if likelihood == "exact":
            require_small(len(o.y))
        else:
            self._restarts = 2 * len(covariance.components)
        extent = diameter(o.points)
        self._priors = MaternPriors(
            covariance,
            priors,
            variance=float(o.residuals().var()),
            spacing=extent / len(o.y) ** (1 / len(o.frame.names)),
            extent=extent,
        )

    def __repr__(self) -> str:
        return f"<MaternField of {self._observations.describe()}: {self._covariance!r}>"

    @cached_property
    def _ordinates(self) -> TileOrdinates:
        if not self._covariance.any_anisotropic:
            return tiles.ordinates_of(self._observations, None)
        return self._aligned_ordinates()

    def _aligned_ordinates(self) -> TileOrdinates:
        """Tile in the space where a pilot fit, on a sample of tiles, is about isotropic."""
        o = pilot = self._observations
        if len(o.y) > 2 * _PILOT_TILES * TILE_SIZE:
            cells = split(o.points, len(o.y) // TILE_SIZE)
            pilot = o.subset(np.concatenate(cells[:: len(cells) // _PILOT_TILES]))
        vector = np.zeros(2)
        for _ in range(_PILOT_ROUNDS):
            ordinates = tiles.ordinates_of(pilot, vector)
            with pm.Model(model=None) as model:
                self._add_tiles(ordinates)
            density = Density(model)
            theta = density.values(find_peak(density).mode.point)["theta"]
            found = theta[:-1].reshape(-1, WIDTH)[:, A1:].mean(axis=0)
            if pilot is o and np.linalg.norm(found - vector) < _NEARLY_ISOTROPIC:
                return ordinates
            vector, change = found, np.linalg.norm(found - vector)
            if change < _NEARLY_ISOTROPIC:
                break
        return tiles.ordinates_of(o, vector)

    def _add_tiles(self, ordinates: TileOrdinates) -> None:
        theta = pm.Deterministic("theta", self._priors.vector())
        pm.Potential("likelihood", tiles.tile_potential(ordinates, theta))

    def _build(self) -> None:
        if self._likelihood == "tiles":
            self._add_tiles(self._ordinates)
        else:
            theta = pm.Deterministic("theta", self._priors.vector())
            pm.Potential("likelihood", exact_potential(self._observations, theta))

    def _straighten(self, density: Density, x: Array) -> Shear:
        theta, ordinates = density.values(x)["theta"], self._ordinates
        components = theta[:-1].reshape(-1, WIDTH)
        signals = [tiles.expected_ordinates(ordinates, np.append(row, 0)) for row in components]
        shares = signals / tiles.expected_ordinates(ordinates, theta)
        frequencies = informative_frequencies(ordinates.frequency, ordinates.count, shares)
        return MaternShear(density, x, components, self._priors.suffixes, frequencies)

    def _score_moments(self, density: Density, x: Array) -> tuple[Array, Array] | None:
        if self._likelihood == "exact":
            return None
        jacobian = density.jacobian("theta", x)
        curvature, covariance = tiles.score_moments(self._ordinates, density.values(x)["theta"])
        return jacobian.T @ curvature @ jacobian, jacobian.T @ covariance @ jacobian

    def _result(self, solution: Solution, rng: np.random.Generator) -> MaternFit:
        o = self._observations
        sites = Sites(o.points, o.x, o.y)
        dense = self._likelihood == "exact" or len(sites.points) <= DENSE_SITES
        chosen, nearest = solution.representatives(ensemble_size(len(o.y)))
        kernels = [MaternKernel(theta) for theta in chosen["theta"]]
        coefficients, roots = gls(sites, kernels, dense)

        mode, theta = solution.at_mode()["theta"], solution.draws()["theta"]
        posterior = matern_dataset(self._covariance, theta, mode)
        at_mode = matern_dataset(self._covariance, mode, mode)
        beta = coefficient_draws(coefficients, roots, nearest, rng)
        posterior["beta"] = (("chain", "draw", "covariate"), o.design.coefficients(beta))
        at_mode["beta"] = ("covariate", o.design.coefficients(coefficients[0]))
        posterior = posterior.assign_coords(covariate=o.design.names)

        flat = theta.reshape(-1, len(mode))
        curves = flat[:: -(-len(flat) // _CURVES)].copy()
        ordinates = self._ordinates
        spectrum = Spectrum.from_bands(
            ordinates.frequency,
            ordinates.count,
            tiles.residual_squares(ordinates, mode),
            np.array([tiles.expected_ordinates(ordinates, row) for row in curves]),
            lambda weights: ordinates.dependence.excess(MaternKernel(mode), weights),
        )
        return MaternFit(
            estimates_of(solution, posterior, at_mode),
            o,
            self._covariance,
            self._likelihood,
            Ensemble(chosen["theta"], coefficients, roots, dense),
            curves,
            spectrum,
        )
