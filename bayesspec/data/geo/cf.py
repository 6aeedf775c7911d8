"""The CF conventions: what an xarray object says of its axes and CRS, and what a result says."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import xarray as xr

from bayesspec.data.geo.crs import WGS84, Crs, lost_crs
from bayesspec.data.names import COMPASS, heading, name_words, named_kind

Labelled = xr.DataArray | xr.Dataset

MAPPING = "spatial_ref"  # rioxarray's name for the variable that holds the CRS
MASK = "inside"  # a coordinate that is false at the cells which get no prediction
MASK_ATTRIBUTES = {"long_name": "whether to predict", "flag_meanings": "outside inside"}
_MAPPING_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_UNITS = {"lon": r"degrees?_?e(ast)?", "lat": r"degrees?_?n(orth)?", "length": r"k?m|met(re|er)s?"}
_STANDARD_NAMES = {"longitude": "lon", "latitude": "lat"}
_CF_AXES = {"x": "lon", "y": "lat"}
_PROJECTED = {"projection_x_coordinate": "lon", "projection_y_coordinate": "lat"}
_STATISTICS = {
    "mean": "mean",
    "median": "median",
    "sd": "standard deviation",
    "lower": "lower 95% limit",
    "upper": "upper 95% limit",
    "draws": "draws",
}


def declared_kind(coord: xr.DataArray) -> str | None:
    """Which of "lon", "lat" and "length" its attributes say that it is, if any."""
    units = str(coord.attrs.get("units")).lower().replace(" ", "_")
    found = [kind for kind, pattern in _UNITS.items() if re.fullmatch(pattern, units)]
    return found[0] if found else _STANDARD_NAMES.get(str(coord.attrs.get("standard_name")))


def declared_heading(coord: xr.DataArray) -> str | None:
    """As `heading`, from its attributes."""
    if (kind := declared_kind(coord)) in ("lon", "lat"):
        return kind
    compass = COMPASS & set(name_words(coord.attrs.get("long_name", "")))
    said = heading(compass.pop()) if len(compass) == 1 else None
    said = said or _PROJECTED.get(str(coord.attrs.get("standard_name")))
    return said or _CF_AXES.get(str(coord.attrs.get("axis")).lower())


def horizontal_axes(grid: Labelled) -> tuple[Hashable, ...]:
    """The coordinates that run across and up a map, or none. Dimensions are preferred."""
    numeric = {name: c for name, c in grid.coords.items() if c.ndim and c.dtype.kind in "iuf"}
    for candidates in ({n: c for n, c in numeric.items() if n in grid.dims}, numeric):
        found = {declared_heading(c) or heading(n): n for n, c in reversed(candidates.items())}
        if {"lon", "lat"} <= set(found):
            return found["lon"], found["lat"]
    return ()


def is_masked(grid: Labelled) -> bool:
    return MASK in grid.coords and MASK_ATTRIBUTES.items() <= grid[MASK].attrs.items()


def mapping_name(grid: Labelled) -> Hashable | None:
    """Of the variable that holds its CRS."""
    variables = grid.variables if isinstance(grid, xr.Dataset) else grid.coords.variables
    holders = [name for name, own in variables.items() if _MAPPING_KEYS & set(own.attrs)]
    holders = [name for name in holders if variables[name].size == 1]
    named = _named_mappings(grid)
    return next(iter([name for name in holders if name in named] or holders), None)


def declared_crs(grid: Labelled) -> Crs | None:
    if (name := mapping_name(grid)) is None:
        said = grid.attrs.get("crs")
        is_crs = isinstance(said, str) and re.match(r"(?i)epsg:|\+(init|proj)=|\w+\[", said)
        found = Crs.parse(re.sub(r"^\+init=", "", str(said))) if is_crs else None
    else:
        to_map = str(grid[name].attrs.get("GeoTransform", "")).split()
        if any(float(term) for term in to_map[2::2]):
            raise ValueError(
                "The raster is rotated. Warp it to face north, as rio.reproject() does."
            )
        found = Crs.of_mapping(grid[name].attrs)
        if not found.attributes or re.match(r'(?i)\w+\["undefined', found.wkt):
            return None
        if found.geographic and re.search(r'(?i)"(grad|gon|radian)', found.wkt):
            Crs.parse(found.wkt)  # refuses axes that are not in degrees
    return found and in_own_unit(found, grid)


def in_own_unit(crs: Crs, grid: Labelled) -> Crs:
    """In the unit that the grid's axes declare."""
    axes = horizontal_axes(grid)
    unit = grid[axes[0]].attrs.get("units") if axes else None
    return (
        crs if crs.geographic or unit in (None, "", "unknown") else Crs(crs.attributes, str(unit))
    )


def implied_crs(grid: Labelled) -> Crs | None:
    """The declared one, or else WGS 84 if its axes are longitude and latitude."""
    if (declared := declared_crs(grid)) is not None:
        return declared
    if [declared_kind(grid[n]) or named_kind(n) for n in horizontal_axes(grid)] == ["lon", "lat"]:
        return WGS84
    named = _named_mappings(grid)
    return lost_crs(named[0]) if named and mapping_name(grid) is None else None


def _named_mappings(grid: Labelled) -> list[Any]:
    users = grid.data_vars.values() if isinstance(grid, xr.Dataset) else [grid]
    return [name for own in users if (name := (own.attrs | own.encoding).get("grid_mapping"))]


def value_attributes(attributes: Mapping[Any, Any], name: Any) -> tuple[tuple[str, str], ...]:
    """Those that a prediction keeps. A table may give each as a dict by column."""
    found = {key: attributes.get(key) for key in ("units", "long_name", "standard_name")}
    found = {key: own.get(name) if isinstance(own, Mapping) else own for key, own in found.items()}
    return tuple((key, own) for key, own in found.items() if isinstance(own, str))


class Legend(NamedTuple):
    """What a result says of itself."""

    axes: tuple[Hashable, ...] = ()  # across and up
    crs: Crs | None = None
    value: str | None = None
    attributes: tuple[tuple[str, str], ...] = ()  # of the value

    def added_to(self, dataset: xr.Dataset) -> xr.Dataset:
        """Attributes that its coordinates have already are kept."""
        dataset, mapping = dataset.copy(), mapping_name(dataset)
        for name, own in zip(self.axes, self._axis_attributes(), strict=False):
            if name in dataset.coords:
                own = {
                    key: text for key, text in own.items() if key != "axis" or name in dataset.dims
                }
                dataset[name].attrs = own | dataset[name].attrs
        if self.crs is not None and mapping is None:
            mapping = MAPPING
            dataset.coords[mapping] = (), 0, dict(self.crs.attributes)
        for name, variable in dataset.data_vars.items():
            variable.attrs |= self._statistic_attributes(str(name))
            if mapping is not None:
                variable.attrs["grid_mapping"] = str(mapping)
        return dataset.assign_attrs(Conventions="CF-1.8") if self.axes else dataset

    def _axis_attributes(self) -> list[dict[str, str]]:
        if self.crs is not None and self.crs.geographic:
            return [
                {"axis": "X", "standard_name": "longitude", "units": "degrees_east"},
                {"axis": "Y", "standard_name": "latitude", "units": "degrees_north"},
            ]
        unit = {"units": self.crs.unit} if self.crs is not None and self.crs.unit else {}
        return [
            {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate"} | unit
            for axis in "xy"
        ]

    def _statistic_attributes(self, name: str) -> dict[str, str]:
        found = dict(self.attributes)
        subject = found.pop("long_name", self.value)
        if subject is None or name not in (*_STATISTICS, "exceedance"):
            return {}
        if name == "exceedance":
            return {"long_name": f"{subject}: probability above the limit", "units": "1"}
        if name != "mean":
            found.pop("standard_name", None)
        return found | {"long_name": f"{subject}: {_STATISTICS[name]}"}
