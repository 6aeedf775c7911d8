"""A monitoring network: stations observed over time."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import pdist

from bayesspec.data import scales
from bayesspec.data.design import require_full_rank
from bayesspec.inference.gaussian import coefficient_draws
from bayesspec.inference.posterior import Solution, theta_at_mode
from bayesspec.inference.priors import Priors, as_data
from bayesspec.inference.units import Units
from bayesspec.models.base import OneForm, announce
from bayesspec.models.panel import classical as published
from bayesspec.models.panel import likelihood as model
from bayesspec.models.panel.data import read_panel
from bayesspec.models.panel.fit import PanelFit
from bayesspec.models.panel.mean import PanelMean
from bayesspec.models.panel.priors import DRIFT, NAMES, default_priors, panel_dataset, trends_differ
from bayesspec.models.panel.simulate import panel_values
from bayesspec.models.sources import TableSource, remember
from bayesspec.results.estimates import classical_estimates, estimates_of, rows_of
from bayesspec.results.hypothesis import HypothesisTest
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, require_choice, require_positive
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread, parallel_map

_MOST_STATES = 150_000_000  # times by stations squared, summed over the blocks
_ENSEMBLE = 16


class StationPanel(OneForm[PanelFit]):
    """Station levels, covariates, seasons and regional trends, plus a space-time field and noise.

    Parameters
    ----------
    data
        A long data frame, with a row for each station and time. It may have holes.
    value, coords, time, station
        Column names. Times are dates or numbers.
    covariates, transform, lonlat, priors
        As for `MaternField`.
    period
        Aggregate to "D", "W", "M" or another pandas period, or to a length of numeric time.
    aggregate
        A rule for the value or a covariate: "mean" (the default), "median", "min", "max" or "sum".
    seasons
        "auto" is months for dates and none for numbers. Otherwise None, or a column's name.
    regions
        A number of k-means clusters, a column's name, or a mapping from station to region. The
        default is the square root of the number of stations.
    trends
        "regional", "common", or None for no trend.
    intercepts
        "spatial" gives the stations' levels a spatial prior. "centred" is the published model,
        which subtracts each station's mean and gives the trends no prior.
    coupled
        Whether the field is correlated across regions too.
    drift
        Whether each station also wanders slowly by itself. By default it does, unless the
        intercepts are "centred".
    """

    def __init__(
        self,
        data: Any,
        value: Any,
        coords: Sequence[Any],
        time: Any,
        station: Any,
        *,
        covariates: Sequence[Any] = (),
        transform: str | None = None,
        lonlat: bool | None = None,
        priors: Mapping[str, Any] | None = None,
        period: str | float | None = None,
        aggregate: Mapping[Any, str] | None = None,
        seasons: Any = "auto",
        regions: Any = None,
        trends: str | None = "regional",
        intercepts: str = "spatial",
        coupled: bool = False,
        drift: bool | None = None,
    ) -> None:
        self._arguments = remember(locals(), "data")
        require_choice("trends", trends, ("regional", "common", None))
        require_choice("intercepts", intercepts, ("spatial", "centred"))
        require_choice("drift", drift, (True, False, None))
        panel, self._arguments["data"] = read_panel(
            data, value, coords, time, station, covariates=covariates, transform=transform,
            lonlat=lonlat, period=period, aggregate=aggregate, seasons=seasons, regions=regions,
        )  # fmt: skip
        self._mean = mean = PanelMean(panel, trends, intercepts == "centred", bool(coupled))
        if len(np.unique(panel.time)) * (np.bincount(mean.block_of) ** 2).sum() > _MOST_STATES:
            raise ValueError(
                f"Times by the squared stations of each block may sum to at most {_MOST_STATES:,}. "
                "Use more regions, coupled=False, or a longer period."
            )
        self._defaults = default_priors(mean, not mean.centred if drift is None else drift)
        self._priors = Priors(self._defaults, priors)
        _require_identified(mean)

    def __repr__(self) -> str:
        return f"<StationPanel of {self._mean.panel.describe()}>"

    def classical(
        self,
        *,
        threshold: float | None = 35.0,
        space_decays: Sequence[float] | None = None,
        time_decays: Sequence[float] | None = None,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> PanelFit:
        """The weighted GLS of Deb (2018, section 3.3), which predicts by eq. (3.8).

        Parameters
        ----------
        threshold
            Values from this up, on the data's scale, get more weight. The paper's is a limit on
            PM2.5 in µg/m³. None makes every weight one.
        space_decays, time_decays
            The grids to cross-validate. By default they are the paper's, scaled to the network's
            size, or a value fixed in `priors`.
        seed
            Accepted as by `map` and `sample`. Nothing here is random.
        """
        mean, fixed = replace(self._mean, centred=True), self._priors.fixed
        _require_identified(mean)
        p, exceeds = mean.panel, None
        if threshold is not None:
            if not is_number(threshold) or np.isnan(threshold):
                raise ValueError(f"threshold must be a number or None, not {threshold!r}.")
            exceeds = scales.backward(p.y, p.transform) >= threshold * (1 - 1e-12)
        variances = {name: value for name, value in fixed.items() if name in ("sill", "nugget")}
        if len(variances) == 1:
            raise ValueError("classical() ties the sill to the nugget. Fix both or neither.")
        space = self._grid(
            "space_decay", space_decays, published.SPACE_DECAYS / pdist(p.points).mean()
        )
        time = self._grid("time_decay", time_decays, published.TIME_DECAYS)
        with progress_bars(progressbar), one_blas_thread():
            decays = published.choose_decays(mean, space, time, exceeds, variances)
            theta, effects, converged = published.estimate(mean, decays, exceeds, variances)
        point = panel_dataset(mean, NAMES[:3], theta, effects.mean)
        sds = panel_dataset(mean, (), theta, np.linalg.norm(effects.root, axis=1)).drop_vars(
            "nugget"
        )
        problems = (
            [] if converged else ["The eight steps did not converge. Try fewer seasons, or map()."]
        )
        estimates = classical_estimates(point, sds if len(sds) else None, problems=problems)
        return announce(
            PanelFit(estimates, mean, theta[None], effects.mean[None], effects.root[None], None)
        )

    def interaction_test(
        self, null: str = "zero", *, decays: tuple[float, float] | None = None
    ) -> HypothesisTest:
        """The Lagrange multiplier test for regional trends, with `statistic` and `p_value`.

        Parameters
        ----------
        null
            "zero" is the paper's: no region has a trend. "equal" is no interaction: all regions
            share one.
        decays
            The space and time decays, to estimate the null's variances by the paper's steps.
            By default all its variances and decays are at their posterior mode. As in the
            paper, the stations do not drift.
        """
        require_choice("null", null, ("zero", "equal"))
        if null == "equal" and len(self._mean.panel.regions) < 2:
            raise ValueError("One region has one trend. Give regions=2 or more.")
        restricted = replace(self._mean, trends=None if null == "zero" else "common")
        with one_blas_thread():
            if decays is None:
                other = copy.copy(self)
                vars(other).pop("pymc", None)
                other._mean = restricted
                other._defaults = {k: v for k, v in self._defaults.items() if k not in DRIFT}
                return published.score_test(restricted, theta_at_mode(other.pymc))
            if np.shape(decays) != (2,):
                raise ValueError(f"decays must be a (space, time) pair, not {decays!r}.")
            for decay in decays:
                require_positive("A decay", decay)
            found = published.estimate(replace(restricted, centred=True), decays, tolerance=1e-2)
            return published.score_test(restricted, found.theta)

    def loglik(self, **parameters: Any) -> Any:
        """The log-likelihood, up to a constant, as a PyTensor scalar for your own `pm.Potential`.

        Give every parameter that has a prior. `nugget` is a scalar, or has an entry a season.
        Leave out both `drift_sill` and `drift_decay` for no drift.
        """
        if set(parameters) not in (set(self._defaults), set(self._defaults) - set(DRIFT)):
            raise TypeError(f"loglik takes {', '.join(self._defaults)}.")
        return model.panel_potential(self._mean, self._vector(parameters))

    def _vector(self, parameters: Mapping[str, Any]) -> Any:
        values = {name: as_data(name != "drift_sill") for name in NAMES} | dict(parameters)
        scalars = pt.stack([pt.cast(values[name], "float64") for name in NAMES])
        return pt.concatenate(
            [scalars, parameters["nugget"] * np.ones(len(self._mean.panel.seasons))]
        )

    def _grid(self, name: str, given: Any, default: Any) -> list[float]:
        grid = np.ravel(self._priors.fixed.get(name, default) if given is None else given).tolist()
        for value in grid or [None]:
            require_positive(f"Each of {name}s", value)
        return grid

    def _build(self) -> None:
        theta = self._vector({name: self._priors.variable(name) for name in self._defaults})
        pm.Potential(
            "likelihood", model.panel_potential(self._mean, pm.Deterministic("theta", theta))
        )

    def _units(self) -> Units:
        p = self._mean.panel
        times = p.clock.axis.labels(p.origin + p.step * np.unique(p.time))
        return Units(
            "time",
            times.to_numpy("M8[ns]" if p.clock.axis.dates else None),
            partial(model.time_terms, self._mean),
        )

    def _source(self) -> TableSource:
        return TableSource.of(type(self), self._arguments, self._mean.panel)

    def _simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> tuple[Array, dict[str, float]]:
        mean, p, theta = self._mean, self._mean.panel, values["theta"]
        found, trends = panel_values(mean, theta, rng)
        columns = mean.raw_columns() - mean.centres[p.station]
        effects = np.zeros(mean.size)
        first, random = mean.station_count, mean.regional_count * (not mean.centred)
        effects[first + random :] = np.linalg.lstsq(columns[:, random:-1], columns[:, -1])[0]
        found += mean.centres[p.station, -1] + columns[:, :-1] @ effects[first:]
        effects[first : first + random] = trends[:random]
        truth = dict(zip(*rows_of(panel_dataset(mean, (), theta, effects)), strict=True))
        truth.pop("beta[intercept]", None)
        return scales.backward(found, p.transform), truth

    def _result(self, solution: Solution, rng: np.random.Generator) -> PanelFit:
        mean, mode = self._mean, solution.at_mode()["theta"]
        # The trends' shrinkage depends on trend_sd, so even after map they average over it.
        varied = replace(solution, method="sample") if len(solution.peak.mode.point) else solution
        chosen, nearest = varied.representatives(_ENSEMBLE)
        thetas = np.vstack([mode, chosen["theta"]])
        found = list(parallel_map(partial(model.effects_at, mean), list(thetas), "Effects"))
        means, roots = np.array([e.mean for e in found]), np.array([e.root for e in found])
        draws = coefficient_draws(means[1:], roots[1:], nearest, rng)
        used = tuple(self._defaults)
        posterior = panel_dataset(mean, used, solution.draws()["theta"], draws)
        at_mode = panel_dataset(mean, used, mode, means[0])
        if not mean.centred:
            for dataset in (posterior, at_mode):
                dataset["beta"][..., 0] += mean.centres[0, -1]
        differ = None
        if "trend_sd" in self._defaults:
            differ = trends_differ(
                mean, mode, found[0], self._defaults["trend_sd"].parameters["scale"]
            )
        kept = slice(1, None) if solution.method == "sample" else slice(1)
        estimates = estimates_of(solution, posterior, at_mode)
        return PanelFit(estimates, mean, thetas[kept], means[kept], roots[kept], differ)


def _require_identified(mean: PanelMean) -> None:
    """Of the effects that have flat priors."""
    first = 0 if mean.centred else mean.regional_count
    columns = (mean.raw_columns() - mean.centres[mean.panel.station])[:, first:-1]
    names = mean.names[first:]
    if empty := [name for name, c in zip(names, columns.T, strict=True) if np.abs(c).max() < 1e-9]:
        raise ValueError(
            f"{empty[0]} does not change at any station, so centring removes it. Leave it out, or "
            'use map() or sample() with intercepts="spatial".'
        )
    if len(columns) <= len(names):
        raise ValueError("Too few points for the seasons, trends and covariates. Try seasons=None.")
    if names:
        require_full_rank(columns, names)
