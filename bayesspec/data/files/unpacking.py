"""The bytes of a file, out of any gzip."""

import gzip
import io
import zlib
from pathlib import Path
from typing import NamedTuple

from bayesspec.data.files.sizes import IN_PARTS, MOST_BYTES, require_bytes, require_swelling
from bayesspec.runtime.limits import require_memory

PARQUET = b"PAR1"
_GZIP = b"\x1f\x8b"
_MOST_LAYERS = 2  # a web server may gzip what was gzipped already
_BLOCK = 2**23


class Contents(NamedTuple):
    raw: bytes
    on_disk: int  # the file's own size


def read_contents(path: Path) -> Contents:
    raw = _read(path)
    on_disk = len(raw)
    for _ in range(_MOST_LAYERS):
        if raw.startswith(_GZIP):
            raw = _gunzip(raw, on_disk)
    if raw.startswith(_GZIP):
        raise ValueError(f"It is gzipped more than the limit of {_MOST_LAYERS} times. Unpack it.")
    return Contents(raw, on_disk)


def _read(path: Path) -> bytes:
    """In blocks, since a pipe does not tell its size."""
    with path.open("rb") as file:
        declared = path.stat().st_size
        found = io.BytesIO()
        found.write(file.read(len(PARQUET)))
        is_parquet = found.getvalue() == PARQUET
        while block := file.read(_BLOCK):
            size = max(declared, found.tell() + len(block))
            if is_parquet:
                require_memory(2 * size, "Its contents", IN_PARTS)
            else:
                require_bytes(size)
            found.write(block)
    return found.getvalue()


def _gunzip(packed: bytes, on_disk: int) -> bytes:
    """A first pass keeps nothing and only measures, since the declared size may be false."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as file:
            size = 0
            while size <= MOST_BYTES and (block := file.read(_BLOCK)):
                size += len(block)
                require_swelling(size, on_disk)
            require_bytes(size)
            file.seek(0)
            return file.read(size)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"The gzip file is damaged: {error}.") from None
