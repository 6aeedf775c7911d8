"""Gaussian values, or a family's pseudo-data, as a regression on [X, Z] with correlated errors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesspec.data.observations import Observations
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.kriging.solver import solver_for
from bayesspec.gp.kriging.sparse_gram import sparse_gram
from bayesspec.gp.parts import Noise
from bayesspec.inference.density import Density, each_draw
from bayesspec.models.field.covariance import FieldCovariance
from bayesspec.models.field.inputs import observed_values
from bayesspec.models.field.learned.features import CovariateLines
from bayesspec.models.field.learned.gls import Pilot
from bayesspec.models.field.mean import Mean
from bayesspec.models.field.terms.blocks import Columns
from bayesspec.models.field.terms.coefficients import CoefficientPosterior
from bayesspec.runtime.arrays import Array

_MOST_DENSE = 1000  # rows of a large mean
_ROWS, _PROBES, _STEP = 2000, 16, 1e-3  # for the shares of the noise


class NoiseShares(NamedTuple):
    """In the noise of each block's ordinates, as far as that comes from V."""

    nugget: Array
    field: Array
    slopes: Array  # (blocks, coordinates) of the log of the field's part


@dataclass(frozen=True, eq=False)
class WorkingData:
    mean: Mean
    covariance: FieldCovariance
    points: Array
    columns: Columns
    y: Array  # less any offset
    noise: Noise
    kinds: Array | None

    @classmethod
    def of(cls, o: Observations, mean: Mean, covariance: FieldCovariance) -> "WorkingData":
        inputs, x, y, noise = observed_values(o)
        points, columns = covariance.points(inputs), mean.columns(x, inputs)
        return cls(mean, covariance, points, columns, y - o.offset, noise, inputs.variable)

    def gram(self, values: dict[str, Array]) -> Array:
        """Of [X, Z, y], under the covariance that has these values."""
        kernel, nugget = self.covariance.kernel(values), float(values["theta"][-1])
        sparse = self.mean.is_large(len(self.y)) and len(self.y) > _MOST_DENSE
        x = self.columns.dense if sparse else self.columns.toarray()
        options = {"nugget": nugget, "kinds": self.kinds, "detail": self.covariance.detail}
        sites = Sites(self.points, x, self.y, self.noise, **options)  # type: ignore[arg-type]
        if sparse:
            return sparse_gram(sites, self.columns.groups, kernel)
        return solver_for(len(sites.points)).grams(sites, [kernel])[0]

    def pilot(self, kernel: Kernel, nugget: float, coefficients: Array, prior: Array) -> Pilot:
        """For a learner, from a fit that has these coefficients, with this prior precision."""
        each = [own.columns for own in self.mean.places if isinstance(own.block, CovariateLines)]
        x, lines = self.columns.dense, np.concatenate([np.zeros(0, int), *each])
        values = self.y - self.columns.times(coefficients) + x[:, lines] @ coefficients[lines]
        noise = self.noise.variance(nugget)
        return Pilot(self.points, values, noise, x, prior[: x.shape[1]], lines, kernel)

    def noise_shares(
        self, posterior: CoefficientPosterior, density: Density, point: Array
    ) -> NoiseShares:
        """A block's ordinates are contrasts V^-1 c of the rows, for c = [X, Z] S e with e in that
        block. So their noise changes as 1 / c'V^-1 c does, which is tried for some random e."""
        values = each_draw(density.values(point + _STEP * np.eye(len(point) + 1, len(point), -1)))
        count, nugget = len(posterior.places), float(values[0]["theta"][-1])
        if "coregion" in values[0] or "splines" in values[0]:  # whose likelihood has no such terms
            return NoiseShares(np.zeros(count), np.zeros(count), np.zeros((count, len(point))))
        thetas = [np.append(own["theta"][:-1], nugget) for own in values]
        thetas.append(np.append(thetas[0][:-1], nugget * np.exp(_STEP)))
        kernels = [self.covariance.kernel({"theta": theta}) for theta in thetas]
        rng, centred = np.random.default_rng(0), self.points - np.median(self.points, axis=0)
        rows = np.sort(np.argsort(np.linalg.norm(centred, axis=1))[:_ROWS])
        columns, noise = self.columns.at(rows), self.noise.at(rows)
        probes = np.hstack(
            [
                columns.times(posterior.covariance[:, own] @ signs(len(own), _PROBES, rng))
                for _, own, *_ in posterior.places
            ]
        )

        def log_sizes(factor: float, some: slice) -> Array:
            scaled = Noise(factor * noise.share, factor * noise.known)
            sites = Sites(
                self.points[rows],
                probes[:, :-1],
                probes[:, -1],
                scaled,
                nugget=nugget,
                detail=self.covariance.detail,
            )
            grams = solver_for(len(sites.points)).grams(sites, kernels[some])
            sizes = np.diagonal(grams, axis1=1, axis2=2).reshape(-1, count, _PROBES).sum(axis=2)
            return np.log(sizes + 1e-300)

        sizes = np.vstack([log_sizes(1, np.s_[:]), log_sizes(np.exp(_STEP), np.s_[:1])])
        changes = (sizes[0] - sizes[1:]) / _STEP
        field = np.clip(1 - changes[-1], 1e-3, 1)
        return NoiseShares(changes[-2].clip(0, 1), field, (changes[:-2] / field).T)


def signs(size: int, count: int, rng: np.random.Generator) -> Array:
    """A matrix T of this shape with TT' = I: exactly, or if it is too narrow then on average."""
    if size <= count:
        return np.eye(size, count)
    return rng.choice([-1.0, 1.0], (size, count)) / np.sqrt(count)
