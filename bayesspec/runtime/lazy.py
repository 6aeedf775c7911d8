"""Attributes that are computed when first asked for."""

import functools
from typing import Any, Self, TypeVar, overload

T = TypeVar("T")


class cached_property(functools.cached_property[T]):
    """Threads that ask at once may each compute the value, and all get the first to be finished.

    Python 3.11's own holds one lock for all instances, so fits would queue or deadlock. From 3.12
    it lets a later value replace one that is already in use.
    """

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...

    @overload
    def __get__(self, instance: object, owner: type | None = None) -> T: ...

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        known = instance.__dict__
        if self.attrname not in known:
            known.setdefault(self.attrname, self.func(instance))
        return known[self.attrname]


def state_without(instance: Any, name: str) -> dict[str, Any]:
    """For `__getstate__`: all but a cached attribute, which the copy will compute for itself."""
    state = instance.__dict__.copy()
    state.pop(name, None)
    return state
