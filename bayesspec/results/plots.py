"""Matplotlib figures. Each function draws on `ax`, or on new axes, and returns the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.geometry import in_one_piece
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes
from bayesspec.runtime.messages import require_choice


def band(ax: Any, x: Array, draws: Array, label: str) -> Any:
    """The median of curves of shape (draws, x), with their pointwise 95% band."""
    return interval(ax, x, np.quantile(draws, [0.5, TAIL, 1 - TAIL], axis=0), label)


def interval(ax: Any, x: Array, curves: Array, label: str) -> Any:
    middle, lower, upper = curves
    (line,) = ax.plot(x, middle, label=label)
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    return ax


def surface(
    dataset: xr.Dataset, variable: str, coords: Sequence[Any], lonlat: bool, ax: Any = None
) -> Any:
    """One variable of a prediction: an image on a grid, dots at sites, or a curve on a line."""
    require_choice("variable", variable, [name for name in dataset if name != "draws"])
    if "variable" in dataset.dims:
        raise ValueError('Choose one variable to map: fit.predict(new).sel(variable="name").')
    if len(coords) > 2:
        raise ValueError("A map needs one or two coordinates. Plot a slice of the prediction.")
    names = [name if name in dataset.coords else str(name) for name in coords]
    values, *positions = (
        array.to_numpy() for array in xr.broadcast(dataset[variable], *(dataset[n] for n in names))
    )
    ax = axes(ax)
    if len(coords) == 1:
        order = np.argsort(positions[0].ravel())
        ax.plot(positions[0].ravel()[order], values.ravel()[order])
        ax.set(xlabel=names[0], ylabel=variable)
        return ax
    x, y = (position.astype(float) for position in positions)
    x = in_one_piece(x) if lonlat else x
    colours = "magma" if variable == "sd" else "viridis"
    if values.ndim == 2 and min(values.shape) > 1:
        drawn = ax.pcolormesh(x, y, values, cmap=colours, shading="nearest", rasterized=True)
    else:
        size = np.clip(3e4 / max(values.size, 1), 1, 36)
        drawn = ax.scatter(x, y, c=values.ravel(), s=size, cmap=colours, linewidths=0)
    squeeze = max(np.cos(np.radians(np.nanmean(y))), 0.1) if lonlat else 1
    ax.set(xlabel=names[0], ylabel=names[1], aspect=1 / squeeze)
    ax.locator_params(axis="x", nbins=5)
    colour_bar(ax, drawn, variable)
    return ax


def colour_bar(ax: Any, drawn: Any, label: str) -> None:
    ax.figure.colorbar(drawn, cax=ax.inset_axes([1.03, 0, 0.04, 1]), label=label)
