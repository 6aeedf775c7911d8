"""The fit of a `LatticeField`."""

from dataclasses import replace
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
from bayesspec.data.observations import Observations
from bayesspec.data.tables import in_pandas
from bayesspec.data.targets import Targets, read_targets, require_some_near
from bayesspec.gp.areas import KrigedAverager
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.models.field.fit import MaternFit
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.prediction import FieldPredictor
from bayesspec.models.lattice.areas import cell_covariates, grid_geography
from bayesspec.models.lattice.covariance import cell_points, fold
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.field_covariance import GridCovariance
from bayesspec.models.lattice.lag_window import on_frequencies
from bayesspec.models.lattice.periodogram import (
    flat_top,
    pair_counts,
)
from bayesspec.models.lattice.predict import GridKriging
from bayesspec.models.lattice.rings import grid_spectrum
from bayesspec.results.area_nodes import OwnCovariates
from bayesspec.results.averages import Averager
from bayesspec.results.check import worst_of, worst_table
from bayesspec.results.geography import Geography
from bayesspec.results.maps import shown_variable, surface
from bayesspec.results.observed import Observed
from bayesspec.results.predictive import Wanted
from bayesspec.results.scores import HeldOut
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes, literal
from bayesspec.runtime.executors import using
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.records import record

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes, TargetsLike, Workers


@record("grid_fit", keys={"_data": "grid"})
class LatticeFit(MaternFit):
    """The result of fitting a `LatticeField`: a `MaternFit` whose targets are by default its cells.

    Examples
    --------
    >>> image = bs.example_data("terrain")[:30, :30].astype(float)
    >>> image[10:14, 10:14] = np.nan
    >>> fit = bs.LatticeField(image, covariance="auto").map()
    >>> fit.method
    'map'
    """

    _data: Grid  # type: ignore[assignment]
    _covariance: GridCovariance

    def predict(
        self,
        new: "TargetsLike | None" = None,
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
        """Fill the grid: the predictive `mean`, `median`, `sd` and 95% `lower` and `upper`.

        Parameters
        ----------
        new
            None for every cell, on the input's own coordinates. Otherwise a data frame or an
            xarray object with the coordinates and the covariates, which may lie beyond the grid.
        noise
            True predicts a new observation, with its known error if `new` has that variable. False
            predicts its expectation, which has the same mean and no noise.
        draws
            How many joint draws to add, as the variable `draws`.
        limit
            Adds `exceedance`, the probability of a value above it.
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
            As for a `MaternFit`. It serves targets off the grid.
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
        wanted = Wanted.checked(noise, draws, limit, level, part, link)
        with progress_bars(progressbar), using(executor):
            return wanted.noted_in(self._predict(new, wanted, np.random.default_rng(seed)))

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
        return super().parameter_maps(new, progressbar=progressbar)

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
        grid, covariances = (
            self._grid,
            [self._covariance.at_lags(row) for row in self._ensemble.theta],
        )
        lagged = np.mean([covariance.lagged for covariance in covariances], axis=0)
        nugget = np.mean([covariance.nugget for covariance in covariances])
        density, adjusted = (
            fft.fftn(fold(lagged * weights, grid.shape)).real + nugget
            for weights in (
                flat_top(lagged.shape) if self._covariance.basis is not None else 1,
                pair_counts(grid.mask) / grid.count,
            )
        )
        return on_frequencies(
            grid, {"density": density, "adjusted": adjusted, "bias": density - adjusted}
        )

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
        return self._map(*self._to_draw(new, variable), plain, ax)

    def _default_places(self) -> None:
        return None

    def _map(self, found: xr.Dataset, variable: str | None, plain: bool, ax: Any) -> Any:
        grid = self._grid
        placed = grid.placement.axes_in(found)[0]
        if placed and set(next(iter(found.values())).dims) - {"draw"} == set(placed):
            return super()._map(found, variable, plain, ax)
        found, variable = shown_variable(found, variable, grid.transform == "log")
        found = grid.axes.drawable(found)
        across_first = np.argsort(np.abs(grid.axes.basis).argmax(axis=1))
        ordered_names = [grid.axes.names[i] for i in across_first]
        names = [name for name in ordered_names if found[name].ndim]
        if all(name.startswith("dim_") for name in names):  # an array's rows run up the page
            names.reverse()
        if len(names) == 2 and any(found[name].dtype.kind in "mM" for name in names):
            values = found[variable].isel(draw=0, missing_dims="ignore")
            mesh = values.plot(x=names[0], y=names[1], ax=(ax := axes(ax)))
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

    def _with_extra_columns(self, new: Any, wanted: Wanted) -> tuple[Any, list[Any]]:
        """The grid's own cells have its trials or exposure and, if they are scored, its errors."""
        if new is not None:
            return super()._with_extra_columns(new, wanted)
        needed = [name for name in self._layers if wanted.scored or name != self._grid.error]
        return None, [] if wanted.link else needed

    def _locate(
        self, new: Any, columns: tuple[Any, ...], timed: bool = True
    ) -> tuple[Targets, Inputs]:
        grid, axes, placement = self._grid, self._grid.axes, self._grid.placement
        if new is None:  # a cell that lacks a covariate, or its size, gets no prediction
            table = pd.DataFrame(index=pd.RangeIndex(grid.values.size))
            table = table.assign(
                **{name: own for name, own in self._layers.items() if name in columns}
            )
            known = grid.has_covariates.ravel() & table.notna().all(axis=1).to_numpy()
            sizes: dict[Any, int] = dict(zip(axes.names, grid.shape, strict=True))
            legend = placement.legend(placement.axes, placement.crs)
            targets = Targets(table[known], known, sizes, axes.coords(), legend)
            cells = np.argwhere(known.reshape(grid.shape))
            return targets, Inputs(cell_points(cells, grid.shape, self._covariance.basis))
        if isinstance(new, np.ndarray | pd.Index) and new.ndim == 1 and len(axes.names) == 1:
            new = {axes.names[0]: new}
        targets = read_targets(
            new,
            axes.names,
            columns,
            gaps=grid.design.gaps,
            placement=placement,
            ranges=self._ranges,
        )
        cells = axes.cells(targets.table)
        if len(axes.names) > 1 and (spatial := np.isin(axes.kinds, ("number", "longitude"))).any():
            corners = np.array([np.zeros(len(grid.shape)), grid.shape]) * axes.spacing
            require_some_near(corners[:, spatial], (cells * axes.spacing)[:, spatial], axes.names)
        if self._covariance.basis is None and (cells != np.round(cells)).any():
            raise ValueError(
                "This spectrum is defined on the lattice alone, but some targets lie between its "
                "cells. Move them onto it, or fit a Matern()."
            )
        return targets, Inputs(cell_points(cells, grid.shape, self._covariance.basis))

    def _design_at(self, targets: Targets) -> tuple[Array, Array | None]:
        grid, table = self._grid, targets.table
        if grid.axes.names[0] not in table:  # they are the grid's own cells
            cells = targets.complete.reshape(grid.shape)
            return grid.x(cells), grid.z_at(cells)
        trend = grid.axes.trend(grid.axes.cells(table)) if grid.trend else {}
        return super()._design_at(replace(targets, table=table.assign(**trend)))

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
            gaps=grid.design.gaps,
            ranges=self._ranges,
            latent=self._kriged(),
        )

    def _worst(self, errors: Array, **others: Any) -> pd.DataFrame:
        """`errors` has an entry for each observed cell."""
        grid, rows = self._grid, worst_of(errors)
        columns = self._labels(np.unravel_index(np.flatnonzero(grid.mask)[rows], grid.shape))
        return worst_table(columns | {grid.name: grid.readings()[rows]}, errors[rows])

    def _places(self, points: Array) -> pd.DataFrame:
        found = pd.DataFrame(self._labels(self._covariance.cells(points).round().astype(int).T))
        return found[list(self._grid.map_axes)]

    def _labels(self, cells: Any) -> dict[Any, pd.Index]:
        """`cells` has their numbers along each axis."""
        names, coords = self._grid.axes.names, self._grid.axes.coords()
        return {n: coords[n].to_index()[own] for n, own in zip(names, cells, strict=True)}

    def _unit(self) -> str:
        dated = set(self._grid.axes.kinds) <= {"days", "months"}
        return "km" if self._grid.axes.lonlat else "day" if dated else "unit of length"

    @property
    def _grid(self) -> Grid:
        return self._data

    @property
    def _covariates(self) -> tuple[Any, ...]:
        return self._grid.covariates

    @property
    def _layers(self) -> dict[Any, Array]:
        """The trials or the exposure, and the known errors, of all the cells."""
        grid, response = self._grid, self._grid.response
        found = {} if grid.sds is None else {grid.error: np.nan_to_num(grid.sds.ravel())}
        return found | (
            {response.size_name: response.size} if response and response.size_name else {}
        )

    @cached_property
    def _observations(self) -> Observations:
        o = self._grid.observations(in_lengths=self._covariance.basis is not None)
        return o if (own := self._mean.learner) is None else own.added_to(o, own.at_rows(o))

    @cached_property
    def _ranges(self) -> Ranges:
        grid = self._grid
        found = grid.design.ranges(grid.x(grid.mask)) if grid.covariates else {}
        return {name: own for name, own in found.items() if name in grid.covariates}

    @cached_property
    def _predictor(self) -> FieldPredictor:
        if self._latent is not None or "terms" in self._options:
            return self._kriging
        return GridKriging(self._grid, self._covariance, self._ensemble, lambda: self._kriging)

    @cached_property
    def _bands(self) -> Spectrum:
        typical, *curves = map(self._covariance.at_lags, [self._ensemble.theta[0], *self._curves])
        return self._spectrum or grid_spectrum(self._grid, curves, typical)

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
            return super()._held_out(test)
        values = np.ma.filled(np.ma.asarray(test, dtype=float), np.nan)
        if values.shape != grid.shape:
            raise ValueError(f"test must be a table, or a grid of shape {grid.shape} with gaps.")
        ends = grid.readings().min(), grid.readings().max()
        values = without_codes(values.ravel(), "test", pd.RangeIndex(values.size), fitted=ends)
        found = HeldOut.of(self._scored(None, values), values)
        if grid.response is not None and grid.response.censored_name is not None:
            found = found.censored(grid.response.side)
        return {grid.name: found}

    def _observed(self) -> Observed:
        return Observed(self._grid.readings(), {self._grid.name: np.s_[:]})

    def _describe(self) -> str:
        return f"LatticeField of {self._grid.describe()}: {self._model}"
