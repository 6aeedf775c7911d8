"""The tile likelihood where covariance parameters vary over the plane.

Each group of tiles is taken as stationary, with the surfaces' average over its sites.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.gp.covariance.ridge import RidgeReparameterisation
from bayesspec.gp.tiles.likelihood import PooledLikelihood
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.mode import optimise
from bayesspec.inference.posterior import Optimum, find_optimum
from bayesspec.inference.priors import as_data
from bayesspec.models.field.likelihood import StationaryLikelihood
from bayesspec.models.field.problem import Problem
from bayesspec.models.field.several.likelihood import MatrixLikelihood
from bayesspec.models.field.several.patterns import Patterns
from bayesspec.models.field.varying.priors import PRIOR_VARIATION
from bayesspec.models.field.varying.smoothing import (
    Smoothing,
    dispersion,
    generous_mode,
    generous_start,
    own_information,
)
from bayesspec.models.field.varying.surfaces import Surfaces
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_STEP = 1e-5


def local_parameters(theta: Any, surfaces: Surfaces, splines: Any, basis: Array) -> Any:
    """Add the Deterministic "splines". Returns the parameter vector at each row of the `basis`."""
    splines, width = pm.Deterministic("splines", splines), theta.type.shape[0]
    return surfaces.apply(theta, splines.T, as_data(basis).dot, width, pt)


class _FirstFit(NamedTuple):
    """What rough fits settle before the posterior is found."""

    smoothing: Smoothing
    weight: float  # of the calibrated likelihood: one over the bands' dispersion


class VaryingLikelihood(MatrixLikelihood):
    def __init__(
        self,
        problem: Problem,
        bands: PooledLikelihood,
        patterns: Patterns,
        pilot: StationaryLikelihood,
    ) -> None:
        """The `pilot` is a stationary fit to one variable."""
        super().__init__(problem.priors, bands, patterns.observed, problem.field_covariance())
        assert problem.surfaces is not None
        self.surfaces, self._suffixes, self._pilot = (
            problem.surfaces,
            problem.covariance.suffixes,
            pilot,
        )
        points, members = problem.observations.points[patterns.rows], bands.ordinates.members
        self._basis = np.array([self.surfaces.grid.basis(points[m]).mean(axis=0) for m in members])

    def build(self) -> None:
        self._add(self._first_fit.smoothing, 1.0)

    def build_calibrated(self) -> None:
        self._add(*self._first_fit)

    def optimum(self, model: pm.Model, flat: bool, calibrate: bool) -> Optimum:
        if not calibrate:
            return super().optimum(model, flat, calibrate)
        density = self._density(*self._first_fit)
        start = generous_start(density) if self._first_fit.weight < 1 else None
        return find_optimum(
            density, start=start, reparameterise=self.reparameterise, moments=self.score_moments
        )

    def reparameterise(self, density: Density, x: Array) -> Reparameterisation:
        return RidgeReparameterisation.of_components(density, x, self._suffixes, self.frequencies)

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        (curvature, covariance), weight = super().score_moments(density, x), self._first_fit.weight
        return weight * curvature, weight**2 * covariance

    @property
    def frequencies(self) -> Array:
        return self._pilot.frequencies

    @property
    def shared(self) -> Array:
        return self._first_fit.smoothing.shared

    def _add(self, smoothing: Smoothing, weight: float) -> None:
        variables = self.priors.variables()
        splines = smoothing.splines(self.surfaces, self.priors.priors, self._basis)
        local = local_parameters(variables["theta"], self.surfaces, splines, self._basis)
        coregion = variables.get("coregion", pt.ones(len(self._suffixes) + 1))
        bands = self.matrices.weighted(weight)
        pm.Potential("likelihood", self.bands.matrix_potential(local, coregion, bands))

    def _density(self, smoothing: Smoothing, weight: float) -> Density:
        with pm.Model(model=None) as model:
            self._add(smoothing, weight)
        return Density(model)

    @cached_property
    def _first_fit(self) -> _FirstFit:
        """The surfaces are independent at first. Then they share the best known one's shape."""
        surfaces, pilot = self.surfaces, self._pilot.mode

        def mode(smoothing: Smoothing, weight: float) -> dict[str, Array]:
            density = self._density(smoothing, weight)
            with np.errstate(all="ignore"):
                if weight < 1:
                    return density.values(generous_mode(density))
                return density.values(optimise(density.log_density(), [density.start]))

        def about(values: dict[str, Array], weight: float, leader: int | None = None) -> Smoothing:
            theta, splines = pilot if "coregion" in values else values["theta"], values["splines"]
            information = own_information(weight * self._fisher(theta, splines))
            estimates = np.linalg.lstsq(surfaces.root, splines.T)[0].T
            return Smoothing(information, estimates, leader, values.get("loadings", np.empty(0)))

        count = len(surfaces.entries)
        flat = np.zeros((count, surfaces.grid.size))
        stationary = {"theta": pilot, "splines": flat, "loadings": np.zeros(count - 1)}
        values = mode(about(stationary, 1.0), 1.0)
        squares = (np.linalg.inv(self.expected(values)) * self.matrices.gram).sum(axis=(1, 2))
        weight = 1 / dispersion(squares, self._count)
        if weight < 1:  # the surfaces were chasing the bands' scatter, so none is fit to lead
            values = mode(about(stationary, weight), weight)
            # If they vary strongly, any one can take up the scatter. Shrinking the others to zero
            # would then give a mode for each choice.
            size = float(np.linalg.norm((self._basis @ values["splines"].T).std(axis=0)))
            common = size if count > 1 and size > 2 * PRIOR_VARIATION else None
            return _FirstFit(about(values, weight)._replace(common=common), weight)
        leader = int(own_information(self._fisher(pilot, flat)).sum(axis=0).argmax())
        if count > 1:
            values = mode(about(values, 1.0, leader), 1.0)
        return _FirstFit(about(values, 1.0, leader), 1.0)

    @property
    def _count(self) -> Array:
        """Of each band's ordinates, over all the variables."""
        return self.matrices.size * self.matrices.observed.sum(axis=1)

    def _fisher(self, theta: Array, splines: Array) -> Array:
        """Each group of tiles' information about the surfaces, (groups, surfaces, surfaces)."""
        heights = self._basis @ splines.T

        def log_expected(step: Array | float) -> Array:
            local = self.surfaces.apply(theta, heights + step, np.asarray, len(theta))
            return np.log(self.bands.spectra(local).sum(axis=0) + self.matrices.known[:, 0])

        steps = _STEP * np.eye(len(splines))
        slopes = np.array([(log_expected(step) - log_expected(0.0)) / _STEP for step in steps])
        by_band = np.einsum("b,ib,jb->bij", self._count / 2, slopes, slopes)
        return np.add.reduceat(by_band, self.bands.ordinates.starts[:-1])

    def _theta(self, values: dict[str, Array]) -> Array:
        theta = values["theta"]
        return self.surfaces.apply(theta, values["splines"].T, self._basis.dot, len(theta))
