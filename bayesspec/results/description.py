"""A tree of records as JSON and groups of arrays, and back."""

import types
import typing
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.results.migrations import ARRAYS
from bayesspec.results.wrappers import WRAPPERS, is_storable, wrapper_for
from bayesspec.runtime.records import KEYS, RECORDS

MOST_DEPTH = 50

Groups = dict[str, xr.Dataset]


class UnknownRecord(Exception):
    """A record or a field that this release does not have."""


def encode(value: Any, name: str, groups: Groups) -> Any:
    """Arrays and datasets are added to `groups`, under names made from `name`."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple):
        return [encode(item, f"{name}_{i}", groups) for i, item in enumerate(value)]
    if is_storable(value):
        while name in groups or name in groups[ARRAYS]:
            name += "_"
        if isinstance(value, xr.Dataset):
            groups[name] = value.drop_encoding()
            return {"dataset": name}
        groups[ARRAYS][name] = ([f"{name}.{axis}" for axis in range(value.ndim)], value)
        return {"array": name}
    for kind, cls in RECORDS.items():
        if type(value) is cls:
            fields = {key: getattr(value, field.name) for key, field in KEYS[kind].items()}
            return {"record": kind, "fields": {k: encode(v, k, groups) for k, v in fields.items()}}
    if (wrapper := wrapper_for(value)) is not None:
        parts = encode(WRAPPERS[wrapper].take_apart(value), name, groups)
        return {"record": wrapper, "fields": {"parts": parts}}
    raise TypeError(f"Cannot save {name}={value!r}. Use text or numbers for names and labels.")


def decode(description: Any, groups: Groups) -> Any:
    return _Decoder(groups).decode(description, 0)


class _Decoder:
    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        # An array is taken out when it is used, or a short description could ask for many copies.
        self._arrays = dict(groups[ARRAYS].variables)

    def decode(self, value: Any, depth: int) -> Any:
        if depth > MOST_DEPTH:
            raise RecursionError
        if isinstance(value, list):
            return tuple(self.decode(item, depth + 1) for item in value)
        if not isinstance(value, dict):
            return value
        if "dataset" in value:
            return self._groups[value["dataset"]]
        if "array" in value:
            return np.array(self._arrays.pop(value["array"]).to_numpy(), order="C")
        kind = value["record"]
        if not isinstance(kind, str):
            raise ValueError("a record has no name")
        if kind not in RECORDS and kind not in WRAPPERS:
            raise UnknownRecord(f"a {kind!r}")
        fields = {key: self.decode(item, depth + 1) for key, item in value["fields"].items()}
        if kind in WRAPPERS:
            return WRAPPERS[kind].put_together(*fields["parts"])
        return _record(kind, fields)


def _record(kind: str, values: dict[str, Any]) -> Any:
    fields = KEYS[kind]
    if unknown := set(values) - set(fields):
        raise UnknownRecord(f"the fields {sorted(unknown)} of a {kind!r}")
    for key, value in values.items():
        if not _may_be(value, fields[key].type):
            raise ValueError(f"the {key!r} of a {kind!r} cannot be a {type(value).__name__}")
    return RECORDS[kind](**{fields[key].name: value for key, value in values.items()})


def _may_be(value: Any, annotation: Any) -> bool:
    """Whether it has the right structure. Plain values are not checked, since names may be any."""
    origin = typing.get_origin(annotation)
    if origin in (typing.Union, types.UnionType):
        return any(_may_be(value, option) for option in typing.get_args(annotation))
    if origin is tuple:
        return isinstance(value, tuple)
    if annotation in (types.NoneType, xr.Dataset) or any(
        annotation in c.__mro__[:-1] for c in RECORDS.values()
    ):
        return isinstance(value, annotation)
    return True
