"""GeoPackage, GeoJSON and shapefiles, as GeoDataFrames."""

import io
import os
from pathlib import Path
from typing import Any

from bayesspec.data.files.parts import file_and_part, first_bytes
from bayesspec.data.geo.extra import geo_module
from bayesspec.runtime.limits import require_rows
from bayesspec.runtime.messages import listing

_PURPOSE = "A GeoPackage, GeoJSON or shapefile"
_GEOPACKAGE, _SHAPEFILE = b"SQLite format 3\0", b"\0\0\x27\x0a"


def is_vector_file(given: str | os.PathLike[str]) -> bool:
    path = file_and_part(given)[0]
    return path.is_file() and _driver(path) is not None


def read_vector(given: str | os.PathLike[str]) -> Any:
    geo_module("geopandas", _PURPOSE)
    pyogrio, (path, layer) = geo_module("pyogrio", _PURPOSE), file_and_part(given)
    if (driver := _driver(path)) is None:
        raise ValueError(f"Cannot read {path}. It is not a GeoPackage, GeoJSON or a shapefile.")
    source = f"GeoJSON:{path.resolve()}" if driver == "GeoJSON" else str(path.resolve())
    try:
        layers = [name for name, geometry in pyogrio.list_layers(source) if geometry is not None]
        if not layers:
            raise ValueError(f"Cannot read {path}. It has no layer with a geometry.")
        if layer not in layers and (layer is not None or len(layers) > 1):
            raise ValueError(
                f"{path} has the layers {listing(layers)}. Name one, as in {path.name}:{layers[0]}"
            )
        layer = layer or layers[0]
        require_rows(pyogrio.read_info(source, layer)["features"])
        return pyogrio.read_dataframe(source, layer)
    except RuntimeError as error:  # as all of pyogrio's are
        raise ValueError(f"Cannot read {path}. It is damaged: {error}") from None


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


def _driver(path: Path) -> str | None:
    start = first_bytes(path)
    if start.startswith(_GEOPACKAGE):
        return "GPKG"
    if start.startswith(_SHAPEFILE):
        return "ESRI Shapefile"
    is_json = start.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{")
    return "GeoJSON" if is_json and (b'"type"' in start or b'"features"' in start) else None
