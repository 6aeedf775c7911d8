"""The stations, places and times that a user asks a panel's fit about."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import cKDTree

from bayesspec.data.errors import measurement_sds
from bayesspec.data.geo.extra import has_geometry
from bayesspec.data.geometry import diameter
from bayesspec.data.levels import labels
from bayesspec.data.tables import as_names, as_table, number_matrix, require_columns
from bayesspec.data.targets import Targets, has_column, locate, read_targets
from bayesspec.models.panel.data import Panel
from bayesspec.models.panel.predict import PanelRequest


def read_request(p: Panel, new: Any, noise: bool) -> tuple[Targets, PanelRequest]:
    if has_geometry(new):
        new = p.placement.table_of(new)
    if not isinstance(new, xr.Dataset | xr.DataArray):
        new = as_table(new, "new")
    present = partial(has_column, new)
    where = [p.station_column] if present(p.station_column) else []
    if not where or all(map(present, p.frame.names)):
        where += p.frame.names
    has_errors = noise and p.error is not None and present(p.error)
    others = [*p.design.covariates, *as_names(p.clock.season_column)]
    errors = [p.error] if has_errors else []
    targets = read_targets(
        new,
        [*where, p.clock.name],
        [*others, *errors],
        required=others,
        placement=p.placement,
        ranges=p.ranges,
    )
    table = targets.table

    site = np.full(len(table), -1)
    if p.station_column in where:
        site = pd.Index(p.stations).get_indexer(labels(table[p.station_column], p.stations))
    points, region, unknown = p.points, p.region, np.flatnonzero(site < 0)
    if len(unknown):
        require_columns(table, p.frame.names, "new, for its new stations")
        raw = number_matrix(table.iloc[unknown], p.frame.names)
        at = locate(p.frame, p.points, raw) if len(unknown) == len(site) else p.frame.points(raw)
        at, place = np.unique(at, axis=0, return_inverse=True)
        distance, nearest = cKDTree(p.points).query(at)
        # Without names, a target at a station's position is that station.
        same = (distance < 1e-9 * diameter(p.points)) & (p.station_column not in where)
        site[unknown] = np.where(same, nearest, len(points) + np.cumsum(~same) - 1)[place]
        points, region = np.vstack([points, at[~same]]), np.append(region, region[nearest[~same]])
    times = p.clock.times(table)
    season = p.season_numbers(p.clock.seasons(table, times))
    x, sds = p.design.at_targets(table), measurement_sds(table, p.error) if has_errors else None
    return targets, PanelRequest(points, region, site, p.positions(times), season, x, sds)


def at_time(new: Any, name: Any, time: Any) -> Any:
    """Targets with one time added to them."""
    if np.ndim(time):
        raise ValueError(
            f"time takes one time, not {time!r}. For several, give new a column of them."
        )
    if isinstance(new, xr.Dataset | xr.DataArray):
        return new.assign_coords({name: time})
    table = as_table(new, "new").copy()
    table[name] = time
    return table


def require_places(prediction: xr.Dataset, p: Panel) -> None:
    axes = p.placement.axes_in(prediction)[0] or p.frame.names
    if any(name not in prediction.coords and str(name) not in prediction.coords for name in axes):
        raise ValueError(f"A map needs the coordinates {p.frame.names} in new.")
