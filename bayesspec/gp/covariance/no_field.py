"""No field at all, which leaves a plain regression: a Matérn whose sill is negligible."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.spec import Covariance, Matern
from bayesspec.gp.parts import CovarianceModel
from bayesspec.inference.priors import Prior, Priors, as_data, exponential
from bayesspec.runtime.arrays import Array

_NEGLIGIBLE = 1e-9  # of the residuals' variance


class NoField(Covariance):
    @property
    def components(self) -> tuple[Matern, ...]:
        return (Matern(),)

    def model(
        self, overrides: Mapping[str, Any] | None, extent: Extent, more: Mapping[str, Prior]
    ) -> CovarianceModel:
        return _NuggetPriors(overrides, extent, more)

    def __repr__(self) -> str:
        return "no field"


class _NuggetPriors(CovarianceModel):
    restarts = 0

    def __init__(
        self, overrides: Mapping[str, Any] | None, extent: Extent, more: Mapping[str, Prior]
    ) -> None:
        assert extent.variance is not None
        self.priors = Priors(
            {"nugget": exponential(extent.variance), **more}, overrides, ["nugget"]
        )
        sill, length, nu = np.array([[_NEGLIGIBLE * extent.variance], [extent.spacing], [0.5]])
        self._field = Parameters(sill, length, nu, np.zeros((1, 2)), np.zeros(())).pack()[:-1]

    def vector(self) -> Any:
        return pt.concatenate([as_data(self._field), self.priors.variable("nugget")[None]])

    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        nugget = values["theta"][..., -1]
        return xr.Dataset({"nugget": (["chain", "draw"][: nugget.ndim], nugget)})
