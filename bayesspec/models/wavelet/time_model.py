"""Empirical Haar wavelets whose coefficients evolve in time."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.special import ndtri

from bayesspec.data.tables import as_names
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.mode import matrix_power
from bayesspec.inference.posterior import Solution, ensemble_size, laplace_points, thin
from bayesspec.inference.priors import Prior, Priors, as_data, log_normal, normal
from bayesspec.inference.units import Units
from bayesspec.models.base import OneForm, announce
from bayesspec.models.sources import TableSource, remember
from bayesspec.models.wavelet import time_likelihood as haar_kalman
from bayesspec.models.wavelet.covariance import (
    MEAN_STEP,
    NUGGET,
    SURFACES,
    VARYING,
    block_laws,
    fourier_terms,
    frequencies,
)
from bayesspec.models.wavelet.data import Surveys, read_surveys
from bayesspec.models.wavelet.fit import WaveletTimeFit
from bayesspec.models.wavelet.haar import HaarTransform
from bayesspec.models.wavelet.kalman import Chains, chain_terms
from bayesspec.models.wavelet.model import CURVES, read_options, typical_level
from bayesspec.models.wavelet.predict import HaarEnsemble
from bayesspec.models.wavelet.priors import decay_shear, level_priors
from bayesspec.models.wavelet.quadtree import Square
from bayesspec.models.wavelet.simulate import wavelet_field
from bayesspec.results.estimates import Estimates, classical_estimates, estimates_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, require_choice, require_count
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread

_SCALARS = ("scale", "decay", "persistence", "nugget", "mean_step", "initial")
_SURFACE_SD = {"scale": 0.5, "decay": 0.25, "persistence": 0.25}
_UNRELATED = 1e8  # a mean step, in nuggets, that leaves each time its own sample mean


class WaveletSpaceTime(OneForm[WaveletTimeFit]):
    """A mean for each time, plus wavelets with autoregressive coefficients, plus a nugget.

    A coefficient of level k has innovations of variance scale * (k + 1)^-decay, and keeps the
    fraction `persistence` of its value from one step to the next (Matsuda 2014, eq. 11).

    Parameters
    ----------
    data
        A data frame. The sites may differ from time to time, and times may be skipped.
    value, coords, time
        The names of the response, of one or two coordinates, and of the time: numbers or dates,
        at multiples of one step.
    varying
        Which of "scale", "decay" and "persistence" vary over space, by eqs. (13) to (15).
    harmonics
        The most cycles of those surfaces across the region: 2 by default.
    dynamics
        "autoregressive" or "random_walk".
    likelihood
        "exact" uses all sites and levels. "published" is eq. (18), and predicts by eq. (19).
    levels
        The finest level p of the published likelihood.
    shifts
        How many shifted partitions predictions average over: 32, or 1 if published.
    covariates, transform, lonlat
        As for `WaveletField`.
    priors
        For "scale", "decay", "persistence", "nugget", "mean_step", a random walk's "initial", or
        the coefficients of a surface such as "scale_surface": a number that fixes it, a
        (low, high) 95% interval, or a distribution such as `pm.Beta.dist(2, 2)`.
    """

    def __init__(
        self,
        data: Any,
        value: Any,
        coords: Sequence[Any],
        time: Any,
        *,
        varying: Sequence[str] = (),
        harmonics: int | None = None,
        dynamics: str = "autoregressive",
        likelihood: str = "exact",
        levels: int | None = None,
        shifts: int | None = None,
        covariates: Sequence[Any] = (),
        transform: str | None = None,
        lonlat: bool | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = remember(locals())
        require_choice("dynamics", dynamics, ("autoregressive", "random_walk"))
        self._walk, varying = dynamics == "random_walk", as_names(varying)
        for name in varying:
            require_choice("varying", name, VARYING[: 3 - self._walk])
        self._varying = tuple(name for name in VARYING if name in varying)
        if harmonics is not None:
            haar_kalman.require_harmonics(harmonics, 1)
            if not varying:
                raise ValueError("harmonics shapes the varying parameters. Name some in varying=.")
        self._harmonics = int(harmonics or 2) if varying else 0
        published, self._shifts = read_options(likelihood, levels, shifts)
        self._observations, self._surveys, self._calendar = read_surveys(
            data, value, coords, time, covariates=covariates, transform=transform, lonlat=lonlat
        )
        self._overrides = _with_bounded_persistence(priors)
        self._prepare(published, levels)

    def __repr__(self) -> str:
        times = len(self._surveys.steps)
        return f"<WaveletSpaceTime of {self._observations.describe()}: {times} times>"

    def classical(
        self,
        p: int | None = None,
        *,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> WaveletTimeFit:
        """The estimator of eq. (18), with the standard errors of section 4.4 and forecasts (19).

        Parameters
        ----------
        p
            The finest level that is fitted. By default its cells hold about a site each.
        seed
            For the intervals of `parameter_maps`. Without one, the result is still repeatable.
        """
        model = copy.copy(self)
        vars(model).pop("pymc", None)
        model._shifts = 1
        model._prepare(True, self._finest if p is None else p)
        rng = np.random.default_rng(0 if seed is None else seed)
        with progress_bars(progressbar), one_blas_thread():
            peak = model._peak(True, False)
            mode, density = peak.mode, peak.density
            theta, points = density.values(mode.point)["theta"], laplace_points(mode, rng)
            spread = np.linalg.norm(density.jacobian("theta", mode.point) @ mode.root, axis=1)
            estimate, sd = model._dataset(theta), model._dataset(spread)
            fixed = [name for name in self._priors.fixed if name in estimate]
            estimates = classical_estimates(
                estimate,
                sd.drop_vars("beta", errors="ignore"),
                hidden=fixed,
                problems=peak.problems,
            )
            return announce(model._fit(estimates, theta[None], density.values(points)["theta"]))

    def _prepare(self, published: bool, finest: int | None) -> None:
        o = self._observations
        if finest is not None:
            require_count("The level p", finest, 1)
        self._published, self._finest = published, finest
        finest = (finest or typical_level(o)) if published else None
        self._terms = 2 * len(frequencies(self._harmonics, o.points.shape[1]))
        self._ordinates = haar_kalman.ordinates_of(o, self._surveys, self._harmonics, finest)
        residuals, survey = o.y - o.x[:, 1:] @ self._ordinates._slopes, self._surveys.survey
        means = np.bincount(survey, residuals) / np.bincount(survey)
        self._variance = float(np.var(residuals - means[survey]))
        defaults = level_priors(self._variance, published)
        if self._walk:
            defaults["initial"] = log_normal(10.0, 2.0)
        else:
            defaults["persistence"] = Prior("Uniform", {"lower": -1, "upper": 1}, positive=False)
        change = np.mean(np.diff(means) ** 2 / np.diff(self._surveys.steps))
        defaults["mean_step"] = log_normal(change + self._variance / 100, 2.0)
        for name in self._varying:
            defaults[f"{name}_surface"] = normal(0.0, _SURFACE_SD[name], (self._terms,))
        self._priors = Priors(defaults, self._overrides)
        self._scalars = [
            name
            for name in _SCALARS
            if name in defaults and not (published and name == "mean_step")
        ]

    def _build(self) -> None:
        found = {name: self._priors.variable(name) for name in self._scalars}
        if not (self._walk or "persistence" in (self._overrides or {})):
            # At zero the likelihood is stationary if no two times are one step apart.
            pm.modelcontext(None).set_initval(found["persistence"], 0.5)
        parts = [pt.stack([found.get(name, float(name == "persistence")) for name in _SCALARS])]
        for name in VARYING if self._varying else ():
            varies = name in self._varying
            parts.append(
                self._priors.variable(f"{name}_surface") if varies else pt.zeros(self._terms)
            )
        if slopes := len(self._ordinates._values) - 1:
            parts.append(pm.Flat("beta_change", shape=slopes) * as_data(np.sqrt(self._variance)))
        theta = pm.Deterministic("theta", pt.concatenate(parts))
        pm.Potential("likelihood", haar_kalman.time_potential(self._ordinates, theta))

    def _straighten(self, density: Density, x: Array) -> Shear | None:
        return decay_shear(density, x)

    def _units(self) -> Units:
        if self._published:
            return super()._units()
        o = self._observations
        columns = np.column_stack([o.x[:, 1:], o.y - o.y.mean()])
        unit = Square.about(o.points).unit(o.points)
        transform = HaarTransform.of(unit, columns, self._surveys.survey)
        c, tree = Chains.of(transform, self._surveys.steps, False), transform.tree
        waves = fourier_terms(
            tree.centre, 2.0**-tree.level, frequencies(self._harmonics, o.points.shape[1])
        )
        blocks = np.flatnonzero(np.diff(c.first)[:-1])

        def terms(theta: Array, rng: np.random.Generator) -> Array:
            laws = block_laws(theta.copy(), np.empty(0), waves, tree.level)
            y = c.values @ np.append(-self._slopes(theta), 1)
            return chain_terms(c.first, c.gap, c.loading, y, laws, theta[NUGGET])[blocks]

        return Units("block", blocks, terms)

    def _source(self) -> TableSource:
        return TableSource.of(type(self), self._arguments, self._observations, self._calendar.name)

    def _simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> tuple[Array, dict[str, float]]:
        when = Surveys.of(self._calendar.steps(source.table[self._calendar.name]))
        theta = values["theta"].copy()
        return source.with_mean(
            wavelet_field(source.points(), when, theta, np.empty(0), self._harmonics, rng)
        )

    def _result(self, solution: Solution, rng: np.random.Generator) -> WaveletTimeFit:
        members = solution.representatives(ensemble_size(len(self._observations.y)))[0]["theta"]
        theta, mode = solution.draws()["theta"], solution.at_mode()["theta"]
        hidden = [f"{name}_surface" for name in self._varying]
        estimates = estimates_of(solution, self._dataset(theta), self._dataset(mode), hidden)
        return self._fit(estimates, members, theta)

    def _slopes(self, theta: Array) -> Array:
        """Of the standardised covariates. The published likelihood leaves them at least squares."""
        base = self._ordinates._slopes
        if self._published:
            return np.zeros((*theta.shape[:-1], len(base))) + base
        return base + theta[..., SURFACES + 3 * self._terms :]

    def _fit(self, estimates: Estimates, members: Array, draws: Array) -> WaveletTimeFit:
        size, count = SURFACES + 3 * self._terms, len(members)
        slopes = self._slopes(draws.reshape(-1, draws.shape[-1]))
        centred = slopes - slopes.mean(axis=0)
        root = matrix_power(centred.T @ centred / len(slopes), 0.5, floor=0.0)
        theta, curves = members[:, :size].copy(), thin(draws[..., :size].reshape(-1, size), CURVES)
        if self._published:
            theta[:, MEAN_STEP] = _UNRELATED * theta[:, NUGGET]
        ensemble = HaarEnsemble(
            theta,
            np.zeros((count, 0)),
            np.tile(slopes.mean(axis=0), (count, 1)),
            np.tile(root, (count, 1, 1)),
            self._harmonics,
            self._shifts,
            self._published,
        )
        return WaveletTimeFit(
            estimates, self._observations, ensemble, curves, np.zeros((len(curves), 0)), None,
            self._surveys, self._calendar, self._varying,
        )  # fmt: skip

    def _dataset(self, theta: Array) -> xr.Dataset:
        lead, o = ["chain", "draw"][: theta.ndim - 1], self._observations
        dataset = xr.Dataset({n: (lead, theta[..., _SCALARS.index(n)]) for n in self._scalars})
        if len(o.design.spread):
            dataset["beta"] = ([*lead, "covariate"], self._slopes(theta) / o.design.spread)
            dataset = dataset.assign_coords(covariate=o.design.names[1:])
        for name in self._varying:
            start = SURFACES + VARYING.index(name) * self._terms
            dataset[f"{name}_surface"] = ([*lead, "term"], theta[..., start : start + self._terms])
        if self._varying:
            cycles = frequencies(self._harmonics, o.points.shape[1])
            terms = [f"{wave}({i:g},{j:g})" for wave in ("cos", "sin") for i, j in cycles]
            dataset = dataset.assign_coords(term=terms)
        return dataset


def _with_bounded_persistence(priors: Any) -> Any:
    """Check a fixed persistence, and cut the normal prior of an interval off at -1 and 1."""
    given: Any = priors.get("persistence") if isinstance(priors, Mapping) else None
    pair = isinstance(given, tuple | list) and len(given) == 2 and all(map(is_number, given))
    if (is_number(given) and not abs(given) < 1) or (pair and not -1 <= given[0] < given[1] <= 1):
        raise ValueError(
            f"The persistence must lie between -1 and 1, low before high, not {given!r}. For a "
            'persistence of 1, use dynamics="random_walk".'
        )
    if not pair:
        return priors
    moments = {"mu": np.mean(given), "sigma": np.ptp(given) / (2 * ndtri(0.975))}
    bounded = Prior("TruncatedNormal", {**moments, "lower": -1, "upper": 1}, positive=False)
    return {**priors, "persistence": bounded}
