"""The parameters of a field in space and time: their priors, and their names in results."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.data.timeline import Timeline
from bayesspec.gp.covariance.anisotropy import ratio_and_angle, to_vector
from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.ladder import RUNG_NU, central_draws, with_central
from bayesspec.gp.covariance.ladder_reparameterisation import LadderReparameterisation, Rungs
from bayesspec.gp.covariance.nearest_matern import nearest_matern
from bayesspec.gp.covariance.priors import matern_defaults, require_valid_nu, with_fixed_anisotropy
from bayesspec.gp.covariance.ridge import Ridge, RidgeReparameterisation
from bayesspec.gp.covariance.spec import Covariance
from bayesspec.gp.covariance.variance_reparameterisation import VarianceReparameterisation
from bayesspec.gp.parts import CovarianceModel, Likelihood
from bayesspec.inference.density import Density, Reparameterisation
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.priors import Prior, Priors, as_data, log_normal
from bayesspec.models.field.space_time.parameters import Parts, Structure
from bayesspec.runtime.arrays import Array

LAWS = ("scaled", "gneiting", "independent")
_LASTING = "lasting_"
_STEP = 1e-4
_SUDDEN = 1e4  # the distance that one step in time counts as between independent fields, in extents
_ENOUGH = 800  # ordinates. With fewer, no parameter is known well enough to make room for another.
_MOST = {"time_power": 2.0, "interaction": 1.0}


class _Part(NamedTuple):
    """Its variables are named prefix + name + suffix. The lasting part shares the first's nu."""

    prefix: str
    suffix: str
    nu_name: str

    def __call__(self, name: str) -> str:
        return self.nu_name if name == "nu" else f"{self.prefix}{name}{self.suffix}"


def has_lasting_part(priors: Priors) -> bool:
    """Unless its sill is fixed at zero, for every variable."""
    return any(priors.fixed.get(name) != 0 for name in priors if name.startswith("lasting_sill"))


class SpaceTimePriors(CovarianceModel):
    """Of a changing part for each component, and then a lasting one."""

    def __init__(
        self,
        covariance: Covariance,
        law: str,
        overrides: Mapping[str, Any] | None,
        extent: Extent,
        timeline: Timeline,
        dimensions: int,
        more: Mapping[str, Prior],
    ) -> None:
        suffixes, self._gneiting = covariance.suffixes, law == "gneiting"
        self._ladder, self._has_sills = covariance.ladder(extent), extent.variance is not None
        self._extent, self._independent = extent, law == "independent"
        self._sudden_rate = _SUDDEN * extent.length / timeline.least_step
        self.needs_priors = self._ladder is not None
        self.hidden = ("central", "share", "lasting_share") if self._ladder else ()
        self.restarts = 2 * len(suffixes)
        defaults = self._defaults(covariance, extent, timeline.span) | dict(more)
        overrides = with_fixed_anisotropy(overrides, defaults)
        self.priors = Priors(defaults, overrides, ["nugget", "lasting_sill", "interaction"])
        require_valid_nu(self.priors)
        for name, value in self.priors.fixed.items():
            if value > (most := _MOST.get(name.partition("[")[0], np.inf)):
                raise ValueError(f"{name} must be at most {most:g}, not {value:g}.")
        self._given_nu = {
            f"nu{suffix}": term.nu
            for term, suffix in zip(covariance.components, suffixes, strict=True)
            if term.nu is not None
        }
        self._moving = [_Part("", suffix, f"nu{suffix}") for suffix in suffixes]
        self._parts = list(self._moving)
        if has_lasting_part(self.priors):
            self._parts.append(_Part(_LASTING, "", self._moving[0].nu_name))
        else:
            self.hidden = self.hidden[:2]
        # Gneiting's covariance is valid if it decays so fast in time, for the space's dimension.
        decay = self._gneiting * max(dimensions, 2) / 2
        directed = covariance.any_anisotropic
        self.structure = Structure(len(self._parts), decay, directed, self._independent)

    def _defaults(self, covariance: Covariance, extent: Extent, span: float) -> dict[str, Prior]:
        defaults = matern_defaults(covariance, extent)
        for suffix in covariance.suffixes:
            if covariance.any_anisotropic:  # the parts share one
                defaults["anisotropy"] = defaults.pop(f"anisotropy{suffix}")
            if not self._independent:
                defaults[f"time_range{suffix}"] = log_normal(span / 10, 2.0)
            if self._gneiting:
                defaults[f"time_power{suffix}"] = Prior("Uniform", {"lower": 0, "upper": 2})
                defaults[f"interaction{suffix}"] = Prior("Uniform", {"lower": 0, "upper": 1})
        if extent.variance is not None:
            defaults["lasting_sill"] = log_normal(extent.variance / 10, 2.0)
        defaults["lasting_range"] = log_normal(extent.length / 10, 1.5)
        if self._ladder is not None:
            defaults |= self._ladder.priors(extent.variance or 1)
            defaults["lasting_departure"] = defaults["departure"]
        return defaults

    def vector(self) -> Any:
        variable = self.priors.variable
        rows = [variable("anisotropy")] if self.structure.directed else []

        def variance(name: str) -> Any:
            return variable(name) if self._has_sills else as_data(1.0)

        nus = {
            p.nu_name: as_data(self._given_nu[p.nu_name])
            if p.nu_name in self._given_nu
            else variable(p.nu_name)
            for p in self._moving
        }
        for part in self._parts:
            sill, length, nu = variance(part("sill")), variable(part("range")), nus[part.nu_name]
            change = [as_data(0.0)] * 3
            if part in self._moving and self._gneiting:
                exponents = [variable(part(name)) for name in ("time_power", "interaction")]
                change = [1 / variable(part("time_range")), *exponents]
            elif part in self._moving and self._independent:
                change[0] = as_data(self._sudden_rate)
            elif part in self._moving:
                change[0] = length / variable(part("time_range"))
            terms = pt.stack([sill, length, nu])
            if self._ladder is not None:
                sills = self._ladder.sills(sill, length, nu, variable(part("departure")))
                ranges = as_data(self._ladder.ranges)
                terms = pt.stack([sills, ranges, 0 * ranges + RUNG_NU], axis=1).ravel()
            rows += [pt.stack(change), terms]
        return pt.concatenate([*rows, variance("nugget")[None]])

    def dataset(self, values: dict[str, Array], mode: Array) -> xr.Dataset:
        """On a ladder a part's sill is its total, and its range and nu are the nearest Matérn's."""
        p, given = Parts.unpack(values["theta"], self.structure), self._given(values)
        lead, totals = ["chain", "draw"][: p.nugget.ndim], p.sill.sum(axis=-1)
        given |= {part("sill"): totals[..., k] for k, part in enumerate(self._parts)}
        if self._ladder is not None:
            given |= self._nearest(p, given, self._ladder.ranges)

        def column(name: str) -> Array:
            return given[name] + np.zeros(p.nugget.shape)

        names = ["sill", "range", "nu"] + ["time_range"] * (not self._independent)
        names += _MOST if self._gneiting else ()
        if len(self._given_nu) == len(self._moving):
            names.remove("nu")
        stacked = {n: np.stack([column(part(n)) for part in self._moving], axis=-1) for n in names}
        found = xr.Dataset(
            {name: ([*lead, "component"], draws) for name, draws in stacked.items()},
            {"component": np.arange(len(self._moving))},
        )
        if self.structure.directed:
            ratio, angle = ratio_and_angle(p.anisotropy, mode[:2])
            found = found.assign(ratio=(lead, ratio), angle=(lead, angle))
        for part in self._parts[len(self._moving) :]:
            found = found.assign({part(n): (lead, column(part(n))) for n in ("sill", "range")})
        found["nugget"] = (lead, p.nugget)
        if self._ladder is not None:
            shares = np.moveaxis(p.sill / totals[..., None], -2, 0)
            for part, share in zip(self._parts, shares, strict=True):
                found[part("share")] = ([*lead, "scale"], share)
            own = self._given(values)
            found = with_central(found, own, [n for n in own if n.endswith(("range", "nu"))])
            found = found.assign_coords(scale=self._ladder.ranges)
        return found.squeeze("component", drop=True) if len(self._moving) == 1 else found

    def _nearest(self, p: Parts, given: dict[str, Any], ranges: Array) -> dict[str, Array]:
        """A scaled field's `time_range` goes with its range, since the data fix their ratio."""
        found, fixed = dict[str, Array](), self.priors.fixed
        for k, part in enumerate(self._parts):
            central = given[part("range")], given[part("nu")]
            length, nu = nearest_matern(p.sill[..., k, :], ranges, p.nugget, central, self._extent)
            is_scaled = part in self._moving and not (self._gneiting or self._independent)
            lengths = [part(name) for name in ("range", "time_range")[: 1 + is_scaled]]
            if not set(lengths) & set(fixed):
                found |= {name: given[name] * length / central[0] for name in lengths}
            if part in self._moving and part("nu") not in fixed:
                found[part("nu")] = nu
        return found

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name == "anisotropy" and name not in draws:
            return to_vector(draws["ratio"], draws["angle"])
        if self._ladder is None or not name.endswith("departure") or name in draws:
            return central_draws(draws, name)
        (part,) = (part for part in self._parts if part("departure") == name)
        central = part("sill"), part("range"), part("nu")
        return self._ladder.departures(draws, part("share"), central, self.priors)

    def reparameterise(
        self, density: Density, x: Array, likelihood: Likelihood
    ) -> Reparameterisation | None:
        given, (frequency, count) = self._given(density.values(x)), likelihood.bands()
        parts = Parts.unpack(given["theta"], self.structure)
        shares, of_nugget = _shares(parts, likelihood)
        if self._ladder is None:
            slopes = _range_slopes(parts, likelihood, shares[:, 0])
            ridges = [
                Ridge.with_slope((p("sill"), p("range"), p("nu")), slope, given[p("nu")])
                for p, slope in zip(self._parts, slopes, strict=True)
            ]
            along_ridges = RidgeReparameterisation(density, x, ridges)
            if count.sum() < _ENOUGH or not len(x):
                return along_ridges
            variances = {"nugget": None} | {part("sill"): part("range") for part in self._parts}
            room = VarianceReparameterisation(
                Density(density.model, along_ridges), x, variances, likelihood
            )
            return _InTurn([room, along_ridges])
        maps = []
        for part, own in zip(self._parts, shares, strict=True):
            names = part("sill"), part("range"), part("nu"), part("departure")
            if names[-1] in np.array(density.labels)[~density.bounded]:
                central = np.array([given[name] for name in names[:3]])
                rungs = Rungs(self._ladder, names, central, np.vstack([own, of_nugget]).T)
                maps.append(LadderReparameterisation(density, x, rungs, frequency, count))
        return _InTurn(maps)

    def _given(self, values: dict[str, Array]) -> dict[str, Any]:
        return {**self._given_nu, **self.priors.fixed, **values}


def _shares(parts: Parts, likelihood: Likelihood) -> tuple[Array, Array]:
    """Of each band's expectation: each Matérn's, shape (parts, terms, bands), and the nugget's."""
    silent = parts._replace(sill=0 * parts.sill, nugget=np.array(0.0))
    known, total = likelihood.expected(silent.pack()), likelihood.expected(parts.pack())
    alone = np.eye(parts.sill.size).reshape(-1, *parts.sill.shape) * parts.sill
    found = np.array([likelihood.expected(silent._replace(sill=own).pack()) for own in alone])
    of_nugget = likelihood.expected(silent._replace(nugget=parts.nugget).pack()) - known
    return ((found - known) / total).reshape(*parts.sill.shape, -1), of_nugget / total


def _range_slopes(parts: Parts, likelihood: Likelihood, shares: Array) -> list[float]:
    """For each part: that of its log variance in its log range, in the bands that know it best."""
    total, count, slopes = likelihood.expected(parts.pack()), likelihood.bands()[1], []
    for share, step in zip(shares, _STEP * np.eye(len(shares)), strict=True):
        longer = parts._replace(range=parts.range * np.exp(step)[:, None])
        change = (likelihood.expected(longer.pack()) / total - 1) / _STEP
        slopes.append(float(count @ (share * change) / (count @ share**2 + 1e-300)))
    return slopes


class _InTurn:
    """One reparameterisation after another."""

    def __init__(self, maps: Sequence[Reparameterisation]) -> None:
        self._maps = maps

    def __call__(self, u: Array) -> tuple[Array, Callable[[Array], Array]]:
        pullbacks = []
        for reparameterisation in self._maps:
            u, pullback = reparameterisation(u)
            pullbacks.append(pullback)

        def pullback_through(gradient: Array) -> Array:
            for pullback in reversed(pullbacks):
                gradient = pullback(gradient)
            return gradient

        return u, pullback_through
