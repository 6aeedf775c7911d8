"""The fit of a field."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.censoring import inclusive, read_marks, sides_of
from bayesspec.data.geo.placement import with_column
from bayesspec.data.missing import table_without_codes
from bayesspec.data.observations import Observations
from bayesspec.data.tables import as_table, number_matrix, numbers, require_columns
from bayesspec.data.targets import Targets
from bayesspec.gp.areas import KrigedAverager, KrigedField, LocatedNodes
from bayesspec.gp.checks import row_errors
from bayesspec.gp.kriging.predictor import Kriging
from bayesspec.gp.kriging.solver import Solver
from bayesspec.gp.latent.posterior import LatentPosterior
from bayesspec.gp.latent.response import LatentTargets, predict_response
from bayesspec.gp.outputs import ErrorShapes, ScaleField, VariableScales, scale_maps
from bayesspec.gp.plots import plot_covariance, plot_scales
from bayesspec.gp.scale.learning import left_out_sites
from bayesspec.gp.scale.local import LocalScale
from bayesspec.gp.tiles.spectrum import Spectrum, plot_spectrum
from bayesspec.gp.variogram_plot import plot_variogram
from bayesspec.models.field.checks import Adviser, gaussian_findings, latent_findings
from bayesspec.models.field.covariance import FieldCovariance
from bayesspec.models.field.mean import Mean
from bayesspec.models.field.observed import ObservedField
from bayesspec.models.field.prediction import (
    Ensemble,
    FieldPredictor,
    by_variable,
    latent_targets,
    predict_field,
    value_inputs,
    with_scored,
)
from bayesspec.models.field.space_time.plots import plot_dynamics
from bayesspec.models.field.targets import TargetsFit
from bayesspec.models.field.terms.effects import EffectsFit, MeanEffects
from bayesspec.models.field.varying.variation import Nonstationarity, SurfaceDraws, Variation
from bayesspec.results.averages import Averager
from bayesspec.results.check import Check
from bayesspec.results.left_out import LeftOut
from bayesspec.results.predictive import Wanted
from bayesspec.results.scores import HeldOut, predict_rows
from bayesspec.results.spatial import VaryingFit
from bayesspec.results.support import support_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes, literal
from bayesspec.runtime.executors import using
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.records import record

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, Axes, TargetsLike, Workers


@record("field_fit", keys={"_data": "observations"})
class MaternFit(EffectsFit, TargetsFit, VaryingFit):
    """The result of fitting a `MaternField`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> fit = bs.MaternField(soil, "zinc", ("x", "y"), transform="log").map()
    >>> list(fit.summary().index)
    ['sill', 'range', 'nu', 'nugget', 'beta[intercept]']
    """

    _data: Observations
    _model: str  # the covariance and the likelihood, in words
    _options: tuple[str, ...]  # in use, as the table of refusals names them
    _mean: Mean
    _covariance: FieldCovariance
    _solver: Solver
    _ensemble: Ensemble
    _curves: Array  # draws of the first variable's parameter vector, for the covariance's band
    _spectrum: Spectrum | None  # None where a grid's periodogram gives it
    _variation: Variation | None
    _scales: tuple[LocalScale, ...]  # with "auto", for each variable
    _latent: LatentPosterior | None  # with a family, or censored values

    def predict(
        self,
        new: "TargetsLike",
        *,
        noise: bool = True,
        draws: int = 0,
        limit: float | None = None,
        level: float = 0.95,
        part: str | None = None,
        link: bool = False,
        seed: int | np.random.Generator | None = None,
        executor: "Workers | None" = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Krige: the `mean`, `median`, `sd` and 95% `lower` and `upper`, in the data's units.

        Parameters
        ----------
        new
            A data frame, a GeoDataFrame or an xarray object with the coordinates, any time and the
            covariates, or an array of coordinates. The result has its order, or its grid and CRS.
        noise
            True predicts a new observation, with its known error if `new` has the model's `error`
            column. False predicts its expectation, which has the same mean and no noise.
        draws
            How many joint draws to add, as the variable `draws`.
        limit
            Adds `exceedance`, the probability of a value above it. For presence, a limit between 0
            and 1 is about the probability of presence.
        level
            The probability between `lower` and `upper`, up to 0.99.
        part
            "mean" for the terms of the regression alone, or "field" for what the field adds. They
            have no noise, and are on the link scale, where they add up.
        link
            Whether to stay on the scale of the link or the transform.
        seed
            For the draws. The summaries are not random.
        executor
            A `concurrent.futures.Executor` or a Dask client, for the chunks of targets.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            Laid out as `new` is, with `exceedance` and `draws` if they were asked for.

        Examples
        --------
        >>> surface = fit.predict(bs.target_grid(0.5, fit), limit=400)
        >>> list(surface)
        ['mean', 'sd', 'lower', 'upper', 'median', 'exceedance']
        """
        wanted = Wanted.checked(noise, draws, limit, level, part, link)
        with progress_bars(progressbar), using(executor):
            return wanted.noted_in(self._predict(new, wanted, np.random.default_rng(seed)))

    def parameter_maps(self, new: "TargetsLike", *, progressbar: bool = True) -> xr.Dataset:
        """Each varying parameter at `new`, with 95% bands as `<name>_lower` and `<name>_upper`.

        For "auto" that is `scale`, the factor by which the local errors multiply the predictive sd.

        Parameters
        ----------
        new
            The places, as for `predict`.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            Laid out as `new` is.

        Examples
        --------
        >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log", covariance="auto")
        >>> list(model.map().parameter_maps(soil[:3]))
        ['scale', 'scale_lower', 'scale_upper']
        """
        o, has_scale = self._observations, self._scale_field is not None
        targets, inputs = self._locate(new, (), timed=has_scale)
        found = xr.Dataset()
        with progress_bars(progressbar):
            if self._scale_field is not None:
                points = self._covariance.points(value_inputs(self._field, inputs, noise=False))
                found = by_variable(
                    targets, scale_maps(self._kriging, points, self._scale_field), o
                )
                if self._variation is None:
                    return found
            maps = targets.dataset(self._surface_draws().maps(inputs.space, self.method))
        return maps.assign(found.data_vars)

    def spline_coefficients(self) -> xr.Dataset:
        """The published estimator: each surface's coefficients in Matsuda (2013, eqs. 9 and 16).

        `p` and `q` number the splines along the two axes. After `map` or `sample` with the
        published likelihood, these are the coefficients at the mode.

        Returns
        -------
        xarray.Dataset
            A variable for each surface.

        References
        ----------
        Matsuda, Y. (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR
        Discussion Paper 9, Tohoku University.

        Examples
        --------
        >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log", varying=["sill"])
        >>> model.classical().spline_coefficients()["sill"].dims
        ('p', 'q')
        """
        if self._surface_draws().grid.complete:
            raise ValueError(
                'Only classical() and likelihood="published" have the splines of the paper. Use '
                "parameter_maps."
            )
        return self._surface_draws().published_coefficients()

    def nonstationarity(self) -> Nonstationarity:
        """Is the field nonstationary, and in what? Has `varying` and `table`, and a truth value.

        Returns
        -------
        Nonstationarity
            It is true if anything varies.

        Examples
        --------
        >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log", varying=["sill"])
        >>> model.map().nonstationarity().varying
        ()
        """
        if not self._surface_draws().grid.complete:
            raise ValueError(
                'This needs the smoothing priors of map() or sample() with likelihood="tiles".'
            )
        return self._surface_draws().verdict()

    def check(self) -> Check:
        """Compare the data with the fitted model: by wavelength, shape, place and direction.

        With a family, or censored values, it does so by randomised quantile residuals.

        Returns
        -------
        Check
            Print it to read it. `ok` says whether all is well.

        Examples
        --------
        >>> fit.check().ok
        True
        """
        o, field, solver = self._observations, self._field, self._solver
        adviser, beta = Adviser.of(self._options, o), self._for_residuals
        if self._latent is not None:
            findings, errors = latent_findings(
                self._latent, support_of(self._supports).tail, o, adviser
            )
        else:
            findings = gaussian_findings(field, solver, beta, self._scales, self._bands, adviser)
            errors = np.zeros(o.y.shape)
            errors[np.isfinite(o.y)] = row_errors(field.sites, field.kernels[0], beta, solver)
        return self._checked(findings, self._worst(errors))

    def plot_scales(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each range's share of the sill, for `Multiscale` and "auto", with 95% intervals.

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
        >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log", covariance="auto")
        >>> ax = model.map().plot_scales()
        """
        return plot_scales(self._estimates.posterior, self._unit(), ax)

    def plot_spectrum(self, *, ax: "Axes | None" = None) -> "Axes":
        """The periodogram, in rings of frequency, against its expectation under the fit.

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
        >>> ax = fit.plot_spectrum()
        """
        return plot_spectrum(self._bands, self._unit(), ax)

    def plot_covariance(self, *, ax: "Axes | None" = None) -> "Axes":
        """The latent field's covariance with its 95% band, along both axes if anisotropic.

        It is that of the central parameters if they vary, and of the first of several variables.
        With a time it is drawn at one time, later, and for the part that lasts. Its band is wide
        where the data cannot tell long waves from the mean. `plot_variogram` is free of those.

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
        >>> ax = fit.plot_covariance()
        """
        o = self._observations
        if "spectrum" in self._options:
            raise ValueError("This fit has a spectral density. Use plot_spectrum.")
        if o.timeline is not None:
            kernels = [self._covariance.event_kernel(theta) for theta in self._curves]
            return plot_dynamics(kernels, self._estimates.posterior, o, ax)
        directed = "anisotropic" in self._options
        return plot_covariance(self._curves, o.points, directed, self._unit() == "km", ax)

    def plot_variogram(
        self,
        bins: "int | ArrayLike | None" = None,
        directions: "int | ArrayLike | None" = None,
        *,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """The sample variogram of the residuals, under the fitted one and its 95% band.

        It is on the scale of any transform, and of the first of several variables. With a time it
        pairs the rows of one time. The band is that of the curve. The points scatter more.

        Parameters
        ----------
        bins, directions
            As for `variogram`.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_variogram(directions=2)
        """
        o = self._observations
        if self._latent is not None:
            raise ValueError(
                "With a family or detection limits the field is not observed, so it has no sample "
                "variogram. Use plot_covariance for the field, or bs.variogram for the values."
            )
        sites, _, beta = self._field.marginals(self._for_residuals)[0]
        kernels = [self._covariance.kernel({"theta": theta}) for theta in self._curves]
        ax, timed, km = axes(ax), o.timeline is not None, " (km)" * (self._unit() == "km")
        plot_variogram(sites, beta, kernels, o.frame, timed, bins, directions, ax)
        value = f"{o.transform}({o.names[0]})" if o.transform else o.names[0]
        ax.set(xlabel=f"distance{km}", ylabel=literal(f"semivariance of {value}"))
        return ax

    def _predict(
        self, new: Any, wanted: Wanted, rng: np.random.Generator, scored: Array | None = None
    ) -> xr.Dataset:
        """`scored` has a row of values, or NaN, for each row or cell of `new`."""
        o = self._observations
        if o.response is not None and not (o.response.is_gaussian or wanted.link):
            targets, latent = self._latent_at(new, wanted, rng)
            if scored is not None:
                latent = with_scored(
                    latent, o, scored[targets.complete].ravel(), targets.table.index
                )
            return targets.dataset(predict_response(latent, wanted, rng))
        targets, inputs, x = self._read(*self._with_extra_columns(new, wanted))
        located, predictor = (
            (targets.table, inputs, x),
            self._kriging if wanted.link else self._predictor,
        )
        scored = None if scored is None else scored[targets.complete].ravel()
        model = self._field, predictor, self._scale_field, self._supports
        found = predict_field(*model, located, wanted, rng, scored)
        return by_variable(targets, found, o)

    def _latent_at(
        self, new: Any, wanted: Wanted, rng: np.random.Generator, others: Sequence[Any] = ()
    ) -> tuple[Targets, LatentTargets]:
        new, columns = self._with_extra_columns(new, wanted)
        targets, inputs, x = self._read(new, [*columns, *others])
        model = self._field, self._kriging, support_of(self._supports)
        return targets, latent_targets(*model, (targets.table, inputs, x), wanted, rng)

    def _default_places(self) -> Any:
        if self._observations.timeline is not None and self._scales:
            raise ValueError("With time=, plot_parameter needs new: the places, and their time.")
        return super()._default_places()

    def _averager(self) -> Averager:
        if self._observations.several:
            return super()._averager()
        o, parts = self._observations, (self.predict, self._geography(), self._needs())
        return KrigedAverager(*parts, gaps=o.design.gaps, ranges=o.ranges, latent=self._kriged())

    def _kriged(self) -> KrigedField:
        o, rng = self._observations, np.random.default_rng(0)

        def locate(table: pd.DataFrame) -> LocatedNodes:
            _, inputs, x = self._read(table)
            unseen = self._mean.unseen(inputs, self._ensemble.scales, 0, rng)[0]
            points = self._covariance.points(inputs)
            return LocatedNodes(points, self._mean.matrix(x, inputs), unseen, o.exposure(inputs.z))

        family, support = self._latent.family if self._latent else None, support_of(self._supports)
        optional = tuple(o.design.groupings)
        return KrigedField(
            self._kriging, locate, self._scale_field, support, o.link, family, o.response, optional
        )

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        o, table, marks = self._observations, as_table(test, "test"), None
        if o.response is not None and (flags := o.response.censored_name) is not None:
            require_columns(table, [o.value, flags], "test")
            marks, table = (
                read_marks(table[flags]),
                table_without_codes(table, o.names, may_pile=o.names),
            )
            limits = inclusive(numbers(table[o.value]), marks, o.response.family.discrete)
            table = with_column(table, o.value, limits)
        found = predict_rows(
            lambda rows: self._scored(rows, number_matrix(rows, o.names)), table, o.value
        )
        return (
            found if marks is None else {k: v.censored(sides_of(marks)) for k, v in found.items()}
        )

    def _left_out(self) -> list[LeftOut]:
        o = self._observations
        if self._latent is not None:
            return [self._latent.left_out(o.points, o.family_rows(), o.transform)]
        each = zip_longest(self._field.marginals(self._for_residuals), self._scales)
        return [left_out_sites(m.sites, m.kernel, m.beta, own, o.transform) for m, own in each]

    def _scored(self, new: Any, values: Array) -> xr.Dataset:
        with progress_bars(False):
            return self._predict(new, Wanted(scored=True), np.random.default_rng(0), values)

    def _effects(self) -> MeanEffects:
        return MeanEffects(self._observations, self._mean, self._ensemble.regression)

    def _surface_draws(self) -> SurfaceDraws:
        if self._variation is None:
            raise ValueError(
                'Nothing varies in this fit. Use covariance="auto" for a local scale or, at '
                "scattered sites, varying= or varying_coefs=."
            )
        return SurfaceDraws(
            self._variation, self._covariance.surfaces, self._mean, self._observations
        )

    @property
    def _observations(self) -> Observations:
        return self._data

    @property
    def _for_residuals(self) -> Array:
        return self._mean.for_residuals(self._ensemble.regression)

    @property
    def _bands(self) -> Spectrum:
        assert self._spectrum is not None
        return self._spectrum

    @property
    def _predictor(self) -> FieldPredictor:
        return self._kriging

    @cached_property
    def _field(self) -> ObservedField:
        sets = self._ensemble.sets
        return ObservedField(self._observations, self._mean, self._covariance, sets, self._latent)

    @cached_property
    def _kriging(self) -> Kriging:
        sites, e = self._field.sites, self._ensemble
        values = None if self._latent is None else self._latent.at_sites(sites)
        return Kriging(sites, self._field.kernels, e.coefficients, e.roots, self._solver, values)

    @cached_property
    def _scale_field(self) -> ErrorShapes | None:
        if not self._scales:
            return None
        each = zip(self._scales, self._field.marginals(self._for_residuals), strict=True)
        fields = [ScaleField.of(scale, *marginal) for scale, marginal in each]
        return (
            fields[0] if len(fields) == 1 else VariableScales(fields, self._covariance.variable_of)
        )

    def _describe(self) -> str:
        surfaces = self._covariance.surfaces
        varying = f", varying {', '.join(dict.fromkeys(surfaces.names))}" if surfaces else ""
        return f"MaternField of {self._observations.describe()}{varying}: {model_words(self)}"


def latent_at(
    fit: MaternFit, new: Any, wanted: Wanted, rng: np.random.Generator, others: Sequence[Any] = ()
) -> tuple[Targets, LatentTargets]:
    """Under a family. `others` are further columns, without which a target is left out."""
    return fit._latent_at(new, wanted, rng, others)


def model_words(fit: MaternFit) -> str:
    """Its covariance, its likelihood and any law in time."""
    timeline, dynamics = fit._observations.timeline, fit._covariance.dynamics
    if dynamics is None or timeline is None:
        return fit._model
    if dynamics.structure.independent:
        return f"{fit._model}, a new field at each time"
    law = "Gneiting's space-time" if dynamics.structure.decay else "scaled space-time"
    return f"{fit._model}, {law}{', time lags in days' * timeline.axis.in_days}"
