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

_RINGS = 32
_WELL_KNOWN = 30.0  # the data's information on a direction, over the prior's


class _Matrices(NamedTuple):
    """The departures and the log nugget make `inner`. The log sills and that nugget make `logs`.

    A `bend` is a change less its linear part.
    """

    rungs: Array  # (rungs, 5) the log range, the central log sill, and its three slopes
    # (logs, places + rungs) from the moves and the central log sills' bend, to the part of the
    # change in `logs` that is poorly known.
    to_poorly: Array
    shares: Array  # (rings, logs) of each ring's expectation, at the mode
    # (inner, rungs + rings) from the bends of the central log sills and of the rings' log
    # expectations, to the change that undoes them.
    undoing: Array


class Rungs(NamedTuple):
    """A ladder in a model, at the centre of the reparameterisation."""

    ladder: Ladder
    names: tuple[str, str, str, str]  # of the central sill, range and nu, and of the departures
    central: Array  # the first three's values
    shares: Array  # (bands, rungs + 1) of each band's expectation. The nugget's comes last.


class LadderReparameterisation:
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
        self._central, log_ranges = np.log(rungs.central), np.log(rungs.ladder.ranges)
        sills, slopes = central_log_sills(self._central, log_ranges)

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
        of_sills = projection[:, :-1]
        to_poorly = [
            of_sills @ slopes,
            projection @ whole,
            of_sills - projection @ whole @ centring,
        ]
        self._matrices = _Matrices(
            rungs=np.column_stack([log_ranges, sills, slopes]),
            to_poorly=np.hstack(to_poorly),
            shares=shares,
            undoing=-np.hstack([centring, room]),
        )

    def __call__(self, u: Array) -> tuple[Array, Callable[[Array], Array]]:
        x, slopes = _to_model(u, self._centre, self._places, self._central, *self._matrices)
        return x, slopes.dot


@kernel
def _to_model(
    u: Array,
    centre: Array,
    places: Array,
    central: Array,
    rungs: Array,
    to_poorly: Array,
    shares: Array,
    undoing: Array,
) -> tuple[Array, Array]:
    """The model's coordinates at `u`, and their derivatives, with a row for each entry of `u`.

    Up to the end, each matrix has a quantity in its last column and its slopes in the others.
    """
    count, size, steps = len(places), len(undoing), len(rungs)
    inputs, moved = np.zeros((count + steps, count + 1)), central.copy()
    for i, place in enumerate(places):
        if place >= 0:
            inputs[i, i], inputs[i, count] = 1.0, u[place] - centre[place]
    for j in range(3):
        moved[j] += inputs[j, count]
    now, slopes = central_log_sills(moved, rungs[:, 0].copy())
    bends = np.zeros((steps + len(shares), count + 1))
    for k in range(steps):
        bend = now[k] - rungs[k, 1]
        for j in range(3):
            bend -= rungs[k, 2 + j] * inputs[j, count]
            inputs[count + k, j] = bends[k, j] = slopes[k, j] - rungs[k, 2 + j]
        inputs[count + k, count] = bends[k, count] = bend

    poorly, change = np.empty((size, count + 1)), np.empty((size, count + 1))
    np.dot(to_poorly, inputs, poorly)
    growth, by_poorly, ring_bends = np.empty(size), np.empty(shares.shape), np.empty(len(shares))
    for k in range(size):
        growth[k] = np.exp(poorly[k, count])
    for r in range(len(shares)):
        total, linear = 1.0, 0.0
        for k in range(size):
            total += shares[r, k] * (growth[k] - 1)
            linear += shares[r, k] * poorly[k, count]
        total = max(total, 1e-12)
        ring_bends[r] = np.log(total) - linear
        for k in range(size):
            by_poorly[r, k] = shares[r, k] * (growth[k] / total - 1)
    np.dot(by_poorly, poorly, bends[steps:])
    for r in range(len(shares)):
        bends[steps + r, count] = ring_bends[r]

    np.dot(undoing, bends, change)
    x, out = u.copy(), np.zeros((len(u), len(u)))
    for i in range(len(u)):
        out[i, i] = 1.0
    for i in range(size):
        if places[3 + i] >= 0:
            x[places[3 + i]] += change[i, count]
            for j, place in enumerate(places):
                if place >= 0:
                    out[place, places[3 + i]] += change[i, j]
    return x, out
