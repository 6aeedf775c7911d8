"""A spectrum learned from the data: a ladder of smooth Matérns of fixed ranges, with free sills.

The log sills depart smoothly from those with which the ladder resembles a central Matérn.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.matern import MaternKernel
from bayesspec.gp.covariance.parameters import Parameters, isotropic_vector
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.covariance.spec import Multiscale
from bayesspec.gp.parts import Likelihood
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.priors import as_data, normal
from bayesspec.runtime.arrays import Array

RUNG_NU = 3.5
STEP = 2.4  # the most from one range to the next
RUNGS = (6, 14)
FALL = 1.0  # past the central range, a rung's sill goes as its range to twice minus this power
DEPARTURE_SD = 1.0
MEMORY = 6.0  # departures at ranges this many times apart have correlation 1 / e
_LEVELS = np.array([0.1, 0.5])  # of the sill, where the summaries match the variogram


class MultiscalePriors(MaternPriors):
    """Its `CovarianceModel`. The priors that it inherits are those of the central Matérn."""

    hidden = ("share",)
    needs_priors = True

    def __init__(
        self, spec: Multiscale, overrides: Mapping[str, Any] | None, extent: Extent, shortest: float
    ) -> None:
        """`shortest` is a distance at which many sites have a neighbour."""
        shortest = float(
            np.clip(shortest, extent.length * STEP ** (1 - RUNGS[1]), extent.length / 30)
        )
        count = max(int(np.ceil(np.log(extent.length / shortest) / np.log(STEP))) + 1, RUNGS[0])
        self.ranges = np.geomspace(shortest, extent.length, min(count, RUNGS[1]))
        super().__init__(spec, overrides, extent, {"departure": normal(0, 1, self.ranges.shape)})
        logs = np.log(self.ranges)
        self.root = DEPARTURE_SD * np.linalg.cholesky(
            np.exp(-np.abs(logs[:, None] - logs) / np.log(MEMORY))
        )

    def vector(self) -> Any:
        sill, length, nu, (a1, a2) = self._component(self._components[0], "")
        ranges = as_data(self.ranges)
        odds = nu * (ranges / length) ** 2
        shape = (odds / (1 + odds)) ** nu / (1 + odds) ** FALL
        departure = (as_data(self.root) * self.priors.variable("departure")).sum(axis=1)
        sills = sill * shape / shape.sum() * pt.exp(departure)
        columns = [
            sills,
            self._mean_range(ranges, a1),
            *(0 * ranges + v for v in (RUNG_NU, a1, a2)),
        ]
        return pt.concatenate([pt.stack(columns, axis=1).ravel(), self._scale("nugget")[None]])

    def dataset(self, theta: Array, mode: Array) -> xr.Dataset:
        """The rows of the equivalent Matérn, and each rung's `share` of the sill."""
        found = super().dataset(equivalent_matern(theta), equivalent_matern(mode))
        sills, lead = Parameters.unpack(theta).sill, ["chain", "draw"][: theta.ndim - 1]
        found["share"] = ([*lead, "scale"], sills / sills.sum(axis=-1, keepdims=True))
        return found.assign_coords(scale=self.ranges)

    def straighten(self, density: Density, x: Array, likelihood: Likelihood) -> Shear | None:
        return None


def equivalent_matern(theta: Array) -> Array:
    """The Matérn whose variogram reaches a tenth and half of the same sill at the same lags."""
    p = Parameters.unpack(theta)
    steps = (p.range / p.range[..., :1]).reshape(-1, p.range.shape[-1])[0]
    lags = np.geomspace(0.02, 3 * steps[-1], 240)
    sill = p.sill.sum(axis=-1, keepdims=True)
    crossings = _crossings(lags, p.sill / sill @ _variogram(RUNG_NU, lags / steps[:, None]))
    log_nus, reference = _matern_crossings()
    log_nu = np.interp(np.diff(crossings), np.diff(reference)[::-1, 0], log_nus[::-1])
    length = p.range[..., :1] * np.exp(
        crossings[..., 1:] - np.interp(log_nu, log_nus, reference[:, 1])
    )
    return Parameters(sill, length, np.exp(log_nu), p.anisotropy[..., :1, :], p.nugget).pack()


def _variogram(nu: float, lags: Array) -> Array:
    unit = MaternKernel(isotropic_vector(sill=1, range=1, nu=nu, nugget=0))
    return 1 - unit.matrix(np.zeros((1, 1)), lags.reshape(-1, 1)).reshape(lags.shape)


def _crossings(lags: Array, variograms: Array) -> Array:
    """The log lags at which each variogram reaches each level."""
    logs, found = np.log(np.maximum(variograms, 1e-12)), []
    for level in np.log(_LEVELS):
        after = np.clip((logs < level).sum(axis=-1, keepdims=True), 1, len(lags) - 1)
        low, high = (np.take_along_axis(logs, place, -1) for place in (after - 1, after))
        found.append(
            np.log(lags[after - 1]) + np.log(lags[1] / lags[0]) * (level - low) / (high - low)
        )
    return np.concatenate(found, axis=-1)


@cache
def _matern_crossings() -> tuple[Array, Array]:
    nus, lags = np.geomspace(0.08, 1.1 * RUNG_NU, 60), np.geomspace(1e-7, 5, 700)
    return np.log(nus), _crossings(lags, np.array([_variogram(nu, lags) for nu in nus]))
