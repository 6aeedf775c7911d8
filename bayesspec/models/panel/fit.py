"""The fit of a `StationPanel`."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesspec.data import scales
from bayesspec.data.levels import labels
from bayesspec.data.tables import as_names, as_table, numbers
from bayesspec.data.targets import has_column
from bayesspec.gp.kriging.predictor import Moments
from bayesspec.gp.outputs import Outputs
from bayesspec.models.panel.complete import complete_errors, suits_grid
from bayesspec.models.panel.covariance import NU, NUGGETS
from bayesspec.models.panel.effects import Effects
from bayesspec.models.panel.filtered import filtered_errors
from bayesspec.models.panel.mean import PanelMean
from bayesspec.models.panel.predict import MOST_NEW_SITES, PanelRequest, Prediction
from bayesspec.models.panel.targets import at_time, read_request, require_places
from bayesspec.results.averages import Averager
from bayesspec.results.check import Check, Finding, row_labels, worst_of, worst_table
from bayesspec.results.error_plots import Errors
from bayesspec.results.estimates import Estimates
from bayesspec.results.geography import Geography
from bayesspec.results.left_out import (
    MOST_LEFT_OUT,
    LeftOut,
    bias_findings,
    learn_supports,
    without_own,
)
from bayesspec.results.map_fit import MapFit, is_prediction
from bayesspec.results.maps import surface
from bayesspec.results.observed import Observed
from bayesspec.results.predictive import TAIL, Wanted
from bayesspec.results.residuals import shape_findings, spread_findings
from bayesspec.results.scores import HeldOut, predict_rows
from bayesspec.results.support import Support, support_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes, literal
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import require_choice
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import chunks, parallel_map

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes, Name, TargetsLike, Time

_LAGS = 25
_SUMMARISED = 2**14  # targets at a time
_NODES_A_BATCH = 400  # of polygons: joint draws are dense between new stations


@record("panel_fit")
class PanelFit(MapFit):
    """The result of fitting a `StationPanel`.

    Examples
    --------
    >>> stations = bs.example_data("stations")
    >>> model = bs.StationPanel(
    ...     stations, "pm10", ("x", "y"), "date", "station", transform="sqrt", regions="region"
    ... )
    >>> fit = model.map()
    >>> fit.trends_differ > 0.9
    True
    """

    _mean: PanelMean
    # A row for each parameter set that predictions average over.
    _parameters: Array  # without nu
    _effects: Array
    _roots: Array
    _differ: float | None
    _nus: Array | None = None

    @property
    def regions(self) -> pd.Series:
        """Each station's region, as it is named in `trend[...]`."""
        p = self._mean.panel
        return pd.Series(np.array(p.regions)[p.region], list(p.stations), name="region")

    @property
    def trends_differ(self) -> float:
        """The posterior probability that the regional trends differ, from even prior odds."""
        if self._differ is None:
            raise ValueError(
                'This needs map() or sample() with trends="regional", intercepts="spatial" and two '
                "or more regions. Otherwise use the model's interaction_test()."
            )
        return self._differ

    def predict(
        self,
        new: "TargetsLike",
        *,
        noise: bool = True,
        draws: int = 0,
        limit: float | None = None,
        level: float = 0.95,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """The predictive `mean`, `median`, `sd` and 95% `lower` and `upper`, in the data's units.

        Parameters
        ----------
        new
            A data frame or an xarray object with the time, the covariates, and the station or the
            coordinates. A station that the fit never saw needs coordinates.
        noise
            True predicts a new observation, with its known error if `new` has the model's `error`
            column. False predicts its expectation, which has neither that nor the nugget.
        draws
            How many joint draws to add, as the variable `draws`.
        limit
            Adds `exceedance`, the probability of a value above it.
        level
            The probability between `lower` and `upper`, up to 0.99.
        seed
            For the draws. The summaries are not random.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            Laid out as `new` is, with `exceedance` and `draws` if they were asked for.

        Examples
        --------
        >>> ahead = pd.DataFrame({"date": pd.to_datetime(["2024-01-01"]), "station": "A"})
        >>> list(fit.predict(ahead, limit=50))
        ['mean', 'sd', 'lower', 'upper', 'median', 'exceedance']
        """
        wanted = Wanted.checked(noise, draws, limit, level)
        with progress_bars(progressbar):
            return wanted.noted_in(self._predict(new, wanted, np.random.default_rng(seed)))

    def check(self) -> Check:
        """Test the one-step errors: shape, spread, and correlation in time and between regions.

        Returns
        -------
        Check
            Print it to read it. `ok` says whether all is well.

        Examples
        --------
        >>> list(fit.check().table)
        ['statistic', 'p_value', 'misfit']
        """
        p, errors, table = self._mean.panel, self._errors, self._error_table()
        findings = [
            *shape_findings(errors),
            *spread_findings(
                p.points[p.station], errors, "Try a transform, or fit parts separately."
            ),
        ]
        correlations, counts = _autocorrelations(table.to_numpy())
        worst = correlations[np.abs(correlations).argmax()]
        p_value = stats.chi2.sf(counts @ correlations**2, len(counts))
        words = (
            f"Errors at a station stay correlated ({worst:.2f}). Try covariates or other seasons."
        )
        findings.append(Finding("autocorrelation", worst, p_value, abs(worst) > 0.1, words))
        if len(p.regions) > 1 and not self._mean.coupled:
            # A block's first error at each time is not adjusted for its other stations.
            leading = table.T.groupby(p.region).first().T
            between = leading.corr().to_numpy()[np.triu_indices(leading.shape[1], 1)]
            between = between[np.isfinite(between)]
            if len(between):
                size = between.mean()
                p_value = stats.norm.sf(size * np.sqrt(len(between) * leading.count().min()))
                words = (
                    f"Regions move together (correlation {size:.2f}), so the intervals of trends, "
                    "seasons and coefficients are too narrow. Try coupled=True."
                )
                findings.append(Finding("between regions", size, p_value, size > 0.1, words))
        findings += bias_findings(p.transform, self._supports, self._left_out)
        return Check(tuple(findings), self._worst(), self._left_out_errors)

    def _left_out_errors(self) -> dict[str, Errors]:
        p, (rows,) = self._mean.panel, self._left_out()
        return {
            str(p.value): rows.errors(support_of(self._supports), p.frame.table, p.frame.lonlat)
        }

    def plot_map(
        self,
        new: "TargetsLike",
        variable: str | None = None,
        *,
        time: "Time | None" = None,
        plain: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Map a prediction at one time, with the stations.

        Parameters
        ----------
        new
            A result of `predict`, or anything that `predict` takes. It needs the coordinates.
        variable, plain
            As for a `MaternFit`.
        time
            The time to predict at, where `new` has none.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_map(bs.target_grid(20, fit), time="2023-06-05")
        """
        p = self._mean.panel
        if time is not None:
            if is_prediction(new) or has_column(new, p.clock.name):
                raise ValueError(
                    f"new has its own {p.clock.name!r}. Select one, and leave out time."
                )
            new = at_time(new, p.clock.name, time)
        found, variable = self._to_draw(new, variable)
        require_places(found, p)
        return self._map(found, variable, plain, ax)

    def plot_trends(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each station at its position, coloured by its region's trend.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_trends()
        """
        p, estimates = self._mean.panel, self.summary()["estimate"]
        if self._mean.trends is None:
            raise ValueError("This model has no trend.")
        trends = [estimates.get(f"trend[{name}]", estimates.get("trend")) for name in self.regions]
        coords = zip(map(str, p.frame.names), p.frame.coordinates(p.points).T, strict=True)
        found = xr.Dataset({"trend": ("site", trends)}, {name: ("site", v) for name, v in coords})
        return surface(found, "trend", p.frame.names, p.frame.lonlat, ax)

    def plot_variances(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each season's nugget with its 95% interval, against the sill.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_variances()
        """
        ax, posterior = axes(ax), self._estimates.posterior
        draws = posterior["nugget"].to_numpy().reshape(-1, len(self._mean.panel.seasons))
        lower, middle, upper = np.quantile(draws, [TAIL, 0.5, 1 - TAIL], axis=0)
        ax.errorbar(
            list(map(literal, self._mean.panel.seasons)),
            middle,
            [middle - lower, upper - middle],
            fmt="o-",
            label="nugget",
        )
        ax.axhline(float(posterior["sill"].median()), color="k", linestyle="--", label="sill")
        ax.set(xlabel="season", ylabel="variance", ylim=(0, None))
        ax.legend()
        return ax

    def plot_residuals(self, by: str = "fitted", *, ax: "Axes | None" = None) -> "Axes":
        """The standardised one-step errors against the "fitted" mean, or by "season".

        Parameters
        ----------
        by
            "fitted" or "season".
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_residuals("season")
        """
        require_choice("by", by, ("fitted", "season"))
        ax, p = axes(ax), self._mean.panel
        if by == "season":
            groups = [self._errors[p.season == j] for j in range(len(p.seasons))]
            names = list(map(literal, p.seasons))
            ax.boxplot(groups, tick_labels=names, flierprops={"markersize": 2})
        else:
            fitted = p.y - self._mean.residuals(self._effects[0])
            ax.plot(fitted, self._errors, ".", markersize=2, alpha=0.4, rasterized=True)
        ax.set(xlabel=by, ylabel="standardised error")
        return ax

    def plot_qq(self, *, ax: "Axes | None" = None) -> "Axes":
        """The standardised one-step errors against normal quantiles.

        Parameters
        ----------
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_qq()
        """
        ax, count = axes(ax), len(self._errors)
        normal = stats.norm.ppf((np.arange(count) + 0.5) / count)
        ax.plot(normal, np.sort(self._errors), ".", markersize=3, rasterized=True)
        ax.axline((0, 0), slope=1, color="k", linewidth=0.8)
        ax.set(xlabel="normal quantile", ylabel="standardised error")
        return ax

    def plot_autocorrelation(
        self, station: "Name | None" = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Of the one-step errors at one station, or pooled over all, with 95% limits for none.

        Parameters
        ----------
        station
            Its name, or None for all.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_autocorrelation("A")
        """
        table = self._error_table()
        if station is not None:
            name = labels(pd.Series([station]), self._mean.panel.stations)[0]
            require_choice("station", name, self._mean.panel.stations)
            table = table[[self._mean.panel.stations.index(name)]]
        ax, (correlations, counts) = axes(ax), _autocorrelations(table.to_numpy())
        lags, bound = np.arange(1, len(counts) + 1), 1.96 / np.sqrt(np.maximum(counts, 1))
        ax.fill_between(lags, -bound, bound, alpha=0.25, linewidth=0)
        ax.bar(lags, correlations, width=0.3, color="k")
        ax.set(xlabel="lag", ylabel="autocorrelation")
        return ax

    def _predict(self, new: Any, wanted: Wanted, rng: np.random.Generator) -> xr.Dataset:
        p, draws, sets = self._mean.panel, wanted.draws, len(self._parameters)
        targets, request = read_request(p, new, wanted.noise)
        wanted.require_room(len(request.site))
        if draws and len(request.points) > len(p.stations) + MOST_NEW_SITES:
            raise ValueError(f"Joint draws take at most {MOST_NEW_SITES:,} new stations at a time.")
        lane_of, streams = rng.permutation(sets)[np.arange(draws) % sets], rng.spawn(sets)
        paths = np.empty((draws, len(request.site)))

        def one(k: int) -> tuple[Array, Array, Array]:
            own = lane_of == k
            latent, nugget = self._latent(request, k, int(own.sum()), streams[k])
            errors = latent.errors.T
            errors += np.sqrt(wanted.noise * nugget) * streams[k].standard_normal(errors.shape)
            paths[own] = latent.means + errors
            return latent.means, latent.variances, nugget

        found = np.swapaxes(list(parallel_map(one, range(sets), "Predicting")), 0, 1)
        outputs = Outputs(request.site, None, p.transform, self._supports, wanted, rng)
        if wanted.scored:
            outputs.score(numbers(new[p.value])[targets.complete])
        for rows in chunks(len(request.site), _SUMMARISED):
            means, variances, nuggets = found[..., rows]
            some = Moments(means, variances, nuggets, means[0], paths[:, rows])
            outputs.add(np.arange(rows.start, rows.stop), some)
        return targets.dataset(outputs.found)

    def _latent(
        self, request: PanelRequest, k: int, draws: int, rng: np.random.Generator
    ) -> tuple[Prediction, Array]:
        """For parameter set k, with the variance of the noise."""
        theta, effects = self._thetas[k], Effects(self._effects[k], self._roots[k], np.nan)
        latent = Prediction(self._mean, request, theta, effects, draws, rng)
        nugget, transform = theta[NUGGETS:][request.season], self._mean.panel.transform
        if request.sds is not None:
            typical = scales.backward(latent.means, transform)
            nugget = nugget + scales.forward_variance(typical, request.sds, transform)
        return latent, nugget

    def _learn_supports(self) -> tuple[Support, ...]:
        return learn_supports(self._mean.panel.transform, self._mean.panel.y, self._left_out)

    def _left_out(self) -> list[LeftOut]:
        p = self._mean.panel
        rows = np.s_[:: len(p.y) // MOST_LEFT_OUT + 1]
        request = PanelRequest(
            p.points, p.region, p.station[rows], p.time[rows], p.season[rows], p.x[rows]
        )
        latent, noise = self._latent(request, 0, 0, np.random.default_rng(0))
        noise = noise + (0 if p.known is None else p.known[rows])
        predicted = without_own(p.y[rows], latent.means, latent.variances, noise)
        return [LeftOut.of(p.y[rows], predicted, p.transform, p.points[p.station[rows]])]

    def _time_name(self) -> Any:
        return self._mean.panel.clock.name

    def _geography(self) -> Geography:
        p = self._mean.panel
        return Geography.of(p.frame, p.points, p.placement, p.transform or "identity")

    def _averager(self) -> Averager:
        p = self._mean.panel
        needs = *p.frame.names, p.clock.name, *p.design.covariates, *as_names(p.clock.season_column)
        return Averager(self.predict, self._geography(), needs, batch=_NODES_A_BATCH)

    @cached_property
    def _thetas(self) -> Array:
        return np.insert(self._parameters, NU, 0 if self._nus is None else self._nus, axis=1)

    @cached_property
    def _errors(self) -> Array:
        whiten = complete_errors if suits_grid(self._mean) else filtered_errors
        return whiten(self._mean, self._thetas[0], self._mean.residuals(self._effects[0]))

    def _worst(self) -> pd.DataFrame:
        p, rows = self._mean.panel, worst_of(self._errors)
        stamps = p.distinct_stamps()[np.searchsorted(np.unique(p.time), p.time[rows])]
        columns = {
            p.station_column: np.array(p.stations)[p.station[rows]],
            p.clock.name: p.clock.axis.labels(stamps),
            p.value: scales.backward(p.y[rows], p.transform),
        }
        return worst_table(columns, self._errors[rows], row_labels(p.rows, p.labels, rows))

    def _error_table(self) -> pd.DataFrame:
        p = self._mean.panel
        return pd.Series(self._errors, pd.MultiIndex.from_arrays([p.time, p.station])).unstack()

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        p, table = self._mean.panel, as_table(test, "test")
        if p.clock.period is not None and {p.clock.name, p.station_column} <= set(table):
            keys = pd.DataFrame(
                {"station": labels(table[p.station_column]), "time": p.clock.times(table)}
            )
            if keys.dropna().duplicated().any():
                raise ValueError(
                    f"The fit predicts periods of {p.clock.period!r}. Aggregate test to them."
                )
        sampled = [layer.name for layer in p.georeference.layers]
        needed = [name for name in p.design.covariates if name not in sampled]
        predict = partial(self._predict, wanted=Wanted(scored=True), rng=np.random.default_rng(0))
        with progress_bars(False):
            return predict_rows(predict, table, p.value, needed)

    def _observed(self) -> Observed:
        p = self._mean.panel
        return Observed(scales.backward(p.y, p.transform), {p.value: np.s_[:]})

    def _describe(self) -> str:
        return f"StationPanel of {self._mean.describe()}"


def panel_fit(
    estimates: Estimates,
    mean: PanelMean,
    thetas: Array,
    effects: Array,
    roots: Array,
    differ: float | None,
) -> PanelFit:
    """A saved fit keeps nu apart from the other parameters, and only for a Matérn."""
    nus = thetas[:, NU].copy() if thetas[:, NU].any() else None
    return PanelFit(estimates, mean, np.delete(thetas, NU, axis=1), effects, roots, differ, nus)


def _autocorrelations(table: Array) -> tuple[Array, Array]:
    """Pooled over the columns, and the number of pairs at each lag."""
    products = [table[lag:] * table[:-lag] for lag in range(1, min(_LAGS, len(table) // 2) + 1)]
    counts = np.array([np.isfinite(product).sum() for product in products])
    sums = np.array([np.nansum(product) for product in products])
    return sums / np.maximum(counts, 1) / np.nanmean(table**2), counts
