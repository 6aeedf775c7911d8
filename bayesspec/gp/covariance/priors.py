"""The parameters of a sum of Matérns with a nugget: their priors, and their names in results."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.gp.covariance.anisotropy import ratio_and_angle, to_vector
from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.ridge import RidgeReparameterisation, best_frequencies
from bayesspec.gp.parts import CovarianceModel, Likelihood
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.priors import (
    FixedVector,
    Prior,
    Priors,
    as_data,
    exponential,
    log_normal,
    normal,
)
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number

if TYPE_CHECKING:
    from bayesspec.gp.covariance.spec import Covariance, Matern

MAX_NU = 25.0


def matern_defaults(covariance: "Covariance", extent: Extent) -> dict[str, Prior]:
    terms, variance = covariance.components, extent.variance
    count = len(terms)
    # One component expects a tenth of the extent. Several start apart, short ranges first.
    shortest = min(2 * extent.spacing / extent.length, 1 / 25)
    shares = np.geomspace(shortest, 1 / 5, count) if count > 1 else [1 / 10]
    defaults, sigma = {}, 1.5 if count == 1 else 1.0
    for term, suffix, share in zip(terms, covariance.suffixes, shares, strict=True):
        if variance is not None:
            defaults[f"sill{suffix}"] = log_normal(variance / count, 1.5)
        defaults[f"range{suffix}"] = log_normal(share * extent.length, sigma)
        if term.nu is None:
            defaults[f"nu{suffix}"] = log_normal(1.0, 0.7)
        if term.anisotropic and extent.height is None:
            defaults[f"anisotropy{suffix}"] = normal(0.0, 0.7, (2,))
        elif term.anisotropic and extent.height is not None:
            defaults[f"{extent.axis}_range{suffix}"] = log_normal(share * extent.height, 1.5)
    if variance is not None:
        defaults["nugget"] = exponential(variance / 2)
    return defaults


def with_fixed_anisotropy(overrides: Any, defaults: Mapping[str, Prior]) -> Any:
    """The user's priors, with any `ratio` and `angle` as the vector that they stand for."""
    if not isinstance(overrides, Mapping):
        return overrides
    found, vectors = dict(overrides), [name for name in defaults if name.startswith("anisotropy")]
    for name in dict.fromkeys(["anisotropy", *vectors] if vectors else []):
        ratio, angle = (
            found.pop(name.replace("anisotropy", part), None) for part in ("ratio", "angle")
        )
        if ratio is None and angle is None and not (is_number(found.get(name)) and found[name]):
            continue
        if name in found or not (is_number(ratio) and is_number(angle)):
            raise ValueError(
                'To fix an anisotropy, give both "ratio" and "angle" as numbers, and leave '
                '"anisotropy" out. Neither takes a prior of its own.'
            )
        if not (1 <= ratio < np.inf and np.isfinite(angle)):
            raise ValueError(
                "ratio is the long range over the short one, so it must be 1 or more, and angle "
                f"must be finite. They are {ratio!r} and {angle!r}."
            )
        found[name] = FixedVector(to_vector(np.array(ratio, float), np.array(angle, float)))
    return found


def require_valid_nu(priors: Priors) -> None:
    for name, value in priors.fixed.items():
        if name.partition("[")[0] == "nu" and value > MAX_NU:
            raise ValueError(f"nu must be at most {MAX_NU:g}, not {value:g}.")


class MaternPriors(CovarianceModel):
    """Of a Matérn, or of a sum of them."""

    def __init__(
        self,
        covariance: "Covariance",
        overrides: Mapping[str, Any] | None,
        extent: Extent,
        more: Mapping[str, Prior] | None = None,
    ) -> None:
        self._components, self.extent = covariance.components, extent
        self.restarts, self.suffixes = 2 * len(self._components), covariance.suffixes
        defaults = matern_defaults(covariance, extent) | dict(more or {})
        self.priors = Priors(
            defaults, with_fixed_anisotropy(overrides, defaults), may_be_zero=["nugget"]
        )
        require_valid_nu(self.priors)

    def vector(self) -> Any:
        entries = []
        for term, suffix in zip(self._components, self.suffixes, strict=True):
            sill, length, nu, (a1, a2) = self._component(term, suffix)
            entries += [sill, self._mean_range(length, a1), nu, a1, a2]
        return pt.stack([*entries, self._scale("nugget")])

    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        return self._named(Parameters.unpack(values["theta"]), Parameters.unpack(mode).anisotropy)

    def _named(self, p: Parameters, centre: Array) -> xr.Dataset:
        """Angles are unwrapped about the anisotropy `centre`."""
        lead, columns = ["chain", "draw"][: p.nugget.ndim], {"sill": p.sill, "range": p.range}
        if any(term.nu is None for term in self._components):
            columns["nu"] = p.nu
        if self.extent.height is not None:
            stretch = np.exp(p.anisotropy[..., 0] / 2)
            columns["range"] = _rounded(p.range * stretch)
            columns[f"{self.extent.axis}_range"] = _rounded(p.range / stretch)
        elif any(term.anisotropic for term in self._components):
            columns["ratio"], columns["angle"] = ratio_and_angle(p.anisotropy, centre)
        dataset = xr.Dataset(
            {name: ([*lead, "component"], values) for name, values in columns.items()},
            {"component": np.arange(len(self._components))},
        )
        dataset["nugget"] = (lead, p.nugget)
        return dataset.squeeze("component", drop=True) if len(self._components) == 1 else dataset

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name.startswith("anisotropy") and name not in draws:
            suffix = name.removeprefix("anisotropy")
            return to_vector(draws[f"ratio{suffix}"], draws[f"angle{suffix}"])
        return draws[name]

    def reparameterise(
        self, density: Density, x: Array, likelihood: Likelihood
    ) -> Reparameterisation | None:
        frequencies = best_frequencies(density.values(x)["theta"], likelihood)
        return RidgeReparameterisation.of_components(density, x, self.suffixes, frequencies)

    def _component(self, term: "Matern", suffix: str) -> tuple[Any, Any, Any, tuple[Any, Any]]:
        """Add its variables to the model in context: sill, range, nu and the anisotropy."""
        sill, length = self._scale(f"sill{suffix}"), self.priors.variable(f"range{suffix}")
        nu = self.priors.variable(f"nu{suffix}") if term.nu is None else as_data(term.nu)
        vector = pt.zeros(2)
        if term.anisotropic and self.extent.height is None:
            vector = self.priors.variable(f"anisotropy{suffix}")
        elif term.anisotropic:
            other = self.priors.variable(f"{self.extent.axis}_range{suffix}")
            vector = [pt.log(length / other), vector[1]]
        return sill, length, nu, (vector[0], vector[1])

    def _mean_range(self, length: Any, a1: Any) -> Any:
        """A volume's prior is for the horizontal range, but kernels take a geometric mean."""
        return length if self.extent.height is None else length * pt.exp(-a1 / 2)

    def _scale(self, name: str) -> Any:
        return self.priors.variable(name) if self.extent.variance is not None else as_data(1.0)


def _rounded(values: Array) -> Array:
    """To 40 bits, so that a range that was fixed comes back as a constant."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2.0**40) / 2.0**40, exponent)
