"""A covariance's parameters, with those of a family."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesspec.families.amounts import Tweedie
from bayesspec.families.base import Family, Rows
from bayesspec.families.measurements import Gaussian
from bayesspec.gp.parts import CovarianceModel, ExtendedModel
from bayesspec.inference.density import Density
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.priors import Prior, as_data, exponential, log_normal
from bayesspec.runtime.arrays import Array

# From the user's priors and further default ones.
MakeCovariance = Callable[[Mapping[str, Any], Mapping[str, Prior]], CovarianceModel]

_RELATIVE = "relative_dispersion"  # in units of the data's mean
_MAD_TO_SD = 1.483
_LEAST_NOISE = 1e-5  # over the values' variance. Smooth values would drive it lower than EP can go.
_EM_STEPS = 100  # enough for a prior's scale, with nineteen values in twenty censored


def latent_variance(family: type[Family], rows: Rows, x: Array) -> float:
    """The size to which the priors of the sill and the nugget are scaled."""
    if family.link.name != "identity":
        return 1.0
    if rows.side.any():
        return _censored_variance(rows, x)
    centred = rows.y - rows.y.mean()
    residuals = centred - x @ np.linalg.lstsq(x, centred)[0]
    typical = _MAD_TO_SD * np.median(np.abs(residuals - np.median(residuals)))
    return float(typical**2 if family.heavy_tailed and typical else residuals.var())


def _censored_variance(rows: Rows, x: Array) -> float:
    """That of a normal regression of censored values (Tobin 1958), by the EM algorithm.

    The limits themselves may hardly vary, and would make the priors far too small. Too small a
    scale does more harm than too large a one, so it is raised by two of the standard errors that
    censoring adds to its log: about 2 / sqrt(k) for k values seen out of many.
    """
    filled, unknown, inverse = rows.y - rows.y.mean(), np.zeros(len(x)), np.linalg.pinv(x)
    rows = rows._replace(y=filled)
    for _ in range(_EM_STEPS):
        fitted = x @ (inverse @ filled)
        variance = float(np.mean((filled - fitted) ** 2 + unknown))
        _, filled, unknown = Gaussian().tilted(rows, fitted, np.full(len(x), variance))
    censored = float(np.mean(rows.side != 0))
    return variance * float(np.exp(4 * censored / np.sqrt(len(x) * (1 - censored))))


class FamilyPriors(ExtendedModel):
    """The last entry of `theta` is the family's nugget or its dispersion."""

    def __init__(
        self, family: type[Family], rows: Rows, overrides: Any, make: MakeCovariance
    ) -> None:
        self.family, shape = family, family.shape_parameter
        self.unit = float(np.abs(rows.y).mean())
        if not isinstance(overrides, Mapping | None):
            raise TypeError('priors must be a dict, such as {"range": (10, 100)}.')
        chosen: dict[str, float] = {}
        more = {}
        if family.noise_name == "dispersion":
            # Too tight a prior would send a large dispersion into the sill of a short-range field.
            rates = rows.y / rows.size
            overall = max(1.0, float(rates.var() / rates.mean() ** 2))
            more["dispersion"] = exponential(overall)
        # A Tweedie's dispersion has a unit that depends on its power, but a default prior has none.
        self._noise_name, self._has_unit = family.noise_name, family is Tweedie
        if self._has_unit and "dispersion" not in (overrides or {}):
            self._noise_name, more[_RELATIVE] = _RELATIVE, log_normal(2.0, 1.5)
        if more or (family.size_name != "exposure" and family.discrete and rows.size.max() == 1):
            chosen["nugget"] = 0  # one trial cannot tell a nugget from a smaller field
        if shape is not None:
            more[shape.name] = Prior("Uniform", {"lower": shape.low, "upper": shape.high})
            if shape.usual is not None:
                chosen[shape.name] = shape.usual
        super().__init__(make(chosen | dict(overrides or {}), more))
        self._require_valid(self.priors.fixed)
        self._least_noise = 0.0
        if not (family.has_zeros or family.noise_name in self.priors.fixed):
            linked = np.log(rows.y / rows.size) if family.link.name == "log" else rows.y
            spread = np.subtract(*np.quantile(linked, [0.84, 0.16])) / 2
            self._least_noise = _LEAST_NOISE * spread**2

    def variables(self) -> dict[str, Any]:
        """With the family's "shape"."""
        theta, parameter = self.covariance.vector(), self.family.shape_parameter
        is_nugget = self.family.noise_name == "nugget"
        noise = theta[-1] if is_nugget else self.priors.variable(self._noise_name)
        shape = as_data(1.0) if parameter is None else self.priors.variable(parameter.name)
        if self._has_unit and self._noise_name != _RELATIVE:
            noise = noise / as_data(self.unit) ** (2 - shape)
        theta = pt.concatenate([theta[:-1], (noise + as_data(self._least_noise))[None]])
        return {
            "theta": pm.Deterministic("theta", theta),
            "shape": pm.Deterministic("shape", 1.0 * shape),
        }

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name == _RELATIVE and name not in draws:
            power = self.priors.fixed.get("power") or draws["power"]
            return draws["dispersion"] / self.unit ** (2 - power)
        found = super().free_variable(name, draws)
        if name != self.family.noise_name:
            return found
        return np.where(found > self._least_noise, found - self._least_noise, found)

    def family_at(self, vector: Array) -> Family:
        """`vector` is `theta`, and then the shape."""
        return self.family(float(vector[-2]), float(vector[-1]), self.unit)

    def density(self) -> Density:
        with pm.Model(model=None) as model:
            self.variables()
        return Density(model)

    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        found = self.covariance.dataset(values, mode).rename(nugget=self.family.noise_name)
        if (shape := self.family.shape_parameter) is not None:
            found[shape.name] = (found[self.family.noise_name].dims, values["shape"])
        if self._has_unit:
            fixed = self.priors.fixed.get("dispersion")  # which rounding would make a free row
            own = found["dispersion"] * self.unit ** (2 - found["power"])
            found["dispersion"] = own if fixed is None else xr.full_like(own, fixed)
        return found

    def _require_valid(self, fixed: Mapping[str, float]) -> None:
        family, shape = self.family, self.family.shape_parameter
        if family.noise_name == "dispersion" and fixed.get("nugget") != 0:
            raise ValueError(
                f'family={family.name!r} has no nugget: its "dispersion" plays that role. Give the '
                "prior for that."
            )
        if family.heavy_tailed and fixed.get("nugget") == 0:
            raise ValueError(
                f"The nugget is the squared scale parameter of family={family.name!r}, and cannot "
                "be 0."
            )
        if shape is not None and not shape.low <= fixed.get(shape.name, shape.low) <= shape.high:
            raise ValueError(f"{shape.name} must lie between {shape.low:g} and {shape.high:g}.")
