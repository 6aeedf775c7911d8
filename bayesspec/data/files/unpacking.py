"""The bytes of a file, out of any gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from bayesspec.data.files.sizes import IN_PARTS, MOST_BYTES, require_bytes, require_swelling
from bayesspec.runtime.limits import require_memory
from bayesspec.runtime.messages import listing

PARQUET, ZIP = b"PAR1", b"PK\x03\x04"
_BLOCK = 2**23


def read_contents(path: Path) -> bytes:
    """A workbook stays the zip file that it is."""
    raw = _read(path)
    on_disk = len(raw)
    try:
        for start, opener in _OPENERS.items():
            if re.match(start, raw) and not _is_workbook(raw, on_disk):
                raw = _unpacked(opener(io.BytesIO(raw)), on_disk)
    except (EOFError, OSError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as e:
        raise ValueError(f"It is compressed, and damaged or encrypted: {e}.") from None
    if any(re.match(start, raw) for start in _OPENERS) and not _is_workbook(raw, on_disk):
        raise ValueError("It is compressed more than once. Unpack it.")
    return raw


def _read(path: Path) -> bytes:
    """In blocks, since a pipe does not tell its size."""
    with path.open("rb") as file:
        declared, found = path.stat().st_size, io.BytesIO()
        found.write(start := file.read(len(PARQUET)))
        while block := file.read(_BLOCK):
            size = max(declared, found.tell() + len(block))
            if start == PARQUET:
                require_memory(2 * size, "Its contents", IN_PARTS)
            else:
                require_bytes(size)
            found.write(block)
    return found.getvalue()


def _unpacked(file: IO[bytes], on_disk: int) -> bytes:
    """A first pass keeps nothing and only measures, since a declared size may be false."""
    size = 0
    while size <= MOST_BYTES and (block := file.read(_BLOCK)):
        size += len(block)
        require_swelling(size, on_disk)
    require_bytes(size)
    file.seek(0)
    return file.read(size)


def _is_workbook(raw: bytes, on_disk: int) -> bool:
    """One that is past the limits is refused. zipfile unpacks no more than a part declares."""
    if not raw.startswith(ZIP):
        return False
    sizes = {part.filename: part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()}
    require_swelling(sum(sizes.values()), on_disk)
    require_bytes(max(sizes.values(), default=0))
    return "[Content_Types].xml" in sizes


def _only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
    if len(names) != 1:
        raise ValueError(f"It is a zip of the files {listing(names, 5)}. Unpack the one to read.")
    return archive.open(names[0])


_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    b"\xfd7zXZ": lzma.open,
    ZIP: _only_member,
}
