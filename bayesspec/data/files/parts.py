"""A band or a layer of a file, named after a colon as in `soils.gpkg:wells`."""

import os
from pathlib import Path


def file_and_part(given: str | os.PathLike[str]) -> tuple[Path, str | None]:
    path = Path(given).expanduser()
    name, colon, part = path.name.rpartition(":")
    if colon and name and not path.exists():
        return path.with_name(name), part
    return path, None


def first_bytes(path: Path) -> bytes:
    """GDAL would follow a file that refers to others, so only formats known by these reach it."""
    with path.open("rb") as file:
        return file.read(4096)
