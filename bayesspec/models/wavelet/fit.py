"""The fits of a `WaveletField` and a `WaveletSpaceTime`."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesspec.data.calendar import Calendar
from bayesspec.data.observations import Observations
from bayesspec.data.tables import number_matrix
from bayesspec.gp.kriging.predictor import Moments
from bayesspec.gp.outputs import Outputs
from bayesspec.models.wavelet import covariance as law
from bayesspec.models.wavelet import predict as haar
from bayesspec.models.wavelet.classical import thresholded
from bayesspec.models.wavelet.data import Surveys, survey_steps
from bayesspec.models.wavelet.findings import serial_correlation, variance_by
from bayesspec.models.wavelet.mixture import HaarPredictor, Predictor
from bayesspec.models.wavelet.quadtree import Square
from bayesspec.models.wavelet.scale import SurveyScale, learn_scale, left_out_rows
from bayesspec.results import plots
from bayesspec.results.check import Check, Finding
from bayesspec.results.left_out import LeftOut
from bayesspec.results.predictive import TAIL, Wanted
from bayesspec.results.residuals import shape_findings, spread_findings
from bayesspec.results.scores import HeldOut, predict_rows
from bayesspec.results.spatial import SpatialFit, VaryingFit
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import chunks, parallel_map

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes, TargetsLike

F = TypeVar("F", bound="WaveletFit")

_MAP_CHUNK = 20_000
_BAND_DRAWS = 100
_SUMMARISED = 2**14  # targets at a time


@record("wavelet_fit")
class WaveletFit(SpatialFit):
    """The result of fitting a `WaveletField`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.WaveletField(soil, "zinc", ("x", "y"), transform="log")
    >>> fit = model.map()
    >>> list(fit.summary().index)
    ['scale', 'decay', 'nugget', 'beta[intercept]']
    """

    _observations: Observations
    _ensemble: haar.HaarEnsemble
    _curves: Array  # draws of the parameter vector, for bands
    _curve_departures: Array
    _threshold: float | None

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
            A data frame, an xarray object or an array, with the coordinates, the covariates and,
            for a `WaveletSpaceTime`, the time: past times are smoothed, and later ones forecast.
        noise
            True predicts a new observation. False predicts its expectation, which has no noise.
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
        >>> list(fit.predict(soil[:3], draws=10, seed=1))
        ['mean', 'sd', 'lower', 'upper', 'median', 'draws']
        """
        wanted = Wanted.checked(noise, draws, limit, level)
        with progress_bars(progressbar):
            return wanted.noted_in(self._predict(new, wanted, np.random.default_rng(seed)))

    def signal_to_noise(self) -> float:
        """The field's variance over the nugget, as in Matsuda (2014, Table 2).

        The former is the variance that the mean leaves in the data, less the nugget.

        Returns
        -------
        float
            Zero if the nugget explains everything.

        References
        ----------
        Matsuda, Y. (2014). Wavelet analysis of irregularly spaced data and its spatio-temporal
        extension. DSSR Discussion Paper 30, Tohoku University.

        Examples
        --------
        >>> fit.signal_to_noise() > 1
        True
        """
        o, when, slopes = self._observations, self._when(), self._ensemble.slopes.mean(axis=0)
        residuals = when.less_means((o.y - o.x[:, 1:] @ slopes)[:, None])
        variance = (residuals**2).sum() / (len(o.y) - len(when.steps))
        return max(float(variance / self._predictor.nuggets.mean()) - 1, 0.0)

    def check(self) -> Check:
        """Compare the standardised ordinates with the model: by level, shape, place and time.

        Returns
        -------
        Check
            Print it to read it. `ok` says whether all is well.

        Examples
        --------
        >>> list(fit.check().table)
        ['statistic', 'p_value', 'misfit']
        """
        errors = self._partition.errors()
        rows = np.flatnonzero(np.isfinite(errors))
        return self._checked(self._findings(rows, errors[rows]), self._worst_rows())

    def plot_levels(self, *, ax: "Axes | None" = None) -> "Axes":
        """The ordinates' mean square at each level, against the model's.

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
        >>> ax = fit.plot_levels()
        """
        p = self._partition
        t, level = p.transform, p.tree.level[p.transform.block]
        levels, place, count = np.unique(level, return_inverse=True, return_counts=True)
        observed = np.bincount(place, p.residuals(0)[: len(level)] ** 2) / count
        every = -(-len(self._curves) // _BAND_DRAWS)
        curves = []
        for theta, free in zip(self._curves[::every], self._curve_departures[::every], strict=True):
            rho, innovation = p.variances(theta, free, t.block, level)
            signal = t.gain * innovation * law.variance_ratio(theta, rho, p.steps[t.when])
            curves.append(np.bincount(place, signal) / count + theta[law.NUGGET])
        ax = plots.band(axes(ax), levels, np.array(curves), "model, 95% band")
        lower, upper = observed * count / stats.chi2.ppf([[1 - TAIL], [TAIL]], count)
        bars = [observed - lower, upper - observed]
        ax.errorbar(levels, observed, bars, fmt="o", color="k", ms=3, lw=0.8, label="observed")
        ax.axhline(np.median(self._curves[:, law.NUGGET]), color="grey", ls=":", label="nugget")
        ax.set(yscale="log", xlabel="level (0 is the whole region)")
        ax.set(ylabel="variance of an ordinate")
        ax.legend()
        return ax

    def _predict(self, new: Any, wanted: Wanted, rng: np.random.Generator) -> xr.Dataset:
        o, predictor = self._observations, self._predictor
        targets, points = self._targets(new, o.design.covariates, self._time_names())
        x, steps = o.design.at_targets(targets.table), self._steps(targets.table)
        wanted.require_room(len(points))
        request = predictor.request(points, x, steps)
        places = np.column_stack([points, steps])
        outputs = Outputs(places, self._scale, o.transform, self._supports, wanted, rng)
        if wanted.scored:
            outputs.score(number_matrix(new, [o.value])[targets.complete].ravel())
        moments = predictor.moments(request, wanted.noise, outputs.gaussian_draws, rng)
        if self._threshold is not None:
            mean = moments.trend + thresholded(o, self._threshold, request.unit)
            moments = moments._replace(means=mean[None], draws=moments.draws - moments.means + mean)
        for rows in chunks(len(points), _SUMMARISED):
            some = Moments(*(part[..., rows] for part in moments))
            outputs.add(np.arange(rows.start, rows.stop), some)
        return targets.dataset(outputs.found)

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        o, rng = self._observations, np.random.default_rng(0)
        predict = partial(self._predict, wanted=Wanted(scored=True), rng=rng)
        with progress_bars(False):
            return predict_rows(predict, test, o.value)

    def _left_out(self) -> list[LeftOut]:
        return [left_out_rows(self._predictor, self._ensemble.local_scale)]

    def _with_local_scale(self) -> Self:
        coefficients = learn_scale(self._predictor)
        return replace(self, _ensemble=replace(self._ensemble, local_scale=coefficients))

    @cached_property
    def _predictor(self) -> Predictor:
        return HaarPredictor(self._observations, self._when(), self._ensemble)

    @cached_property
    def _scale(self) -> SurveyScale | None:
        coefficients = self._ensemble.local_scale
        return None if coefficients is None else SurveyScale(self._predictor, coefficients)

    @cached_property
    def _partition(self) -> haar.Partition:
        return haar.Partition(self._observations, self._when(), self._ensemble, 0)

    def _findings(self, rows: Array, errors: Array) -> list[Finding]:
        tree, block = self._partition.tree, self._partition.transform.block[rows]
        by_level, by_place = self._advice()
        return [
            variance_by("level", tree.level[block], errors, by_level),
            *shape_findings(errors),
            *spread_findings(tree.centre[block], errors, by_place),
        ]

    def _advice(self) -> tuple[str, str]:
        return 'Try law="free", or covariates.', "Try a transform, or fit the parts separately."

    def _worst_rows(self) -> pd.DataFrame:
        return self._worst(self._row_errors())

    def _row_errors(self) -> Array:
        """What the smoothed field leaves of each value, over the root mean square of that."""
        o, when = self._observations, self._when()
        request = self._predictor.request(o.points, o.x, when.row_steps)
        found = self._predictor.moments(request, False, 0, np.random.default_rng(0))
        left = o.y - found.means.mean(axis=0)
        return left / (np.sqrt(np.mean(left**2)) or 1)

    def _time_names(self) -> tuple[Any, ...]:
        return ()

    def _steps(self, table: Any) -> Array:
        return np.zeros(len(table), np.int64)

    def _when(self) -> Surveys:
        return Surveys.single(len(self._observations.y))

    def _describe(self) -> str:
        likelihood = "published" if self._ensemble.published else "exact"
        return f"WaveletField of {self._observations.describe()}: {likelihood} likelihood"


@record("wavelet_time_fit")
class WaveletTimeFit(WaveletFit, VaryingFit):
    """The result of fitting a `WaveletSpaceTime`.

    Examples
    --------
    >>> surveys = bs.example_data("surveys")
    >>> model = bs.WaveletSpaceTime(surveys, "log_price", ("x", "y"), "year", varying=["scale"])
    >>> fit = model.map()
    """

    _surveys: Surveys
    _calendar: Calendar
    _varying: tuple[str, ...]

    def parameter_maps(self, new: "TargetsLike", *, progressbar: bool = True) -> xr.Dataset:
        """Each varying parameter at the sites of `new`, with `<name>_lower` and `<name>_upper`.

        Outside the square about the data, a surface keeps its value at the edge.

        Parameters
        ----------
        new
            The places. They need no time.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            Laid out as `new` is.

        Examples
        --------
        >>> list(fit.parameter_maps(surveys[:3]))
        ['scale', 'scale_lower', 'scale_upper']
        """
        if not self._varying:
            raise ValueError('No parameter varies. Fit with one, as in varying=["persistence"].')
        targets, points = self._targets(new, ())
        unit = np.clip(Square.about(self._observations.points).unit(points), 0, 1)
        cycles = law.frequencies(self._ensemble.harmonics, points.shape[1])
        ends = ("", "_lower", "_upper")
        found = {name + end: np.empty(len(unit)) for name in self._varying for end in ends}

        def fill(rows: slice) -> None:
            terms = law.fourier_terms(unit[rows], 0.0, cycles)
            thetas = [self._ensemble.theta[0], *self._curves]
            local = np.array([law.local_parameters(theta, terms) for theta in thetas])
            local[:, law.SCALE] = np.exp(np.minimum(local[:, law.SCALE], 600))
            for name in self._varying:
                values = local[:, law.VARYING.index(name)]
                found[name][rows] = values[1:].mean(0) if self.method == "sample" else values[0]
                bounds = np.quantile(values[1:], [TAIL, 1 - TAIL], axis=0)
                found[f"{name}_lower"][rows], found[f"{name}_upper"][rows] = bounds

        with progress_bars(progressbar):
            list(parallel_map(fill, chunks(len(unit), _MAP_CHUNK), "Mapping"))
        return targets.dataset(found)

    def plot_parameter_map(
        self, new: "TargetsLike", name: str, *, ax: "Axes | None" = None
    ) -> "Axes":
        """`plot_parameter`, with the arguments the other way round.

        Parameters
        ----------
        new, name
            As for `plot_parameter`.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_parameter_map(surveys, "scale")
        """
        return self.plot_parameter(name, new, ax=ax)

    def _time_name(self) -> Any:
        return self._calendar.name

    def _needs(self) -> tuple[Any, ...]:
        return *super()._needs(), self._calendar.name

    def _findings(self, rows: Array, errors: Array) -> list[Finding]:
        t = self._partition.transform
        when, direction = t.when[rows], t.loading[rows] / np.sqrt(t.gain[rows, None])
        # Successive ordinates of a block measure the same thing as far as their loadings agree.
        weight = (direction[1:] * direction[:-1]).sum(axis=1)
        weight *= (np.diff(t.block[rows]) == 0) & (np.diff(when) > 0)
        advice = 'Try the changes between times as the value, or varying=["persistence"].'
        return [
            *super()._findings(rows, errors),
            variance_by("survey", when + 1, errors, "Fit the periods separately."),
            serial_correlation(errors, weight, advice),
        ]

    def _advice(self) -> tuple[str, str]:
        return 'Try varying=["decay"], or covariates.', 'Try varying=["scale"], or a transform.'

    def _worst_rows(self) -> pd.DataFrame:
        return self._worst(self._row_errors(), step=self._surveys.row_steps)

    def _time_names(self) -> tuple[Any, ...]:
        return (self._calendar.name,)

    def _steps(self, table: Any) -> Array:
        return survey_steps(self._calendar, table[self._calendar.name])

    def _when(self) -> Surveys:
        return self._surveys

    def _describe(self) -> str:
        likelihood = "published" if self._ensemble.published else "exact"
        return (
            f"WaveletSpaceTime of {self._observations.describe()}: {len(self._surveys.steps)} "
            f"times in steps of {self._calendar}, {likelihood} likelihood"
        )


def with_local_scale(fit: F, wanted: bool) -> F:
    return fit._with_local_scale() if wanted else fit
