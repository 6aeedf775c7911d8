"""Pictures of predictions. Each function draws on `ax`, or on new axes, and returns the axes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from scipy.spatial import cKDTree

from bayesspec.data.geo.crs import near_longitude, reproject
from bayesspec.data.geometry import Frame, diameter, in_one_piece
from bayesspec.results.geography import Geography
from bayesspec.results.panels import each_time, panel_axes
from bayesspec.results.plots import colour_bar
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import literal
from bayesspec.runtime.messages import listing, require_choice

_VALUES = ("mean", "median", "lower", "upper", "draws")
# That of a probability has no white or grey, so that a faded place does not read as a half.
_COLOURS = {"sd": "magma", "spread": "magma", "exceedance": "plasma"}
_MOST_DOTS = 40_000
_CROWDED, _SQUARES = 1000, 60  # sites; and the squares along a side
_NEIGHBOURS = 4  # a place is near if it is no further from a site than most sites are from so many
_LEAST_REACH = 0.02  # of the sites' diagonal
_FAINTEST = 0.25
_MOST_DRAWS = 4  # panels
_LEAST_FILLED = 0.1  # the share of a grid's cells that a table must hold, to be drawn as an image


class Backdrop(NamedTuple):
    """What a map shows of the data."""

    sites: Array  # in the map's coordinates
    dots: bool
    logged: bool


def shown_variable(dataset: xr.Dataset, name: str | None, logged: bool) -> tuple[xr.Dataset, str]:
    """With the default and "spread" resolved. A count's lower limit of zero has no log."""
    logged = logged and not ("lower" in dataset and (dataset["lower"] <= 0).any())
    logged = logged and ("median" in dataset or name in _VALUES)
    if name is None:
        return dataset, "median" if logged else "mean"
    if name != "spread" or "sd" not in dataset:
        return dataset, name
    if not logged:
        return dataset, "sd"
    factor = (dataset["upper"] / dataset["lower"]) ** 0.5
    subject = str(dataset["median"].attrs.get("long_name", "")).removesuffix("median")
    level = 100 * dataset["lower"].attrs.get("level", 0.95)
    words = f"{subject}factor between the median and its {level:g}% limits"
    return dataset.assign(spread=factor.drop_attrs(deep=False).assign_attrs(long_name=words)), name


def draw_map(
    dataset: xr.Dataset, variable: str | None, geography: Geography, time: Any, plain: bool, ax: Any
) -> Any:
    """In the dataset's own coordinates, which may be in another CRS than the fit's."""
    placement, logged = geography.placement, geography.link == "log"
    dataset, variable = shown_variable(dataset, variable, logged)
    if len(geography.names) != 2:
        return surface(dataset, variable, geography.names, False, ax, time=time)
    names, crs = placement.axes_in(dataset)
    lonlat = placement.lonlat if crs is None or crs == placement.crs else crs.geographic
    if plain:
        return surface(dataset, variable, names, lonlat, ax, time=time)
    sites = reproject(geography.sites, placement.crs, crs)
    backdrop = Backdrop(sites[~np.isnan(sites[:, 0])], geography.cells is None, logged)
    return surface(dataset, variable, names, lonlat, ax, backdrop, time)


def surface(
    dataset: xr.Dataset,
    variable: str,
    coords: Sequence[Any],
    lonlat: bool,
    ax: Any = None,
    backdrop: Backdrop | None = None,
    time: Any = None,
) -> Any:
    """One variable of a prediction: an image on a grid, dots at sites, or a curve on a line.

    Several values of the coordinate `time` get a panel each, and then the axes are an array.
    """
    require_choice("variable", variable, list(dataset))
    if "variable" in dataset.dims:
        raise ValueError('Choose one variable to map: fit.predict(new).sel(variable="name").')
    if len(coords) > 2:
        raise ValueError("A map needs one or two coordinates. Plot a slice of the prediction.")
    names = [name if name in dataset.coords else str(name) for name in coords]
    if any(name not in dataset.coords for name in names):
        raise ValueError(
            f"A map needs the coordinates {listing(coords)}. To draw the means of polygons, add "
            'them to their GeoDataFrame, as in areas.assign(mean=found["mean"]).plot("mean").'
        )
    panels = each_time(dataset, time)
    label = _label(dataset[variable], *(panels if len(panels) == 1 else [""]))
    if "draw" in dataset[variable].dims:
        panels = _first_draws(panels, _MOST_DRAWS if ax is None else 1)
    columns = [
        [own.to_numpy() for own in xr.broadcast(panel[variable], *(panel[n] for n in names))]
        for panel in panels.values()
    ]
    grid = panel_axes(list(panels), ax)
    if len(coords) == 1:
        for own, (values, x) in zip(grid, columns, strict=True):
            order = np.argsort(x.ravel())
            own.plot(x.ravel()[order], values.ravel()[order])
            own.set(xlabel=literal(names[0]), ylabel=literal(label))
    else:
        columns = [_as_image(*own) for own in columns]
        _draw_maps(grid, columns, variable, label, lonlat, backdrop)
        for own in grid:
            own.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    if len(grid) == 1:
        return grid[0]
    for own in grid:
        own.label_outer()
    return np.array(grid)


def _first_draws(panels: dict[str, xr.Dataset], count: int) -> dict[str, xr.Dataset]:
    """Of several times, only the first."""
    if len(panels) > 1:
        return {when: panel.isel(draw=0) for when, panel in panels.items()}
    (panel,) = panels.values()
    return {f"draw {k}": panel.isel(draw=k) for k in range(min(count, panel.sizes["draw"]))}


def _as_image(values: Array, x: Array, y: Array) -> list[Array]:
    """Rows that are cells of a regular grid, on that grid. Dots would show false stripes."""
    places = [_cell_numbers(own) for own in (x, y)] if values.ndim == 1 else [None]
    if places[0] is None or places[1] is None:
        return [values, x, y]
    across, up = places[0].max() + 1, places[1].max() + 1
    distinct = len(np.unique(places[0] + across * places[1]))
    if distinct < len(values) or distinct < _LEAST_FILLED * across * up:
        return [values, x, y]
    image = np.full((up, across), np.nan)
    image[places[1], places[0]] = values
    axes = np.linspace(x.min(), x.max(), across), np.linspace(y.min(), y.max(), up)
    return [image, *np.meshgrid(*axes)]


def _cell_numbers(coordinate: Array) -> Array | None:
    """Along one axis, if three or more of its values are evenly spaced but for rounding."""
    distinct, place = np.unique(coordinate.astype(float), return_inverse=True)
    if len(distinct) < 3 or np.isnan(distinct).any():
        return None
    steps = np.diff(distinct)
    numbers = np.append(0, np.cumsum(np.round(steps / np.median(steps))))
    exact = (distinct - distinct[0]) / np.ptp(distinct) * numbers[-1]
    is_even = np.abs(exact - numbers).max() < 0.1 and numbers[-1] * _LEAST_FILLED < len(place)
    return numbers.astype(int)[place] if is_even else None


def _draw_maps(
    grid: list[Any],
    columns: list[list[Array]],
    variable: str,
    label: str,
    lonlat: bool,
    backdrop: Backdrop | None,
) -> None:
    """`columns` has each panel's values, x and y. The sites would hide the map in a small panel."""
    style, extend, opacities = _shared_style(columns, variable, lonlat, backdrop)
    for ax, (values, x, y), opacity in zip(grid, columns, opacities, strict=True):
        x, y = in_one_piece(x.astype(float)) if lonlat else x.astype(float), y.astype(float)
        if values.ndim == 2 and min(values.shape) > 1:
            drawn = ax.pcolormesh(
                x, y, values, alpha=opacity.reshape(x.shape), shading="nearest", **style
            )
            drawn.set_rasterized(True)
            if backdrop is not None and backdrop.dots and len(grid) == 1:
                _draw_sites(ax, backdrop.sites, (x.min() + x.max()) / 2 if lonlat else None)
        else:
            size = np.clip(1e5 / max(values.size, 1) / len(grid) ** 0.25, 4, 36)
            drawn = ax.scatter(x, y, c=values.ravel(), s=size, linewidths=0, **style)
        middle = (np.nanmin(y) + np.nanmax(y)) / 2 if y.size else 0
        ax.set_aspect(1 / max(np.cos(np.radians(middle)), 0.1) if lonlat else 1)
        ax.locator_params(axis="x", nbins=4)
    if any((opacity < 1).any() for opacity in opacities) and isinstance(drawn, QuadMesh):
        label += "\nfaded where far from any site"
    if len(grid) == 1:
        colour_bar(ax, drawn, label, extend)
    else:
        ax.figure.colorbar(drawn, ax=grid, label=literal(label), extend=extend, shrink=0.6)
    if isinstance(drawn.norm, LogNorm):
        _plain_ticks(drawn.colorbar)


def _shared_style(
    columns: list[list[Array]], variable: str, lonlat: bool, backdrop: Backdrop | None
) -> tuple[dict[str, Any], str, list[Array]]:
    """The colours of all the panels, the ends that their values pass, and each one's opacity."""
    values, x, y = (
        np.concatenate([own.ravel() for own in each]) for each in zip(*columns, strict=True)
    )
    opacity, norm, extend = np.ones(len(values)), Normalize(), "neither"
    if backdrop is None:
        norm.autoscale(np.ma.masked_invalid(values))
    else:
        opacity = _opacity(np.column_stack([x, y]).astype(float), backdrop.sites, lonlat)
        norm, extend = _colour_scale(values, opacity == 1, variable, backdrop.logged)
    each = np.split(opacity, np.cumsum([own[0].size for own in columns])[:-1])
    return {"cmap": _COLOURS.get(variable, "viridis"), "norm": norm}, extend, each


def _label(values: xr.DataArray, when: str) -> str:
    """Such as "zinc: median (ppm)" or "P(zinc > 500)", and then any time."""
    label, unit = str(values.attrs.get("long_name", values.name)), values.attrs.get("units", "1")
    if "variable" in values.coords:  # one of several
        label = f"{values['variable'].item()}: {label}"
    if "limit" in values.attrs:
        label = f"P({label.rpartition(': ')[0] or 'value'} > {values.attrs['limit']:.10g})"
    label += "" if str(unit) == "1" else f" ({unit})"
    return f"{label}, {when}" if when else label


def _opacity(places: Array, sites: Array, lonlat: bool) -> Array:
    """One near the sites, and falling to the faintest at twice that distance."""
    opacity, known = np.ones(len(places)), ~np.isnan(places).any(axis=1)
    if len(sites) < 2:
        return opacity
    frame = Frame.learn(("x", "y"), sites, lonlat)
    tree = cKDTree(frame.points(sites), balanced_tree=False)
    some = tree.data[:: len(sites) // _MOST_DOTS + 1]
    apart = tree.query(some, [min(_NEIGHBOURS + 1, len(sites))])[0]
    reach = max(np.quantile(apart, 0.9), _LEAST_REACH * diameter(tree.data))
    distance = tree.query(frame.points(places[known]), distance_upper_bound=2 * reach)[0]
    opacity[known] = np.interp(distance, [reach, 2 * reach], [1, _FAINTEST])
    return opacity


def _colour_scale(values: Array, near: Array, variable: str, logged: bool) -> tuple[Any, str]:
    """From the values near the sites. Also the ends that other values pass."""
    known = np.isfinite(values)
    if variable == "exceedance" or not known.any():
        return Normalize(0, 1), "neither"
    low, high = np.quantile(values[known & near if (known & near).any() else known], [0.005, 0.995])
    below, above = (values[known] < low).any(), (values[known] > high).any()
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    by_ratio = logged and variable in _VALUES and low > 0 and high > 3 * low
    return (LogNorm if by_ratio else Normalize)(low, high), extend


def _draw_sites(ax: Any, sites: Array, middle_longitude: float | None) -> None:
    """Of many sites, one in each small square, so that the map shows between them."""
    (x, y), limits = np.random.default_rng(0).permutation(sites).T, ax.axis()
    x = x if middle_longitude is None else near_longitude(x, middle_longitude)
    if len(x) > _CROWDED:
        squares = np.floor(
            _SQUARES * (np.column_stack([x, y]) - limits[::2]) / np.diff(limits)[::2]
        )
        some = np.unique(squares @ [1, 1j], return_index=True)[1]
        x, y = x[some], y[some]
    size = np.clip(40 / np.sqrt(len(x)), 0.8, 4)
    edge = {"mec": "w", "mew": 0.4} if size > 2 else {"mew": 0, "alpha": min(size / 2, 0.7)}
    ax.plot(x, y, "o", color="k", ms=size, rasterized=len(x) > 2000, **edge)
    ax.axis(limits)


def _plain_ticks(bar: Any) -> None:
    """Such as 200, 500 and 1000, on a logarithmic scale."""
    decades = np.log10(bar.vmax / bar.vmin)
    steps = (1, 2, 5) if decades < 3 else (1,)
    bar.locator = LogLocator(subs=steps) if decades > 0.8 else MaxNLocator(5)
    bar.minorlocator, bar.formatter = NullLocator(), FuncFormatter(lambda value, _: f"{value:g}")
