"""A figure with a panel for each time of a prediction."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.runtime.drawing import axes

_MOST_PANELS, _PANEL_INCHES, _FIGURE_INCHES = 49, 3.2, 14


def each_time(dataset: xr.Dataset, time: Any) -> dict[str, xr.Dataset]:
    """A prediction at each of its times, under that time's label."""
    time = time if time in dataset.coords else str(time)
    if time not in dataset.coords:
        return {"": dataset}
    if not dataset[time].ndim:
        return {f"{time} {pd.Index([dataset[time].to_numpy()[()]]).astype(str)[0]}": dataset}
    place, times = pd.factorize(pd.Series(dataset[time].to_numpy()), sort=True)
    if len(times) > _MOST_PANELS:
        raise ValueError(
            f"A figure has room for {_MOST_PANELS} times, but new has {len(times):,} in {time!r}. "
            "Select some."
        )
    (dim,), found = dataset[time].dims, {}
    for k, label in enumerate(times.astype(str)):
        rows = np.flatnonzero(place == k)
        found[f"{time} {label}"] = dataset.isel({dim: rows[0] if dim == time else rows})
    return found or {"": dataset}


def panel_axes(labels: list[str], ax: Any) -> list[Any]:
    """With a title for each of several."""
    if len(labels) == 1:
        return [axes(ax)]
    if ax is not None:
        raise ValueError(f"new has {len(labels)} times, but ax has room for one. Leave ax out.")
    import matplotlib.pyplot as plt  # slow to import, and it chooses a back end

    across = int(np.ceil(np.sqrt(len(labels))))
    down, side = -(-len(labels) // across), min(_PANEL_INCHES, _FIGURE_INCHES / across)
    options = {"figsize": (side * across + 1, side * down), "layout": "compressed"}
    grid = plt.subplots(down, across, sharex=True, sharey=True, **options)[1].ravel()  # type: ignore[call-overload]
    for unused in grid[len(labels) :]:
        unused.remove()
    for own, label in zip(grid, labels, strict=False):
        own.set_title(label, fontsize="medium", parse_math=False)
    return list(grid[: len(labels)])
