"""A coordinate reference system, held as CF attributes so that keeping it needs no GIS library."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from bayesspec.data.geo.extra import geo_module
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import warn
from bayesspec.runtime.records import record

_UNITS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US_survey_foot"}
_DATUM_SHIFT = 1000.0  # the most, in a projection's units
_MARGIN = 15.0  # degrees beyond its area of use, where a projection is surely the wrong one
_EXAMPLE = 'Give a code such as "EPSG:28992", or anything else that pyproj takes.'


@record("crs", eq=True)
class Crs:
    attributes: tuple[tuple[str, Any], ...]  # of a CF grid mapping
    unit: str | None = None  # of its axes, if they are lengths

    @classmethod
    def parse(cls, given: Any) -> "Crs":
        pyproj = geo_module("pyproj", "A CRS")
        try:
            found = pyproj.CRS.from_user_input(given)
        except pyproj.exceptions.CRSError:
            raise ValueError(f"The CRS {given!r} is not known. {_EXAMPLE}") from None
        units = [axis.unit_name for axis in found.axis_info]
        in_degrees = found.is_geographic and units[0].lower().startswith("degree")
        if not (in_degrees or found.is_projected or found.is_engineering):
            raise ValueError(
                f"The CRS {found.name!r} gives neither places on a map nor longitudes and "
                "latitudes in degrees. Reproject the data to one that does."
            )
        return cls.of_mapping(found.to_cf(), None if in_degrees else _UNITS.get(units[0]))

    @classmethod
    def of_mapping(cls, attributes: Mapping[Any, Any], unit: str | None = None) -> "Crs":
        """GDAL's `GeoTransform` is left out, since it is true of one grid alone."""
        plain = {str(key): np.asarray(value).tolist() for key, value in attributes.items()}
        plain.pop("GeoTransform", None)
        if wkt := plain.get("crs_wkt", plain.get("spatial_ref")):
            plain |= {"crs_wkt": wkt, "spatial_ref": wkt}
        pairs = ((k, tuple(v) if isinstance(v, list) else v) for k, v in plain.items())
        return cls(tuple((k, v) for k, v in pairs if v is not None), unit)

    @property
    def wkt(self) -> str:
        """Empty if the attributes only describe the projection."""
        return str(dict(self.attributes).get("crs_wkt", ""))

    @property
    def geographic(self) -> bool:
        mapping = dict(self.attributes).get("grid_mapping_name")
        return mapping == "latitude_longitude" or self.wkt.lstrip().upper().startswith("GEOG")

    @property
    def name(self) -> str:
        return str(self.for_pyproj().name)

    def for_pyproj(self) -> Any:
        pyproj = geo_module("pyproj", "Comparing or changing a CRS")
        try:
            return pyproj.CRS(self.wkt) if self.wkt else pyproj.CRS.from_cf(dict(self.attributes))
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise ValueError(f"A grid mapping describes no known CRS: {error}.") from None

    def same_as(self, other: "Crs") -> bool:
        if self.attributes == other.attributes or (self.wkt and self.wkt == other.wkt):
            return True
        return bool(self.for_pyproj().equals(other.for_pyproj(), ignore_axis_order=True))


WGS84 = Crs.of_mapping(
    {
        "grid_mapping_name": "latitude_longitude",
        "semi_major_axis": 6378137.0,
        "inverse_flattening": 298.257223563,
        "longitude_of_prime_meridian": 0.0,
        "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
        'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],'
        'AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]',
    }
)


def differ(source: Crs | None, target: Crs | None) -> bool:
    """Coordinates without a CRS are taken to be in the other's."""
    return source is not None and target is not None and not source.same_as(target)


def reproject(places: Array, source: Crs | None, target: Crs | None) -> Array:
    """Shape (rows, 2), with x or the longitude first. What `target` cannot show becomes NaN."""
    if source is None or target is None or source.same_as(target):
        return places
    moved = np.column_stack(_transformer(source, target).transform(*places.T))
    moved[~np.isfinite(moved).all(axis=1)] = np.nan
    if source.geographic and target.geographic:  # the longitudes keep their convention
        moved[:, 0] = near_longitude(moved[:, 0], places[:, 0])
    return moved


def near_longitude(longitude: Array, centre: Any) -> Array:
    """With whole turns added, so that it lies within 180 degrees of `centre`."""
    return longitude - 360 * np.round((longitude - centre) / 360)


def warn_of_datum(places: Array, source: Crs | None, target: Crs | None, subject: str) -> None:
    """A projection that was written without its datum seems to be another CRS, a little aside."""
    if source is None or target is None or source.geographic or not differ(source, target):
        return
    some = places[np.isfinite(places).all(axis=1)][:1]
    shift = float(np.linalg.norm(reproject(some, source, target) - some))
    if 1 < shift < _DATUM_SHIFT and not all(c.for_pyproj().to_epsg() for c in (source, target)):
        warn(
            f"The CRS of {subject} is nearly that of the data, but has another datum, so "
            f"reprojecting moved it by {shift:.0f} of its units. If the coordinates lined up "
            "already, give both the same CRS."
        )


def require_within(places: Array, crs: Crs, names: tuple[Any, ...]) -> None:
    """That coordinates could be in this CRS."""
    places = places[np.isfinite(places).all(axis=1)]
    if not len(places):
        return
    largest = np.abs(places).max(axis=0)
    if crs.geographic and (largest > (720, 90)).any():
        raise ValueError(
            f"The CRS {crs.name!r} is in degrees, but {names[0]!r} and {names[1]!r} reach "
            f"{largest[0]:g} and {largest[1]:g}. Give the CRS that they are in, and x first."
        )


def warn_if_outside(places: Array, crs: Crs) -> None:
    """If the data's middle lies far from where a projection is meant to be used."""
    use, places = crs.for_pyproj().area_of_use, places[np.isfinite(places).all(axis=1)]
    if crs.geographic or use is None or not len(places):
        return
    ((lon, lat),) = reproject(np.median(places, axis=0, keepdims=True), crs, WGS84)
    width = use.east - use.west + 360 * (use.east < use.west)
    along = (lon - use.west + _MARGIN) % 360 <= width + 2 * _MARGIN
    if not (along and use.south - _MARGIN <= lat <= use.north + _MARGIN):
        warn(
            f"In the CRS {crs.name!r} the data lie at longitude {lon:.0f} and latitude {lat:.0f}, "
            "far from where it is meant to be used. Check the CRS, its unit and the axis order."
        )


@lru_cache(maxsize=16)
def _transformer(source: Crs, target: Crs) -> Any:
    pyproj = geo_module("pyproj", "Reprojecting")
    try:
        return pyproj.Transformer.from_crs(source.for_pyproj(), target.for_pyproj(), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"No way is known from the CRS {source.name!r} to {target.name!r}. Give both the same."
        ) from None
