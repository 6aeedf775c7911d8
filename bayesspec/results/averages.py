"""The posterior of a polygon's mean, for any fit that predicts and draws.

The mean comes from predictions at fine nodes. The spread comes from joint draws at coarser ones.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.geo.polygons import Polygons, read_polygons, require_near
from bayesspec.data.geo.quadrature import Fineness
from bayesspec.data.missing import Ranges
from bayesspec.data.tables import NO_GAPS, Gaps
from bayesspec.results.area_nodes import NodeMaker, Nodes, OwnCovariates, read_sources
from bayesspec.results.geography import Geography
from bayesspec.results.predictive import SUMMARIES, Wanted
from bayesspec.results.support import Support
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, silenced, warn
from bayesspec.runtime.threads import chunks

# With nine nodes to a site, those of a rough field without noise add 1% to the sd.
_FINE, _COARSE = Fineness(9, 500), Fineness(4, 100)
_DRAWS = 1000
_DRAWN_AT_ONCE = 2 * 10**7  # values
_MOSTLY_COVERED = 0.98


@dataclass(frozen=True)
class Averager:
    """Results have any variables along their last axis but one, and the polygons along the last."""

    predict: Callable[..., xr.Dataset]
    geography: Geography
    needs: tuple[Any, ...]  # the columns of a target
    variables: tuple[str, ...] = ()  # if there are several
    own_covariates: OwnCovariates | None = None
    batch: int = 300_000  # nodes
    gaps: Gaps = NO_GAPS  # among the `needs`
    ranges: Ranges = field(default_factory=dict)  # as for `read_targets`

    def defaults(self) -> dict[Any, Any]:
        """For the columns that need not be given. None leaves one to `own_covariates`."""
        return {} if self.own_covariates is None else dict.fromkeys(self.own_covariates.names)

    def spacing(self) -> float:
        """The most between nodes at which they still follow the field."""
        return np.inf

    def summaries(self, nodes: Nodes, wanted: Wanted) -> dict[str, Array]:
        """The `mean`, and the others too if they need no draws."""
        found = self.predict(nodes.table, noise=False, progressbar=False)
        return {"mean": nodes.sums(found["mean"].to_numpy())}

    def separate_draws(self, nodes: Nodes) -> tuple[Array, Array]:
        """As `joint_draws`, for summaries: the same each time, and right for each polygon alone."""
        return self.joint_draws(nodes, _DRAWS, np.random.default_rng(0))

    def joint_draws(
        self, nodes: Nodes, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Without the nugget, along the first axis. Also their expectation."""
        size, draws = len(nodes.table) + len(self.geography.sites), []
        for part in chunks(count, max(_DRAWN_AT_ONCE // size, 16)):
            with silenced():  # predicting the means has warned already
                found = self.predict(
                    nodes.table,
                    noise=False,
                    draws=part.stop - part.start,
                    seed=rng,
                    progressbar=False,
                )
            draws.append(nodes.sums(found["draws"].to_numpy()))
        return np.concatenate(draws), nodes.sums(found["mean"].to_numpy())


def average_over(
    averager: Averager,
    supports: Sequence[Support],
    areas: Any,
    at: dict[Any, Any],
    time: Any,
    total: bool,
    wanted: Wanted,
    rng: np.random.Generator,
) -> xr.Dataset:
    """`time` is the name of the fit's. With several in `at`, each polygon is taken at each."""
    polygons, times = _placed(averager.geography, areas), {}
    coords = {"area": polygons.table.index.to_flat_index().rename("area")}
    if time in at and np.ndim(at[time]) == 1:
        times = {str(time): pd.Index(at[time], name=str(time))}
        if not len(own := times[str(time)]) or own.hasnans:
            raise ValueError(f"at[{time!r}] must have one or more times, and no missing one.")
        rows = np.tile(np.arange(len(polygons.shapes)), len(own))
        table = polygons.table.iloc[rows].copy()
        table[time] = own.repeat(len(polygons.shapes))
        polygons = polygons._replace(shapes=polygons.shapes[rows], table=table)
        at = {name: given for name, given in at.items() if name != time}
    maker = _node_maker(averager, polygons, at, total)
    labels, spacing = maker.polygons.table.index, averager.spacing()
    extents, shares = np.zeros((2, len(labels)))

    def fine(size: float) -> Iterator[Nodes]:
        for nodes in maker.batches(_FINE._replace(spacing=min(spacing, maker.finest_raster)), size):
            extents[nodes.areas], shares[nodes.areas] = nodes.extents, nodes.shares
            yield nodes
        _report_gaps(shares, labels, total)

    coarse = partial(maker.batches, _COARSE._replace(spacing=spacing))
    found = summarise_sums(averager, supports, len(labels), fine, coarse, wanted, rng)
    return _labelled(found, extents, times | coords, averager, total)


def summarise_sums(
    averager: Averager,
    supports: Sequence[Support],
    count: int,
    fine: Callable[[float], Iterator[Nodes]],
    coarse: Callable[[float], Iterator[Nodes]],
    wanted: Wanted,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Of `count` weighted sums. `fine` and `coarse` give their nodes, in batches of some size."""
    shape = (len(averager.variables), count) if averager.variables else (count,)
    wanted.require_room(math.prod(shape), copies=4)
    names = [*SUMMARIES, "median", *([] if wanted.limit is None else ["exceedance"])]
    found = {name: np.full(shape, np.nan) for name in names}

    def keep(nodes: Nodes, results: dict[str, Array]) -> None:
        for name, values in results.items():
            found[name][..., nodes.areas] = values

    def recentred(nodes: Nodes, draws: Array, centre: Array) -> Array:
        ends = np.array([own.ends for own in supports or [Support()]]).T[..., None]
        low, high = ends * nodes.sums(np.ones(len(nodes.table)))
        mean, link = found["mean"][..., nodes.areas], averager.geography.link
        return np.clip(_recentred(draws, centre, mean, link), low, high)

    for nodes in fine(averager.batch):
        keep(nodes, averager.summaries(nodes, wanted))
    if np.isnan(found["sd"]).all():
        for nodes in coarse(averager.batch):
            draws = recentred(nodes, *averager.separate_draws(nodes))
            keep(nodes, _spread_of(draws, wanted))
    if wanted.draws:
        found["draws"] = np.full((wanted.draws, *shape), np.nan)
        for nodes in coarse(np.inf):
            draws, centre = averager.joint_draws(nodes, wanted.draws, rng)
            keep(nodes, {"draws": recentred(nodes, draws, centre)})
    return found


def _placed(geography: Geography, areas: Any) -> Polygons:
    """In the fit's coordinates."""
    given, placement = read_polygons(areas, "areas"), geography.placement
    polygons, known = given.reprojected(placement.crs), bool(given.crs and placement.crs)
    bounds = polygons.part_bounds(placement.lonlat)
    require_near(bounds, geography.sites, placement.lonlat, "The areas", known)
    return polygons


def _node_maker(
    averager: Averager, polygons: Polygons, at: dict[Any, Any], total: bool
) -> NodeMaker:
    geography, placement = averager.geography, averager.geography.placement
    defaults = averager.defaults()
    needs = [name for name in averager.needs if name not in (*placement.axes, *defaults)]
    sources = read_sources(at, polygons.table, placement.given.layers, needs, defaults)
    return NodeMaker(polygons, geography, sources, averager.own_covariates, total, averager.gaps)


def _report_gaps(shares: Array, labels: pd.Index, total: bool) -> None:
    if not shares.any():
        raise ValueError("No part of any polygon has all the covariates. Check the rasters' CRS.")
    if total and (partly := (shares < _MOSTLY_COVERED) & (shares > 0)).any():
        raise ValueError(
            f"Covariates are missing in up to {1 - shares[partly].min():.0%} of the polygons "
            f"{listing(labels[partly].tolist(), 5)}, so their totals are unknown. Fill them in, "
            "or cut the polygons to what is covered. The mean of that part needs total=False."
        )
    if (short := shares < _MOSTLY_COVERED).any():
        warn(
            f"Covariates are missing in up to {1 - shares.min():.0%} of the polygons "
            f"{listing(labels[short].tolist(), 5)}. Their results are for the rest, whose area is "
            "extent."
        )


def _recentred(draws: Array, centre: Array, mean: Array, link: str) -> Array:
    """From their own expectation to that of the finer nodes."""
    if link == "log":
        return draws * (mean / np.where(centre == 0, 1, centre))
    if link == "logit":  # the two differ only by the nodes, and a shift could pass a bound
        return draws
    moved = draws + (mean - centre)
    return np.maximum(moved, 0) if link == "sqrt" else moved


def _spread_of(draws: Array, wanted: Wanted) -> dict[str, Array]:
    found = {name: np.quantile(draws, share, axis=0) for name, share in wanted.quantiles.items()}
    if wanted.limit is not None:
        found["exceedance"] = (draws > wanted.limit).mean(axis=0)
    return found | {"sd": draws.std(axis=0, ddof=1)}


def _labelled(
    found: dict[str, Array],
    extents: Array,
    axes: dict[str, pd.Index],
    averager: Averager,
    total: bool,
) -> xr.Dataset:
    placement, several = averager.geography.placement, ["variable"] if averager.variables else []
    length = "km" if placement.lonlat else placement.crs and placement.crs.unit
    shape, units = [len(own) for own in axes.values()], {"units": f"{length}2"} if length else {}
    coords: dict[str, Any] = axes | {"extent": (list(axes), extents.reshape(shape), units)}
    coords |= {name: list(averager.variables) for name in several}
    dims = ["draw", *several, *axes]
    found = {name: own.reshape(*own.shape[:-1], *shape) for name, own in found.items()}
    dataset = xr.Dataset({name: (dims[-own.ndim :], own) for name, own in found.items()}, coords)
    attributes = dict(placement.given.attributes)
    if total:
        attributes.pop("standard_name", None)
        if (unit := attributes.pop("units", None)) and length:
            attributes["units"] = f"{unit} {length}2"
    return (
        placement.legend((), None)._replace(attributes=tuple(attributes.items())).added_to(dataset)
    )
