"""The sample variogram (Matheron 1962): over the N pairs of rows whose distance lies in a bin,

    semivariance = sum (z_i - z_j)^2 / 2N.

Where pairs are too many, the rows are dealt into G groups at random and only pairs within a group
are used. Every pair then has the chance 1 / G, so each bin keeps its expectation. Short distances
are rarer, and get a smaller G.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

from bayesspec.data.geo.sources import read_places
from bayesspec.data.geometry import Frame, diameter
from bayesspec.data.observations import read_observations
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_count
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import CRS, ArrayLike, Name, TableLike

_BINS, _REACH = 15, 1 / 3  # the latter of the sites' diagonal. Both are gstat's defaults.
_MOST_BINS, _MOST_DIRECTIONS = 1000, 36
_MOST_PAIRS = 2_000_000  # in one search
_TRIAL_ROWS = 3000  # whose pairs tell how many all the rows have
_SPAN = 3.0  # the longest distance of one search, over its shortest


class Bins(NamedTuple):
    edges: Array  # a bin holds its upper one, and the first both
    directions: Array | None  # in degrees, anticlockwise from the first axis

    @classmethod
    def of(cls, bins: Any, directions: Any, points: Array) -> "Bins":
        if np.ndim(bins) == 0:
            require_count("bins", bins := _BINS if bins is None else bins, 1)
            bins = np.linspace(0, _REACH * diameter(points), min(bins, _MOST_BINS + 1) + 1)
        edges = np.array(bins, float)
        if edges.ndim > 1 or len(edges) < 2 or not (np.diff([-1e-300, *edges, np.inf]) > 0).all():
            raise ValueError("bins must be a count, or rising distances from zero or more.")
        if directions is not None and np.ndim(directions) == 0:
            require_count("directions", directions, 1)
            directions = np.linspace(0, 180, min(directions, _MOST_DIRECTIONS + 1), endpoint=False)
        angles = None if directions is None else np.array(directions, float)
        if angles is not None and (
            angles.ndim > 1 or not np.isfinite(angles).all() or not angles.size
        ):
            raise ValueError("directions must be a count, or a list of angles in degrees.")
        if angles is not None and points.shape[1] < 2:
            raise ValueError("directions need two coordinates.")
        found = cls(edges, angles)
        if (np.array(found.shape) > (_MOST_DIRECTIONS, _MOST_BINS)).any():
            raise ValueError(
                f"The limits are {_MOST_BINS:,} bins and {_MOST_DIRECTIONS} directions."
            )
        return found

    @property
    def shape(self) -> tuple[int, int]:
        return 1 if self.directions is None else len(self.directions), len(self.edges) - 1


class Pairs(NamedTuple):
    """Those of one direction, and of some of the bins."""

    direction: int
    rows: Array  # (pairs, 2)
    distance: Array
    bin: Array


@in_turn
def variogram(
    data: "TableLike",
    value: "Name",
    coords: "Sequence[Name] | None" = None,
    bins: "int | ArrayLike | None" = None,
    directions: "int | ArrayLike | None" = None,
    *,
    transform: str | None = None,
    lonlat: bool | None = None,
    crs: "CRS | None" = None,
) -> xr.Dataset:
    """The sample variogram: half the mean squared difference of pairs of values, by distance.

    Between longitudes and latitudes, distances are chords in km.

    Parameters
    ----------
    data, coords, transform, lonlat, crs
        As for `MaternField`.
    value
        A column, or a formula of fixed terms such as "log(zinc) ~ sqrt(river)". A formula gives
        the variogram of its least-squares residuals.
    bins
        How many bins of distance, or their edges. By default 15 reach to a third of the diagonal
        of the sites' bounding box.
    directions
        How many directions, or their angles in degrees, anticlockwise from east like a fit's
        `angle`. Each of k directions takes the pairs within 90 / k degrees of it, and at most 45.

    Returns
    -------
    xarray.Dataset
        Along any `direction` and `bin`: the `semivariance`, the pairs' mean `distance`, and how
        many `pairs` were used. Beyond about two million, those are a repeatable random sample.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> found = bs.variogram(soil, "log(zinc) ~ 1", ("x", "y"), bins=5)
    >>> list(found), found.sizes["bin"]
    (['semivariance', 'distance', 'pairs'], 5)
    >>> dots = found.plot.scatter(x="distance", y="semivariance")
    """
    if not isinstance(value, Hashable) or isinstance(value, tuple):
        raise ValueError("value must be one column or a formula. There is no cross-variogram.")
    plain, georeference = read_places(data, value, coords, (), lonlat, crs, transform)
    plain["covariates"].require_fixed()
    o = read_observations(**plain, georeference=georeference)
    layout = Bins.of(bins, directions, o.points)
    return sample_variogram(o.residuals(), pairs_of(o.points, o.frame, layout), layout)


def sample_variogram(values: Array, pairs: Iterable[Pairs], bins: Bins) -> xr.Dataset:
    size, (count, halves, distances) = bins.shape[1], np.zeros((3, *bins.shape))
    for own in pairs:
        differences = values[own.rows[:, 0]] - values[own.rows[:, 1]]
        count[own.direction] += np.bincount(own.bin, minlength=size)
        halves[own.direction] += np.bincount(own.bin, differences**2 / 2, size)
        distances[own.direction] += np.bincount(own.bin, own.distance, size)
    if not count.any():
        raise ValueError(f"No two sites are within the bins, which end at {bins.edges[-1]:g}.")
    with np.errstate(invalid="ignore"):
        found = {"semivariance": halves / count, "distance": distances / count}
    coords = {"lower": ("bin", bins.edges[:-1]), "upper": ("bin", bins.edges[1:])}
    found["pairs"] = count.astype(np.int64)
    dataset = xr.Dataset({name: (("direction", "bin"), own) for name, own in found.items()}, coords)
    if bins.directions is None:
        return dataset.isel(direction=0)
    return dataset.assign_coords(direction=bins.directions)


def pairs_of(points: Array, frame: Frame, bins: Bins, occasion: Array | int = 0) -> Iterator[Pairs]:
    """Only rows with the same `occasion`, a whole number, are paired."""
    rank, edges = np.random.default_rng(0).permutation(len(points)), bins.edges
    places = None if bins.directions is None else frame.coordinates(points)
    stop, apart = len(edges) - 1, 2 * edges[-1]
    trial = cKDTree(np.column_stack([points, apart * (occasion + 0 * rank)])[rank < _TRIAL_ROWS])
    while stop:
        reach = edges[stop] * (1 + 1e-9)  # so that rounding leaves a grid's lags in one bin
        expected = (trial.count_neighbors(trial, reach) - trial.n + 1) / 2
        groups = int(np.ceil(expected * (len(points) / trial.n) ** 2 / _MOST_PAIRS))
        start = 0 if groups == 1 else min(np.searchsorted(edges, reach / _SPAN), stop - 1)
        labelled = np.column_stack([points, apart * (occasion * groups + rank % groups)])
        rows = cKDTree(labelled, balanced_tree=False).query_pairs(reach, output_type="ndarray")
        distance = np.linalg.norm(points[rows[:, 0]] - points[rows[:, 1]], axis=1)
        number = np.searchsorted(edges * (1 + 1e-9), distance) - 1
        number[(number < 0) & (distance >= edges[0] * (1 - 1e-9))] = 0
        for k, along in enumerate(_sectors(places, rows, frame.lonlat, bins.directions)):
            kept = along & (number >= start) & (number < stop)
            yield Pairs(k, rows[kept], distance[kept], number[kept])
        stop = int(start)


def _sectors(places: Any, rows: Array, lonlat: bool, directions: Array | None) -> Iterator[Any]:
    """For each direction, which of the pairs lie along it."""
    if directions is None:
        yield True
        return
    first, second = places[rows[:, 0]], places[rows[:, 1]]
    east, north = (first - second).T[:2]
    if lonlat:
        east = ((east + 180) % 360 - 180) * np.cos(np.radians(first[:, 1] + second[:, 1]) / 2)
    angle, tolerance = np.degrees(np.arctan2(north, east)), min(90 / len(directions), 45)
    for direction in directions:
        yield (angle - direction + tolerance + 1e-6) % 180 < 2 * tolerance
