"""A band or a layer of a file, named after a colon as in `soils.gpkg:wells`."""

import os
import re
from pathlib import Path

_REFERS = re.compile(
    rb"<(VRTDataset|OGRVRT|GDAL_WM|WCS_GDAL|OGRWFS|GDALTileIndex|MRF_META)|_Capabilities"
    rb"|gdal_streamed_alg|stac_version"
)


def file_and_part(given: str | os.PathLike[str]) -> tuple[Path, str | None]:
    path = Path(given).expanduser()
    name, colon, part = path.name.rpartition(":")
    if colon and name and not path.exists():
        return path.with_name(name), part
    return path, None


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def require_local(path: Path) -> None:
    """GDAL follows a file that refers to others. Only a .vrt may, and only to files on disk."""
    if path.is_dir() or not _REFERS.search(first_bytes(path)):
        return
    if path.suffix.lower() != ".vrt" or re.search(rb"://|/vsi|&#", path.read_bytes()):
        raise ValueError(
            f"Cannot read {path}. It refers to other data, which only a .vrt of local files may. "
            "Save those data themselves, as gdal_translate or ogr2ogr does."
        )
