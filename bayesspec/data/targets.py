"""Where to predict, and how to lay the results out like the request."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.geometry import Frame, diameter
from bayesspec.data.tables import array_table, as_table, cell_column, in_pandas, require_columns
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.limits import require_memory
from bayesspec.runtime.messages import listing, warn

_BYTES_A_TARGET = 100
_NEAR, _FAR = 0.05, 1.0  # from the sites' bounding box, in its diagonals


@dataclass(frozen=True)
class Targets:
    table: pd.DataFrame  # the complete rows only
    complete: Array  # over all the requested rows or cells
    sizes: dict[Hashable, int]
    coords: Mapping[Hashable, Any]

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
        return xr.Dataset(coords=self.coords).rename(clashes).assign(labelled)


def read_targets(
    new: Any, coords: Sequence[Any], others: Sequence[Any] = (), *, required: Sequence[Any] = ()
) -> Targets:
    """Read a table, an xarray grid, or an array with a column for each of `coords`.

    A missing value is an error in the `required` columns, and elsewhere gives a missing result.
    """
    needed = list(dict.fromkeys([*coords, *others]))
    labels: dict[Hashable, Any]
    new = in_pandas(new)
    if isinstance(new, xr.DataArray | xr.Dataset):
        table, sizes, labels = _grid(new, needed)
    else:
        if isinstance(new, np.ndarray | list | tuple):
            new = array_table(new, coords, "new")
        table = as_table(new, "new")
        require_columns(table, needed, "new")
        table, sizes = table[needed], {"site": len(table)}
        labels = {str(name): ("site", table[name].to_numpy(copy=True)) for name in coords}
        if not isinstance(table.index, pd.MultiIndex):
            labels["site"] = table.index.copy().rename("site")
    for name in required:
        if gaps := int(table[name].isna().sum()):
            raise ValueError(
                f"{name!r} is missing for {gaps} of the targets. A prediction needs it: give "
                "forecast or typical values, or fit without it."
            )
    complete = table.notna().all(axis=1).to_numpy()
    if not complete.all():
        columns = listing(table.columns[table.isna().any().to_numpy()].tolist())
        warn(
            f"{(~complete).sum()} targets have missing values in {columns}: their results are NaN."
        )
    return Targets(table[complete], complete, sizes, labels)


def locate(frame: Frame, sites: Array, raw: Array, doubtful_order: bool = False) -> Array:
    """The points of targets at coordinates `raw`, with a warning if they seem to be mixed up.

    With `doubtful_order`, it warns unless the other order is plainly wrong.
    """
    points = frame.points(raw)
    if not len(raw):
        return points
    sample, beyond = raw[:: len(raw) // 1000 + 1], _beyond(sites, points)
    near, near_if_swapped = np.mean(beyond < _NEAR), 0.0
    if raw.shape[1] > 1 and not (frame.lonlat and np.abs(sample[:, 0]).max() > 90):
        swapped = sample[:, [1, 0, *range(2, raw.shape[1])]]
        near_if_swapped = float(np.mean(_beyond(sites, frame.points(swapped)) < _NEAR))
    order = ", ".join(map(str, frame.names))
    if near_if_swapped > max(2 * near, 0.9) or (doubtful_order and near_if_swapped >= near > 0):
        warn(
            f"The targets were read as ({order}), but may be swapped: they lie among the sites "
            "in the other order. Check the axis order, and give a table with named columns."
        )
    else:
        warn_if_far(sites, points, frame.names)
    return points


def warn_if_far(sites: Array, points: Array, names: Sequence[Any]) -> None:
    if len(points) and _beyond(sites, points).min() > _FAR:
        warn(
            "No target is near any site, so the prediction is little more than the mean. Check "
            f"the axis order, which is ({', '.join(map(str, names))}), and the units."
        )


def _beyond(sites: Array, points: Array) -> Array:
    """Each point's distance from the bounding box of the sites, in its diagonals."""
    outside = points - np.clip(points, sites.min(axis=0), sites.max(axis=0))
    return np.linalg.norm(outside, axis=1) / diameter(sites)


def has_column(new: Any, name: Any) -> bool:
    """Whether `read_targets` would find it."""
    if isinstance(new, xr.DataArray):
        return name in new.coords or name == new.name
    if isinstance(new, np.ndarray | list | tuple):
        return False
    return name in (new.variables if isinstance(new, xr.Dataset) else as_table(new, "new"))


def _grid(
    new: xr.DataArray | xr.Dataset, needed: Sequence[Any]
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
    return pd.DataFrame(columns), sizes, labels
