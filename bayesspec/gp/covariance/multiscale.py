"""A spectrum learned from the data: a ladder of smooth Matérns of fixed ranges, with free sills.

The log sills depart smoothly from those with which the ladder resembles a central Matérn.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.ladder_shear import LadderShear, central_log_sills
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.covariance.spec import Multiscale
from bayesspec.gp.parts import Likelihood
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.priors import as_data, log_normal, normal
from bayesspec.runtime.arrays import Array

_RUNG_NU = 3.5
_STEP = 2.4  # the most from one range to the next
_LEAST_RUNGS, _MOST_RUNGS = 6, 14
_DEPARTURE_SD = 1.0
_MEMORY = 6.0  # departures at ranges this many times apart have correlation 1 / e


class MultiscalePriors(MaternPriors):
    """Its `CovarianceModel`. The priors that it inherits are those of the central Matérn."""

    hidden = ("share",)
    needs_priors = True

    def __init__(
        self, spec: Multiscale, overrides: Mapping[str, Any] | None, extent: Extent, shortest: float
    ) -> None:
        """`shortest` is a distance at which many sites have a neighbour."""
        span = np.clip(extent.length / shortest, 30, _STEP ** (_MOST_RUNGS - 1))
        count = np.clip(np.ceil(np.log(span) / np.log(_STEP)) + 1, _LEAST_RUNGS, _MOST_RUNGS)
        self._ranges = extent.length * np.geomspace(1 / span, 1, int(count))
        apart = np.abs(np.log(self._ranges[:, None] / self._ranges))
        self._root = _DEPARTURE_SD * np.linalg.cholesky(np.exp(-apart / np.log(_MEMORY)))
        more = {"departure": normal(0, 1, self._ranges.shape)}
        more["nugget"] = log_normal((extent.variance or 1) / 20, 2.0)
        more["nu"] = log_normal(1.0, 0.5)  # the departures reach rougher and smoother fields
        super().__init__(spec, overrides, extent, more)
        if not spec.anisotropic:
            one, none = np.ones(int(count)), np.zeros((int(count), 2))
            self.rungs = Parameters(one, self._ranges, _RUNG_NU * one, none, np.array(0.0)).pack()

    def vector(self) -> Any:
        sill, length, nu, (a1, a2) = self._component(self._components[0], "")
        ranges = as_data(self._ranges)
        odds = nu * (ranges / length) ** 2  # as in `central_log_sills`
        shape = (odds / (1 + odds)) ** nu / (1 + odds)
        departure = (as_data(self._root) * self.priors.variable("departure")).sum(axis=1)
        sills = sill * shape / shape.sum() * pt.exp(departure)
        shared = [0 * ranges + value for value in (_RUNG_NU, a1, a2)]
        rungs = pt.stack([sills, self._mean_range(ranges, a1), *shared], axis=1)
        return pt.concatenate([rungs.ravel(), self._scale("nugget")[None]])

    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        """The total sill, the central Matérn's range and nu, and each rung's `share`."""
        given: dict[str, Any] = {**self.priors.fixed, **values}
        rungs = Parameters.unpack(given["theta"])
        sill, anisotropy = rungs.sill.sum(axis=-1, keepdims=True), rungs.anisotropy[..., :1, :]
        length, nu = (np.expand_dims(given[name], -1) + 0 * sill for name in ("range", "nu"))
        if self.extent.height is not None:
            length = length * np.exp(-anisotropy[..., 0] / 2)
        summary = Parameters(sill, length, nu, anisotropy, rungs.nugget)
        found = self._named(summary, Parameters.unpack(mode).anisotropy[:1])
        found["share"] = ([*found["sill"].dims, "scale"], rungs.sill / sill)
        return found.assign_coords(scale=self._ranges)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        """Given the shares, the total sill serves as the central one too."""
        if name != "departure" or name in draws:
            return super().free_variable(name, draws)
        fixed, sills = self.priors.fixed, draws["share"] * draws["sill"][..., None]
        given = [fixed[n] if n in fixed else draws[n] for n in ("sill", "range", "nu")]
        central = np.log(np.stack(np.broadcast_arrays(*given, sills[..., 0]), axis=-1)[..., :3])
        logs = [central_log_sills(row, np.log(self._ranges))[0] for row in central.reshape(-1, 3)]
        return (np.log(sills) - np.reshape(logs, sills.shape)) @ np.linalg.inv(self._root).T

    def straighten(self, density: Density, x: Array, likelihood: Likelihood) -> Shear | None:
        if "departure" not in np.array(density.labels)[~density.bounded]:
            return None
        values: dict[str, Any] = {**self.priors.fixed, **density.values(x)}
        theta = np.asarray(values["theta"])
        parameters, (frequency, count) = Parameters.unpack(theta), likelihood.bands()
        alone = [own._replace(nugget=np.array(0.0)).pack() for own in parameters.each()]
        known = likelihood.expected(
            parameters._replace(sill=0 * parameters.sill, nugget=np.array(0.0)).pack()
        )
        parts = np.array([likelihood.expected(own) - known for own in alone])
        total = likelihood.expected(theta)
        shares = np.vstack([parts, np.maximum(total - known - parts.sum(axis=0), 0)]) / total
        central = np.log([values[name] for name in ("sill", "range", "nu")])
        order = np.argsort(frequency, kind="stable")
        return LadderShear(
            density, x, central, self._ranges, self._root, shares.T[order], count[order]
        )
