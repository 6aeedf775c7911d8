"""A coordinate reference system, held as CF attributes so that keeping it needs no GIS library."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from bayesspec.data.geo.extra import geo_module
from bayesspec.data.names import COMPASS, name_words
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import refuse_doubtful
from bayesspec.runtime.records import record

_UNITS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US_survey_foot"}
_METRES = {r"m|met(re|er)s?": 1.0, r"km|kilomet(re|er)s?": 1000.0, "ft|foot|feet": 0.3048}
_METRES["us_survey_f(oo|ee)t"] = 1200 / 3937
_MOST_FALSE_KM = 50_000.0  # a larger false easting is in metres, whatever the axes are in
_SAME_PLACE = 1e-5  # in degrees, or about a metre
_DATUM_SHIFT = 1.0  # the most, in km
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
    def of_file(cls, given: Any) -> "Crs | None":
        """A GeoPackage without a CRS has an "undefined" one."""
        if not given or re.match(r'\w+\["undefined', given.to_wkt(), re.IGNORECASE):
            return None
        return cls.parse(given.to_wkt())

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

    @property
    def km_a_unit(self) -> float:
        return float(self.for_pyproj().axis_info[0].unit_conversion_factor) / 1000

    def for_pyproj(self) -> Any:
        return _for_pyproj(self)

    def same_as(self, other: "Crs") -> bool:
        same = self.attributes == other.attributes or (self.wkt and self.wkt == other.wkt)
        if same and (_metres(self.unit) or 1) == (_metres(other.unit) or 1):
            return True
        return bool(self.for_pyproj().equals(other.for_pyproj(), ignore_axis_order=True))


def lost_crs(name: Any) -> Crs:
    """Stands for a grid mapping that an array names but lacks. Any use of it is refused."""
    return Crs((("lost", str(name)),))


@lru_cache(maxsize=32)
def _for_pyproj(crs: Crs) -> Any:
    """In the unit of its axes, where pyproj would assume metres."""
    given, metres = dict(crs.attributes), _metres(crs.unit)
    if "lost" in given:
        raise ValueError(
            f"A raster's CRS is in its grid_mapping {given['lost']!r}, which it has lost. Open its "
            'file with decode_coords="all", or give it a CRS with rio.write_crs().'
        )
    pyproj = geo_module("pyproj", "Comparing or changing a CRS")
    for key in {"false_easting", "false_northing"} & set(given):
        given[key] *= metres if metres and abs(given[key]) * metres < 1000 * _MOST_FALSE_KM else 1
    try:
        found = pyproj.CRS(crs.wkt) if crs.wkt else pyproj.CRS.from_cf(given)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise ValueError(f"A grid mapping describes no known CRS: {error}.") from None
    if crs.unit is None or not found.is_projected:
        return found
    if metres is None:
        raise ValueError(f"A grid's axes are in {crs.unit!r}, which is not a known unit of length.")
    if np.isclose(metres, found.axis_info[0].unit_conversion_factor):
        return found
    described = pyproj.CRS(found.to_wkt()).to_2d().to_json_dict()
    projected = described.get("source_crs", described)
    projected.pop("id", None)
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": crs.unit, "conversion_factor": metres}
    return pyproj.CRS.from_json_dict(described)


def _metres(unit: str | None) -> float | None:
    name = str(unit).lower().replace(" ", "_")
    return next((size for names, size in _METRES.items() if re.fullmatch(names, name)), None)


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


def agree_at(places: Array, one: Crs, other: Crs) -> bool:
    """Whether both put these coordinates at one place, as a CRS written in two ways does."""
    if one.same_as(other):
        return True
    some = places[np.isfinite(places).all(axis=1)][:: len(places) // 10 + 1]
    apart = reproject(some, one, WGS84) - reproject(some, other, WGS84)
    return bool(len(some) and (np.abs(apart) < _SAME_PLACE).all())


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


def require_datum(places: Array, source: Crs | None, target: Crs | None, subject: str) -> None:
    """A projection that was written without its datum seems to be another CRS, a little aside."""
    if source is None or target is None or not differ(source, target):
        return
    if source.geographic or target.geographic or source.km_a_unit != target.km_a_unit:
        return
    some = places[np.isfinite(places).all(axis=1)][:1]
    shift = float(np.linalg.norm(reproject(some, source, target) - some))
    if 0.001 < shift * source.km_a_unit < _DATUM_SHIFT and not all(
        c.for_pyproj().to_epsg() for c in (source, target)
    ):
        refuse_doubtful(
            f"The CRS of {subject} is nearly that of the data, but has another datum, which would "
            f"move it by {shift:.0f} of its units. If the coordinates line up already, give both "
            "the same CRS. If not, reproject one yourself."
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


def require_in_use(places: Array, crs: Crs, names: tuple[Any, ...], are_columns: bool) -> None:
    """That the data's middle lies where a projection is meant to be used, with x to the east."""
    found, places = crs.for_pyproj(), places[np.isfinite(places).all(axis=1)]
    use = found.area_of_use
    if crs.geographic or use is None or not len(places):
        return
    middle = np.median(places, axis=0)
    lon, lat = reproject(np.array([middle, middle[::-1]]), crs, WGS84).T
    width = use.east - use.west + 360 * (use.east < use.west)

    def within(margin: float) -> Array:
        along = (lon - use.west + margin) % 360 <= width + 2 * margin
        return along & (use.south - margin <= lat) & (lat <= use.north + margin)

    as_given, if_swapped = within(1.0)
    x_is_north = (
        found.axis_info[0].abbrev.lower() == "x" and found.axis_info[0].direction == "north"
    )
    is_named = any(COMPASS & set(name_words(name)) for name in names)
    if if_swapped and (not as_given or (x_is_north and are_columns and not is_named)):
        refuse_doubtful(
            f"In the CRS {crs.name!r}, {names[0]!r} may run north, and {names[1]!r} east. Settle "
            "the axis order by naming the coordinates easting and northing, the right way round."
        )
    if not within(_MARGIN)[0]:
        refuse_doubtful(
            f"In the CRS {crs.name!r} the data lie at longitude {lon[0]:.0f} and latitude "
            f"{lat[0]:.0f}, far from where it is meant to be used. Check the CRS, its unit and the "
            "axis order."
        )


@lru_cache(maxsize=16)
def _transformer(source: Crs, target: Crs) -> Any:
    pyproj = geo_module("pyproj", "Reprojecting")
    try:
        return pyproj.Transformer.from_crs(source.for_pyproj(), target.for_pyproj(), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"No conversion is known from the CRS {source.name!r} to {target.name!r}. Give both "
            "the same."
        ) from None
