"""Coordinates in which well-known parameters make room for poorly known ones.

Data fix sums of variances. So the other parameters follow a small variance in proportion to it, and
not to its logarithm, which leaves a ridge that bends as the exponential does. They likewise follow
a parameter with two bounds, and not its log odds. A weak part's range changes both what they must
give up, and how large its sill can be. Only the curved part of each correction is taken.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayesspec.gp.parts import Likelihood
from bayesspec.inference.density import Density, each_draw
from bayesspec.runtime.arrays import Array, inlined, kernel

_PRIOR = 0.5  # about the curvature that a default prior gives each coordinate
_POORLY = 0.2  # the sd of a coordinate from which its ridge is bent
_SPACING, _SIDE = 0.5, 12  # of the tables' log ranges, and their number on each side of the centre
_LEAST_INFORMATION = 0.05  # relative to the centre's. With less, the prior limits a sill.
_FULLEST = 0.5
_STEP = 1e-4


class _Sources(NamedTuple):
    """An entry for each coordinate that is poorly known."""

    place: Array
    fullness: Array  # the share that it has, at the centre, of the most that it can have
    range_place: Array  # or -1
    # (sources, log ranges, coordinates) how the others follow it. Its own column holds the log of
    # its sd at that range, relative to the centre's.
    table: Array


class VarianceReparameterisation:
    """It comes before the `density`'s own map, and leaves the point `centre` where it is."""

    def __init__(
        self,
        density: Density,
        centre: Array,
        variances: Mapping[str, str | None],
        likelihood: Likelihood,
    ) -> None:
        """`variances` maps their names to those of their ranges. The best known makes room too."""
        self._centre, labels = centre.copy(), density.labels

        def expected(points: Array) -> Array:
            return np.array(
                [likelihood.expected(v["theta"]) for v in each_draw(density.values(points))]
            )

        unit = np.sqrt(likelihood.bands()[1] / 2) / expected(centre[None])[0]

        def slopes(points: Array, steps: Array) -> Array:
            """Of the bands' expectations, in units of their sds."""
            above, below = (expected(points + sign * _STEP * steps) for sign in (1, -1))
            return unit * (above - below) / (2 * _STEP)

        axes = np.eye(len(centre))
        at_centre = slopes(centre, axes)
        information = at_centre @ at_centre.T + _PRIOR * axes
        poor = np.isin(labels, list(variances))
        poor[np.argmax(poor * np.diag(information))] = False
        poor = (poor | density.bounded) & (np.diag(np.linalg.inv(information)) > _POORLY**2)
        places = np.flatnonzero(poor)
        ranges = np.array(
            [density.unbounded_place(variances.get(labels[i])) for i in places], np.int64
        )
        well = ~poor & ~np.isin(np.arange(len(centre)), ranges)
        fit = np.linalg.solve(information[np.ix_(well, well)], at_centre[well])

        table = np.zeros((len(places), 2 * _SIDE + 1, len(centre)))
        for own, place, length in zip(table, places, ranges, strict=True):
            moves = _SPACING * np.arange(-_SIDE, _SIDE + 1)[:, None] * axes[length] * (length >= 0)
            shapes = slopes(centre + moves, axes[place])
            following = shapes @ fit.T
            left = ((shapes - following @ at_centre[well]) ** 2).sum(axis=1)
            left += _PRIOR * (following**2).sum(axis=1) + _LEAST_INFORMATION * max(left[_SIDE], 1)
            own[:, place] = -0.5 * np.log(left / left[_SIDE])
            own[:, well] = -following * np.exp(own[:, [place]])
        # A variance cannot take more than the others have to give.
        taken = np.minimum(np.abs(table[:, _SIDE]).max(axis=1, initial=0), _FULLEST)
        fullness = np.where(density.bounded[places], expit(centre[places]), taken)
        self._sources = _Sources(places, fullness, ranges, table)

    def __call__(self, u: Array) -> tuple[Array, Callable[[Array], Array]]:
        x, slopes = _to_model(u, self._centre, *self._sources)
        return x, lambda gradient: gradient.dot(slopes)


@inlined
def _spline(column: Array, moved: float) -> tuple[float, float]:
    """The value and the slope of the Catmull-Rom spline, which is constant beyond its ends."""
    place = moved / _SPACING + _SIDE
    if not 0 < place < 2 * _SIDE:
        return column[0 if place <= 0 else -1], 0.0
    k = int(place)
    t, rise = place - k, column[k + 1] - column[k]
    left = (column[k + 1] - column[k - 1]) / 2 if k else 0.0
    right = (column[k + 2] - column[k]) / 2 if k + 1 < 2 * _SIDE else 0.0
    square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise
    value = column[k] + t * (left + t * (square + t * cube))
    return value, (left + t * (2 * square + 3 * t * cube)) / _SPACING


@kernel
def _to_model(
    u: Array, centre: Array, places: Array, fullness: Array, ranges: Array, table: Array
) -> tuple[Array, Array]:
    """The model's coordinates at `u`, and their derivative."""
    x, slopes = u.copy(), np.eye(len(u))
    for k, place in enumerate(places):
        moved, length = u[place] - centre[place], ranges[k]
        further = u[length] - centre[length] if length >= 0 else 0.0
        growth = np.expm1(moved)
        damping = 1 + growth * fullness[k]
        size, by_moved = 1 + growth / damping, (1 + growth) / damping**2
        for i in range(len(u)):
            value, slope = _spline(table[k, :, i], further)
            central, central_slope = _spline(table[k, :, i], 0.0)
            factor = 1.0 if i == place else size
            x[i] += factor * value - central * (1 + moved) - central_slope * further
            if i != place:
                slopes[i, place] += by_moved * value - central
            if length >= 0:
                slopes[i, length] += factor * slope - central_slope
    return x, slopes
