"""What the public functions take. Import it only for type checking: it loads every library."""

import os
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from datetime import date, timedelta
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes as Axes
from numpy.typing import ArrayLike as ArrayLike
from pytensor.tensor import TensorVariable as TensorVariable


class OtherFrame(Protocol):
    """A data frame of polars or pyarrow, or any other that narwhals reads."""

    @property
    def columns(self) -> Any: ...


class Geometries(Protocol):
    """A GeoDataFrame, a GeoSeries or a shapely geometry."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


class ReferenceSystem(Protocol):
    """A CRS of pyproj or rasterio."""

    def to_wkt(self) -> str: ...


class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...


class Draws(Protocol):
    """ArviZ's container: `InferenceData` before ArviZ 1, and then `xarray.DataTree`."""

    def __getattr__(self, group: str) -> Any: ...


Name: TypeAlias = Hashable
File: TypeAlias = str | os.PathLike[str]
TableLike: TypeAlias = (
    pd.DataFrame | OtherFrame | xr.Dataset | xr.DataArray | Mapping[Any, ArrayLike]
)
TargetsLike: TypeAlias = TableLike | ArrayLike
GridLike: TypeAlias = xr.DataArray | pd.Series | ArrayLike
ManySeries: TypeAlias = TableLike | ArrayLike | Sequence[pd.Series]
PolygonsLike: TypeAlias = Geometries | Sequence[Geometries] | Mapping[Any, Geometries] | File
Raster: TypeAlias = xr.DataArray | xr.Dataset | File
Covariates: TypeAlias = Name | Raster | Sequence[Name | Raster] | Mapping[Any, Raster]
CRS: TypeAlias = str | int | ReferenceSystem
Duration: TypeAlias = float | str | timedelta | np.timedelta64
Time: TypeAlias = float | str | date | np.datetime64
PerAxis: TypeAlias = float | Sequence[float]
Region: TypeAlias = tuple[tuple[float, float], tuple[float, float]]
TensorLike: TypeAlias = TensorVariable | ArrayLike
PriorsLike: TypeAlias = Mapping[str, float | tuple[float, float] | TensorVariable]
Workers: TypeAlias = Executor | DaskClient
