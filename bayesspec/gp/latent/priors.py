"""A covariance's parameters, with those of a family."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesspec.families.base import Family, Rows
from bayesspec.gp.parts import CovarianceModel, ExtendedModel
from bayesspec.inference.density import Density
from bayesspec.inference.priors import Prior, as_data, exponential, log_normal
from bayesspec.runtime.arrays import Array

# From the user's priors and further default ones.
MakeCovariance = Callable[[Mapping[str, Any], Mapping[str, Prior]], CovarianceModel]

_MAD_TO_SD = 1.483


def latent_variance(family: type[Family], rows: Rows, x: Array) -> float:
    """The size to which the priors of the sill and the nugget are scaled."""
    if family.link.name != "identity":
        return 1.0
    centred = rows.y - rows.y.mean()
    residuals = centred - x @ np.linalg.lstsq(x, centred)[0]
    typical = _MAD_TO_SD * np.median(np.abs(residuals - np.median(residuals)))
    return float(residuals.var() if family.log_concave or not typical else typical**2)


class FamilyPriors(ExtendedModel):
    """The last entry of `theta` is the family's nugget or its dispersion."""

    def __init__(
        self, family: type[Family], rows: Rows, overrides: Any, make: MakeCovariance
    ) -> None:
        self.family, shape = family, family.shape_parameter
        if not isinstance(overrides, Mapping | None):
            raise TypeError('priors must be a dict, such as {"range": (10, 100)}.')
        chosen: dict[str, float] = {}
        more = {}
        if family.noise_name == "dispersion":
            more["dispersion"] = exponential(1.0) if shape is None else log_normal(2.0, 1.5)
        if more or (family.size_name != "exposure" and family.discrete and rows.size.max() == 1):
            chosen["nugget"] = 0  # one trial cannot tell a nugget from a smaller field
        if shape is not None:
            more[shape.name] = Prior("Uniform", {"lower": shape.low, "upper": shape.high})
            if shape.usual is not None:
                chosen[shape.name] = shape.usual
        super().__init__(make(chosen | dict(overrides or {}), more))
        self._require_valid(self.priors.fixed)

    def vector(self) -> Any:
        theta = self.covariance.vector()
        if self.family.noise_name != "dispersion":
            return theta
        return pt.concatenate([theta[:-1], self.priors.variable("dispersion")[None]])

    def variables(self) -> dict[str, Any]:
        """With the family's "shape"."""
        found, parameter = super().variables(), self.family.shape_parameter
        shape = as_data(1.0) if parameter is None else self.priors.variable(parameter.name)
        return found | {"shape": pm.Deterministic("shape", 1.0 * shape)}

    def density(self) -> Density:
        with pm.Model(model=None) as model:
            self.variables()
        return Density(model)

    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        found = self.covariance.dataset(values, mode).rename(nugget=self.family.noise_name)
        if (shape := self.family.shape_parameter) is not None:
            found[shape.name] = (found[self.family.noise_name].dims, values["shape"])
        return found

    def _require_valid(self, fixed: Mapping[str, float]) -> None:
        family, shape = self.family, self.family.shape_parameter
        if family.noise_name == "dispersion" and fixed.get("nugget") != 0:
            raise ValueError(
                f'family={family.name!r} has no nugget: its "dispersion" takes that part. Give the '
                "prior for that."
            )
        if not family.log_concave and fixed.get("nugget") == 0:
            raise ValueError(f"The nugget is the scale of family={family.name!r}, and cannot be 0.")
        if shape is not None and not shape.low <= fixed.get(shape.name, shape.low) <= shape.high:
            raise ValueError(f"{shape.name} must lie between {shape.low:g} and {shape.high:g}.")
