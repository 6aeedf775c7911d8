"""GeoParquet, and any file of points or polygons that pyogrio opens, as a GeoDataFrame."""

import io
import os
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayesspec.data.files.parts import file_and_part, first_bytes, require_local
from bayesspec.data.files.unpacking import PARQUET
from bayesspec.data.geo.extra import geo_module
from bayesspec.runtime.limits import require_rows
from bayesspec.runtime.messages import listing

_PURPOSE = "A GIS file"
# GeoPackage, shapefile and FlatGeobuf; then JSON, XML, MapInfo's two formats and DXF.
_START = re.compile(
    rb"SQLite format 3\0|\0\0\x27\x0a|fgb\x03|(\xef\xbb\xbf)?\s*(\x1e?\{\s*\""
    rb"|<(\?xml|kml|gpx|OGRVRT)|!table|(?i:version) \d+\s+(?i:charset)|0\s+SECTION)"
)
_IN_A_ZIP = re.compile(r"(?i).*\.(shp|gpkg|kml|geojson|gdbtable|fgb|mif)")


def is_vector_file(given: str | os.PathLike[str]) -> bool:
    """By its contents, since pyogrio would open a plain table too."""
    path = file_and_part(given)[0]
    if not path.is_file():
        return path.is_dir() and any(_IN_A_ZIP.fullmatch(own.name) for own in path.iterdir())
    if zipfile.is_zipfile(path):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return any(map(_IN_A_ZIP.fullmatch, archive.namelist()))
    return bool(_START.match(first_bytes(path))) or _geoparquet_rows(path) is not None


def read_vector(given: str | os.PathLike[str], encoding: str | None = None) -> Any:
    geopandas = geo_module("geopandas", _PURPOSE)
    pyogrio, (path, layer) = geo_module("pyogrio", _PURPOSE), file_and_part(given)
    require_local(path)
    try:
        if path.is_file() and (rows := _geoparquet_rows(path)) is not None:
            require_rows(rows)
            shapes = geopandas.read_parquet(path)
            shapes = shapes.reset_index(drop=shapes.index.name in (None, *shapes.columns))
        else:
            layer = _layer(pyogrio, path, layer)
            require_rows(pyogrio.read_info(path.resolve(), layer)["features"])
            shapes = pyogrio.read_dataframe(path.resolve(), layer, encoding)
    except (LookupError, RuntimeError, UnicodeError) as error:  # pyogrio's are RuntimeErrors
        raise ValueError(
            f"Cannot read {path}. It is damaged, in another encoding, or not a GIS file: {error}"
        ) from None
    is_undefined = shapes.crs is not None and shapes.crs.name.lower().startswith("undefined")
    return shapes.set_crs(None, allow_override=True) if is_undefined else shapes


def _layer(pyogrio: Any, path: Path, layer: str | None) -> str:
    layers = [name for name, shape in pyogrio.list_layers(path.resolve()) if shape is not None]
    if not layers:
        raise ValueError(f"Cannot read {path}. It has no layer with a geometry.")
    if layer not in layers and (layer is not None or len(layers) > 1):
        raise ValueError(
            f"{path} has the layers {listing(layers)}. Name one, as in {path.name}:{layers[0]}"
        )
    return str(layer or layers[0])


def _geoparquet_rows(path: Path) -> int | None:
    if not first_bytes(path).startswith(PARQUET):
        return None
    import pyarrow.parquet as pq  # slow to import

    try:
        declared = pq.read_metadata(path)
    except (OSError, ValueError):  # reading it as a table will say what is wrong
        return None
    return declared.num_rows if b"geo" in (declared.metadata or {}) else None


def geopackage_bytes(points: Any, layer: str) -> bytes:
    """A column that the format reserves, or cannot tell from a later one, gets "_given"."""
    taken, names = {"fid", "geom"}, list[str]()
    for name in map(str, reversed(points.columns)):
        while name.lower() in taken:
            name += "_given"
        taken.add(name.lower())
        names.insert(0, name)
    file, renamed = io.BytesIO(), points.set_axis(names, axis=1)
    geo_module("pyogrio", _PURPOSE).write_dataframe(renamed, file, layer, driver="GPKG")
    return file.getvalue()
