"""A field on empirical Haar wavelets."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayesspec.data.geometry import distinct_sites
from bayesspec.data.observations import Observations, read_observations
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.posterior import Solution, ensemble_size
from bayesspec.inference.priors import Priors, normal
from bayesspec.inference.units import Units
from bayesspec.models.base import OneForm, announce
from bayesspec.models.sources import TableSource, remember
from bayesspec.models.wavelet import likelihood as haar
from bayesspec.models.wavelet.classical import profile_estimate
from bayesspec.models.wavelet.covariance import DECAY, FREE_LEVELS, NUGGET, SCALE, SURFACES
from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.fit import WaveletFit
from bayesspec.models.wavelet.predict import HaarEnsemble
from bayesspec.models.wavelet.priors import decay_shear, level_priors
from bayesspec.models.wavelet.quadtree import Square
from bayesspec.models.wavelet.simulate import wavelet_field
from bayesspec.results.estimates import classical_estimates, estimates_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, listing, require_choice, require_count

SHIFTS = 32
CURVES = 400
_NAMES = ("scale", "decay", "nugget")


class WaveletField(OneForm[WaveletFit]):
    """A linear mean, plus empirical Haar wavelets with independent coefficients, plus a nugget.

    A coefficient of level k has variance scale * (k + 1)^-decay (Matsuda 2014, eq. 4).

    Parameters
    ----------
    data
        A data frame. Rows with a missing value in a column that is used are dropped.
    value, coords
        The names of the response, and of one or two coordinates.
    law
        "power", or "free" to let each level's variance depart from the power law.
    likelihood
        "exact" uses all levels. "published" is eq. (8), and predicts by eq. (10).
    levels
        The (p, q) of the published likelihood. By default a cell of level q holds about a site.
    shifts
        How many shifted partitions predictions average over: 32, or 1 if published.
    covariates
        Columns of the mean, besides the intercept. Text and categories are dummy-coded.
    transform
        "log" or "sqrt". Predictions come back on the data's own scale.
    lonlat
        Whether the coordinates are degrees of longitude and latitude. By default their names
        decide.
    priors
        For "scale", "decay", "nugget" or the free law's "departure_step": a number that fixes
        it, a (low, high) 95% interval, or a distribution such as `pm.Gamma.dist(2, 1)`.
    """

    def __init__(
        self,
        data: Any,
        value: Any,
        coords: Sequence[Any],
        *,
        law: str = "power",
        likelihood: str = "exact",
        levels: tuple[int, int] | None = None,
        shifts: int | None = None,
        covariates: Sequence[Any] = (),
        transform: str | None = None,
        lonlat: bool | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = remember(locals())
        require_choice("law", law, ("power", "free"))
        self._published, self._shifts = read_options(likelihood, levels, shifts)
        self._free = law == "free"
        if levels is not None:
            haar.require_levels(levels)
        self._observations = o = read_observations(
            data, value, coords, covariates=covariates, transform=transform, lonlat=lonlat,
            flat=True,
        )  # fmt: skip
        Square.about(o.points)
        self._levels = levels
        defaults = level_priors(float(o.residuals().var()), self._published)
        if self._free:
            defaults["departure_step"] = normal(0.0, 0.7, (FREE_LEVELS,))
        self._priors = Priors(defaults, priors)
        if self._published:
            self._ordinates = haar.ordinates_of(o, self._chosen_levels(None, None))

    def __repr__(self) -> str:
        return f"<WaveletField of {self._observations.describe()}>"

    def classical(
        self,
        p: int | None = None,
        q: int | None = None,
        *,
        threshold: float | str | None = None,
        min_decay: float = 1.0,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> WaveletFit:
        """The estimator of eqs. (8) and (9), which predicts by eq. (10). It has no standard errors.

        Parameters
        ----------
        p, q
            Levels up to p are fitted, and level q is taken as pure noise.
        threshold
            Predict instead from the coefficients larger than this. "universal" is
            sqrt(nugget * log n).
        min_decay
            The paper's bound is 1.
        seed, progressbar
            As for `sample`. This procedure is quick and not random.
        """
        if not is_number(min_decay) or not abs(min_decay) <= 10:
            raise ValueError(f"min_decay must be a number from -10 to 10, not {min_decay!r}.")
        size: Any = threshold
        if threshold not in (None, "universal") and not (is_number(size) and size >= 0):
            raise ValueError(f'threshold must be "universal" or at least 0, not {threshold!r}.')
        if self._free or self._priors.fixed:
            raise ValueError(
                f"classical() estimates {listing(_NAMES)} under the power law. For a free law or "
                'fixed parameters, use map(flat=True) with likelihood="published".'
            )
        o = self._observations
        ordinates = haar.ordinates_of(o, self._chosen_levels(p, q))
        theta, problems = profile_estimate(ordinates, float(min_decay))
        if threshold == "universal":
            size = np.sqrt(theta[2] * np.log(len(o.y)))
        beta = _least_squares(o)
        estimates = classical_estimates(self._dataset(theta, beta), problems=problems)
        vector, none = _vectors(theta[None]), np.zeros((1, 0))
        roots = np.zeros((1, len(beta) - 1, len(beta) - 1))
        ensemble = HaarEnsemble(vector, none, beta[None, 1:], roots, 0, 1, True)
        size = None if size is None else float(size)
        return announce(WaveletFit(estimates, o, ensemble, vector, none, size))

    def _chosen_levels(self, p: int | None, q: int | None) -> tuple[int, int]:
        if p is None and q is None:
            q = max(typical_level(self._observations), 2)
            return self._levels or (q - 1, q)
        if p is not None:
            require_count("The level p", p, 1)
            return p, p + 1 if q is None else q
        assert q is not None
        require_count("The level q", q, 2)
        return q - 1, q

    @cached_property
    def _ordinates(self) -> haar.HaarOrdinates:
        return haar.ordinates_of(self._observations, None)

    def _build(self) -> None:
        named = {name: self._priors.variable(name) for name in _NAMES}
        theta = pt.stack(list(named.values()))
        if self._free:
            named["departures"] = pt.cumsum(self._priors.variable("departure_step"))
            theta = pt.concatenate([theta, named["departures"]])
        pm.Deterministic("theta", theta)
        pm.Potential("likelihood", haar.haar_loglik(self._ordinates, **named))

    def _straighten(self, density: Density, x: Array) -> Shear | None:
        return decay_shear(density, x)

    def _units(self) -> Units:
        return super()._units() if self._published else haar.block_units(self._ordinates)

    def _source(self) -> TableSource:
        return TableSource.of(type(self), self._arguments, self._observations)

    def _simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> tuple[Array, dict[str, float]]:
        theta, once = values["theta"], Surveys.of(np.zeros(len(source.table), np.int64))
        field = wavelet_field(source.points(), once, _vectors(theta[None])[0], theta[3:], 0, rng)
        return source.with_mean(field)

    def _result(self, solution: Solution, rng: np.random.Generator) -> WaveletFit:
        o = self._observations
        chosen, nearest = solution.representatives(ensemble_size(len(o.y)))
        members, mode, theta = (v["theta"] for v in (chosen, solution.at_mode(), solution.draws()))
        base = _least_squares(o)
        slopes, roots = np.zeros((len(members), len(base) - 1)) + base[1:], []
        for row, member in zip(slopes, members, strict=True):
            if self._published:
                roots.append(np.zeros((len(row), len(row))))
            else:
                change, root = haar.regression(self._ordinates, member.copy())
                row += change
                roots.append(root)
        z = rng.normal(size=(*nearest.shape, len(base)))
        beta = np.empty_like(z)
        # The wavelets and the standardised covariates all sum to zero over the sites.
        beta[..., 0] = base[0] + z[..., 0] * np.sqrt(theta[..., 2] / len(o.y))
        for i, root in enumerate(roots):
            beta[nearest == i, 1:] = slopes[i] + z[nearest == i, 1:] @ root.T
        at_mode = self._dataset(mode, np.append(base[0], slopes[0]))
        curves = solution.thinned(CURVES)["theta"]
        ensemble = HaarEnsemble(
            _vectors(members), members[:, 3:].copy(), slopes, np.array(roots),
            0, self._shifts, self._published,
        )  # fmt: skip
        estimates = estimates_of(solution, self._dataset(theta, beta), at_mode)
        return WaveletFit(estimates, o, ensemble, _vectors(curves), curves[:, 3:].copy(), None)

    def _dataset(self, theta: Array, beta: Array) -> xr.Dataset:
        lead, design = ["chain", "draw"][: theta.ndim - 1], self._observations.design
        dataset = xr.Dataset({name: (lead, theta[..., i]) for i, name in enumerate(_NAMES)})
        if self._free:
            dataset["departure"] = ([*lead, "level"], theta[..., 3:])
            dataset = dataset.assign_coords(level=np.arange(1, FREE_LEVELS + 1))
        dataset["beta"] = ([*lead, "covariate"], design.coefficients(beta))
        return dataset.assign_coords(covariate=design.names)


def read_options(likelihood: str, levels: Any, shifts: int | None) -> tuple[bool, int]:
    """Whether the likelihood is the published one, and the number of partitions."""
    require_choice("likelihood", likelihood, ("exact", "published"))
    published = likelihood == "published"
    if levels is not None and not published:
        raise ValueError('The exact likelihood uses all levels. Pass likelihood="published" too.')
    if shifts is None:
        return published, 1 if published else SHIFTS
    require_count("shifts", shifts, 1)
    return published, int(shifts)


def typical_level(o: Observations) -> int:
    """The first level with as many cells as there are sites."""
    return int(np.ceil(np.log2(len(distinct_sites(o.points)[0])) / o.points.shape[1]))


def _least_squares(o: Observations) -> Array:
    return np.append(o.y.mean(), np.linalg.lstsq(o.x[:, 1:], o.y - o.y.mean())[0])


def _vectors(theta: Array) -> Array:
    """Rows of scale, decay and nugget as the vectors of a model without time."""
    vectors = np.zeros((len(theta), SURFACES))
    vectors[:, [SCALE, DECAY, NUGGET]] = theta[:, :3]
    return vectors
