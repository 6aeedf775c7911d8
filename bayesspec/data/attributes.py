"""The values that stored numbers stand for, by the attributes of the CF conventions and of GDAL.

    value = stored * scale_factor + add_offset, unless stored is a fill value or not in valid_range

xarray keeps attributes through arithmetic, after which they may be false. But it drops `encoding`,
so an array that still has its file's encoding is trusted. Any other is refused where an attribute
would change its values and there is a sign that it has been computed on.
"""

import re
from collections.abc import Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.missing import find_codes
from bayesspec.runtime.arrays import Array

T = TypeVar("T")

_FILLS = ("_fillvalue", "missing_value", "nodata", "nodatavals", "nodata_value")
_BOUNDS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "scales", "offsets", "_unsigned")
_APART = 0.05  # of the valid values' range: the gap that parts invalid ones from them


def decoded(data: T) -> T:
    """A pandas or xarray object with true values, NaN for gaps, and none of those attributes."""
    if not isinstance(data, xr.DataArray | pd.Series | pd.DataFrame):
        return data
    if not encoding_attributes(
        data.attrs | (data.encoding if isinstance(data, xr.DataArray) else {})
    ):
        return data
    kept = {k: v for k, v in data.attrs.items() if k not in encoding_attributes(data.attrs)}
    found: Any = data.copy(deep=False)
    if isinstance(data, pd.DataFrame):
        for j in range(data.shape[1]):
            found.isetitem(j, decoded(data.iloc[:, j]))
    elif data.dtype.kind in "iuf":
        if isinstance(data, pd.Series):
            stored = data.to_numpy() if isinstance(data.dtype, np.dtype) else data.astype(float)
            array = xr.DataArray(np.asarray(stored), name=data.name, attrs=data.attrs)
            found = pd.Series(_values(array), data.index, name=data.name)
        else:
            found = data.copy(deep=False, data=_values(data))
            found.encoding = {k: v for k, v in data.encoding.items() if k == "grid_mapping"}
    found.attrs = kept
    return found


def encoding_attributes(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    known = (*_FILLS, *_BOUNDS, *_PACKING)
    return {key: value for key, value in attributes.items() if str(key).lower() in known}


def is_packed(array: xr.DataArray) -> bool:
    """Or was, in its file."""
    said = array.encoding | array.attrs
    return bool(said.get("scale_factor", 1) != 1 or {"scales", "offsets"} & set(said))


def _values(array: xr.DataArray) -> Array:
    stored = array.to_numpy()
    gaps = _filled(array, stored)
    if str(array.attrs.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i":
        stored = stored.astype(f"u{stored.itemsize}")
    gaps |= _invalid(array, np.where(gaps, np.nan, stored) if gaps.any() else stored)
    values = np.where(gaps, np.nan, stored.astype(np.result_type(stored, np.float32)))
    scale, offset = _packing(array, array.attrs)
    if np.all(scale == 1) and np.all(offset == 0):
        return values if gaps.any() else stored
    seen = values[~np.isnan(values)]
    if "source" in array.encoding:
        on_disk = array.encoding.get("rasterio_dtype", array.encoding.get("dtype", "f"))
        is_stored = np.dtype(on_disk).kind == "f" or not (seen % 1).any()
    else:
        is_narrow = stored.dtype.kind in "iu" and stored.itemsize < 8
        is_stored = is_narrow or (not (seen % 1).any() and np.any(scale % 1))
        is_stored = is_stored and not (_is_derived(array) or np.isin(seen, (0, 1)).all())
    if not is_stored:
        _refuse(array, "scale_factor or add_offset", "so its values may be unpacked already")
    return values.astype(float) * scale + offset


def _packing(array: xr.DataArray, said: Mapping[Any, Any]) -> list[Any]:
    """The scale and the offset. rioxarray lists those that differ between bands."""
    found = []
    for name, by_band, usual in (("scale_factor", "scales", 1), ("add_offset", "offsets", 0)):
        listed = np.ravel(said.get(by_band, said.get(name, usual))).astype(float)
        if len(set(listed)) == 1:
            found.append(listed[0])
        elif "band" in array.coords and np.isin(array["band"], range(1, len(listed) + 1)).all():
            own = array["band"].variable.copy(data=listed[array["band"].to_numpy() - 1])
            found.append(own.set_dims(dict(array.sizes)).to_numpy())
        else:
            _refuse(array, by_band, "and nothing says which band it is")
    return found


def _filled(array: xr.DataArray, stored: Array) -> Array:
    """A fill value in `encoding` has been applied, and is in other units if that unpacked them."""
    applied = (
        {} if {"scale_factor", "add_offset", "scales"} & set(array.encoding) else array.encoding
    )
    gaps = np.zeros(stored.shape, dtype=bool)
    for key, given in (applied | array.attrs).items():
        if str(key).lower() not in _FILLS:
            continue
        codes = _numbers(given)
        with np.errstate(over="ignore"):  # the code or the values may have been single precision
            own = np.isin(stored, codes)
            if stored.dtype.kind == "f":
                own |= np.isin(stored.astype(np.float32), codes.astype(np.float32))
        computed = key not in array.attrs or _may_be_computed(array, given, stored[~own], codes)
        if own.any() and computed and not find_codes(stored.ravel())[0][own.ravel()].all():
            _refuse(
                array, f"{key} = {codes[0]:g}", "so cells with that value may be missing or real"
            )
        gaps |= own
    return gaps


def _may_be_computed(array: xr.DataArray, fill: Any, rest: Array, codes: Array) -> bool:
    """Arithmetic changes the type, or leaves the fill value among whole numbers, or 0 and 1."""
    if "source" in array.encoding or not len(rest) or not len(codes):
        return False
    has_other_type = isinstance(fill, np.generic) and fill.dtype != rest.dtype
    is_among = rest.dtype.kind in "iu" and (rest.min() < codes[0] < rest.max() or (rest == 1).all())
    return bool(has_other_type or is_among or _is_derived(array))


def _invalid(array: xr.DataArray, stored: Array) -> Array:
    given = {key: _numbers(array.attrs[key]) for key in _BOUNDS if key in array.attrs}
    if not given:
        return np.zeros(stored.shape, dtype=bool)
    low, high = given.get("valid_range", np.array([-np.inf, np.inf]))[[0, -1]]
    bounds = np.array([*given.get("valid_min", [low]), *given.get("valid_max", [high])])
    if str(array.attrs.get("_Unsigned")).lower() == "true":
        bounds += 2.0 ** (8 * array.dtype.itemsize) * (np.isfinite(bounds) & (bounds < 0))
    scale, offset = (np.ravel(own)[0] for own in _packing(array, array.encoding))
    if (scale, offset) != (1, 0) and not _are_unpacked(array, list(given)):
        bounds = np.sort((bounds + np.array([-0.5, 0.5])) * scale + offset)
    with np.errstate(over="ignore"):
        bounds = bounds.astype(stored.dtype) if stored.dtype.kind == "f" else bounds
    invalid = (stored < bounds[0]) | (stored > bounds[1])
    if not invalid.any():
        return invalid
    valid = stored[~invalid & ~np.isnan(stored)].astype(float)
    if len(valid) and not _is_derived(array):
        gap = np.abs(stored[invalid] - np.clip(stored[invalid], valid.min(), valid.max())).min()
        if "source" in array.encoding or array.dtype.kind in "iu" or gap > _APART * np.ptp(valid):
            return invalid
    _refuse(array, " and ".join(given), "so the values outside it may be missing or real")


def _are_unpacked(array: xr.DataArray, names: list[str]) -> bool:
    """Bounds are in stored units, unless they are floats where the file has whole numbers."""
    given = [np.asarray(array.attrs[name]) for name in names]
    if "rasterio_dtype" in array.encoding:  # GDAL keeps no type
        return any((_numbers(own) % 1).any() for own in given)
    return all(own.dtype.kind == "f" for own in given)


def _is_derived(array: xr.DataArray) -> bool:
    """rioxarray names the CRS's coordinate in `encoding`, which arithmetic drops."""
    has_crs = any("GeoTransform" in coord.attrs for coord in array.coords.values())
    return has_crs and not array.encoding and "grid_mapping" not in array.attrs


def _numbers(attribute: Any) -> Array:
    entries = re.findall(r"[^\s,{}\[\]()]+", " ".join(map(str, np.ravel(attribute).tolist())))
    return pd.to_numeric(pd.Series(entries, dtype=object), errors="coerce").dropna().to_numpy(float)


def _refuse(array: xr.DataArray, attribute: str, doubt: str) -> NoReturn:
    subject = "The array" if array.name is None else repr(array.name)
    raise ValueError(
        f"{subject} has the attribute {attribute}, and seems to have changed since it was read, "
        f"{doubt}. If the values are right as they are, remove the attribute, as drop_attrs("
        "deep=False).drop_encoding() does. Otherwise open the file with mask_and_scale=True."
    )
