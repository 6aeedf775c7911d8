"""One netCDF file for a fit: a JSON description, its arrays and its datasets. No pickle."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayesspec.results import netcdf
from bayesspec.results.description import MOST_DEPTH, UnknownRecord, decode, encode
from bayesspec.results.migrations import ARRAYS, MIGRATIONS
from bayesspec.runtime.limits import require_memory
from bayesspec.runtime.version import __version__
from bayesspec.runtime.writing import checked_target, write_atomically

FORMAT_VERSION = len(MIGRATIONS) + 1
_ATTRIBUTES = ("bayesspec_format_version", "bayesspec_version", "description", "checksum")
_COPIES = 2  # the groups, and the arrays of the records


def write(root: Any, path: str | os.PathLike[str]) -> None:
    """Save a tree of records. Until the new file is whole, an old one is left as it is."""
    require_replaceable(path)
    groups = {ARRAYS: xr.Dataset()}
    description = json.dumps(encode(root, "fit", groups))
    attrs = {
        "bayesspec_format_version": FORMAT_VERSION,
        "bayesspec_version": __version__,
        "description": description,
        "checksum": _checksum(description, groups),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    write_atomically(path, tree.to_netcdf(engine="h5netcdf"))


def require_replaceable(path: str | os.PathLike[str]) -> None:
    """Only a saved fit may be replaced, or an empty file such as `tempfile` makes."""
    target = checked_target(path)
    if not target.exists() or not target.stat().st_size:
        return
    if not h5py.is_hdf5(target) or not netcdf.read_attributes(target, _ATTRIBUTES[:1]):
        raise FileExistsError(
            f"{path} exists and is not a saved fit. Choose another name, or delete the file first."
        )


def read(path: str | os.PathLike[str]) -> Any:
    source = Path(path).expanduser()
    with source.open("rb"):  # a missing or forbidden file keeps its usual error
        pass
    with _damage_reported(path):
        attrs = netcdf.read_attributes(source, _ATTRIBUTES)
        if "bayesspec_format_version" not in attrs:
            raise ValueError("it has no format version")
        version = int(attrs["bayesspec_format_version"])
    newer = (
        f"{path} was saved by a newer bayesspec ({attrs.get('bayesspec_version')}, format version "
        f"{version}). This is {__version__}, which reads up to version {FORMAT_VERSION}. "
        "Upgrade bayesspec to open it."
    )
    if version > FORMAT_VERSION:
        raise ValueError(newer)
    with _damage_reported(path):
        text, checksum = attrs["description"], attrs["checksum"]
        description = json.loads(text)
        declared = netcdf.declared_bytes(source)
    require_memory(_COPIES * declared, f"Opening {path}", "Open it on a larger machine")
    try:
        with _damage_reported(path):
            groups = netcdf.read_groups(source)
            if version < 1 or checksum != _checksum(text, groups):
                raise ValueError("its contents do not match their checksum")
            for step in range(version, FORMAT_VERSION):
                description = MIGRATIONS[step](description, groups)
            return decode(description, groups)
    except UnknownRecord as error:
        raise ValueError(f"{newer} It holds {error}.") from None


@contextmanager
def _damage_reported(path: str | os.PathLike[str]) -> Iterator[None]:
    damaged = f"{path} is damaged, or is not a bayesspec fit"
    try:
        yield
    except UnknownRecord:
        raise
    except RecursionError:
        raise ValueError(
            f"{damaged}: its description is nested past the limit of {MOST_DEPTH} levels."
        ) from None
    except MemoryError:
        raise ValueError(
            f"{path} needs more memory than the limit of this process. Open it on a larger machine."
        ) from None
    except ValueError as error:
        raise ValueError(f"{damaged}: {str(error).rstrip('.')}.") from error
    except Exception as error:  # HDF5 and a malformed description fail through many types
        raise ValueError(f"{damaged} ({type(error).__name__}: {error}).") from error


def _checksum(description: str, groups: dict[str, xr.Dataset]) -> str:
    digest = hashlib.sha256(description.encode())
    for group in sorted(groups):
        for name in sorted(groups[group].variables, key=str):
            values = groups[group][name].to_numpy()
            digest.update(f"{group}/{name}{values.shape}".encode())
            if values.dtype.kind in "OUST":
                digest.update("\0".join(map(str, values.ravel())).encode())
                continue
            if values.dtype.kind in "mM":  # netCDF may change the unit
                values = values.astype(f"{values.dtype.kind}8[us]").view(np.int64)
            digest.update(np.ascontiguousarray(values, dtype="<f8").tobytes())
    return digest.hexdigest()
