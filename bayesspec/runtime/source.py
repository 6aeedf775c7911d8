"""A digest of the package's whole source, on which all cached code is keyed.

numba notices a change only in a kernel's own file, and not in the kernels that it calls.
"""

import hashlib
import os
from contextlib import suppress
from importlib.util import cache_from_source
from pathlib import Path

PACKAGE = Path(__file__).parent.parent


def source_files() -> list[Path]:
    found = []
    for folder, inner, names in os.walk(PACKAGE):
        inner[:] = sorted(set(inner) - {"__pycache__"})
        modules = [name for name in names if name.endswith(".py") and not name.startswith(".")]
        found += [Path(folder, name) for name in sorted(modules)]
    return found


def _digest() -> str | None:
    """None if the source cannot be read, as in a zip file. Then nothing may be cached."""
    files, digest = source_files(), hashlib.sha256()
    try:
        for path in files:
            content = path.read_bytes()
            name = str(path).removeprefix(str(PACKAGE))
            digest.update(os.fsencode(f"{name}\0{len(content)}\0") + content)
    except OSError:
        return None
    return digest.hexdigest()[:20] if files else None


DIGEST = _digest()


def drop_stale_bytecode() -> None:
    """Python trusts bytecode if its source has the same size and time. Old code would then be
    compiled, and cached under the new digest."""
    marker = Path(cache_from_source(str(PACKAGE / "source.py"))).with_suffix(".digest")
    with suppress(OSError):
        if marker.exists():
            if marker.read_bytes() == str(DIGEST).encode():
                return
            for path in source_files():
                Path(cache_from_source(str(path))).unlink(missing_ok=True)
        marker.write_bytes(str(DIGEST).encode())
