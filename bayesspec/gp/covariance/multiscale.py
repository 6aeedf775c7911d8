"""A spectrum learned from the data, on a `Ladder` of scales."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.ladder import RUNG_NU, Ladder, central_draws, with_central
from bayesspec.gp.covariance.ladder_reparameterisation import LadderReparameterisation, Rungs
from bayesspec.gp.covariance.nearest_matern import nearest_matern
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.covariance.spec import Covariance, Matern
from bayesspec.gp.parts import CovarianceModel, Likelihood
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.priors import Prior, as_data
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_VOLUME_SCALES = 500  # the ladder's span in a volume, whose spacing depends on the unknown ratio


@record("multiscale", eq=True)
class Multiscale(Covariance):
    """A spectrum learned from the data: a sum of fields of fixed ranges, with free variances.

    Their prior shrinks the spectrum towards a Matérn's.

    Parameters
    ----------
    anisotropic
        As for `Matern`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), covariance=bs.Multiscale())
    """

    anisotropic: bool = False

    learned = True

    def __post_init__(self) -> None:
        if not isinstance(self.anisotropic, bool | np.bool_):
            raise ValueError(f"anisotropic must be True or False, not {self.anisotropic!r}.")

    @property
    def components(self) -> tuple[Matern, ...]:
        return (Matern(anisotropic=self.anisotropic),)

    def model(
        self, overrides: Mapping[str, Any] | None, extent: Extent, more: Mapping[str, Prior]
    ) -> CovarianceModel:
        return MultiscalePriors(self, overrides, extent, more)

    def ladder(self, extent: Extent) -> Ladder:
        volume = extent.height is not None and extent.axis == "vertical"
        return Ladder(extent.length, extent.length / _VOLUME_SCALES if volume else extent.near())

    def __repr__(self) -> str:
        return "Multiscale(anisotropic=True)" if self.anisotropic else "Multiscale()"


class MultiscalePriors(MaternPriors):
    """Its `CovarianceModel`. The priors that it inherits are those of the central Matérn."""

    hidden = ("share", "central")
    needs_priors = True

    def __init__(
        self,
        spec: Multiscale,
        overrides: Mapping[str, Any] | None,
        extent: Extent,
        more: Mapping[str, Prior],
    ) -> None:
        self._ladder = spec.ladder(extent)
        more = self._ladder.priors(extent.variance or 1) | dict(more)
        super().__init__(spec, overrides, extent, more)
        if not spec.anisotropic:
            ranges = self._ladder.ranges
            one, none = np.ones(len(ranges)), np.zeros((len(ranges), 2))
            self.rungs = Parameters(one, ranges, RUNG_NU * one, none, np.array(0.0)).pack()

    def vector(self) -> Any:
        sill, length, nu, (a1, a2) = self._component(self._components[0], "")
        ranges = as_data(self._ladder.ranges)
        sills = self._ladder.sills(sill, length, nu, self.priors.variable("departure"))
        shared = [0 * ranges + value for value in (RUNG_NU, a1, a2)]
        rungs = pt.stack([sills, self._mean_range(ranges, a1), *shared], axis=1)
        return pt.concatenate([rungs.ravel(), self._scale("nugget")[None]])

    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        """The total sill, the nearest Matérn's range and nu, and each rung's `share`."""
        given: dict[str, Any] = {**self.priors.fixed, **values}
        rungs, central = Parameters.unpack(values["theta"]), (given["range"], given["nu"])
        sill, anisotropy = rungs.sill.sum(axis=-1, keepdims=True), rungs.anisotropy[..., :1, :]
        ranges, lengths = self._ladder.ranges, [n for n in self.priors if n.endswith("range")]
        length, nu = nearest_matern(rungs.sill, ranges, rungs.nugget, central, self.extent)[
            ..., None
        ]
        if set(lengths) & set(self.priors.fixed):  # the data fix the ratio of two ranges
            length = np.expand_dims(given["range"], -1) + 0 * sill
        nu = self.priors.fixed.get("nu", nu) + 0 * sill
        if self.extent.height is not None:
            length = length * np.exp(-anisotropy[..., 0] / 2)
        summary = Parameters(sill, length, nu, anisotropy, rungs.nugget)
        found = self._named(summary, Parameters.unpack(mode).anisotropy[:1])
        found["share"] = ([*found["sill"].dims, "scale"], rungs.sill / sill)
        return with_central(found, given, [*lengths, "nu"]).assign_coords(scale=ranges)

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name.endswith(("range", "nu")):
            return central_draws(draws, name)
        if name != "departure" or name in draws:
            return super().free_variable(name, draws)
        central = ("sill", "range", "nu")
        return self._ladder.departures(draws, "share", central, self.priors)

    def reparameterise(
        self, density: Density, x: Array, likelihood: Likelihood
    ) -> Reparameterisation | None:
        if "departure" not in np.array(density.labels)[~density.bounded]:
            return None
        values: dict[str, Any] = {**self.priors.fixed, **density.values(x)}
        theta = np.asarray(values["theta"])
        parameters = Parameters.unpack(theta)
        alone = [own._replace(nugget=np.array(0.0)).pack() for own in parameters.each()]
        known = likelihood.expected(
            parameters._replace(sill=0 * parameters.sill, nugget=np.array(0.0)).pack()
        )
        parts = np.array([likelihood.expected(own) - known for own in alone])
        total = likelihood.expected(theta)
        shares = np.vstack([parts, np.maximum(total - known - parts.sum(axis=0), 0)]) / total
        names = "sill", "range", "nu", "departure"
        central = np.array([values[name] for name in names[:3]])
        rungs = Rungs(self._ladder, names, central, shares.T)
        return LadderReparameterisation(density, x, rungs, *likelihood.bands())
