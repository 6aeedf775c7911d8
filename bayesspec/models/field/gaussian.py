"""The observation model of Gaussian values: y = eta + nugget + known error.

It chooses the likelihood, lays out its tiles from pilot fits, and conditions the field on the data.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.errors import noise_of
from bayesspec.gp.kriging.sandwich import sandwich_factors
from bayesspec.gp.kriging.solver import GroupedSolver, solver_for
from bayesspec.gp.parts import Noise
from bayesspec.gp.scale.learning import learn_scale
from bayesspec.gp.tiles.likelihood import MOST_EXACT, PooledLikelihood, TileLikelihood
from bayesspec.gp.tiles.pilot import direction_pilot, mean_anisotropy
from bayesspec.inference.density import each_draw
from bayesspec.inference.posterior import laplace_size
from bayesspec.models.field.covariance import FieldCovariance
from bayesspec.models.field.exact import exact_kernel
from bayesspec.models.field.inputs import Inputs, source_order
from bayesspec.models.field.learned.gls import Pilot
from bayesspec.models.field.likelihood import FieldLikelihood, StationaryLikelihood
from bayesspec.models.field.observed import Conditioned, ObservedField
from bayesspec.models.field.problem import Problem
from bayesspec.models.field.several.likelihood import MatrixLikelihood
from bayesspec.models.field.several.patterns import Patterns
from bayesspec.models.field.space_time.kernel import SpaceTimeKernel
from bayesspec.models.field.space_time.likelihood import (
    EventLikelihood,
    exact_event_kernel,
    pair_lags,
)
from bayesspec.models.field.space_time.ordinates import Tiling
from bayesspec.models.field.space_time.pilot import event_pilot
from bayesspec.models.field.space_time.speed import (
    KRIGING_NEIGHBOURS,
    TILE_NEIGHBOURS,
    isotropic_speed,
)
from bayesspec.models.field.terms.alternation import alternate, pilot_residuals, residual_columns
from bayesspec.models.field.terms.coefficients import CoefficientPosterior, ScalePriors, fit_scales
from bayesspec.models.field.terms.likelihood import TermsLikelihood
from bayesspec.models.field.terms.working import WorkingData
from bayesspec.models.field.varying.likelihood import VaryingLikelihood
from bayesspec.models.field.varying.priors import region_count
from bayesspec.models.form import Draw
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_FAR_SPEED = 4.0  # a ratio of two speeds


class Geometry(NamedTuple):
    """What makes the field about isotropic, as tiles need."""

    vector: Array | None  # the anisotropy, if the bands are to resolve direction
    speed: float = 0.0  # with a time
    shows_direction: bool = False


class GaussianObservation:
    def __init__(self, problem: Problem, pseudo_data: tuple[Array, Noise] | None = None) -> None:
        """A family's `pseudo_data`, a column of residuals and its noise, may replace the values."""
        self.problem, self._pseudo_data = problem, pseudo_data

    def likelihood(self, problem: Problem) -> FieldLikelihood:
        """`problem` may differ from its own in the priors and the law in time, but not in tiles."""
        field, o = self.field_likelihood(problem), problem.observations
        if not problem.mean.has_scales:
            return field
        data, priors = self._working(problem), problem.scale_priors
        if problem.varying or o.several:  # whose residuals stay those of the pilots
            density, point = field.rough_mode()
            posterior = fit_scales(problem.mean, data.gram(density.values(point)), priors)
        else:
            given = partial(self._given_terms, problem, data)
            field, posterior, point = alternate(data, priors, field, given)
        return TermsLikelihood(field, problem.mean.scale_names(o), data, posterior, point)

    def field_likelihood(self, problem: Problem) -> FieldLikelihood:
        """Of the covariance alone. With terms it is a pilot, on rough residuals."""
        if problem.varying or problem.observations.several:
            return self.residual_likelihood(problem)
        bands = problem.periodogram_likelihood() or self._bands(problem)
        is_exact = problem.likelihood == "exact" and self._pseudo_data is None
        exact = self._exact(problem, 1.0) if is_exact and not problem.mean.blocks else ()
        return StationaryLikelihood(problem.priors, bands, exact)

    def residual_likelihood(self, problem: Problem) -> MatrixLikelihood:
        bands, covariance = self._bands(problem), problem.field_covariance(self.geometry.speed)
        if problem.varying:
            return VaryingLikelihood(problem, bands, self._patterns, self.pilots[0].stationary)
        return MatrixLikelihood(problem.priors, bands, self._patterns.observed, covariance)

    @cached_property
    def stationary(self) -> StationaryLikelihood:
        return StationaryLikelihood(self.problem.priors, self._bands(self.problem))

    @cached_property
    def pilots(self) -> list["GaussianObservation"]:
        """Of each variable by itself: stationary, with a plain mean and the default priors."""
        p = self.problem
        return [GaussianObservation(Problem(o, p.covariance, law=p.law)) for o in p.variables]

    @cached_property
    def geometry(self) -> Geometry:
        p, o = self.problem, self.problem.observations
        directed = p.covariance.any_anisotropic
        if not directed and o.timeline is None:
            return Geometry(None)
        if p.varying:
            return Geometry(
                np.mean([mean_anisotropy(own.stationary.mode) for own in self.pilots], 0)
            )
        if o.several:
            vectors, speeds, shown = zip(*(own.geometry for own in self.pilots), strict=True)
            speed = float(np.prod(speeds) ** (1 / len(speeds)))
            return Geometry(np.mean(vectors, axis=0) if directed else None, speed, any(shown))
        column, noise = self._pseudo_data or (self._residuals[:, None], noise_of(o))
        if o.timeline is not None:
            data = o.points, o.timeline, column, noise
            return Geometry(*event_pilot(*data, p.extent, directed, p.pilot_law))
        # A central Matérn stands for a learned spectrum.
        central = MaternPriors(
            p.covariance, None if p.covariance.learned else p.overrides, p.extent
        )
        vector, shows = direction_pilot(o.points, column, noise, central)
        return Geometry(vector, shows_direction=shows)

    def pilot(self) -> Pilot:
        """At a rough mode."""
        p, data = self.problem, self._working(self.problem)
        density, point = self.field_likelihood(p).rough_mode()
        values = density.values(point)
        found = fit_scales(p.mean, data.gram(values), p.scale_priors)
        kernel, prior = data.covariance.kernel(values), p.mean.precision(found.scales)
        return data.pilot(kernel, float(values["theta"][-1]), found.estimate, prior)

    def laplace_sets(self, count: int) -> int:
        """How many Laplace draws the coefficients follow after `map`."""
        return laplace_size(len(self.problem.observations.y))

    def kriging_speed(self, problem: Problem, typical: dict[str, Array]) -> float:
        """For these values of the parameters."""
        return self._speed(problem, typical, self.geometry.speed, KRIGING_NEIGHBOURS)

    def condition(
        self, observed: ObservedField, kept: int, rng: np.random.Generator
    ) -> Conditioned:
        """Predictions will use the first `kept` of the parameter sets."""
        o, mean, sets = observed.observations, observed.mean, observed.sets
        if mean.is_large(len(o.y)):
            first, solver = each_draw(sets)[0], solver_for(len(o.y))
            gram = WorkingData.of(o, mean, observed.covariance).gram(first)
            posterior = CoefficientPosterior(mean, gram, first["scales"])
            mean, regression = mean.reduced(posterior.estimate, posterior.root, len(sets["theta"]))
            observed = replace(observed, mean=mean)
        else:
            solver, grams = self.problem.normal_equations(observed)
            regression = mean.regression(mean.less_offset(grams), sets.get("scales"))
        found = Conditioned(sets, solver, mean, regression)
        if not self.problem.automatic:
            return found
        beta = mean.for_residuals(regression)
        found = found._replace(scales=tuple(learn_scale(*own) for own in observed.marginals(beta)))
        if mean.width == 1 or mean.blocks:
            return found
        widening = sandwich_factors(
            observed.sites, observed.kernels[0], beta, solver, mean.reported(o)
        )
        return found._replace(widening=widening)

    def simulate(
        self, problem: Problem, values: dict[str, Array], source: Any, rng: np.random.Generator
    ) -> Draw:
        """The fixed terms are those of least squares, and the others are drawn anew."""
        o, speed = problem.observations, 0.0
        if o.timeline is not None:
            speed = self._speed(problem, values, o.timeline.even_speed(o.points), TILE_NEIGHBOURS)
        order = source_order(o)
        values = values | {"theta": problem.priors.evaluated(values["theta"][None])[0]}
        fields = problem.field_covariance(speed).draw(values, Inputs.of(o).at(order), 1, rng)
        if o.known is not None:
            fields += np.sqrt(o.known[order]).reshape(-1, 1) * rng.standard_normal(fields.shape)
        if o.learned is not None:
            fields[:, 0] += o.learned[order]
        if "scales" in values and not o.several:
            fields[:, 0] += problem.mean.prior_draw(o.x, Inputs.of(o), values["scales"], rng)[order]
        return source.with_mean(fields)

    def _working(self, problem: Problem) -> WorkingData:
        covariance = problem.field_covariance(self.geometry.speed)
        return WorkingData.of(problem.observations, problem.mean, covariance)

    def _given_terms(
        self,
        problem: Problem,
        data: WorkingData,
        posterior: CoefficientPosterior,
        theta: Array,
    ) -> StationaryLikelihood:
        """The field's likelihood, with the coefficients integrated out at these scales."""
        own = GaussianObservation(self.problem, (residual_columns(data, posterior), data.noise))
        own.geometry, regression = self.geometry, None
        if len(data.y) <= MOST_EXACT:
            prior = problem.mean.precision(posterior.scales)
            regression = data.columns.toarray(), problem.observations.residuals(), prior
        bands = own._bands(problem).with_uncertain_mean(
            theta, posterior.usual_leverage(), regression
        )
        exact = self._exact(problem, posterior.scales) if problem.likelihood == "exact" else ()
        return StationaryLikelihood(problem.priors, bands, exact)

    @cached_property
    def _residuals(self) -> Array:
        p, o = self.problem, self.problem.observations
        if not p.mean.has_scales:
            return o.residuals()
        return pilot_residuals(WorkingData.of(o, p.mean, FieldCovariance()), p.scale_priors)

    def _speed(
        self, problem: Problem, values: dict[str, Array], guess: float, neighbours: int
    ) -> float:
        """Neighbours are sought at the guess, so a speed that is far from it is found again."""
        speed = self._speed_near(problem, values, guess, neighbours)
        is_far = not guess / _FAR_SPEED < speed < guess * _FAR_SPEED
        return self._speed_near(problem, values, speed, neighbours) if is_far else speed

    def _speed_near(
        self, problem: Problem, values: dict[str, Array], guess: float, neighbours: int
    ) -> float:
        """The geometric mean over the variables of the `isotropic_speed`."""
        covariance, speeds = problem.field_covariance(guess), []
        for j, o in enumerate(problem.variables):
            kernel = SpaceTimeKernel(covariance.marginal(values, j), problem.structure, guess)
            events = covariance.points(Inputs.of(o))
            speeds.append(isotropic_speed(kernel, events, noise_of(o), neighbours))
        return float(np.prod(speeds) ** (1 / len(speeds)))

    def _bands(self, problem: Problem) -> PooledLikelihood:
        if problem.observations.timeline is None:
            return self._tiles
        return EventLikelihood(self._tiling, problem.structure)

    @cached_property
    def _tiles(self) -> TileLikelihood:
        p, o = self.problem, self.problem.observations
        (rows, columns, noise, sets), vector = self._tiled, self.geometry.vector
        regions = region_count(len(o.y), vector is not None) if p.varying else 1
        return TileLikelihood(o.points[rows], columns, noise, vector, sets, regions)

    @cached_property
    def _tiling(self) -> Tiling:
        o, (rows, columns, noise, sets) = self.problem.observations, self._tiled
        assert o.timeline is not None
        vector, speed, _ = self.geometry
        return Tiling(o.points[rows], o.timeline.at(rows), columns, noise, speed, vector, sets)

    @property
    def _tiled(self) -> tuple[Any, Array, Noise, list[Array] | None]:
        """The rows that are tiled, their columns and their noise, and any sets to tile apart.

        Covariates are columns too, so that the likelihood integrates their coefficients out. But
        with blocks, several variables or varying parameters it takes residuals.
        """
        p, o = self.problem, self.problem.observations
        if self._pseudo_data is not None:
            return slice(None), *self._pseudo_data, None
        if not (o.several or p.varying or p.likelihood == "published"):
            columns = self._residuals[:, None] if p.mean.blocks else o.columns()
            return slice(None), columns, noise_of(o), None
        residuals, patterns = np.zeros((len(o.y), len(o.names))), self._patterns
        for j, seen in enumerate(np.isfinite(o.y).reshape(residuals.shape).T):
            residuals[seen, j] = self._pilot_residuals(j)
        noise = noise_of(o).at(patterns.rows)
        if o.several and o.known is not None:
            noise = noise._replace(known=patterns.of_values(o.known, np.nan))
        return patterns.rows, patterns.of_values(residuals, 0.0), noise, patterns.sets

    @cached_property
    def _patterns(self) -> Patterns:
        o = self.problem.observations
        return Patterns.of(
            np.isfinite(o.y).reshape(len(o.y), -1), np.argsort(list(map(str, o.names)))
        )

    def _pilot_residuals(self, j: int) -> Array:
        """Those of one variable, from GLS under its pilot."""
        pilot, whole = self.pilots[j], self.problem.mean
        o, mean = pilot.problem.observations, pilot.problem.mean
        if o.x.shape[1] == 1:
            return o.residuals()
        if whole.has_scales:
            mean = replace(whole, variables=1, units=whole.units[j : j + 1])
        covariance = pilot.problem.field_covariance(pilot.geometry.speed)
        o = replace(o, y=o.residuals())
        observed = ObservedField(o, mean, covariance, {"theta": pilot.stationary.mode[None]})
        grams = GroupedSolver().grams(observed.sites, observed.kernels)
        if whole.has_scales:
            priors = ScalePriors(
                *(np.split(a, whole.variables)[j] for a in self.problem.scale_priors)
            )
            beta = fit_scales(mean, grams[0], priors).estimate
        else:
            beta = mean.regression(grams).coefficients[0]
        return o.y - mean.matrix(o.x, Inputs.of(o)) @ beta

    def _exact(self, problem: Problem, scales: Array | float) -> tuple[Any, ...]:
        o, mean = problem.observations, problem.mean
        x = mean.columns(o.x, Inputs.of(o)).toarray()
        data = x, o.residuals(), *noise_of(o), mean.precision(scales)
        if o.timeline is None:
            return exact_kernel, o.points, *data
        return exact_event_kernel, *data, *pair_lags(o.points, o.timeline.times, problem.structure)
