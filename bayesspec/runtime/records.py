"""The immutable dataclasses that a saved fit may hold."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")

RECORDS: dict[str, type] = {}
KEYS: dict[str, dict[str, dataclasses.Field[Any]]] = {}  # of each record, with their fields


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def record(
    name: str, *, eq: bool = False, keys: Mapping[str, str] | None = None
) -> Callable[[type[T]], type[T]]:
    """Make a frozen dataclass that is saved under `name`.

    That name and the fields' keys are the file format. A key is the field's name without its
    underscore, unless `keys` gives another. So a class or a field can be renamed freely. A new
    field needs a default, and any other change a migration. A pickle, too, holds the fields alone.
    """

    def register(cls: type[T]) -> type[T]:
        if name in RECORDS and RECORDS[name].__qualname__ != cls.__qualname__:
            raise ValueError(f"Two records are named {name!r}.")
        RECORDS[name] = dataclasses.dataclass(frozen=True, eq=eq, repr=False)(cls)
        fields = dataclasses.fields(RECORDS[name])
        KEYS[name] = {(keys or {}).get(own.name, own.name.lstrip("_")): own for own in fields}
        cls.__getstate__ = _fields_of  # type: ignore[method-assign, assignment]
        return cls

    return register


def _fields_of(instance: Any) -> dict[str, Any]:
    """Cached solvers and factors are left out. They are large, and other threads add to them."""
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
