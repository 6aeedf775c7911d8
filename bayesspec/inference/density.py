"""A `pm.Model` as a function of one unconstrained vector."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pymc as pm

from bayesspec.inference.compiler import compile_model
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

LogDensity = Callable[[Array], tuple[float, Array]]

_STEP = 1e-5
_REACH, _HALVINGS = 8.0, 22


@dataclass(frozen=True)
class Adjustment:
    """The likelihood is evaluated at matrix x + offset."""

    matrix: Array
    offset: Array


class Reparameterisation(Protocol):
    """A change of coordinates with Jacobian one, which straightens a curved ridge."""

    def __call__(self, u: Array, /) -> tuple[Array, Callable[[Array], Array]]:
        """The model's own coordinates at `u`, and the map from a gradient in them to one in `u`."""


def unchanged(u: Array) -> tuple[Array, Callable[[Array], Array]]:
    return u, np.asarray


@dataclass(frozen=True)
class ModelLogDensity:
    """The `LogDensity` of a compiled model.

    matrix z + offset holds the point at which the prior is evaluated, and then the likelihood's.
    """

    prior: LogDensity
    likelihood: LogDensity
    reparameterisation: Reparameterisation
    matrix: Array
    offset: Array

    def __call__(self, z: Array) -> tuple[float, Array]:
        size, both = len(z), self.matrix.dot(z) + self.offset
        x, pullback = self.reparameterisation(both[:size])
        adjusted, pullback_adjusted = self.reparameterisation(both[size:])
        (log_prior, by_prior), (value, gradient) = self.prior(x), self.likelihood(adjusted)
        both[:size], both[size:] = pullback(by_prior), pullback_adjusted(gradient)
        return float(log_prior) + float(value), both.dot(self.matrix)


def _flat(x: Array) -> tuple[float, Array]:
    return 0.0, np.zeros(len(x))


def whitened(log_density: LogDensity, centre: Array, root: Array) -> LogDensity:
    """As a function of z, at centre + root z. A model's own matrix takes that step in."""
    if isinstance(log_density, ModelLogDensity):
        matrix, offset = log_density.matrix, log_density.offset
        return replace(log_density, matrix=matrix @ root, offset=matrix @ centre + offset)

    def evaluate(z: Array) -> tuple[float, Array]:
        value, gradient = log_density(centre + root.dot(z))
        return value, gradient.dot(root)

    return evaluate


class Density:
    def __init__(self, model: pm.Model, reparameterisation: Reparameterisation = unchanged) -> None:
        self.model, self.reparameterisation = model, reparameterisation
        self._compiled, self._data = compile_model(model)
        starts = self._compiled.starts(*self._data[:-1])
        self.start = np.concatenate([[], *map(np.ravel, starts)])
        self.shapes = [start.shape for start in starts]  # of the free variables
        owners = [rv for rv, start in zip(model.free_RVs, starts, strict=True) for _ in start.flat]
        kinds = [getattr(model.rvs_to_transforms[rv], "name", "") for rv in owners]
        # For each coordinate: the variable behind it, and whether that has two bounds.
        self.labels: list[str] = [rv.name for rv in owners]
        self.bounded = np.array([kind in ("interval", "logodds") for kind in kinds], dtype=bool)

    def log_density(
        self, prior: bool = True, likelihood: bool = True, adjustment: Adjustment | None = None
    ) -> LogDensity:
        """The value and gradient of the log prior, the log-likelihood, or their sum."""
        size = len(self.start)
        adjustment = adjustment or Adjustment(np.eye(size), np.zeros(size))
        return ModelLogDensity(
            self._log_prior if prior else _flat,
            self._log_likelihood if likelihood else _flat,
            self.reparameterisation,
            matrix=np.vstack([np.eye(size), adjustment.matrix]),
            offset=np.concatenate([np.zeros(size), adjustment.offset]),
        )

    @cached_property
    def _log_prior(self) -> LogDensity:
        return self._compiled.log_term(0, self._data, self.start, self.shapes)

    @cached_property
    def _log_likelihood(self) -> LogDensity:
        return self._compiled.log_term(1, self._data, self.start, self.shapes)

    def values(self, u: Array) -> dict[str, Array]:
        """Every free and deterministic variable at points `u` of shape (..., size)."""
        rows = np.ascontiguousarray(u.reshape(int(np.prod(u.shape[:-1])), u.shape[-1]))
        if self.reparameterisation is not unchanged:
            rows = np.array([self.reparameterisation(row)[0] for row in rows])
        with np.errstate(over="ignore"):
            found = self._compiled.values(rows, *self._data)
        return {
            name: np.array(value).reshape(u.shape[:-1] + value.shape[1:])
            for name, value in zip(self._compiled.names, found, strict=True)
        }

    def unbounded_place(self, name: str | None) -> int:
        """A variable's first coordinate, or -1 if it is not free or has two bounds."""
        found = self.labels.index(name) if name in self.labels else -1
        return found if found >= 0 and not self.bounded[found] else -1

    def locate(self, name: str, values: Array) -> Array:
        """The point at which the variable `name` is nearest to `values`, if every coordinate moves
        one of its entries alone and upwards. A coordinate that moves none stays at its start."""
        slopes = np.abs(self.jacobian(name, self.start))
        entry, point = slopes.argmax(axis=0), self.start.copy()
        moving = slopes.max(axis=0, initial=0) > 0
        for step in _REACH / 2.0 ** np.arange(_HALVINGS):
            point += moving * step * np.sign(values - self.values(point)[name])[entry]
        return point

    def jacobian(self, name: str, u: Array) -> Array:
        """The derivative of a variable, flattened, in the unconstrained vector."""
        return self.slopes(lambda values: values[name].ravel(), u)

    def slopes(self, function: Callable[[dict[str, Array]], Array], u: Array) -> Array:
        """Central differences of a function of the model's variables, along a new last axis."""
        steps = _STEP * np.eye(len(u))
        above, below = (each_draw(self.values(u + sign * steps)) for sign in (1, -1))
        changes = [function(a) - function(b) for a, b in zip(above, below, strict=True)]
        if not changes:
            return np.empty((*function(self.values(u)).shape, 0))
        return np.stack(changes, axis=-1) / (2 * _STEP)


def each_draw(values: dict[str, Array]) -> list[dict[str, Array]]:
    return [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
