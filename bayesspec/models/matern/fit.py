"""The fit of a `MaternField`."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data import scales
from bayesspec.data.observations import measurement_sds
from bayesspec.data.tables import number_matrix
from bayesspec.data.targets import has_column
from bayesspec.families.base import Family
from bayesspec.gp.areas import KrigedAverager, Latent
from bayesspec.gp.checks import direction_findings, error_findings, row_errors
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.covariance.spec import Covariance, Multiscale
from bayesspec.gp.kriging.predictor import Kriging
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.outputs import Outputs, ScaleField, scale_maps
from bayesspec.gp.plots import plot_covariance, plot_scales
from bayesspec.gp.scale.local import LocalScale, described
from bayesspec.gp.tiles.spectrum import Spectrum, plot_spectrum
from bayesspec.inference.density import each_draw
from bayesspec.models.matern.covariance import FieldCovariance, field_sites
from bayesspec.models.matern.several.kernel import LATENT, label_points
from bayesspec.models.matern.several.variables import block_design, target_samples
from bayesspec.models.matern.varying.surfaces import Surfaces
from bayesspec.models.matern.varying.variation import Nonstationarity, Variation
from bayesspec.results.averages import Averager
from bayesspec.results.check import Check, Finding
from bayesspec.results.predictive import Wanted
from bayesspec.results.residuals import other_family_findings
from bayesspec.results.scores import HeldOut, predict_rows
from bayesspec.results.spatial import VaryingFit
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import using
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.records import record

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes, TargetsLike, Workers


@record("ensemble")
class Ensemble:
    """The parameter sets that predictions average over, a row for each."""

    parameters: Array
    coefficients: Array  # of the standardised design
    roots: Array  # of the coefficients' covariance
    dense: bool
    splines: Array | None = None
    coregion: Array | None = None


@record("matern_fit")
class MaternFit(VaryingFit):
    """The result of fitting a `MaternField`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> fit = bs.MaternField(soil, "zinc", ("x", "y"), transform="log").map()
    >>> list(fit.summary().index)
    ['sill', 'range', 'nu', 'nugget', 'beta[intercept]']
    """

    _covariance: Covariance
    _likelihood: str
    _ensemble: Ensemble
    _curves: Array  # draws of the parameter vector, for the covariance's band
    _spectrum: Spectrum
    _variation: Variation | None = None
    _scale: LocalScale | None = None

    def predict(
        self,
        new: "TargetsLike",
        *,
        noise: bool = True,
        draws: int = 0,
        limit: float | None = None,
        seed: int | np.random.Generator | None = None,
        executor: "Workers | None" = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Krige: the `mean`, `median`, `sd` and 95% `lower` and `upper`, on the data's scale.

        Parameters
        ----------
        new
            A data frame, a GeoDataFrame or an xarray object with the coordinates, any time and the
            covariates, or an array of coordinates. The result has its order, or its grid and CRS.
        noise
            True predicts a new observation, with its known error if `new` has the model's `error`
            column. False predicts the latent field, without the nugget, or with a family the
            expected response.
        draws
            How many joint draws to add, as the variable `draws`.
        limit
            Adds `exceedance`, the probability of a value above it.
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
        wanted = Wanted.checked(noise, draws, limit)
        with progress_bars(progressbar), using(executor):
            return self._predict(new, wanted, np.random.default_rng(seed))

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
        targets, points = self._targets(new, ())
        with progress_bars(progressbar):
            if self._scale_field is not None:
                return targets.dataset(scale_maps(self._kriging, points, self._scale_field))
            return targets.dataset(
                self._varying().maps(points, self._observations.design, self.method)
            )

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
        variation = self._varying()
        if variation.surfaces.grid.complete:
            raise ValueError(
                'Only classical() and likelihood="published" have the splines of the paper. Use '
                "parameter_maps."
            )
        return variation.published_coefficients(self._observations.design)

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
        variation, o = self._varying(), self._observations
        if not variation.surfaces.grid.complete:
            raise ValueError(
                'This needs the smoothing priors of map() or sample() with likelihood="tiles".'
            )
        return variation.verdict(o.points, o.design)

    def check(self) -> Check:
        """Compare the data with the fitted model: by wavelength, shape, place and direction.

        Returns
        -------
        Check
            Print it to read it. `ok` says whether all is well.

        Examples
        --------
        >>> fit.check().ok
        True
        """
        sites, kernel, beta = self._sites, self._kernels[0], self._ensemble.coefficients[0]
        advice = "Try another nested component (Matern() + Matern()), a free nu, or covariates."
        uneven = 'Try covariance="auto", varying=("sill", "nugget"), or a transform.'
        if isinstance(self._covariance, Multiscale):
            advice = "Try covariates."
        if self._scale is not None:
            uneven = "Try a transform."
        findings = (
            [] if self._observations.several else other_family_findings(self._observed().values)
        )
        findings += self._spectrum.findings(advice)
        findings += error_findings(sites, kernel, beta, self._ensemble.dense, self._scale, uneven)
        findings += self._direction_findings()
        errors, seen = np.zeros(self._observations.y.shape), np.isfinite(self._observations.y)
        errors[seen] = row_errors(sites, kernel, beta, self._ensemble.dense)
        return Check(tuple(findings), self._worst(errors))

    def plot_scales(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each scale's share of the sill, for `Multiscale` and "auto", with 95% intervals.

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
        """The tiles' periodogram, in rings of frequency, against its posterior expectation.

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
        return plot_spectrum(self._spectrum, self._unit(), ax)

    def plot_covariance(self, *, ax: "Axes | None" = None) -> "Axes":
        """The latent field's covariance with its 95% band, along both axes if anisotropic.

        It is that of the central parameters if they vary, and of the first of several variables.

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
        o, anisotropic = self._observations, self._covariance.any_anisotropic
        return plot_covariance(self._curves, o.points, anisotropic, o.frame.lonlat, ax)

    def _predict(self, new: Any, wanted: Wanted, rng: np.random.Generator) -> xr.Dataset:
        """If it is scored, `new` is a table that holds the observed values too."""
        o, noise = self._observations, wanted.noise
        has_errors = noise and o.error is not None and has_column(new, o.error)
        targets, points = self._targets(
            new, (*o.design.covariates, *([o.error] if has_errors else []))
        )
        x, surfaces = o.design.at_targets(targets.table), self._surfaces
        count = o.y.shape[1] if o.several else 1
        row, variable = np.divmod(np.arange(len(points) * count), count)
        labelled = points
        if o.several:
            sample = np.column_stack([target_samples(o, points, j) for j in range(count)]).ravel()
            sample = sample if noise else np.full_like(sample, LATENT)
            labelled = label_points(points[row], variable, sample, o.label_unit)

        def design(rows: Array) -> Array:
            if o.several:
                return block_design(x[row[rows]], variable[rows], count)
            return surfaces.design(x[rows], points[rows]) if surfaces else x[rows]

        wanted.require_room(len(row) + len(o.y), copies=3)
        outputs = Outputs(labelled, self._scale_field, o.transform, wanted, rng)
        if has_errors:
            outputs.add_errors(measurement_sds(targets.table, o.error))
        if wanted.scored:
            outputs.score(
                number_matrix(new, o.value if o.several else [o.value])[targets.complete].ravel()
            )
        self._kriging.predict(labelled, design, noise, outputs.gaussian_draws, rng, outputs.add)
        found = outputs.found
        scales.warn_of_inflated(found["mean"], o.y, o.transform)
        if not o.several:
            return targets.dataset(found)
        each = [
            targets.dataset({k: v[..., j::count] for k, v in found.items()}) for j in range(count)
        ]
        names = xr.Variable("variable", [str(name) for name in o.value])
        return xr.concat(
            each, names, coords="minimal", compat="override", data_vars="all"
        ).transpose("draw", "variable", ..., missing_dims="ignore")

    def _averager(self) -> Averager:
        o, surfaces = self._observations, self._surfaces
        if o.several:
            return super()._averager()

        def locate(table: pd.DataFrame) -> tuple[Array, Array]:
            points, x = self._targets(table, ())[1], o.design.matrix(table)
            return points, surfaces.design(x, points) if surfaces else x

        latent = Latent(self._kriging, locate, self._scale_field, self._family(), o.response)
        return KrigedAverager(self.predict, self._geography(), self._needs(), latent=latent)

    def _family(self) -> Family | None:
        return None

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        o, rng = self._observations, np.random.default_rng(0)
        with progress_bars(False):
            predict = partial(self._predict, wanted=Wanted(scored=True), rng=rng)
            return predict_rows(predict, test, o.value, o.transform)

    def _direction_findings(self) -> list[Finding]:
        if self._observations.several:
            return []
        return direction_findings(self._sites, self._kernels[0], self._ensemble.coefficients[0])

    def _varying(self) -> Variation:
        if self._variation is None:
            raise ValueError(
                "Nothing varies in this fit. Give the model varying= or varying_coefs=."
            )
        return self._variation

    @property
    def _surfaces(self) -> Surfaces | None:
        return None if self._variation is None else self._variation.surfaces

    @cached_property
    def _sites(self) -> Sites:
        return field_sites(self._observations, self._surfaces, self._ensemble.parameters[0])

    @cached_property
    def _kernels(self) -> list[Kernel]:
        e, unit = self._ensemble, self._observations.label_unit
        sets = {"theta": e.parameters, "splines": e.splines, "coregion": e.coregion}
        members = each_draw({name: rows for name, rows in sets.items() if rows is not None})
        return [FieldCovariance.of(values, self._surfaces).kernel(unit) for values in members]

    @cached_property
    def _kriging(self) -> Kriging:
        e = self._ensemble
        return Kriging(self._sites, self._kernels, e.coefficients, e.roots, e.dense)

    @cached_property
    def _scale_field(self) -> ScaleField | None:
        if self._scale is None:
            return None
        beta = self._ensemble.coefficients[0]
        return ScaleField.of(self._scale, self._sites, self._kernels[0], beta)

    def _describe(self) -> str:
        data = self._observations.describe()
        if self._surfaces is not None and self._surfaces.names:
            data += f", varying {', '.join(dict.fromkeys(self._surfaces.names))}"
        covariance = described(self._covariance, self._scale)
        return f"MaternField of {data}: {covariance}, {self._likelihood} likelihood"
