"""The fit of a `LatticeField`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft

from bayesspec.data.targets import Targets, read_targets
from bayesspec.gp.checks import direction_findings
from bayesspec.gp.kriging.gls import whitened
from bayesspec.gp.kriging.predictor import DENSE_SITES
from bayesspec.gp.tiles.spectrum import Spectrum, plot_spectrum
from bayesspec.models.lattice.covariance import LatticeCovariance, fold
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.filling import grid_sites, simulate_noisy
from bayesspec.models.lattice.lag_window import on_frequencies
from bayesspec.models.lattice.periodogram import (
    Periodogram,
    flat_top,
    pair_counts,
    pooled_gram,
    simulations,
    sum_covariance,
    transformed,
    wavenumbers,
)
from bayesspec.models.lattice.predict import GridKriging
from bayesspec.results import plots
from bayesspec.results.check import Check
from bayesspec.results.fit import Fit
from bayesspec.results.residuals import shape_findings, spread_findings
from bayesspec.results.scores import HeldOut, predict_rows
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice, require_count
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import one_blas_thread

_RING_WIDTH = 0.05  # in log frequency, before `Spectrum` pools them further


@record("lattice_fit")
class LatticeFit(Fit):
    """The result of fitting a `LatticeField`."""

    _grid: Grid
    _model: str  # the spectrum and the likelihood, in words
    _matern: bool
    # A row for each parameter set: a Matérn's vector, or else the evaluated spectral density.
    _parameters: Array  # those that predictions average over
    _curves: Array  # those that give the spectrum its band
    _coefficients: Array  # of the standardised design
    _roots: Array  # of the coefficients' covariance
    _tile_spectrum: Spectrum | None

    def predict(
        self,
        new: Any = None,
        *,
        noise: bool = True,
        draws: int = 0,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Fill the grid: the predictive `mean`, `sd` and 95% `lower` and `upper`.

        Parameters
        ----------
        new
            None for every cell, on the input's own coordinates. Otherwise a data frame or an
            xarray object with the coordinates and the covariates, which may lie beyond the grid.
        noise
            True predicts a new observation. False predicts the latent field, without the nugget.
        draws
            How many joint draws to add, as the variable `draws`.
        seed
            For the draws. The summaries are not random.
        """
        require_count("draws", draws, 0)
        targets, cells, x = self._targets(new)
        with progress_bars(progressbar), one_blas_thread():
            found = self._kriging.predict(
                cells, x, noise=bool(noise), draws=int(draws), rng=np.random.default_rng(seed)
            )
        return targets.dataset(found)

    def spectral_density(self) -> xr.Dataset:
        """The fitted `density`, the periodogram's expectation `adjusted`, and their `bias`.

        They are f, f_J and f - f_J of Deb (2018, eqs. 2.10 to 2.12), at the Fourier frequencies.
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
        """Compare the data with the fitted model: by wavelength, shape, place and direction."""
        sites, kernel = grid_sites(self._grid, self._covariances[0]), self._covariances[0].kernel
        contrast = np.append(-self._coefficients[0], 1)
        pieces = whitened(sites, [kernel], self._grid.count <= DENSE_SITES)
        errors = np.concatenate([piece[0] @ contrast for piece in pieces])
        richer = "another nested component, a free nu" if self._matern else "a richer spectrum"
        findings = [
            *self._spectrum.findings(f"Try {richer}, a trend or covariates."),
            *shape_findings(errors),
            *spread_findings(
                sites.points, errors, "Transform the values, or fit parts separately."
            ),
        ]
        if len(self._grid.shape) == 2:
            findings += direction_findings(sites.points, sites.columns @ contrast, kernel)
        return Check(tuple(findings))

    def plot_spectrum(self, *, ax: Any = None) -> Any:
        """The periodogram, in rings of frequency, against its expectation under the fit."""
        axes = self._grid.axes
        dated = set(axes.kinds) <= {"days", "months"}
        unit = "km" if axes.lonlat else "day" if dated else "unit of length"
        return plot_spectrum(self._spectrum, unit, ax)

    def plot_map(self, new: Any = None, variable: str = "mean", *, ax: Any = None) -> Any:
        """Draw the filled grid's "mean", "sd", "lower" or "upper". A series gets its 95% band.

        `new` is a result of `predict` or a slice of one, or anything that `predict` takes.
        """
        require_choice("variable", variable, ("mean", "sd", "lower", "upper"))
        grid = self._grid
        if new is None and len(grid.shape) == 3:
            raise ValueError("A map needs one or two axes. Pass a slice of predict()'s result.")
        if not (isinstance(new, xr.Dataset) and {"mean", "sd"} <= set(new.data_vars)):
            new = self.predict(new)
        across_first = np.argsort(np.abs(grid.axes.basis).argmax(axis=1))
        ordered_names = [grid.axes.names[i] for i in across_first]
        names = [name for name in ordered_names if new[name].ndim]
        if all(name.startswith("dim_") for name in names):  # an array's rows run up the page
            names.reverse()
        if len(names) == 2 and any(new[name].dtype.kind in "mM" for name in names):
            return new[variable].plot(x=names[0], y=names[1], ax=plots.axes(ax)).axes
        lonlat = grid.axes.lonlat and names == ordered_names[:2]
        ax = plots.surface(new, variable, names, lonlat, ax)
        if len(grid.shape) == 1 and variable == "mean":
            ordered = new.sortby(names[0])
            ax.fill_between(ordered[names[0]], ordered["lower"], ordered["upper"], alpha=0.25, lw=0)
            ax.plot(grid.axes.labels[names[0]], grid.values, "k.", ms=2)
        return ax

    def _targets(self, new: Any) -> tuple[Targets, Array, Array]:
        """With their cell numbers and their design matrix."""
        grid, axes = self._grid, self._grid.axes
        if new is None:
            known = ~np.isnan(grid.regressors).any(axis=-1)
            sizes: dict[Any, int] = dict(zip(axes.names, grid.shape, strict=True))
            coords = axes.labels.copy(deep=True).coords
            targets = Targets(pd.DataFrame(), known.ravel(), sizes, coords)
            return targets, np.argwhere(known).astype(float), grid.x(known)
        if isinstance(new, np.ndarray) and new.ndim == 1 and len(axes.names) == 1:
            new = {axes.names[0]: new}
        targets = read_targets(new, axes.names, grid.covariates)
        cells = axes.cells(targets.table)
        if not self._matern and (cells != np.round(cells)).any():
            raise ValueError(
                "This spectrum is defined on the lattice alone, but some targets lie between its "
                "cells. Move them onto it, or fit a Matern()."
            )
        table = targets.table.assign(**axes.trend(cells)) if grid.trend else targets.table
        return targets, cells, grid.design.matrix(table)

    def _covariance(self, row: Array) -> LatticeCovariance:
        grid = self._grid
        return LatticeCovariance(row, grid.shape, grid.axes.basis if self._matern else None)

    @cached_property
    def _covariances(self) -> list[LatticeCovariance]:
        return [self._covariance(row) for row in self._parameters]

    @cached_property
    def _kriging(self) -> GridKriging:
        return GridKriging(self._grid, self._covariances, self._coefficients, self._roots)

    @cached_property
    def _spectrum(self) -> Spectrum:
        if self._tile_spectrum is not None:
            return self._tile_spectrum
        grid, typical = self._grid, self._covariances[0]
        ordinates, frequency = Periodogram(grid), wavenumbers(grid)
        rings = np.floor(np.log(frequency / frequency.min()) / _RING_WIDTH + 1e-6)
        rings[0] = rings[1:].min()  # the mean is estimated, which leaves frequency zero empty
        band = np.unique(rings, return_inverse=True)[1]
        weights = np.append(0, ordinates.count[1:])
        count = np.bincount(band, weights)

        def mean(values: Array) -> Array:
            return np.bincount(band, weights * values) / count

        expected = [
            mean(transformed(c.lagged * ordinates.shares, grid.shape)) + c.nugget
            for c in map(self._covariance, self._curves)
        ]

        def excess(by_band: Array) -> Array:
            fields = simulate_noisy(typical, simulations(grid), np.random.default_rng(0))
            total = sum_covariance(grid, typical, by_band[band].T * (weights > 0), fields)
            return total - np.diag(2 * count @ (by_band > 0))

        squares = pooled_gram(ordinates, band)[:, -1, -1]
        return Spectrum.from_bands(mean(frequency), count, squares, np.array(expected), excess)

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        """An array, or a grid on the fit's coordinates, goes by position. The rest are tables."""
        grid, names = self._grid, list(self._grid.axes.names)
        if isinstance(test, xr.Dataset):
            test = (
                test[grid.name]
                if grid.name in test or len(test) != 1
                else next(iter(test.values()))
            )
        if isinstance(test, pd.Series) and test.index.nlevels == len(names):
            test = test.rename_axis(names).dropna().rename(grid.name).reset_index()
        if isinstance(test, xr.DataArray):
            own = grid.axes.labels
            if set(test.dims) == set(names) and all(
                test[n].variable.equals(own[n].variable) for n in names
            ):
                test = test.transpose(*names).to_numpy()
            else:
                test = test.to_dataframe(grid.name).reset_index().dropna(subset=grid.name)
        if isinstance(test, pd.DataFrame):
            return predict_rows(self, test, grid.name, None)
        values = np.ma.filled(np.ma.asarray(test, dtype=float), np.nan)
        if values.shape != grid.shape:
            raise ValueError(f"test must be a table, or a grid of shape {grid.shape} with gaps.")
        return {grid.name: HeldOut.of(self.predict(progressbar=False), values, None)}

    def _describe(self) -> str:
        return f"LatticeField of {self._grid.describe()}: {self._model}"
