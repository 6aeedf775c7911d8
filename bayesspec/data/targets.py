"""Where to predict, and how to lay the results out like the request."""

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.geo.cf import (
    MASK,
    Labelled,
    Legend,
    declared_crs,
    horizontal_axes,
    is_masked,
)
from bayesspec.data.geo.extra import has_geometry
from bayesspec.data.geo.layers import without_band
from bayesspec.data.geo.placement import NOWHERE, Placement, with_column
from bayesspec.data.geometry import Frame, diameter
from bayesspec.data.missing import REAL, Ranges, real_values, table_without_codes
from bayesspec.data.tables import (
    NO_GAPS,
    Gaps,
    array_table,
    as_table,
    cell_column,
    in_pandas,
    number_matrix,
    require_columns,
)
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_memory
from bayesspec.runtime.messages import listing, refuse_doubtful, warn

_BYTES_A_TARGET = 100
_NEAR, _FAR = 0.05, 1.0  # from the sites' bounding box, in its diagonals
_LEAST_SWAPPED = 5  # targets
_NO_LEGEND = Legend()
_NO_RANGES: Ranges = {}


@dataclass(frozen=True)
class Targets:
    table: pd.DataFrame  # the complete rows only
    complete: Array  # over all the requested rows or cells
    sizes: dict[Hashable, int]
    coords: Mapping[Hashable, Any]
    legend: Legend = _NO_LEGEND

    def dataset(self, variables: Mapping[str, Array], leading: str = "draw") -> xr.Dataset:
        """Label arrays of shape (rows,) or (leading, rows). Incomplete rows get NaN."""
        labelled = {}
        for name, values in variables.items():
            if not self.complete.all():
                full = np.full((*values.shape[:-1], len(self.complete)), np.nan)
                full[..., self.complete] = values
                values = full
            dims = [leading][: values.ndim - 1] + list(self.sizes)
            labelled[name] = (dims, values.reshape(*values.shape[:-1], *self.sizes.values()))
        clashes = {name: f"{name}_given" for name in self.coords if name in labelled}
        return self.legend.added_to(xr.Dataset(coords=self.coords).rename(clashes).assign(labelled))


def read_targets(
    new: Any,
    coords: Sequence[Any],
    others: Sequence[Any] = (),
    *,
    required: Sequence[Any] = (),
    gaps: Gaps = NO_GAPS,
    placement: Placement = NOWHERE,
    ranges: Ranges = _NO_RANGES,
) -> Targets:
    """Read a table, an xarray grid, or an array with a column for each of `coords`.

    A missing value is an error in the `required` columns, and elsewhere gives a missing result.
    Only the columns of `gaps` may have some.
    Targets are reprojected to the `placement`, whose rasters give any of `others` that they lack.
    Codes for missing values are judged beside the fitted `ranges`.
    """
    new, needed = without_band(in_pandas(new)), list(dict.fromkeys([*coords, *others]))
    if not set(placement.axes) <= set(coords):
        placement = placement._replace(axes=())
    if placement.axes and has_geometry(new):
        new = placement.table_of(new)
    rasters = [own for own in placement.given.layers if placement.axes and own.name in others]
    layers = [own for own in rasters if not has_column(new, own.name)]
    needed = [name for name in needed if name not in [own.name for own in layers]]
    if isinstance(new, xr.DataArray | xr.Dataset):
        found = _grid_targets(new, needed, placement)
    else:
        found = _table_targets(new, coords, needed, placement)
    axes = placement.axes if isinstance(new, xr.DataArray | xr.Dataset) else ()
    measured = [name for name in needed if name in ranges and name not in axes]
    table = table_without_codes(found.table, measured, ranges)
    for name in set(required) & set(needed):
        if missed := int(table[name].isna().sum()):
            raise ValueError(
                f"{name!r} is missing for {missed} of the targets. A prediction needs it: give "
                "forecast or typical values, or fit without it."
            )
    for layer in layers:
        sampled = layer.column(table, number_matrix(table, placement.axes), placement.crs)
        if len(table) and sampled.isna().all():
            raise ValueError(
                f"The raster for {layer.name!r} has no value at any target. Check where they lie, "
                "or give them that covariate."
            )
        table = with_column(table, layer.name, sampled)
    for layer in rasters:
        if layer.classes and layer not in layers and isinstance(new, xr.DataArray | xr.Dataset):
            own = table[layer.name]
            table = with_column(table, layer.name, own.where(own.isin(np.unique(layer.values))))
    missing = gaps.costly(table, are_cells=len(found.sizes) > 1)
    whole, complete = ~missing.any(axis=1).to_numpy(), found.complete.copy()
    if not whole.all():
        columns = listing(table.columns[missing.any().to_numpy()].tolist())
        warn(f"{(~whole).sum()} targets have missing values in {columns}: their results are NaN.")
    complete[found.complete] = whole
    return replace(found, table=table[whole], complete=complete)


def locate(frame: Frame, sites: Array, raw: Array) -> Array:
    """The points of targets at coordinates `raw`, unless they seem to be mixed up."""
    points = frame.points(raw)
    if len(raw) >= _LEAST_SWAPPED and raw.shape[1] > 1:
        sample, if_swapped = raw[:: len(raw) // 1000 + 1], 0.0
        near = np.mean(_beyond(sites, frame.points(sample)) < _NEAR)
        with suppress(ValueError):  # they are no places in that order
            swapped = frame.points(sample[:, [1, 0, *range(2, raw.shape[1])]])
            if_swapped = float(np.mean(_beyond(sites, swapped) < _NEAR))
        if if_swapped > max(2 * near, 0.9):
            refuse_doubtful(
                f"The targets were read as ({', '.join(map(str, frame.names))}), but seem to be "
                "swapped: they lie among the sites only in the other order. Check the axis order."
            )
    require_some_near(sites, points, frame.names)
    return points


def require_some_near(sites: Array, points: Array, names: Sequence[Any]) -> None:
    if len(points) and _beyond(sites, points).min() > _FAR:
        refuse_doubtful(
            "No target is near any site. Check the CRS, the units and the axis order, which is "
            f"({', '.join(map(str, names))}). To predict so far away, add one target that is near."
        )


def _beyond(sites: Array, points: Array) -> Array:
    """Each point's distance from the bounding box of the sites, in its diagonals."""
    outside = points - np.clip(points, sites.min(axis=0), sites.max(axis=0))
    return np.linalg.norm(outside, axis=1) / diameter(sites)


def has_column(new: Any, name: Any) -> bool:
    """Whether `read_targets` would find it."""
    if isinstance(new, xr.DataArray):
        return name in new.coords or name == new.name
    if isinstance(new, np.ndarray | list | tuple | pd.Series):
        return False
    return name in (new.variables if isinstance(new, xr.Dataset) else as_table(new, "new"))


def _table_targets(
    new: Any, coords: Sequence[Any], needed: Sequence[Any], placement: Placement
) -> Targets:
    if isinstance(new, np.ndarray | list | tuple):
        new = array_table(new, coords, "new")
    table = as_table(new, "new")
    require_columns(table, needed, "new")
    labels: dict[Hashable, Any]
    labels = {str(name): ("site", table[name].to_numpy(copy=True)) for name in coords}
    if not isinstance(table.index, pd.MultiIndex):
        labels["site"] = table.index.copy().rename("site")
    crs = placement.given.crs if placement.axes else None
    legend = placement.legend(() if crs is None else tuple(map(str, placement.axes)), crs)
    everywhere = np.ones(len(table), dtype=bool)
    used = pd.DataFrame(table[list(needed)])
    used.attrs = table.attrs
    return Targets(used, everywhere, {"site": len(table)}, labels, legend)


def _grid_targets(new: Labelled, needed: Sequence[Any], placement: Placement) -> Targets:
    """The cells within any mask. The result keeps the grid's own axes and CRS."""
    axes, crs = placement.axes_in(new)
    own_name = dict(zip(placement.axes, axes, strict=True))
    masks = [MASK] if is_masked(new) else []
    table, sizes, labels = _cells(new, [*(own_name.get(name, name) for name in needed), *masks])
    inside = np.ones(len(table), dtype=bool)
    if masks:
        inside = table[MASK].to_numpy(dtype=bool)
        table = table[inside]
        del labels[MASK]
    if (axes, crs) != (placement.axes, placement.crs):
        table = placement.with_places(table, number_matrix(table, axes), crs)
    if (declared := declared_crs(new)) is not None:
        axes, crs = horizontal_axes(new), declared
    legend = placement.legend(axes, crs if axes else None)
    return Targets(table[list(needed)], inside, sizes, labels, legend)


def _cells(
    new: Labelled, needed: Sequence[Any]
) -> tuple[pd.DataFrame, dict[Hashable, int], dict[Hashable, Any]]:
    available = dict(new.coords)
    if isinstance(new, xr.Dataset):
        available |= new.data_vars
    elif new.name is not None:
        available.setdefault(new.name, new)
    require_columns(pd.DataFrame(columns=list(available)), needed, "new")
    used = {dim for name in needed for dim in available[name].dims}
    # A Dataset has no order of dimensions of its own: follow its variables, then its coordinates.
    holders: list[Any] = (
        [new] if isinstance(new, xr.DataArray) else [*new.data_vars.values(), new.coords]
    )
    sizes = {dim: new.sizes[dim] for holder in holders for dim in holder.dims if dim in used}
    require_memory(
        _BYTES_A_TARGET * math.prod(sizes.values()), "So large a grid", "Predict in parts"
    )
    columns = {name: cell_column(available[name], sizes) for name in needed}
    labels = {name: c.variable.copy() for name, c in new.coords.items() if set(c.dims) <= used}
    table = pd.DataFrame(columns)
    table.attrs[REAL] = real_values(new, *(available[name] for name in needed))
    return table, sizes, labels
