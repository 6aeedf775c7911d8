"""The parameters of a sum of Matérns with a nugget: their priors, and their names in results."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.gp.covariance.anisotropy import ratio_and_angle
from bayesspec.gp.covariance.matern import A1, NU, RANGE, SILL, WIDTH
from bayesspec.gp.covariance.spec import MAX_NU, Covariance
from bayesspec.inference.priors import Prior, Priors, as_data, exponential, log_normal, normal
from bayesspec.runtime.arrays import Array


class MaternPriors:
    """Defaults for data of this `variance`, whose sites have this `spacing` and `extent`.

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
        self.suffixes = [f"[{i}]" for i in range(count)] if count > 1 else [""]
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
        """Add the variables to the model in context, and return them as the likelihood's vector."""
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

    def _scale(self, name: str) -> Any:
        return self.priors.variable(name) if self._scaled else as_data(1.0)


def matern_dataset(covariance: Covariance, theta: Array, mode: Array) -> xr.Dataset:
    """Named parameters, from vectors of shape (size,) or (chains, draws, size)."""
    lead = ["chain", "draw"][: theta.ndim - 1]
    matrix = theta[..., :-1].reshape(*theta.shape[:-1], -1, WIDTH)
    columns = {"sill": matrix[..., SILL], "range": matrix[..., RANGE], "nu": matrix[..., NU]}
    if all(term.nu is not None for term in covariance.components):
        del columns["nu"]
    if covariance.any_anisotropic:
        centre = mode[:-1].reshape(-1, WIDTH)[:, A1:]
        columns["ratio"], columns["angle"] = ratio_and_angle(matrix[..., A1:], centre)
    dataset = xr.Dataset(
        {name: ([*lead, "component"], values) for name, values in columns.items()},
        {"component": np.arange(matrix.shape[-2])},
    )
    dataset["nugget"] = (lead, theta[..., -1])
    return dataset.squeeze("component", drop=True) if matrix.shape[-2] == 1 else dataset
