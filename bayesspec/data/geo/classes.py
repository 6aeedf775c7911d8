"""Whether a raster holds classes, such as land cover, or a quantity."""

import numpy as np
import xarray as xr

from bayesspec.data.attributes import is_packed
from bayesspec.runtime.arrays import Array

PALETTE = "palette"  # an attribute of a band that has a colour table
_MOST_CLASSES, _FEW_CLASSES, _FEW_STEPS = 50, 12, 4
_NO_UNITS = ("", "1", "none", "class", "classes", "category", "n/a", "unitless")


def holds_classes(raster: xr.DataArray, values: Array) -> bool:
    """`values` are its decoded ones, with the map's two axes last.

    Whole numbers without a unit are classes if the raster says so, if they are few, or if they
    form patches. They are not if they pass from cell to cell through each number in turn, as
    heights do. Two classes need no coding. A quantity that is taken for classes still fits.
    """
    if is_packed(raster) or str(raster.attrs.get("units", "")).lower() not in _NO_UNITS:
        return False
    seen = values[~np.isnan(values)]
    if len(np.unique(seen[:: len(seen) // 1000 + 1])) > _MOST_CLASSES or (seen % 1).any():
        return False
    levels = np.unique(seen)
    if not 2 < len(levels) <= _MOST_CLASSES:
        return False
    if {PALETTE, "flag_values"} & set(raster.attrs) or raster.attrs.get("LAYER_TYPE") == "thematic":
        return True
    steps = np.abs(np.concatenate([np.diff(values, axis=axis).ravel() for axis in (-1, -2)]))
    same, by_one, by_more = ((steps == 0).sum(), (steps == 1).sum(), (steps > 1).sum())
    is_graded = len(levels) > _FEW_STEPS and by_one > 9 * by_more
    return not is_graded and (len(levels) <= _FEW_CLASSES or same > by_one + by_more)
