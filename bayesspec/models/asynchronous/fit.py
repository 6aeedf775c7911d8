"""The fit of an `AsyncRegression`."""

from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesspec.data import scales
from bayesspec.data.attributes import decoded
from bayesspec.data.tables import in_pandas, numbers
from bayesspec.data.targets import Targets, read_targets
from bayesspec.gp.kriging.predictor import Moments
from bayesspec.gp.outputs import Outputs
from bayesspec.models.asynchronous.classical import KernelCurve, interpolation
from bayesspec.models.asynchronous.curve import SplineCurve
from bayesspec.models.asynchronous.data import Readings
from bayesspec.models.asynchronous.delay_scan import DelayScan
from bayesspec.models.asynchronous.whiteness import WhitenessOptions, WhitenessTest, whiteness_test
from bayesspec.results import plots
from bayesspec.results.check import Check, Finding, worst_of, worst_table
from bayesspec.results.fit import Fit
from bayesspec.results.left_out import LeftOut, bias_findings, learn_supports
from bayesspec.results.observed import Observed
from bayesspec.results.predictive import Mixture, Wanted
from bayesspec.results.residuals import shape_findings
from bayesspec.results.scores import HeldOut, predict_rows
from bayesspec.results.support import Support
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes, literal
from bayesspec.runtime.messages import silenced
from bayesspec.runtime.records import record

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, Axes, TargetsLike, Time

_NEIGHBOURS = 3  # readings of y on each side, in the plot of timing


@record("async_fit")
class AsyncFit(Fit):
    """The result of fitting an `AsyncRegression`.

    Examples
    --------
    >>> gauges = bs.example_data("gauges")
    >>> x, y = gauges["upstream"].dropna(), gauges["downstream"].dropna()
    >>> model = bs.AsyncRegression(x, y, delay=(-30, 30), transform="log")
    >>> fit = model.map()
    >>> round(fit.delay_modes["delay"].iloc[0])
    3
    """

    _x: Readings
    _y: Readings
    _delay: float
    _curve: SplineCurve | KernelCurve
    # At the readings of y that have a residual: their rows, x there, and that residual.
    _rows: Array
    _x_there: Array
    _residuals: Array
    _scan: DelayScan | None = None

    @property
    def probabilities(self) -> pd.Series:
        """From even prior odds: that g is "linear", that it is "changing" with time, and that x has
        a "trend"."""
        if not isinstance(self._curve, SplineCurve):
            raise ValueError(
                "Posterior probabilities need map() or sample(), with the default likelihood."
            )
        return pd.Series(
            self._curve.answers.copy(), ["linear", "changing", "trend"], name="probability"
        )

    @property
    def delay_modes(self) -> pd.DataFrame:
        """Each mode's `delay` and approximate `probability`, over the whole range searched."""
        if self._scan is None or isinstance(self._curve, KernelCurve):
            raise ValueError(
                "This needs map() or sample() with delay=(low, high) and the default likelihood."
            )
        return self._scan.modes()

    @property
    def residuals(self) -> pd.Series:
        """By the time of y. They are the paper's in a published fit, and otherwise standardised
        one-step errors, which should be white even if the errors are not."""
        times = self._y.axis.labels(self._y.time[self._rows])
        return pd.Series(self._residuals.copy(), times, name="residual")

    def predict(
        self,
        new: "TargetsLike",
        *,
        noise: bool = True,
        draws: int = 0,
        limit: float | None = None,
        level: float = 0.95,
        time: "Time | ArrayLike | None" = None,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """y at values of x: `mean`, `median`, `sd` and 95% `lower` and `upper`, in its units.

        Parameters
        ----------
        new
            Values of x in the data's units: a number, an array, a Series, or a table with a column
            named like x.
        noise
            True predicts a new reading of y. False predicts its expectation, which without a
            transform is g itself.
        draws
            How many joint draws to add, as the variable `draws`. Their noise is independent.
        limit
            Adds `exceedance`, the probability of a greater value.
        level
            The probability between `lower` and `upper`, up to 0.99.
        time
            One time of y, or one for each value, to add the drift and the season. By default they
            are averaged out.
        seed
            For the draws. The summaries are not random.
        progressbar
            Accepted as by the other fits. This is too quick to need one.

        Returns
        -------
        xarray.Dataset
            An entry for each value, with `draws` if they were asked for.

        Examples
        --------
        >>> fit.predict([100, 200], noise=False)["mean"].round(-1).values
        array([110., 210.])
        """
        wanted = Wanted.checked(noise, draws, limit, level)
        return wanted.noted_in(self._predict(new, wanted, np.random.default_rng(seed), time))

    def local_variance(self, new: "TargetsLike") -> xr.DataArray:
        """After `classical`: the variance of y near each x (eq. 3.2), on the transformed scale.

        Parameters
        ----------
        new
            Values of x, as for `predict`.

        Returns
        -------
        xarray.DataArray
            An entry for each value.

        References
        ----------
        Brillinger, D. R. (2003). An analysis of a bivariate time series in which the components are
        sampled at different instants. IMS Lecture Notes-Monograph Series 42.

        Examples
        --------
        >>> model.classical().local_variance([100, 200]).shape
        (2,)
        """
        if not isinstance(self._curve, KernelCurve):
            raise ValueError("The local variance comes from classical().")
        targets, x = self._targets(new)
        return targets.dataset({"variance": self._curve.evaluate(x, self._y.variance)[2]})[
            "variance"
        ]

    def whiteness_test(self, **options: Unpack[WhitenessOptions]) -> WhitenessTest:
        """`bayesspec.whiteness_test` of the residuals.

        Parameters
        ----------
        options
            The keywords of `bayesspec.whiteness_test`.

        Returns
        -------
        WhitenessTest
            With `statistic`, `p_value` and `periodogram`.

        Examples
        --------
        >>> fit.whiteness_test(permutations=199).p_value > 0.01
        True
        """
        with silenced():  # what the reader would warn of is about data, not residuals
            return whiteness_test(self.residuals, **options)

    def check(self) -> Check:
        """Test the residuals: their shape, their whiteness, and their spread along x.

        Returns
        -------
        Check
            Print it to read it. `ok` says whether all is well.

        Examples
        --------
        >>> fit.check().ok
        True
        """
        white = self.whiteness_test(permutations=499)
        words = (
            "The residuals are not white. Try season=, drift=True or another delay, with map() or "
            "sample() and autocorrelated=True."
        )
        findings = [
            *shape_findings(self._residuals),
            Finding("whiteness", white.statistic, white.p_value, white.statistic > 0.1, words),
        ]
        if len(self._residuals) >= 30:
            thirds = np.array_split(self._residuals[np.argsort(self._x_there)], 3)
            variances = [np.mean(part**2) for part in thirds]
            ratio = max(variances) / max(min(variances), 1e-300)
            words = f"The residual variance differs {ratio:.2g}-fold along x. Try a transform."
            findings.append(
                Finding("even variance", ratio, stats.levene(*thirds).pvalue, ratio > 2, words)
            )
        if self._y.transform:
            findings += bias_findings(self._y.transform, self._supports, self._left_out)
        return Check(tuple(findings), self._worst())

    def plot_counts(self, *, ax: "Axes | None" = None) -> "Axes":
        """The cumulative number of readings of each series: straight if they came steadily.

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
        >>> ax = fit.plot_counts()
        """
        ax = axes(ax)
        for s in (self._x, self._y):
            counts = np.arange(len(s.time)) + 1
            ax.step(s.axis.drawable(s.time), counts, where="post", label=literal(s.name))
        ax.set(xlabel="time", ylabel="readings so far")
        ax.legend()
        return ax

    def plot_timing(self, *, ax: "Axes | None" = None) -> "Axes":
        """For each reading of x, the times of the nearest readings of y, relative to it.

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
        >>> ax = fit.plot_timing()
        """
        ax, x, y = axes(ax), self._x.time, self._y.time
        near = np.searchsorted(y, x)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS)
        lags = y[np.clip(near, 0, len(y) - 1)] - x[:, None]
        ax.plot(lags, np.arange(len(x)), "|", color="C0", markersize=3, rasterized=True)
        ax.axvline(0, color="k", linewidth=0.8)
        reach = 2 * self._y.spacing
        ax.set(
            xlim=(-reach, reach),
            xlabel=f"time of y minus time of x{self._unit}",
            ylabel="reading of x",
        )
        return ax

    def plot_series(self, *, ax: "Axes | None" = None) -> "Axes":
        """The readings of y, and their linear interpolation to the times of x plus the delay.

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
        >>> ax = fit.plot_series()
        """
        ax, y, at = axes(ax), self._y, self._x.time + self._delay
        reached, weights = interpolation(y.time, at, getattr(self._curve, "max_gap", np.inf))
        line = np.full(len(at), np.nan)
        line[reached] = weights @ y.value
        ax.plot(y.axis.drawable(at), line, linewidth=0.8, label="interpolated")
        ax.plot(y.axis.drawable(y.time), y.value, "k.", markersize=3, label="readings")
        ax.set(xlabel="time", ylabel=literal(y.label))
        ax.legend()
        return ax

    def plot_relation(self, *, ax: "Axes | None" = None) -> "Axes":
        """g with its pointwise 95% band, over the pairs that interpolation makes.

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
        >>> ax = fit.plot_relation()
        """
        ax, x, y, c = axes(ax), self._x, self._y, self._curve
        pairs = c.pairs if isinstance(c, KernelCurve) else (self._x_there, y.value)
        dots = scales.backward(pairs[0], x.transform), scales.backward(pairs[1], y.transform)
        ax.plot(*dots, "k.", markersize=3, alpha=0.5, rasterized=True)
        grid = scales.backward(np.linspace(x.value.min(), x.value.max(), 200), x.transform)
        g = self.predict(grid, noise=False)
        plots.interval(
            ax, grid, g[["mean", "lower", "upper"]].to_dataarray().to_numpy(), "g, 95% band"
        )
        x_scale, y_scale = ("log" if s.transform == "log" else "linear" for s in (x, y))
        ax.set(xlabel=literal(x.name), ylabel=literal(y.name), xscale=x_scale, yscale=y_scale)
        ax.legend()
        return ax

    def plot_residuals(self, *, ax: "Axes | None" = None) -> "Axes":
        """The residuals against x.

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
        >>> ax = fit.plot_residuals()
        """
        ax = axes(ax)
        ax.plot(self._x_there, self._residuals, ".", markersize=4, rasterized=True)
        ax.axhline(0, color="k", linewidth=0.8)
        ax.set(xlabel=literal(self._x.label), ylabel="residual")
        return ax

    def plot_periodogram(self, *, ax: "Axes | None" = None) -> "Axes":
        """Of the residuals, with the limits for white noise.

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
        >>> ax = fit.plot_periodogram()
        """
        return self.whiteness_test(permutations=19).plot(ax=ax)

    def plot_delay(self, *, ax: "Axes | None" = None) -> "Axes":
        """The delay's posterior over its range or, after `classical`, the variance explained.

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
        >>> ax = fit.plot_delay()
        """
        if self._scan is None:
            raise ValueError("The delay was not estimated. Give the model delay=(low, high).")
        ax, scan = axes(ax), self._scan
        if isinstance(self._curve, KernelCurve):
            ax.plot(scan.delay, scan.score)
            ax.set(ylabel="share of variance explained")
        else:
            draws = self._estimates.posterior["delay"].to_numpy().ravel()
            ax.hist(draws, 30, density=True, alpha=0.4, label="draws")
            ax.plot(scan.delay, scan.density, color="k", linewidth=1, label="scan")
            ax.set(ylabel="posterior density")
            ax.legend()
        ax.set(xlabel=f"delay{self._unit}")
        return ax

    @property
    def _unit(self) -> str:
        return " (days)" if self._x.axis.in_days else ""

    def _worst(self) -> pd.DataFrame:
        y, errors = self._y, self._residuals
        if isinstance(self._curve, KernelCurve):
            errors = errors / (np.sqrt(np.mean(errors**2)) or 1)
        chosen = worst_of(errors)
        rows = self._rows[chosen]
        columns = {y.name: scales.backward(y.value[rows], y.transform)}
        return worst_table(columns, errors[chosen], y.axis.labels(y.time[rows]).rename("time"))

    def _predict(
        self, new: Any, wanted: Wanted, rng: np.random.Generator, time: Any = None
    ) -> xr.Dataset:
        targets, x = self._targets(new)
        wanted.require_room(len(x))
        mean, variance, spread, errors = self._moments(
            x, self._times(time, targets), wanted.draws, rng
        )
        noise = np.sqrt(wanted.noise * spread) * rng.standard_normal((wanted.draws, len(x)))
        outputs = Outputs(x, None, self._y.transform, self._supports, wanted, rng)
        if wanted.scored:
            outputs.score(numbers(new[self._y.name])[targets.complete])
        moments = Moments(mean[None], variance[None], spread[None], mean, mean + errors.T + noise)
        outputs.add(np.arange(len(x)), moments)
        return targets.dataset(outputs.found)

    def _moments(
        self, x: Array, when: Array | None, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, Array]:
        """The curve's mean and variance, the noise's variance, and draws of the curve's error."""
        c = self._curve
        if isinstance(c, KernelCurve):
            mean, variance, errors = c.distribution(x, draws, rng)
            return mean, variance, c.noise(x), errors
        mean, variance, errors = c.distribution(x, when, draws, rng)
        spread = np.full(len(x), c.noise)
        if when is None:
            spread += c.variance_in_time(self._x_there, self._y.time)
        return mean, variance, spread, errors

    def _learn_supports(self) -> tuple[Support, ...]:
        return learn_supports(self._y.transform, self._y.value, self._left_out)

    def _left_out(self) -> list[LeftOut]:
        """A curve has so few parameters that a reading hardly moves it."""
        mean, variance, spread, _ = self._moments(self._x_there, None, 0, np.random.default_rng(0))
        predicted = Mixture.equal(mean[None], (variance + spread)[None])
        return [LeftOut.of(self._y.value[self._rows], predicted, self._y.transform)]

    def _targets(self, new: Any) -> tuple[Targets, Array]:
        name, new = self._x.name, decoded(in_pandas(new))
        if isinstance(new, pd.Series):
            new = new.to_frame(name)
        elif isinstance(new, pd.DataFrame) and new.shape[1] == 1:
            new = new.set_axis([name], axis=1)
        elif isinstance(new, xr.DataArray):
            new = new.rename(name) if name not in new.coords else new
        elif not isinstance(new, pd.DataFrame | xr.Dataset | dict):
            new = np.ma.atleast_1d(new)
        fitted = scales.backward(self._x.value, self._x.transform)
        targets = read_targets(new, [name], ranges={name: (fitted.min(), fitted.max())})
        values = numbers(targets.table[name])
        return targets, scales.forward(values, self._x.transform, name)

    def _times(self, time: Any, targets: Targets) -> Array | None:
        if time is None:
            return None
        if isinstance(self._curve, KernelCurve):
            raise ValueError(
                "The published model has no terms in time. Leave time out, or use the default one."
            )
        values = self._y.axis.values(time if np.ndim(time) else [time])
        if len(values) not in (1, len(targets.complete)) or np.isnan(values).any():
            raise ValueError("Give one time, or one for each value of x, with none missing.")
        return np.broadcast_to(values, targets.complete.shape)[targets.complete]

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        if self._x.name == self._y.name:
            raise ValueError("x and y have one name, so test cannot hold both. Rename the series.")
        predict = partial(self._predict, wanted=Wanted(scored=True), rng=np.random.default_rng(0))
        return predict_rows(predict, test, self._y.name)

    def _observed(self) -> Observed:
        x, y = (scales.backward(series.value, series.transform) for series in (self._x, self._y))
        return Observed(np.append(x, y), {"x": np.s_[: len(x)], "y": np.s_[len(x) :]})

    def _describe(self) -> str:
        return f"AsyncRegression of {describe(self._x, self._y)}"


def describe(x: Readings, y: Readings) -> str:
    counts = f"{y.label} ({len(y.time):,} readings) on {x.label} ({len(x.time):,})"
    return f"{counts}, times in days" if x.axis.in_days else counts
