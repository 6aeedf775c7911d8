"""Coordinates in which the posterior of a ladder of scales is close to Gaussian.

Two things bend it. Data fix some of the log sills, so their departures must undo each change in the
central Matérn. And data fix sums of sills, so a well-known one must make room when a small and
poorly known one grows. Each correction moves some coordinates by a function of others alone, which
keeps the volume. Only their curved parts are taken: the sampler's whitening does the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesspec.gp.covariance.ladder import Ladder, central_log_sills
from bayesspec.inference.density import Density
from bayesspec.runtime.arrays import Array, kernel

_RINGS = 48
_WELL_KNOWN = 30.0  # the data's information on a direction, over the prior's


class _Matrices(NamedTuple):
    """With the log nugget, the departures make `inner` and the log sills make `logs`."""

    central_slopes: Array  # of the central log sills in the central Matérn's three logs
    centring: Array  # from a change in the central log sills to the one in `inner` that undoes it
    root: Array  # from `inner` to `logs`
    weak: Array  # projects `logs` on their poorly known directions
    shares: Array  # (rings, logs) of each ring's expectation, at the mode
    making_room: Array  # from a change in the rings' log expectations to the one that undoes it


class Rungs(NamedTuple):
    """A ladder in a model, at the centre of the shear."""

    ladder: Ladder
    names: tuple[str, str, str, str]  # of the central sill, range and nu, and of the departures
    central: Array  # the first three's values
    shares: Array  # (bands, rungs + 1) of each band's expectation. The nugget's comes last.


class LadderShear:
    """It leaves the point `centre` where it is."""

    def __init__(
        self, density: Density, centre: Array, rungs: Rungs, frequency: Array, count: Array
    ) -> None:
        """`frequency` and `count` are those of the bands."""
        order, root = np.argsort(frequency, kind="stable"), rungs.ladder.root
        shares, count = rungs.shares[order], count[order]
        free = [-1 if density.bounded[i] else i for i in range(len(centre))]
        found = dict(zip(density.labels, free, strict=True))
        departures = [i for i in free if density.labels[i] == rungs.names[3] and i >= 0]
        places = [*(found.get(name, -1) for name in rungs.names[:3]), *departures]
        self._places, self._centre = np.array([*places, found.get("nugget", -1)]), centre.copy()
        self._central, self._logs = np.log(rungs.central), np.log(rungs.ladder.ranges)
        self._sills, slopes = central_log_sills(self._central, self._logs)

        starts = np.unique(np.arange(_RINGS) * len(count) // _RINGS)
        weight = np.add.reduceat(count, starts) / 2
        shares = np.add.reduceat(shares * count[:, None], starts) / (2 * weight[:, None])
        shares[:, -1] *= self._places[-1] >= 0
        whole = np.eye(len(root) + 1)
        whole[:-1, :-1] = root
        pulls = (shares @ whole).T * weight
        information, axes = np.linalg.eigh(pulls @ shares @ whole)
        strong, weak = axes[:, information > _WELL_KNOWN], axes[:, information <= _WELL_KNOWN]
        centring = (axes / (1 + information)) @ axes.T @ pulls @ shares[:, :-1]
        room = (strong / (1 + information[information > _WELL_KNOWN])) @ strong.T @ pulls
        projection = whole @ weak @ weak.T @ np.linalg.inv(whole)
        self._matrices = _Matrices(slopes, centring, whole, projection, shares, room)

    def __call__(self, u: Array) -> tuple[Array, Callable[[Array], Array]]:
        fixed = self._central, self._logs, self._sills
        x, slopes = _shear(u, self._centre, self._places, *fixed, *self._matrices)
        return x, lambda gradient: gradient + gradient.dot(slopes)


@kernel
def _shear(
    u: Array,
    centre: Array,
    places: Array,
    central: Array,
    log_ranges: Array,
    sills: Array,
    central_slopes: Array,
    centring: Array,
    root: Array,
    weak: Array,
    shares: Array,
    making_room: Array,
) -> tuple[Array, Array]:
    """The model's coordinates at `u`, and the derivative of their difference from `u`."""
    size, moved = len(root), np.zeros(len(places))
    for i, place in enumerate(places):
        moved[i] = u[place] - centre[place] if place >= 0 else 0.0
    now, slopes = central_log_sills(central + moved[:3], log_ranges)
    change = -np.dot(centring, now - sills - np.dot(central_slopes, moved[:3]))
    by_moved = np.zeros((size, len(places)))
    _put(by_moved, -np.dot(centring, slopes - central_slopes))

    logs, logs_by_moved = np.dot(root, moved[3:] + change), np.dot(root, by_moved)
    for i in range(size):
        logs[i] += now[i] - sills[i] if i < size - 1 else 0.0
        for j in range(len(places)):
            logs_by_moved[i, j] += (
                root[i, j - 3] if j >= 3 else slopes[i, j] if i < size - 1 else 0.0
            )
    poorly = np.dot(weak, logs)
    growth, bend, bend_by_poorly = np.exp(poorly), np.empty(len(shares)), np.empty(shares.shape)
    for r in range(len(shares)):
        total, linear = 1.0, 0.0
        for k in range(size):
            total += shares[r, k] * (growth[k] - 1)
            linear += shares[r, k] * poorly[k]
        total = max(total, 1e-12)
        bend[r] = np.log(total) - linear
        for k in range(size):
            bend_by_poorly[r, k] = shares[r, k] * (growth[k] / total - 1)
    change -= np.dot(making_room, bend)
    by_moved -= np.dot(np.dot(np.dot(making_room, bend_by_poorly), weak), logs_by_moved)

    x, out = u.copy(), np.zeros((len(u), len(u)))
    for i in range(size):
        if places[3 + i] >= 0:
            x[places[3 + i]] += change[i]
            for j, place in enumerate(places):
                if place >= 0:
                    out[places[3 + i], place] = by_moved[i, j]
    return x, out


@kernel
def _put(wide: Array, first: Array) -> None:
    for i in range(len(first)):
        for j in range(first.shape[1]):
            wide[i, j] = first[i, j]
