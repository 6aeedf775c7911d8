"""A ladder of smooth Matérns of fixed ranges, with free sills.

The log sills depart smoothly from those with which the ladder resembles a central Matérn.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.priors import Prior, Priors, as_data, log_normal, normal
from bayesspec.runtime.arrays import Array, kernel

RUNG_NU = 3.5
_STEP = 2.4  # the most from one range to the next
_LEAST_RUNGS, _MOST_RUNGS = 6, 14
_DEPARTURE_SD = 1.0
_MEMORY = 6.0  # departures at ranges this many times apart have correlation 1 / e


class Ladder:
    def __init__(self, longest: float, shortest: float) -> None:
        """`shortest` is a distance at which many sites have a neighbour."""
        span = np.clip(longest / shortest, 30, _STEP ** (_MOST_RUNGS - 1))
        count = np.clip(np.ceil(np.log(span) / np.log(_STEP)) + 1, _LEAST_RUNGS, _MOST_RUNGS)
        self.ranges = longest * np.geomspace(1 / span, 1, int(count))
        apart = np.abs(np.log(self.ranges[:, None] / self.ranges))
        # It takes standard normal departures to those of the log sills.
        self.root = _DEPARTURE_SD * np.linalg.cholesky(np.exp(-apart / np.log(_MEMORY)))

    def priors(self, variance: float) -> dict[str, Prior]:
        """Those that differ from a plain Matérn's."""
        return {
            "departure": replace(normal(0, 1, self.ranges.shape), varies_in_length=True),
            "nugget": log_normal(variance / 20, 2.0),
            "nu": log_normal(1.0, 0.5),  # the departures reach rougher and smoother fields
        }

    def sills(self, sill: Any, length: Any, nu: Any, departure: Any) -> Any:
        """Symbolic, from the central Matérn's parameters."""
        odds = nu * (as_data(self.ranges) / length) ** 2  # as in `central_log_sills`
        shape = (odds / (1 + odds)) ** nu / (1 + odds)
        return sill * shape / shape.sum() * pt.exp((as_data(self.root) * departure).sum(axis=1))

    def departures(
        self, draws: NamedDraws, share: str, names: tuple[str, str, str], priors: Priors
    ) -> Array:
        """The inverse of `sills`, from draws of each rung's `share` and of the central Matérn.

        `names` are of its sill, range and nu. The total sill serves as the central one too, and is
        one where each variable has its own.
        """
        fixed = priors.fixed | ({} if names[0] in priors else {names[0]: 1.0})
        central = [fixed[name] if name in fixed else central_draws(draws, name) for name in names]
        sills = draws[share] * (draws[names[0]][..., None] if names[0] in priors else 1)
        given = np.log(np.stack(np.broadcast_arrays(*central, sills[..., 0]), axis=-1)[..., :3])
        logs = [central_log_sills(row, np.log(self.ranges))[0] for row in given.reshape(-1, 3)]
        return (np.log(sills) - np.reshape(logs, sills.shape)) @ np.linalg.inv(self.root).T


def with_central(found: xr.Dataset, given: Mapping[str, Any], names: Sequence[str]) -> xr.Dataset:
    """With the central Matérn's own parameters, where a summary gives the nearest Matérn's."""
    values = np.stack([given[name] + np.zeros(found["nugget"].shape) for name in names], axis=-1)
    found = found.assign(central=([*found["nugget"].dims, "central_parameter"], values))
    return found.assign_coords(central_parameter=list(names))


def central_draws(draws: NamedDraws, name: str) -> Array:
    return draws[own if (own := f"central[{name}]") in draws else name]


@kernel
def central_log_sills(central: Array, log_ranges: Array) -> tuple[Array, Array]:
    """Those with which the ladder resembles a Matérn, and their slopes in its three logs."""
    nu, size = np.exp(central[2]), len(log_ranges)
    logs, slopes, top = np.empty(size), np.empty((size, 3)), -np.inf
    for k in range(size):
        log_odds = central[2] + 2 * (log_ranges[k] - central[1])
        soft = max(log_odds, 0.0) + np.log1p(np.exp(-abs(log_odds)))
        by_odds = nu - (nu + 1) * np.exp(log_odds - soft)
        logs[k] = nu * log_odds - (nu + 1) * soft
        slopes[k, 0], slopes[k, 1], slopes[k, 2] = 1, -2 * by_odds, by_odds + nu * (log_odds - soft)
        top = max(top, logs[k])
    total = by_range = by_nu = 0.0
    for k in range(size):
        weight = np.exp(logs[k] - top)
        total += weight
        by_range += weight * slopes[k, 1]
        by_nu += weight * slopes[k, 2]
    level = central[0] - top - np.log(total)
    for k in range(size):
        logs[k] += level
        slopes[k, 1] -= by_range / total
        slopes[k, 2] -= by_nu / total
    return logs, slopes
