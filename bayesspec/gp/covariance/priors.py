"""The parameters of a sum of Matérns with a nugget: their priors, and their names in results."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.gp.covariance.anisotropy import ratio_and_angle
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.ridge import MaternShear, best_frequencies
from bayesspec.gp.covariance.spec import MAX_NU, Covariance, component_suffixes
from bayesspec.gp.parts import Likelihood
from bayesspec.inference.density import Density
from bayesspec.inference.priors import Prior, Priors, as_data, exponential, log_normal, normal
from bayesspec.runtime.arrays import Array


class MaternPriors:
    """The `CovarianceModel` for data of this `variance`, with this `spacing` and `extent`.

    With no `variance` the sills and the nugget are 1, for a model that scales them itself.
    """

    def __init__(
        self,
        covariance: Covariance,
        overrides: Mapping[str, Any] | None,
        *,
        variance: float | None,
        spacing: float,
        extent: float,
        more: Mapping[str, Prior] | None = None,
    ) -> None:
        self._components = covariance.components
        self._scaled = variance is not None
        count = len(self._components)
        self.restarts = 2 * count
        self.suffixes = component_suffixes(covariance)
        # One component expects a tenth of the extent. Several start apart, short ranges first.
        shortest = min(2 * spacing, extent / 25)
        ranges = np.geomspace(shortest, extent / 5, count) if count > 1 else [extent / 10]
        defaults = {}
        for term, suffix, length in zip(self._components, self.suffixes, ranges, strict=True):
            if variance is not None:
                defaults[f"sill{suffix}"] = log_normal(variance / count, 1.5)
            defaults[f"range{suffix}"] = log_normal(length, 1.5 if count == 1 else 1.0)
            if term.nu is None:
                defaults[f"nu{suffix}"] = log_normal(1.0, 0.7)
            if term.anisotropic:
                defaults[f"anisotropy{suffix}"] = normal(0.0, 0.7, (2,))
        if variance is not None:
            defaults["nugget"] = exponential(variance / 2)
        self.priors = Priors({**defaults, **(more or {})}, overrides, may_be_zero=["nugget"])
        for name, value in self.priors.fixed.items():
            if name.partition("[")[0] == "nu" and value > MAX_NU:
                raise ValueError(f"nu must be at most {MAX_NU:g}, not {value:g}.")

    def vector(self) -> Any:
        entries = []
        for term, suffix in zip(self._components, self.suffixes, strict=True):
            entries += [self._scale(f"sill{suffix}"), self.priors.variable(f"range{suffix}")]
            entries.append(
                self.priors.variable(f"nu{suffix}") if term.nu is None else as_data(term.nu)
            )
            vector = (
                self.priors.variable(f"anisotropy{suffix}") if term.anisotropic else pt.zeros(2)
            )
            entries += [vector[0], vector[1]]
        return pt.stack([*entries, self._scale("nugget")])

    def dataset(self, theta: Array, mode: Array) -> xr.Dataset:
        lead, p = ["chain", "draw"][: theta.ndim - 1], Parameters.unpack(theta)
        columns = {"sill": p.sill, "range": p.range}
        if any(term.nu is None for term in self._components):
            columns["nu"] = p.nu
        if any(term.anisotropic for term in self._components):
            centre = Parameters.unpack(mode).anisotropy
            columns["ratio"], columns["angle"] = ratio_and_angle(p.anisotropy, centre)
        dataset = xr.Dataset(
            {name: ([*lead, "component"], values) for name, values in columns.items()},
            {"component": np.arange(len(self._components))},
        )
        dataset["nugget"] = (lead, p.nugget)
        return dataset.squeeze("component", drop=True) if len(self._components) == 1 else dataset

    def straighten(self, density: Density, x: Array, likelihood: Likelihood) -> MaternShear:
        frequencies = best_frequencies(density.values(x)["theta"], likelihood)
        return MaternShear(density, x, self.suffixes, frequencies)

    def _scale(self, name: str) -> Any:
        return self.priors.variable(name) if self._scaled else as_data(1.0)
