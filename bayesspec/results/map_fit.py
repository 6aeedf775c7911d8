"""What every fit of places can do: draw a map, average over polygons, and add up cells."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import xarray as xr

from bayesspec.results.averages import Averager, average_over
from bayesspec.results.fit import Fit
from bayesspec.results.geography import Geography
from bayesspec.results.predictive import SUMMARIES, Wanted
from bayesspec.results.totals import total_over
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes, literal
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, Axes, Name, PolygonsLike, Raster, TableLike, Time

_RESULTS = (*SUMMARIES, "median", "exceedance", "draws")


class MapFit(Fit):
    def average(
        self,
        areas: "PolygonsLike",
        *,
        total: bool = False,
        at: "Mapping[Name, Time | ArrayLike | Raster] | None" = None,
        noise: bool = True,
        draws: int = 0,
        limit: float | None = None,
        level: float = 0.95,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Block kriging: the `mean`, `median`, `sd`, `lower` and `upper` of each polygon's mean.

        They lie along `area`, in the data's units, and are of the expected reading.

        Parameters
        ----------
        areas
            A GeoDataFrame or its file, or a shapely polygon, or a list or a dict of them. Without a
            CRS they are in the fit's coordinates.
        total
            Multiply by each polygon's `extent`: its area in the coordinates' unit squared, or in
            km² for longitude and latitude.
        at
            The time, covariates or third coordinate, by name: one value or a raster for each. They
            may also be columns of `areas`. Trials and exposure are 1 unless they are given. A list
            of times gives a result for each.
        noise
            Accepted as by `predict`. Noise averages out over a polygon, so both give the same.
        draws
            How many joint draws to add, as the variable `draws`.
        limit
            Adds `exceedance`, the probability that the mean or the total is above it.
        level
            The probability between `lower` and `upper`, up to 0.99.
        seed
            For the draws. The summaries are repeatable without one.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            Along any times and `area`, with `extent`, and any `exceedance` and `draws`.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> fit = bs.MaternField(soil, "zinc", ("x", "y"), transform="log").map()
        >>> import shapely
        >>> halves = {"south": shapely.box(0, 0, 10, 5), "north": shapely.box(0, 5, 10, 10)}
        >>> fit.average(halves)["mean"].round(-2).values
        array([200., 100.])
        """
        wanted = Wanted.checked(noise, draws, limit, level)
        if not isinstance(at, Mapping | None):
            raise TypeError('at must be a dict, such as {"year": 2020, "depth": raster}.')
        self._geography().require_plane("average")
        with progress_bars(progressbar), one_blas_thread():
            rng = np.random.default_rng(seed)
            given = areas, dict(at or {}), self._time_name(), bool(total), wanted, rng
            return wanted.noted_in(average_over(self._averager(), self._supports, *given))

    def total(
        self,
        cells: "TableLike",
        by: "Name | None" = None,
        weights: "Name | None" = None,
        *,
        draws: int = 0,
        limit: float | None = None,
        level: float = 0.95,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """The weighted sum of the expected response over cells, such as a survey's index.

        Its interval allows for the errors that the cells share, across times too.

        Parameters
        ----------
        cells
            A table or a grid, with what `predict` needs. Trials and exposure are 1 unless it has
            them. Cells of a grid that are masked, or lack the covariates, are left out.
        by
            A column of `cells`, for a total at each of its values. If that is the fit's time, and
            the cells lack it, there is one for each fitted time.
        weights
            A column of `cells`, such as each one's area. By default they are all 1.
        draws
            How many joint draws of the totals to add, for their ratios or their trend.
        limit
            Adds `exceedance`, the probability that a total is above it.
        level
            The probability between `lower` and `upper`, up to 0.99.
        seed
            For the draws. The summaries are repeatable without one.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            The `mean`, `median`, `sd` and 95% `lower` and `upper`, along any `by`.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> model = bs.MaternField(soil, "plants", ("x", "y"), family="poisson", exposure="area")
        >>> cells = soil.assign(north=soil["y"] > 5)
        >>> model.map().total(cells, by="north", weights="area")["mean"].shape
        (2,)
        """
        wanted = Wanted.checked(False, draws, limit, level)
        if not isinstance(by, Hashable) or not isinstance(weights, Hashable):
            raise TypeError("by and weights must each be the name of a column of cells.")
        self._geography().require_plane("total")
        with progress_bars(progressbar), one_blas_thread():
            given = self._fitted_times(), cells, by, weights, wanted, np.random.default_rng(seed)
            return wanted.noted_in(total_over(self._averager(), self._supports, *given))

    def plot_total(self, totals: xr.Dataset, *, ax: "Axes | None" = None) -> "Axes":
        """Draw an index: each total's mean, with its interval.

        Parameters
        ----------
        totals
            A result of `total` with `by`.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> fit = bs.MaternField(soil, "zinc", ("x", "y"), transform="log").map()
        >>> ax = fit.plot_total(fit.total(soil.assign(strip=soil["y"] // 2), by="strip"))
        """
        if not is_prediction(totals) or totals["mean"].ndim != 1:
            raise ValueError("Give a result of total() with by=, for one variable.")
        ax, labels = axes(ax), totals.get_index(totals["mean"].dims[0])
        ordered = labels.dtype.kind in "iufM"
        x = labels if ordered else np.arange(len(labels))
        (dots,) = ax.plot(x, totals["mean"], "o-" if ordered else "o")
        ax.vlines(x, totals["lower"], totals["upper"], dots.get_color())
        if not ordered:
            ax.set_xticks(x, list(map(str, labels)), parse_math=False)
        value = self._geography().placement.value
        ax.set(xlabel=literal(labels.name), ylabel=literal(f"total of {value}"))
        return ax

    def _time_name(self) -> Any:
        """Of its column, or None."""
        return None

    def _fitted_times(self) -> dict[Any, Array]:
        """The distinct ones, under their column's name."""
        return {}

    def _to_draw(self, new: Any, variable: str | None) -> tuple[xr.Dataset, str | None]:
        """`new` is a prediction, one of its variables, or targets."""
        if isinstance(new, xr.DataArray) and new.name in _RESULTS:
            return new.to_dataset(), variable or str(new.name)
        return new if is_prediction(new) else self.predict(new), variable

    def _map(self, dataset: xr.Dataset, variable: str | None, plain: bool, ax: Any) -> Any:
        from bayesspec.results.maps import draw_map  # matplotlib is slow to import

        return draw_map(dataset, variable, self._geography(), self._time_name(), plain, ax)

    def _geography(self) -> Geography:
        raise NotImplementedError

    def _averager(self) -> Averager:
        raise NotImplementedError


def geography_of(fit: MapFit) -> Geography:
    return fit._geography()


def is_prediction(given: Any) -> TypeGuard[xr.Dataset]:
    return isinstance(given, xr.Dataset) and {"mean", "sd"} <= set(given.data_vars)
