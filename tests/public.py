"""The public functions and classes, each with the methods that it defines or first inherits."""

import inspect

import bayesspec as bs
from bayesspec.gp.covariance.spec import Covariance
from tests.released.surface import RETURNED, returned_class


def _owners():
    named = [getattr(bs, name) for name in bs.__all__ if name != "__version__"]
    named += [returned_class(name) for name in [*RETURNED, "RegionOrdinates"]]
    bases = [base for owner in named if inspect.isclass(owner) for base in owner.__mro__]
    inherited = [
        base for base in bases if base.__module__.startswith("bayesspec") and methods(base)
    ]
    return {owner.__name__: (owner, owner in named) for owner in [*inherited, *named]}


def methods(owner):
    if not inspect.isclass(owner) or issubclass(owner, Covariance):  # whose methods are for models
        return []
    return [f for name, f in vars(owner).items() if inspect.isfunction(f) and name[0] != "_"]


def documented(name):
    """A function, or a class and then its methods. A mere base gives its methods, but no stubs."""
    owner, is_named = OWNERS[name]
    return [owner, *methods(owner)] if is_named else [f for f in methods(owner) if f.__doc__]


OWNERS = _owners()
