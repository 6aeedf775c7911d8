"""The covariance of a `MaternField`, in whichever form its parameters call for."""

from typing import NamedTuple

import numpy as np

from bayesspec.data import scales
from bayesspec.data.observations import Observations
from bayesspec.data.tables import number_matrix
from bayesspec.gp.covariance.matern import Kernel, MaternKernel
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.errors import noise_of
from bayesspec.gp.kriging.simulation import matern_fields
from bayesspec.gp.kriging.sites import Sites
from bayesspec.models.form import Draw
from bayesspec.models.matern.several.kernel import CoregionalKernel, label_points
from bayesspec.models.matern.several.variables import block_design
from bayesspec.models.matern.varying.kernel import NonstationaryKernel
from bayesspec.models.matern.varying.surfaces import Surfaces
from bayesspec.models.sources import TableSource
from bayesspec.runtime.arrays import Array

_COVER = 60


class FieldCovariance(NamedTuple):
    theta: Array  # the vector of `Parameters`
    surfaces: Surfaces | None = None
    splines: Array | None = None  # (surfaces, splines)
    coregion: Array | None = None  # (components + 1, variables, variables)

    @classmethod
    def of(cls, values: dict[str, Array], surfaces: Surfaces | None = None) -> "FieldCovariance":
        """From values of the graph's variables."""
        return cls(values["theta"], surfaces, values.get("splines"), values.get("coregion"))

    def draw(self, points: Array, unit: float, count: int, rng: np.random.Generator) -> Array:
        """Noisy fields, shape (points * variables, count)."""
        if self.coregion is not None:
            size = self.coregion.shape[1]
            sample, variable = np.divmod(np.arange(len(points) * size), size)
            points = label_points(points[sample], variable, sample, unit)
        return matern_fields(points, self.kernel(unit), count, rng)

    def replicate(self, o: Observations, source: TableSource, rng: np.random.Generator) -> Draw:
        """New values for the rows of `source`."""
        return observed_like(self.draw(source.points(), o.label_unit, 1, rng), o, source, rng)

    def kernel(self, unit: float) -> Kernel:
        """`unit` is that of `label_points`, for several variables."""
        if self.coregion is None:
            return self._of_entries(np.arange(len(self.theta)))
        return CoregionalKernel(self.parts(), self.coregion, unit)

    def parts(self) -> list[Kernel]:
        """A scalar kernel for each nested component, each with the nugget."""
        places = Parameters.unpack(np.arange(len(self.theta)))
        return [self._of_entries(own.pack()) for own in places.each()]

    def _of_entries(self, entries: Array) -> Kernel:
        theta, surfaces, splines, _ = self
        if surfaces is None or splines is None:
            return MaternKernel(theta[entries])
        grid = surfaces.grid
        cover = grid.low + np.indices((_COVER, _COVER)).reshape(2, -1).T * (
            (grid.high - grid.low) / (_COVER - 1)
        )
        return NonstationaryKernel(
            lambda points: np.ascontiguousarray(surfaces.local(theta, splines, points)[:, entries]),
            cover,
        )


def observed_like(
    fields: Array, o: Observations, source: TableSource, rng: np.random.Generator
) -> Draw:
    """Noisy `fields` at the rows of `source`, with their mean and their known errors."""
    if o.error is not None:
        values, sds = number_matrix(source.table, [o.value, o.error]).T
        known = scales.forward_variance(values, sds, o.transform)
        fields = fields + np.sqrt(known)[:, None] * rng.standard_normal(fields.shape)
    return source.with_mean(fields)


def field_sites(observations: Observations, surfaces: Surfaces | None, theta: Array) -> Sites:
    """With the design extended for varying coefficients, or with several variables stacked.

    The nugget of a typical `theta` weights repeats that have known errors.
    """
    o = observations
    if not o.several:
        x = surfaces.design(o.x, o.points) if surfaces else o.x
        return Sites(o.points, x, o.y, noise_of(o), nugget=float(Parameters.unpack(theta).nugget))
    sample, variable = np.nonzero(np.isfinite(o.y))
    points = label_points(o.points[sample], variable, sample, o.label_unit)
    x = block_design(o.x[sample], variable, o.y.shape[1])
    return Sites(points, x, o.y[sample, variable], kinds=variable)
