"""One netCDF file for a fit: a JSON description, its arrays and its datasets. No pickle."""

import dataclasses
import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.results.migrations import ARRAYS, MIGRATIONS
from bayesspec.runtime.records import RECORDS
from bayesspec.runtime.version import __version__

FORMAT_VERSION = len(MIGRATIONS) + 1


def write(root: Any, path: str | os.PathLike[str]) -> None:
    """Save a tree of records. Until the new file is whole, an old one is left as it is."""
    groups = {ARRAYS: xr.Dataset()}
    description = json.dumps(_encode(root, "fit", groups))
    attrs = {
        "bayesspec_format_version": FORMAT_VERSION,
        "bayesspec_version": __version__,
        "description": description,
        "checksum": _checksum(description, groups),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    write_atomically(path, lambda partial: tree.to_netcdf(partial, engine="h5netcdf"))


def checked_target(path: str | os.PathLike[str]) -> Path:
    """The file that writing to `path` would make or replace."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: its folder is read-only.")
    return target


def write_atomically(path: str | os.PathLike[str], writer: Callable[[Path], Any]) -> None:
    target = checked_target(path)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        writer(partial)
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Any:
    source = Path(path).expanduser()
    with source.open("rb"):  # a missing or forbidden file keeps its usual error
        pass
    damaged = f"{path} is damaged, or is not a bayesspec fit"
    try:
        with xr.open_datatree(source, engine="h5netcdf") as tree:
            attrs = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        version = int(attrs["bayesspec_format_version"])
    except Exception as error:  # HDF5 reports damage through many types
        raise ValueError(f"{damaged} ({type(error).__name__}: {error}).") from error
    newer = (
        f"{path} was saved by a newer bayesspec ({attrs.get('bayesspec_version')}, format version "
        f"{version}). This is {__version__}, which reads up to version {FORMAT_VERSION}. "
        "Upgrade bayesspec to open it."
    )
    if version > FORMAT_VERSION:
        raise ValueError(newer)
    text = str(attrs.get("description"))
    if version < 1 or attrs.get("checksum") != _checksum(text, groups):
        raise ValueError(f"{damaged}: its contents do not match their checksum.")
    description = json.loads(text)
    for step in range(version, FORMAT_VERSION):
        description = MIGRATIONS[step](description, groups)
    try:
        return _decode(description, groups)
    except _Unknown as error:
        raise ValueError(f"{newer} It holds {error}.") from None


class _Unknown(Exception):
    """A record or a field that this release does not have."""


def _encode(value: Any, name: str, groups: dict[str, xr.Dataset]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [_encode(item, f"{name}_{i}", groups) for i, item in enumerate(value)]
    if isinstance(value, np.ndarray | xr.Dataset):
        while name in groups or name in groups[ARRAYS]:
            name += "_"
        if isinstance(value, xr.Dataset):
            groups[name] = value.drop_encoding()
            return {"dataset": name}
        groups[ARRAYS][name] = ([f"{name}.{axis}" for axis in range(value.ndim)], value)
        return {"array": name}
    for kind, cls in RECORDS.items():
        if type(value) is cls:
            fields = {f.name.lstrip("_"): getattr(value, f.name) for f in dataclasses.fields(cls)}
            return {"record": kind, "fields": {k: _encode(v, k, groups) for k, v in fields.items()}}
    raise TypeError(f"Cannot save {name}={value!r}. Use text or numbers for names and labels.")


def _decode(value: Any, groups: dict[str, xr.Dataset]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, groups) for item in value)
    if not isinstance(value, dict):
        return value
    if "dataset" in value:
        return groups[value["dataset"]]
    if "array" in value:
        return np.array(groups[ARRAYS][value["array"]].to_numpy(), order="C")
    if value["record"] not in RECORDS:
        raise _Unknown(f"a {value['record']!r}")
    cls = RECORDS[value["record"]]
    names = {f.name.lstrip("_"): f.name for f in dataclasses.fields(cls)}
    if unknown := set(value["fields"]) - set(names):
        raise _Unknown(f"the fields {sorted(unknown)} of a {value['record']!r}")
    return cls(**{names[key]: _decode(item, groups) for key, item in value["fields"].items()})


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
