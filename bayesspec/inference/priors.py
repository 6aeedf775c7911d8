"""Priors that scale with the data, and the user's replacements for them."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from scipy.special import ndtri

from bayesspec.inference.interpreter import interpreted
from bayesspec.runtime.compat import shared_array
from bayesspec.runtime.messages import is_number, listing

_Z95 = float(ndtri(0.975))


@dataclass(frozen=True)
class Prior:
    """A default prior: the name of a PyMC distribution and its parameters."""

    family: str
    parameters: dict[str, Any]
    positive: bool = True
    shape: tuple[int, ...] = ()
    varies_in_length: bool = False  # with the data, which must not call for a new compilation
    transform: Any = None  # to the scale that is sampled, if not the distribution's usual one


@dataclass(frozen=True)
class FixedVector:
    """Fixes a parameter whose entries differ. Users give those under other names."""

    values: np.ndarray


def log_normal(median: float, sigma: float) -> Prior:
    return Prior("LogNormal", {"mu": np.log(median), "sigma": sigma})


def exponential(mean: float) -> Prior:
    return Prior("Exponential", {"scale": mean})


def normal(mean: float, sd: float, shape: tuple[int, ...] = ()) -> Prior:
    return Prior("Normal", {"mu": mean, "sigma": sd}, positive=False, shape=shape)


class Priors:
    """A model's priors by name.

    A user's entry is a number, which fixes the parameter; a (low, high) pair, which holds 95% of
    the prior; or a PyMC distribution from `.dist()`. An entry for `range` also serves `range[0]`
    and `range[1]`, unless they have their own.
    """

    def __init__(
        self,
        defaults: Mapping[str, Prior],
        overrides: Mapping[str, Any] | None,
        may_be_zero: Collection[str] = (),
    ) -> None:
        overrides = {} if overrides is None else overrides
        if not isinstance(overrides, Mapping):
            raise TypeError('priors must be a dict, such as {"range": (10, 100)}.')
        known = list(dict.fromkeys(n for name in defaults for n in (_stem(name), name)))
        unknown = [name for name in overrides if name not in known]
        if unknown:
            raise ValueError(
                f"Unknown prior {listing(unknown)}. This model's are {listing(known, 40)}."
            )
        self._defaults = dict(defaults)
        self._chosen = {}
        for name, default in defaults.items():
            given = overrides.get(name, overrides.get(_stem(name), default))
            self._chosen[name] = _checked(name, given, default, _stem(name) in may_be_zero)

    def __iter__(self) -> Iterator[str]:
        return iter(self._chosen)

    @property
    def fixed(self) -> dict[str, float]:
        return {name: value for name, value in self._chosen.items() if isinstance(value, float)}

    def working(self, name: str) -> tuple[float, float]:
        """A log-normal's median and sigma, for a search that runs outside PyMC.

        A fixed value has a sigma of zero. A user's own distribution gives way to the default.
        """
        chosen = self._chosen[name]
        if isinstance(chosen, float):
            return chosen, 0.0
        parameters = (chosen if isinstance(chosen, Prior) else self._defaults[name]).parameters
        return float(np.exp(parameters["mu"])), parameters["sigma"]

    def variable(self, name: str, default: Prior | None = None) -> Any:
        """Add the parameter to the model in context. Numbers enter as data: no recompiling.

        A `default` replaces the usual one, but not a user's prior.
        """
        chosen, shape = self._chosen[name], self._defaults[name].shape
        chosen = default if default and chosen is self._defaults[name] else chosen
        if isinstance(chosen, float | np.ndarray):
            return as_data(np.full(shape, chosen))
        if isinstance(chosen, Prior):
            parameters = {key: as_data(value) for key, value in chosen.parameters.items()}
            if self._defaults[name].varies_in_length:
                shape = as_data(np.zeros(shape)).shape
            if chosen.transform is not None:
                parameters["default_transform"] = chosen.transform
            return getattr(pm, chosen.family)(name, **parameters, shape=shape)
        fresh = pm.distributions.shape_utils.change_dist_size(chosen, shape)
        if fresh.dtype != "float64":  # the user's floatX
            fresh = type(fresh.owner.op)(dtype="float64").make_node(*fresh.owner.inputs).outputs[1]
        positive = self._defaults[name].positive
        transform = pm.distributions.transforms._default_transform(fresh.owner.op, fresh)
        if transform is None and positive:  # such as a Normal, which is thereby cut off at zero
            transform = pm.distributions.transforms.log
        return pm.modelcontext(None).register_rv(fresh, name, default_transform=transform)


def as_data(value: Any) -> Any:
    """A number or array that may change from one fit to the next without a new compilation."""
    array = np.array(value, dtype=np.float64, order="C")
    return shared_array(array)


def stems(names: Iterable[Any]) -> set[str]:
    """Without any index, and without the prefix of a nested model."""
    return {_stem(str(name)).rpartition("::")[2] for name in names}


def _stem(name: str) -> str:
    return re.sub(r"\[.*", "", name)


def _checked(name: str, given: Any, default: Prior, may_be_zero: bool) -> Any:
    if isinstance(given, Prior):
        return given
    if isinstance(given, FixedVector):
        return given.values
    least = 0 if default.positive else -np.inf
    if is_number(given):
        if not (least < given < np.inf or (given == 0 and may_be_zero)):
            kind = "positive and finite" if default.positive else "finite"
            raise ValueError(f"The fixed value of {name!r} must be {kind}, not {given!r}.")
        return float(given)
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(is_number, given)):
        if not least < given[0] < given[1] < np.inf:
            order = "0 < low < high" if default.positive else "low < high"
            raise ValueError(f"The prior interval of {name!r} needs {order}, not {given!r}.")
        low, high = np.log(given) if default.positive else given
        parameters = {"mu": (low + high) / 2, "sigma": (high - low) / (2 * _Z95)}
        return Prior("LogNormal" if default.positive else "Normal", parameters)
    if _is_plain_distribution(given):
        if default.positive and not _typical_value(given) > 0:
            raise ValueError(
                f"{name!r} is positive, but its prior is not. Use one such as pm.HalfNormal.dist()."
            )
        return given
    raise TypeError(
        f"The prior of {name!r} must be a number, a (low, high) pair, or a continuous scalar PyMC "
        f"distribution with fixed parameters such as pm.LogNormal.dist(0, 1), not {given!r}."
    )


def _typical_value(distribution: Any) -> float:
    """`eval` would leave a compiled function on the user's own variable."""
    return float(interpreted([], pm.distributions.distribution.support_point(distribution))())


def _is_plain_distribution(given: Any) -> bool:
    def is_random(variable: Any) -> bool:
        return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)

    return (
        isinstance(given, TensorVariable)
        and is_random(given)
        and given.ndim == 0
        and given.dtype.startswith("float")
        and not any(is_random(v) and v.name for v in ancestors(given.owner.inputs))
    )
