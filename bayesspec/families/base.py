"""What a family must say of itself, and what follows from that."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from bayesspec.families.links import Link
from bayesspec.families.quadrature import Knee, nodes, tilted_mode
from bayesspec.runtime.arrays import Array

# The expectation of a power of the link's rate.
Moment = Callable[[float], Array]


_LEAST_TAIL = 1e-9  # below this, rounding swamps one minus a cdf


class Rows(NamedTuple):
    """The observations, with an entry for each in every field."""

    y: Array
    size: Array  # trials or exposure, and otherwise one
    side: Array  # -1 if the truth is at most y, 1 if it is at least y, and 0 if it is y
    known: Array  # the variance of a Gaussian measurement error, which adds to eta

    @classmethod
    def of(cls, y: Array, size: Array) -> "Rows":
        """Of values that are neither censored nor measured with a known error."""
        return cls(y, size, np.zeros(len(y), dtype=np.int8), np.zeros(len(y)))

    def at(self, index: Array | slice | tuple[slice, None]) -> "Rows":
        return Rows(*(column[index] for column in self))

    def upright(self) -> "Rows":
        """For latent values of shape (rows, nodes)."""
        return self.at(np.s_[:, None])


class Tilted(NamedTuple):
    """A Gaussian times an observation's density: the log of its mass, and its moments."""

    log_mass: Array
    mean: Array
    variance: Array


class ShapeParameter(NamedTuple):
    """A family's second parameter. Its prior is uniform, unless it has a `usual` fixed value."""

    name: str
    low: float
    high: float
    usual: float | None = None


@dataclass(frozen=True)
class Family(ABC):
    """An instance has its parameters set. The latent value `eta` is on the link scale."""

    noise: float = 0.0  # the nugget or the dispersion
    shape: float = 1.0
    unit: float = 1.0  # the data's mean, for a dispersion that would otherwise have a unit

    name: ClassVar[str]
    link: ClassVar[Link]
    size_name: ClassVar[str | None] = None  # "trials" or "exposure"
    noise_name: ClassVar[str] = "dispersion"
    shape_parameter: ClassVar[ShapeParameter | None] = None
    noise_is_latent: ClassVar[bool] = False  # a Gaussian nugget that adds to eta
    noise_adds: ClassVar[bool] = False  # to the variance about eta, or else it multiplies it
    discrete: ClassVar[bool] = False
    has_zeros: ClassVar[bool] = False  # with a probability of their own
    log_concave: ClassVar[bool] = True
    heavy_tailed: ClassVar[bool] = False  # so that an outlier tells the field nothing

    @property
    def nugget(self) -> float:
        return self.noise if self.noise_is_latent else 0.0

    @classmethod
    def objections(cls, rows: Rows) -> dict[str, Array]:
        """Where the values are impossible, by what is wrong with them and how to mend it."""
        return {}

    @abstractmethod
    def log_density(self, rows: Rows, eta: Array) -> Array: ...

    @abstractmethod
    def cdf(self, rows: Rows, eta: Array) -> Array: ...

    @abstractmethod
    def knee(self, rows: Rows) -> Knee:
        """About which eta each value is likely, and to within how much."""

    @abstractmethod
    def variance(self, moment: Moment, size: Array) -> Array:
        """The variance given eta, averaged over eta."""

    @abstractmethod
    def draw(self, eta: Array, size: Array, rng: np.random.Generator) -> Array: ...

    def slopes(self, rows: Rows, eta: Array) -> tuple[Array, Array]:
        """The derivative of `log_density`, and minus its second. Only `tilted` needs them."""
        raise NotImplementedError

    def tilted(self, rows: Rows, mean: Array, variance: Array) -> Tilted:
        """For a Gaussian eta, with any nugget and any known error in its variance."""
        knee, sd = self.knee(rows), np.sqrt(variance)
        mode, mode_sd = tilted_mode(
            partial(self.slopes, rows), mean, variance, knee, self.log_concave
        )
        censored = rows.side != 0
        # A limit that the mean already satisfies leaves the Gaussian's bulk where it is.
        mode = np.where(rows.side * (mean - knee.centre) > 0, mean, mode)
        eta, widths = nodes(mode, np.where(censored, sd, mode_sd), sd, knee)
        logs = self.log_density(rows.upright(), eta)
        if censored.any():
            logs[censored] = self._log_tail(rows.at(censored).upright(), eta[censored])
        logs -= 0.5 * ((eta - mean[:, None]) / sd[:, None]) ** 2
        return mixed(logs, widths / (np.sqrt(2 * np.pi) * sd[:, None]), eta, 0.0)

    def _log_tail(self, rows: Rows, eta: Array) -> Array:
        """The log probability that a value lies on its `side` of the limit y.

        Far out it is the density at y times the width over which that decays: the sum of a
        geometric series of counts, or else y over the score.
        """
        below = rows.side < 0
        edge = np.where(below, rows.y, rows.y - self.discrete)
        cdf = self.cdf(rows._replace(y=np.maximum(edge, 0)), eta) * (edge >= 0)
        tail, far = np.where(below, cdf, 1 - cdf), self.log_density(rows, eta)
        if self.discrete:
            ratio = self.log_density(rows._replace(y=rows.y + rows.side), eta) - far
            far -= np.log1p(-np.exp(np.fmin(ratio, -1e-3)))
        else:
            far += np.log(rows.y + 1e-300) - np.log1p(np.abs(self.slopes(rows, eta)[0]))
        logs = np.log(np.maximum(tail, _LEAST_TAIL))
        return np.where(tail > _LEAST_TAIL, logs, np.minimum(far, logs))


def mixed(logs: Array, factors: Array, means: Array, variances: Array | float) -> Tilted:
    """Of components along the last axis, whose masses are `factors` times the exp of `logs`."""
    top = logs.max(axis=1)
    weights = factors * np.exp(logs - top[:, None])
    mass = weights.sum(axis=1)
    mean = (weights * means).sum(axis=1) / mass
    variance = (weights * (variances + (means - mean[:, None]) ** 2)).sum(axis=1) / mass
    return Tilted(top + np.log(mass), mean, variance)
