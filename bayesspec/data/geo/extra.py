"""The GIS libraries, which are optional, and are imported only by a call that needs them."""

import importlib
import sys
from typing import Any


def geo_module(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {name}, which comes with bayesspec's extra geo. Install it with: "
            "pip install rioxarray geopandas pyproj"
        ) from error


def has_geometry(data: Any) -> bool:
    """Whether it is a GeoSeries, or a GeoDataFrame that still has its geometry."""
    geopandas = sys.modules.get("geopandas")
    if geopandas is None:
        return False
    if isinstance(data, geopandas.GeoDataFrame):
        return data.active_geometry_name in data.columns
    return isinstance(data, geopandas.GeoSeries)
