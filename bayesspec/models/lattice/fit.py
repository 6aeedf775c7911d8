"""The fit of a `LatticeField`."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft

from bayesspec.data import scales
from bayesspec.data.attributes import decoded
from bayesspec.data.geo.layers import without_band
from bayesspec.data.missing import Ranges, without_codes
from bayesspec.data.tables import in_pandas, numbers
from bayesspec.data.targets import Targets, read_targets, require_some_near
from bayesspec.gp.areas import KrigedAverager, Latent
from bayesspec.gp.checks import direction_findings, error_findings, row_errors
from bayesspec.gp.kriging.solver import DENSE_SITES
from bayesspec.gp.outputs import Outputs, ScaleField, scale_maps
from bayesspec.gp.plots import plot_scales
from bayesspec.gp.scale.local import LocalScale
from bayesspec.gp.tiles.spectrum import Spectrum, plot_spectrum
from bayesspec.models.lattice.areas import cell_covariates, grid_geography
from bayesspec.models.lattice.covariance import LatticeCovariance, fold
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.lag_window import on_frequencies
from bayesspec.models.lattice.periodogram import (
    flat_top,
    pair_counts,
)
from bayesspec.models.lattice.predict import GridKriging
from bayesspec.models.lattice.rings import grid_spectrum
from bayesspec.results.area_nodes import OwnCovariates
from bayesspec.results.averages import Averager
from bayesspec.results.check import Check, worst_of, worst_table
from bayesspec.results.geography import Geography
from bayesspec.results.map_fit import MapFit, is_prediction
from bayesspec.results.maps import shown_variable, surface
from bayesspec.results.observed import Observed
from bayesspec.results.predictive import Wanted
from bayesspec.results.residuals import other_family_findings
from bayesspec.results.scores import HeldOut, predict_rows
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes, literal
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes, TargetsLike


@record("lattice_fit")
class LatticeFit(MapFit):
    """The result of fitting a `LatticeField`.

    Examples
    --------
    >>> image = bs.example_data("terrain")[:30, :30].astype(float)
    >>> image[10:14, 10:14] = np.nan
    >>> fit = bs.LatticeField(image, covariance="auto").map()
    >>> fit.method
    'map'
    """

    _grid: Grid
    _model: str  # the spectrum and the likelihood, in words
    _matern: bool
    # A row for each parameter set: a Matérn's vector, or else the evaluated spectral density.
    _parameters: Array  # those that predictions average over
    _curves: Array  # those that give the spectrum its band
    _coefficients: Array  # of the standardised design
    _roots: Array  # of the coefficients' covariance
    _tile_spectrum: Spectrum | None
    _scale: LocalScale | None = None

    def predict(
        self,
        new: "TargetsLike | None" = None,
        *,
        noise: bool = True,
        draws: int = 0,
        limit: float | None = None,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Fill the grid: the predictive `mean`, `median`, `sd` and 95% `lower` and `upper`.

        Parameters
        ----------
        new
            None for every cell, on the input's own coordinates. Otherwise a data frame or an
            xarray object with the coordinates and the covariates, which may lie beyond the grid.
        noise
            True predicts a new observation. False predicts the latent field, without the nugget,
            or with a family the expected response.
        draws
            How many joint draws to add, as the variable `draws`.
        limit
            Adds `exceedance`, the probability of a value above it.
        seed
            For the draws. The summaries are not random.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            Laid out as `new` is, or as the grid, with `exceedance` and `draws` if they were asked
            for.

        Examples
        --------
        >>> filled = image.fillna(fit.predict()["mean"])
        >>> int(image.isnull().sum()), int(filled.isnull().sum())
        (16, 0)
        """
        wanted = Wanted.checked(noise, draws, limit)
        with progress_bars(progressbar):
            return self._predict(new, wanted, np.random.default_rng(seed))

    def parameter_maps(
        self, new: "TargetsLike | None" = None, *, progressbar: bool = True
    ) -> xr.Dataset:
        """For "auto": `scale`, the factor by which the local errors multiply the predictive sd.

        `scale_lower` and `scale_upper` are its 95% range. `new` is as for `predict`.

        Parameters
        ----------
        new
            The places. By default they are the grid's cells.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            Laid out as `new` is, or as the grid.

        Examples
        --------
        >>> list(fit.parameter_maps())
        ['scale', 'scale_lower', 'scale_upper']
        """
        if self._scale_field is None:
            raise ValueError('Nothing varies in this fit. Use covariance="auto" for a local scale.')
        targets, cells, _ = self._targets(new)
        with progress_bars(progressbar):
            points = self._covariances[0].points(cells)
            return targets.dataset(scale_maps(self._kriging.scattered, points, self._scale_field))

    def spectral_density(self) -> xr.Dataset:
        """The fitted `density`, the periodogram's expectation `adjusted`, and their `bias`.

        They are f, f_J and f - f_J of Deb (2018, eqs. 2.10 to 2.12), at the Fourier frequencies.

        Returns
        -------
        xarray.Dataset
            Along a frequency for each axis, in cycles per unit length.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 2. PhD thesis, University of Chicago.

        Examples
        --------
        >>> list(fit.spectral_density())
        ['density', 'adjusted', 'bias']
        """
        grid, covariances = self._grid, self._covariances
        lagged = np.mean([covariance.lagged for covariance in covariances], axis=0)
        nugget = np.mean([covariance.nugget for covariance in covariances])
        density, adjusted = (
            fft.fftn(fold(lagged * weights, grid.shape)).real + nugget
            for weights in (
                flat_top(lagged.shape) if self._matern else 1,
                pair_counts(grid.mask) / grid.count,
            )
        )
        return on_frequencies(
            grid, {"density": density, "adjusted": adjusted, "bias": density - adjusted}
        )

    def check(self) -> Check:
        """Compare the data with the fitted model: by wavelength, shape, place and direction.

        Returns
        -------
        Check
            Print it to read it. `ok` says whether all is well.

        Examples
        --------
        >>> list(fit.check().table)
        ['statistic', 'p_value', 'misfit']
        """
        sites, kernel, beta = (
            self._kriging.sites,
            self._covariances[0].kernel,
            self._coefficients[0],
        )
        richer = 'covariance="auto", a nested component' if self._matern else "a richer spectrum"
        advice = f"Try {richer}, a trend or covariates."
        if "share" in self._estimates.posterior:
            advice = "Try a trend or covariates."
        uneven, dense = (
            "Transform the values, or fit parts separately.",
            self._grid.count <= DENSE_SITES,
        )
        findings = other_family_findings(self._observed().values)
        findings += self._spectrum.findings(advice)
        findings += error_findings(sites, kernel, beta, dense, self._scale, uneven)
        if len(self._grid.shape) == 2:
            findings += direction_findings(sites, kernel, beta)
        return Check(tuple(findings), self._worst(row_errors(sites, kernel, beta, dense)))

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
        >>> ax = fit.plot_scales()
        """
        return plot_scales(self._estimates.posterior, "km" if self._grid.axes.lonlat else "", ax)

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
        axes = self._grid.axes
        dated = set(axes.kinds) <= {"days", "months"}
        unit = "km" if axes.lonlat else "day" if dated else "unit of length"
        return plot_spectrum(self._spectrum, unit, ax)

    def plot_map(
        self,
        new: "TargetsLike | None" = None,
        variable: str | None = None,
        *,
        plain: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the filled grid. A series gets its 95% band.

        Parameters
        ----------
        new
            A result of `predict` or a slice of one, or anything that `predict` takes.
        variable, plain
            As for a `MaternFit`.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = fit.plot_map(variable="sd")
        """
        grid = self._grid
        if new is None and len(grid.shape) == 3:
            raise ValueError("A map needs one or two axes. Pass a slice of predict()'s result.")
        found = new if is_prediction(new) else self.predict(new)
        placed = grid.placement.axes_in(found)[0]
        if placed and set(found["mean"].dims) == set(placed):
            return self._map(found, variable, plain, ax)
        found, variable = shown_variable(found, variable, grid.transform == "log")
        found = grid.axes.drawable(found)
        across_first = np.argsort(np.abs(grid.axes.basis).argmax(axis=1))
        ordered_names = [grid.axes.names[i] for i in across_first]
        names = [name for name in ordered_names if found[name].ndim]
        if all(name.startswith("dim_") for name in names):  # an array's rows run up the page
            names.reverse()
        if len(names) == 2 and any(found[name].dtype.kind in "mM" for name in names):
            mesh = found[variable].plot(x=names[0], y=names[1], ax=(ax := axes(ax)))
            for text in (ax.xaxis.label, ax.yaxis.label, ax.title, mesh.colorbar.ax.yaxis.label):
                text.set_text(literal(text.get_text()))
            return ax
        lonlat = grid.axes.lonlat and names == ordered_names[:2]
        ax = surface(found, variable, names, lonlat, ax)
        if len(grid.shape) == 1 and variable in ("mean", "median"):
            ordered = found.sortby(names[0])
            ax.fill_between(ordered[names[0]], ordered["lower"], ordered["upper"], alpha=0.25, lw=0)
            own = grid.axes.drawable(xr.Dataset(coords=grid.axes.coords()))
            ax.plot(own[names[0]], scales.backward(grid.values, grid.transform), "k.", ms=2)
        return ax

    def _predict(
        self,
        new: Any,
        wanted: Wanted,
        rng: np.random.Generator,
        observed: Array | None = None,
    ) -> xr.Dataset:
        """`observed` has a value to score, or NaN, for each row or cell of `new`."""
        targets, cells, x = self._targets(new)
        points, transform = self._covariances[0].points(cells), self._grid.transform
        wanted.require_room(len(points))
        outputs = Outputs(points, self._scale_field, transform, wanted, rng)
        if observed is not None:
            outputs.score(observed.ravel()[targets.complete])
        with one_blas_thread():
            self._kriging.predict(cells, x, wanted.noise, outputs.gaussian_draws, rng, outputs.add)
        scales.warn_of_inflated(outputs.found["mean"], self._grid.values, transform)
        return targets.dataset(outputs.found)

    def _scored(self, new: Any, observed: Array) -> xr.Dataset:
        with progress_bars(False):
            return self._predict(new, Wanted(scored=True), np.random.default_rng(0), observed)

    def _targets(self, new: Any, others: tuple[Any, ...] = ()) -> tuple[Targets, Array, Array]:
        """With their cell numbers and their design matrix."""
        grid, axes, placement = self._grid, self._grid.axes, self._grid.placement
        if new is None:
            known = ~np.isnan(grid.regressors).any(axis=-1)
            sizes: dict[Any, int] = dict(zip(axes.names, grid.shape, strict=True))
            legend = placement.legend(placement.axes, placement.crs)
            targets = Targets(pd.DataFrame(), known.ravel(), sizes, axes.coords(), legend)
            return targets, np.argwhere(known).astype(float), grid.x(known)
        if isinstance(new, np.ndarray | pd.Index) and new.ndim == 1 and len(axes.names) == 1:
            new = {axes.names[0]: new}
        needs, ranges = (*grid.covariates, *others), self._ranges
        targets = read_targets(new, axes.names, needs, placement=placement, ranges=ranges)
        cells = axes.cells(targets.table)
        if len(axes.names) > 1 and (spatial := np.isin(axes.kinds, ("number", "longitude"))).any():
            corners = np.array([np.zeros(len(grid.shape)), grid.shape]) * axes.spacing
            require_some_near(corners[:, spatial], (cells * axes.spacing)[:, spatial], axes.names)
        if not self._matern and (cells != np.round(cells)).any():
            raise ValueError(
                "This spectrum is defined on the lattice alone, but some targets lie between its "
                "cells. Move them onto it, or fit a Matern()."
            )
        table = targets.table.assign(**axes.trend(cells)) if grid.trend else targets.table
        return targets, cells, grid.design.at_targets(table)

    def _geography(self) -> Geography:
        return grid_geography(self._grid)

    def _averager(self) -> Averager:
        grid = self._grid
        own = OwnCovariates(grid.covariates, partial(cell_covariates, grid))
        return KrigedAverager(
            self.predict,
            self._geography(),
            grid.axes.names,
            own_covariates=own,
            latent=self._latent_field(),
        )

    def _latent_field(self) -> Latent:
        def locate(table: pd.DataFrame) -> tuple[Array, Array]:
            _, cells, x = self._targets(table)
            return self._covariances[0].points(cells), x

        return Latent(self._kriging.scattered, locate, self._scale_field)

    def _worst(self, errors: Array) -> pd.DataFrame:
        """`errors` has an entry for each observed cell."""
        grid, rows, coords = self._grid, worst_of(errors), self._grid.axes.coords()
        cells = np.unravel_index(np.flatnonzero(grid.mask)[rows], grid.shape)
        columns = {
            n: coords[n].to_index()[own] for n, own in zip(grid.axes.names, cells, strict=True)
        }
        return worst_table(columns | {grid.name: grid.readings()[rows]}, errors[rows])

    def _covariance(self, row: Array) -> LatticeCovariance:
        grid = self._grid
        return LatticeCovariance(row, grid.shape, grid.axes.basis if self._matern else None)

    @cached_property
    def _ranges(self) -> Ranges:
        grid = self._grid
        found = grid.design.ranges(grid.x(grid.mask)) if grid.covariates else {}
        return {name: own for name, own in found.items() if name in grid.covariates}

    @cached_property
    def _covariances(self) -> list[LatticeCovariance]:
        return [self._covariance(row) for row in self._parameters]

    @cached_property
    def _kriging(self) -> GridKriging:
        return GridKriging(self._grid, self._covariances, self._coefficients, self._roots)

    @cached_property
    def _scale_field(self) -> ScaleField | None:
        if self._scale is None:
            return None
        kernel, beta = self._covariances[0].kernel, self._coefficients[0]
        return ScaleField.of(self._scale, self._kriging.sites, kernel, beta)

    @cached_property
    def _spectrum(self) -> Spectrum:
        curves = [self._covariance(row) for row in self._curves]
        return self._tile_spectrum or grid_spectrum(self._grid, curves, self._covariances[0])

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        """An array, or a grid on the fit's coordinates, goes by position. The rest are tables."""
        grid, names = self._grid, list(self._grid.axes.names)
        test = without_band(in_pandas(test))
        if isinstance(test, xr.Dataset):
            test = (
                test[grid.name]
                if grid.name in test or len(test) != 1
                else next(iter(test.values()))
            )
        test = decoded(test)
        if isinstance(test, pd.Series) and test.index.nlevels == len(names):
            test = test.rename_axis(names).dropna().rename(grid.name).reset_index()
        if isinstance(test, xr.DataArray):
            own = grid.axes.coords()
            if set(test.dims) == set(names) and all(
                test.get_index(n).equals(own[n].to_index()) for n in names
            ):
                test = test.transpose(*names).to_numpy()
            else:
                test = test.to_dataframe(grid.name).reset_index().dropna(subset=grid.name)
        if isinstance(test, pd.DataFrame):
            return predict_rows(
                lambda rows: self._scored(rows, numbers(rows[grid.name])),
                test,
                grid.name,
                grid.transform,
            )
        values = np.ma.filled(np.ma.asarray(test, dtype=float), np.nan)
        if values.shape != grid.shape:
            raise ValueError(f"test must be a table, or a grid of shape {grid.shape} with gaps.")
        ends = grid.readings().min(), grid.readings().max()
        values = without_codes(values.ravel(), "test", pd.RangeIndex(values.size), fitted=ends)
        return {grid.name: HeldOut.of(self._scored(None, values), values, grid.transform)}

    def _observed(self) -> Observed:
        return Observed(self._grid.readings(), {self._grid.name: np.s_[:]})

    def _describe(self) -> str:
        return f"LatticeField of {self._grid.describe()}: {self._model}"
