"""Attributes that are computed when first asked for."""

import functools
from typing import TYPE_CHECKING, Any


class _SharedProperty(functools.cached_property[Any]):
    """Threads that ask at once may each compute the value, and all get the first to be finished.

    Python 3.11's own holds one lock for all instances, so fits would queue or deadlock. From 3.12
    it lets a later value replace one that is already in use.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        known = instance.__dict__
        if self.attrname not in known:
            known.setdefault(self.attrname, self.func(instance))
        return known[self.attrname]


if TYPE_CHECKING:  # type checkers have special rules for Python's own
    from functools import cached_property as cached_property
else:
    cached_property = _SharedProperty


def state_without(instance: Any, *names: str) -> dict[str, Any]:
    """For `__getstate__`: all but some cached attributes, which a copy will compute for itself."""
    return {name: value for name, value in instance.__dict__.items() if name not in names}
