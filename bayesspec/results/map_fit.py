"""What every fit of places can do: draw a map, and average over polygons."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import xarray as xr

from bayesspec.results.averages import Averager, average_over
from bayesspec.results.fit import Fit
from bayesspec.results.geography import Geography
from bayesspec.results.maps import draw_map
from bayesspec.results.predictive import Wanted
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesspec.runtime.types import Name, PolygonsLike, Raster, Time


class MapFit(Fit):
    def average(
        self,
        areas: "PolygonsLike",
        *,
        total: bool = False,
        at: "Mapping[Name, Time | Raster] | None" = None,
        noise: bool = True,
        draws: int = 0,
        limit: float | None = None,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Block kriging: the `mean`, `median`, `sd`, `lower` and `upper` of each polygon's mean.

        They lie along `area`, on the data's scale, and are of the expected reading.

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
            may also be columns of `areas`. Trials and exposure are 1 unless they are given.
        noise
            Accepted as by `predict`. Noise averages out over a polygon, so both give the same.
        draws
            How many joint draws to add, as the variable `draws`.
        limit
            Adds `exceedance`, the probability that the mean or the total is above it.
        seed
            For the draws. The summaries are repeatable without one.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            Along `area`, with `extent`, and with `exceedance` and `draws` if they were asked for.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> fit = bs.MaternField(soil, "zinc", ("x", "y"), transform="log").map()
        >>> import shapely
        >>> halves = {"south": shapely.box(0, 0, 10, 5), "north": shapely.box(0, 5, 10, 10)}
        >>> fit.average(halves)["mean"].round(-2).values
        array([200., 100.])
        """
        wanted = Wanted.checked(noise, draws, limit)
        if not isinstance(at, Mapping | None):
            raise TypeError('at must be a dict, such as {"year": 2020, "depth": raster}.')
        self._geography().require_plane("average")
        with progress_bars(progressbar), one_blas_thread():
            rng = np.random.default_rng(seed)
            given = areas, dict(at or {}), bool(total), wanted, rng
            return average_over(self._averager(), self._supports, *given)

    def _map(self, dataset: xr.Dataset, variable: str | None, plain: bool, ax: Any) -> Any:
        return draw_map(dataset, variable, self._geography(), plain, ax)

    def _geography(self) -> Geography:
        raise NotImplementedError

    def _averager(self) -> Averager:
        raise NotImplementedError


def geography_of(fit: MapFit) -> Geography:
    return fit._geography()


def is_prediction(given: Any) -> TypeGuard[xr.Dataset]:
    return isinstance(given, xr.Dataset) and {"mean", "sd"} <= set(given.data_vars)
