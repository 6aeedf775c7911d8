"""The parameters of a SAR, an ARMA or a user's spectral density, and their priors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.gp.parts import CovarianceModel
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.interpreter import interpreted
from bayesspec.inference.priors import Prior, Priors, log_normal, normal
from bayesspec.models.lattice.spectra import (
    ARMA,
    SAR,
    SpectralDensity,
    arma_density,
    from_partial,
    sar_density,
    to_partial,
)
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.compat import shared_array
from bayesspec.runtime.lazy import cached_property, state_without
from bayesspec.runtime.messages import is_number


class SpectrumPriors(CovarianceModel):
    """For data of this `variance`, with a density at each of `omega`."""

    def __init__(
        self,
        spectrum: SAR | ARMA | SpectralDensity,
        overrides: Mapping[str, Any] | None,
        variance: float,
        omega: Array,
    ) -> None:
        self._spectrum, self._omega = spectrum, omega
        limits: dict[str, float] = {}
        if isinstance(spectrum, SpectralDensity):
            defaults = {name: _support(given) for name, given in spectrum.parameters.items()}
            if overrides is None or isinstance(overrides, Mapping):
                overrides = {**spectrum.parameters, **(overrides or {})}
        else:
            if isinstance(spectrum, SAR):
                limits["c"] = 0.5 / omega.shape[1]
            elif omega.shape[1] != 1:
                raise ValueError("ARMA needs a grid with one axis. Use SAR() or Matern().")
            else:
                for part, order in (("ar", spectrum.p), ("ma", spectrum.q)):
                    limits |= {f"{part}_partial[{lag + 1}]": 1.0 for lag in range(order)}
            defaults = {name: _uniform(-limit, limit) for name, limit in limits.items()}
            defaults["variance"] = log_normal(variance / 2, 2.0)
        self._names = list(defaults)
        self.priors = Priors(defaults, overrides)
        for name, value in self.priors.fixed.items():
            if abs(value) >= limits.get(name, np.inf):
                raise ValueError(f"{name} must lie within +/-{limits[name]:g}, not at {value:g}.")
        if isinstance(spectrum, SpectralDensity):
            self.density(pt.dvector())

    def vector(self) -> Any:
        return pt.stack([self.priors.variable(name) for name in self._names])

    def density(self, theta: Any) -> Any:
        spectrum, values = self._spectrum, [theta[i] for i in range(len(self._names))]
        if isinstance(spectrum, SAR):
            return sar_density(self._omega, *values)
        if isinstance(spectrum, ARMA):
            stationary = pt.all(pt.abs(theta[: spectrum.p + spectrum.q]) < 1)
            ar, ma = _coefficients(spectrum, values)
            return arma_density(self._omega, ar, ma, stationary * values[-1])
        omega = shared_array(self._omega)
        found = pt.as_tensor(
            spectrum.function(omega, **dict(zip(self._names, values, strict=True)))
        )
        if found.ndim > 1:
            raise ValueError(
                "The density must be a vector with an entry for each row of omega, whose shape is "
                "(frequencies, axes). Sum over the axes, or take omega[:, 0]."
            )
        return found * pt.ones_like(omega[:, 0])

    @cached_property
    def evaluate(self) -> Callable[[Array], Array]:
        """`density` for numbers."""
        theta = pt.dvector()
        return interpreted([theta], self.density(theta))

    def __getstate__(self) -> dict[str, Any]:
        return state_without(self, "evaluate")

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name in draws or not isinstance(self._spectrum, ARMA) or name == "variance":
            return draws[name]
        part, lag = name[:2], int(name.partition("[")[2][:-1])
        sign = 1 if part == "ar" else -1
        coefficients = sign * draws[part].reshape(*draws.shape, -1)
        return sign * to_partial(list(np.moveaxis(coefficients, -1, 0)))[lag - 1]

    def evaluated(self, thetas: Array) -> Array:
        """The densities, since a user's function cannot be saved."""
        return np.array([self.evaluate(theta) for theta in thetas])

    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        theta = values["theta"]
        lead, each = ["chain", "draw"][: theta.ndim - 1], list(np.moveaxis(theta, -1, 0))
        if not isinstance(self._spectrum, ARMA):
            return xr.Dataset({name: (lead, v) for name, v in zip(self._names, each, strict=True)})
        found = xr.Dataset()
        for name, part in zip(("ar", "ma"), _coefficients(self._spectrum, each), strict=True):
            if part:
                found[name] = ([*lead, f"{name}_lag"], np.stack(part, axis=-1))
                found[f"{name}_lag"] = np.arange(1, len(part) + 1)
        return found.assign(variance=(lead, each[-1]))


def _coefficients(arma: ARMA, values: list[Any]) -> tuple[list[Any], list[Any]]:
    ma = from_partial([-value for value in values[arma.p : -1]])
    return from_partial(values[: arma.p]), [-value for value in ma]


def _uniform(lower: float, upper: float) -> Prior:
    return Prior("Uniform", {"lower": lower, "upper": upper}, positive=False)


def _support(given: Any) -> Prior:
    """A substitute for the user's prior, which says only whether the parameter is positive."""
    pair = isinstance(given, tuple | list) and len(given) == 2 and is_number(given[0])
    return log_normal(1.0, 1.0) if pair and given[0] > 0 else normal(0.0, 1.0)
