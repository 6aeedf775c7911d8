"""What a user asked of a field, and the factors of the model that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from bayesspec.data.geometry import diameter
from bayesspec.data.observations import Observations
from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.multiscale import Multiscale
from bayesspec.gp.covariance.spec import Covariance, Matern, matern_priors
from bayesspec.gp.errors import noise_of, row_weights
from bayesspec.gp.kriging.solver import DENSE_SITES, Solver, solver_for
from bayesspec.gp.latent.priors import FamilyPriors, latent_variance
from bayesspec.gp.parts import CovarianceModel, ExtendedModel, Likelihood
from bayesspec.inference.priors import Prior, exponential, log_normal
from bayesspec.models.field.covariance import Dynamics, FieldCovariance
from bayesspec.models.field.exact import require_few
from bayesspec.models.field.fit import MaternFit
from bayesspec.models.field.learned.features import with_lines
from bayesspec.models.field.learned.learner import Learner
from bayesspec.models.field.mean import Mean
from bayesspec.models.field.observed import ObservedField
from bayesspec.models.field.options import (
    covariance_options,
    data_options,
    require_compatible,
)
from bayesspec.models.field.several.priors import CoregionalPriors
from bayesspec.models.field.space_time.parameters import Structure
from bayesspec.models.field.space_time.priors import SpaceTimePriors
from bayesspec.models.field.terms.blocks import Block, VaryingCoefficient, formula_blocks
from bayesspec.models.field.terms.coefficients import ScalePriors
from bayesspec.models.field.varying.priors import smooth_root, variation_priors
from bayesspec.models.field.varying.splines import SplineGrid
from bayesspec.models.field.varying.surfaces import Surfaces
from bayesspec.results.estimates import Estimates
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.limits import require_memory

_DENSE_VALUES = 1200  # cokriging gains more from distant sites, so it stays dense for longer
_MOST_COEFFICIENTS = 15_000
_MOST_FOR_EP = 2e11  # rows times squared coefficients


@dataclass(frozen=True, eq=False)
class Problem:
    """At scattered sites. A grid's subclass has quicker ways to some of the same things."""

    observations: Observations
    covariance: Covariance
    likelihood: str = "tiles"
    overrides: Mapping[str, Any] | None = None  # the user's priors
    automatic: bool = False  # whether the covariance is "auto"
    law: str | None = None  # in time. Without one it is "scaled", or "auto" chooses.
    varying: dict[str, list[int]] = field(default_factory=dict)  # as from `varying_entries`
    varying_columns: tuple[int, ...] = ()
    splines: SplineGrid | None = None  # for both of those
    learner: Learner | None = None

    curves = 200  # the draws behind a plot's band

    @property
    def options(self) -> set[str]:
        """As the table of refusals names them."""
        o, found = self.observations, {self.likelihood} | covariance_options(self.covariance)
        holds = {
            "auto": self.automatic,
            "varying": self.varying,
            "vertical": self.covariance.any_anisotropic and o.points.shape[1] > 2,
        }
        return found | data_options(o) | {name for name, true in holds.items() if true}

    @property
    def pilot_law(self) -> str:
        """That of a quick first fit, for which scaled space-time stands in for Gneiting's."""
        return "independent" if self.law == "independent" else "scaled"

    def checked(self) -> Self:
        """Bad options or priors are an error now, and not after the long work."""
        require_compatible(self.options)
        if self.likelihood == "exact":
            require_few(len(self.observations.y))
        self._require_room()
        if self.priors.priors.fixed.get("nugget") == 0 and "nugget" in self.varying:
            raise ValueError("The nugget cannot vary when it is fixed at zero.")
        return self

    def with_directions(self) -> Self:
        """For "auto": with a range for each direction, if the sites have more than one."""
        o = self.observations.with_directions()
        sides = np.ptp(o.points, axis=0)
        if len(sides) == 1 or not (sides[-1] > 0 and sides[:-1].any()):
            return self
        if o.timeline is not None and len(sides) > 2:
            return self
        return replace(self, observations=o, covariance=Multiscale(anisotropic=True))

    def with_learner(self, learner: Learner, learned: Array) -> Self:
        """`learned` has its values at the rows."""
        return replace(
            self, observations=learner.added_to(self.observations, learned), learner=learner
        )

    def with_one_matern(self) -> Self:
        """In place of a learned spectrum, with the priors that the two share."""
        o, shared = self.observations, matern_priors(self.overrides)
        o = replace(o, known=None) if o.error is None else o  # which discounts outliers
        return replace(self, observations=o, covariance=Matern(), overrides=shared, automatic=False)

    @cached_property
    def variables(self) -> list[Observations]:
        o = self.observations
        return [o.variable(j) for j in range(len(o.value))] if o.several else [o]

    @cached_property
    def extent(self) -> Extent:
        o, directed = self.observations, self.covariance.any_anisotropic
        return Extent.of(
            o.points,
            len(o.frame.names),
            None if o.several else variance_of(with_lines(o)),
            directed,
        )

    @cached_property
    def priors(self) -> CovarianceModel:
        o, terms = self.observations, len(self.covariance.components)
        if o.response is not None:
            return FamilyPriors(
                o.response.family, o.family_rows(), self.overrides, self._covariance_priors
            )
        if not o.several:
            return self._covariance_priors(self.overrides, {})
        variances = {own.value: variance_of(own) for own in self.variables}
        timed = o.timeline is not None
        return CoregionalPriors(variances, terms, timed, self.overrides, self._covariance_priors)

    @property
    def structure(self) -> Structure:
        """Of the parameter vector, with a time."""
        found = self.priors.covariance if isinstance(self.priors, ExtendedModel) else self.priors
        assert isinstance(found, SpaceTimePriors)
        return found.structure

    @cached_property
    def mean(self) -> Mean:
        o, grid, blocks = self.observations, self.splines, list[Block]()
        if grid is not None:
            blocks += [VaryingCoefficient(j, grid, self._spline_root) for j in self.varying_columns]
        if not blocks and "terms" not in data_options(o):
            return Mean(o.x.shape[1], len(o.names))
        each = self.variables
        units = [variance_of(o) ** 0.5] if o.response else [own.residuals().std() for own in each]
        return Mean(
            o.x.shape[1],
            len(o.names),
            (*blocks, *formula_blocks(o, float(units[0]))),
            tuple(map(float, units)),
            () if o.offset_is_exposure else o.design.offsets,
            o.design.through_origin,
            learner=self.learner,
        )

    @cached_property
    def scale_priors(self) -> ScalePriors:
        names, fixed = self.mean.scale_names(self.observations), self.priors.priors.fixed
        each = zip(names, self.mean.places, strict=True)
        typical = [fixed.get(name, place.block.prior_sd) for name, place in each]
        return ScalePriors(np.array(typical), np.array([name not in fixed for name in names]))

    @cached_property
    def surfaces(self) -> Surfaces | None:
        if self.splines is None or not self.varying:
            return None
        names = tuple(name for name, entries in self.varying.items() for _ in entries)
        entries = tuple(entry for entries in self.varying.values() for entry in entries)
        return Surfaces(self.splines, names, entries, self._spline_root)

    def field_covariance(self, speed: float = 0.0) -> FieldCovariance:
        """`speed` is as in `Dynamics`."""
        o, dynamics = self.observations, None
        if o.timeline is not None:
            dynamics = Dynamics(
                self.structure, speed, float(o.timeline.times.min()), o.timeline.span
            )
        return FieldCovariance(dynamics, self.surfaces, diameter(o.points) / len(o.y))

    def periodogram_likelihood(self) -> Likelihood | None:
        """One that takes the place of the tiles'."""
        return None

    def normal_equations(self, observed: ObservedField) -> tuple[Solver, Array]:
        """The solver that suits the data, and its Gram matrices."""
        most = _DENSE_VALUES if self.observations.several else DENSE_SITES
        solver = solver_for(
            len(observed.sites.points), np.inf if self.likelihood == "exact" else most
        )
        return solver, solver.grams(observed.sites, observed.kernels)

    def describe(self) -> str:
        """The covariance and the likelihood."""
        words = repr(self.covariance)
        if self.automatic and self.observations.response is None:
            words = f"auto, which is {words} with a local scale"
        learned = ", learned mean" * (self.learner is not None)
        return f"{words}{learned}, {self.likelihood} likelihood"

    def fit(self, estimates: Estimates, *parts: Any) -> MaternFit:
        return MaternFit(estimates, self.observations, *parts)

    def _require_room(self) -> None:
        """The coefficients' covariance is dense, and so under a family is the design matrix."""
        o, size = self.observations, self.mean.size
        if size > _MOST_COEFFICIENTS:
            raise ValueError(
                f"The mean has {size:,} coefficients, past the limit of {_MOST_COEFFICIENTS:,}. "
                "Merge some of its groups."
            )
        if o.response is not None and self.mean.blocks and len(o.y) * size**2 > _MOST_FOR_EP:
            raise ValueError(
                f"With a family or censoring, {len(o.y):,} rows can have "
                f"{int((_MOST_FOR_EP / len(o.y)) ** 0.5):,} coefficients, and not {size:,}. Merge "
                "some groups, or add up the rows of each site and group."
            )
        require_memory(6 * 8 * size**2, "So many coefficients", "Merge some of the groups")

    @cached_property
    def _spline_root(self) -> Array:
        assert self.splines is not None
        if not self.splines.complete:
            return np.eye(self.splines.size)
        return np.ascontiguousarray(smooth_root(self.splines, self.observations.points))

    def _covariance_priors(
        self, overrides: Mapping[str, Any] | None, more: Mapping[str, Prior]
    ) -> CovarianceModel:
        o, extent = self.observations, self.extent
        if self.likelihood == "tiles":
            more = {**variation_priors(list(self.varying)), **more}
        if self.likelihood != "published":
            each = zip(self.mean.scale_names(o), self.mean.places, strict=True)
            more = {**more, **{name: exponential(place.block.prior_sd) for name, place in each}}
        if "published" in self.options and extent.variance is not None:
            # Windows say little of the nugget, and Laplace's approximation would cut off the
            # exponential prior's tail towards zero. This log-normal has the same 95% interval.
            more = {"nugget": log_normal(0.153 * extent.variance, 1.27)}
        if o.timeline is None:
            return self.covariance.model(overrides, extent, more)
        law, dimensions = self.law or "scaled", o.points.shape[1]
        return SpaceTimePriors(
            self.covariance, law, overrides, extent, o.timeline, dimensions, more
        )


def variance_of(o: Observations) -> float:
    """That to which the priors are scaled. Rows with large known errors count for little."""
    if o.response is not None:
        rows = o.family_rows()._replace(y=o.y - o.offset)
        return latent_variance(o.response.family, rows, o.design.flat(o.x))
    residuals = o.residuals()
    weights = row_weights(o.points, residuals[:, None], noise_of(o))
    return float(np.cov(residuals, aweights=weights, bias=True))
