"""A user's grid, with its covariates, as checked arrays."""

import dataclasses
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data import scales
from bayesspec.data.attributes import decoded
from bayesspec.data.censoring import inclusive, read_marks, sides_of
from bayesspec.data.collinearity import require_full_rank, with_proper_priors
from bayesspec.data.copies import announce_copies, are_copies, find_originals
from bayesspec.data.design import Design
from bayesspec.data.errors import measurement_sds
from bayesspec.data.formula.reading import with_covariates
from bayesspec.data.formula.terms import Formula
from bayesspec.data.geo.cf import declared_crs, horizontal_axes, value_attributes
from bayesspec.data.geo.classes import holds_classes
from bayesspec.data.geo.crs import Crs, differ
from bayesspec.data.geo.layers import Layer, announce_classes, bands_of, without_band
from bayesspec.data.geo.placement import NO_GEOREFERENCE, Georeference, Placement
from bayesspec.data.geo.sources import degrees_in, require_agreement, require_plausible
from bayesspec.data.geometry import Frame
from bayesspec.data.levels import labels
from bayesspec.data.missing import RowNames, real_values, warn_of_outliers, without_codes
from bayesspec.data.observations import MIN_ROWS, Observations
from bayesspec.data.responses import Response, read_response, read_values, without_unexposed
from bayesspec.data.tables import Gaps, cell_names, in_pandas, numbers
from bayesspec.families.choice import Request
from bayesspec.models.lattice.axes import Axes, read_axes
from bayesspec.models.lattice.covariance import cell_points
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, listing, warn
from bayesspec.runtime.records import record


@record("grid")
class Grid:
    name: str
    axes: Axes
    values: Array  # transformed, in the input's own layout, with NaN for gaps
    design: Design
    trend: bool
    regressors: Array  # (*shape, p - 1), standardised, without the intercept
    response: Response | None = None  # over all the cells in C order, with NaN for unknown sizes
    transform: str | None = None
    georeference: Georeference = NO_GEOREFERENCE
    error: Any = None  # the name that targets give their measurement sds
    sds: Array | None = None  # those of the cells, on the data's scale, with NaN for unknown ones
    z: Array | None = None  # (*shape, variables) of a formula, as in `Design`

    @property
    def placement(self) -> Placement:
        return Placement(self.axes.horizontal(), self.axes.lonlat, self.name, self.georeference)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def mask(self) -> Array:
        return ~np.isnan(self.values)

    @property
    def count(self) -> int:
        return int(self.mask.sum())

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.design.covariates[: len(self.design.covariates) - self.trend * len(self.shape)]

    def describe(self) -> str:
        size = " x ".join(map(str, self.shape))
        gaps = self.values.size - self.count
        unit = ", lengths in km" if self.axes.lonlat else ""
        if self.response is not None:
            unit += f", {self.response.describe()}"
        value = f"{self.transform}({self.name})" if self.transform else self.name
        return f"{value}, {size} cells with {gaps:,} gaps{self.axes.describe_steps()}{unit}"

    def readings(self) -> Array:
        """The observed values, on the data's scale."""
        return scales.backward(self.values[self.mask], self.transform)

    def known(self) -> Array:
        """The variances of the known errors, as a grid like the values."""
        if self.sds is None:
            return np.broadcast_to(0.0, self.shape)
        return scales.forward_variance(
            scales.backward(self.values, self.transform), self.sds, self.transform
        )

    def observations(self, in_lengths: bool) -> Observations:
        """The observed cells, in C order, as scattered sites: in lengths, or by their numbers."""
        mask, names = self.mask, self.axes.names
        return Observations(
            self.name,
            self.transform,
            Frame(names, False, False, np.zeros(len(names))),
            self.design,
            cell_points(np.argwhere(mask), self.shape, self.axes.basis if in_lengths else None),
            self.values[mask],
            self.x(mask),
            dropped=0,
            error=self.error,
            known=None if self.sds is None else self.known()[mask],
            response=self.response and self.response.at(mask.ravel()),
            z=self.z_at(mask),
        )

    @property
    def map_axes(self) -> tuple[Any, ...]:
        """Across and then up. An array's rows run up the page."""
        return self.placement.axes or self.axes.names[::-1]

    def x(self, cells: Array) -> Array:
        """The design matrix where the boolean grid `cells` is true."""
        return np.column_stack([np.ones(int(cells.sum())), self.regressors[cells]])

    def z_at(self, cells: Any) -> Array | None:
        return None if self.z is None else self.z[cells]

    @property
    def has_covariates(self) -> Array:
        """For each cell, whether it has all of them that it must."""
        if self.z is None:
            return ~np.isnan(self.regressors).any(axis=-1)
        table = pd.DataFrame(self.z.reshape(self.values.size, -1), columns=self.design.variables)
        lost = self.design.gaps.costly(table, are_cells=True).any(axis=1).to_numpy()
        return self.mask | ~lost.reshape(self.shape)

    def residuals(self) -> Array:
        """From ordinary least squares, at the observed cells."""
        x, y = self.design.flat(self.x(self.mask)), self.values[self.mask]
        y = y - self.design.offset(self.z_at(self.mask))
        y = y if self.design.through_origin else y - y.mean()
        return y - x @ np.linalg.lstsq(x, y, rcond=None)[0]

    def spread(self, observed: Array) -> Array:
        """Values at the observed cells as a grid with zeros in the gaps."""
        full = np.zeros(self.shape)
        full[self.mask] = observed
        return full

    def block(self, window: tuple[slice, ...]) -> "Grid":
        """A part of the grid, without the covariates that it cannot tell apart."""
        axes = dataclasses.replace(self.axes, labels=xr.Dataset())
        part = dataclasses.replace(
            self,
            axes=axes,
            values=self.values[window],
            regressors=self.regressors[window],
            z=self.z_at(window),
        )
        r = np.linalg.qr(part.x(part.mask), mode="r")
        kept = np.flatnonzero(np.abs(np.diag(r))[1:] > 1e-6 * np.sqrt(part.count))
        return dataclasses.replace(part, regressors=part.regressors[..., kept])


def read_grid(
    grid: Any,
    covariates: Mapping[str, Any] | None = None,
    trend: bool = False,
    spacing: Any = None,
    lonlat: bool | None = None,
    request: Request | None = None,
    transform: str | None = None,
    crs: Any = None,
    error: Any = None,
    formula: Formula | None = None,
    shrinkage: bool = False,
    mean: str = "linear",
) -> Grid:
    """Check all that can be checked before the long work. `shrinkage` is as for a table."""
    if isinstance(grid := without_band(grid), xr.Dataset) and len(bands := bands_of(grid)) == 1:
        (grid,) = bands.values()
    array = _as_data_array(grid)
    name = "the grid" if array.name is None else str(array.name)
    georeference = Georeference(
        _crs_of(array, crs), value_attributes(getattr(grid, "attrs", {}), name)
    )
    if not isinstance(trend, bool | np.bool_):
        raise ValueError(f"trend must be True, for a linear trend, or False, not {trend!r}.")
    values = array.to_numpy().copy(order="C")
    if np.isinf(values).any():
        raise ValueError(f"The grid has {np.isinf(values).sum()} infinite values. Set them to NaN.")
    cells, may_pile = partial(cell_names, array), request is not None
    values = without_codes(values.ravel(), name, cells, real_values(grid), (), may_pile)
    values = values.reshape(array.shape)
    axes = read_axes(array, spacing, degrees_in(georeference.crs, lonlat), georeference.crs)
    table = _covariate_table(array, covariates, georeference.crs)
    given, formula = list(table.columns), formula or Formula()
    formula.require_columns(table)
    formula = with_covariates(formula, given, mean)
    if trend:
        if clash := [name for name in axes.names if name in table]:
            raise ValueError(f"trend=True already adds {listing(clash)}. Rename the covariate.")
        table = table.assign(**axes.trend(np.indices(values.shape).reshape(values.ndim, -1).T))
    incomplete = Gaps(formula.gappy).costly(table).any(axis=1).to_numpy().reshape(values.shape)
    incomplete = incomplete & ~np.isnan(values)
    if incomplete.any():
        warn(f"Dropped {incomplete.sum()} observed cells with a missing covariate.")
        values[incomplete] = np.nan
    error, sds = _read_layer(array, error, "error", values)
    if sds is not None:
        sds = measurement_sds(pd.DataFrame({error: sds}), error).reshape(values.shape)
    readings, values = values.ravel(), scales.forward(values, transform, name)
    response = request and _read_response(request, array, values, name, cells)
    seen = ~np.isnan(values).ravel()
    y = values.ravel()[seen]
    if len(y) < (least := MIN_ROWS + table.shape[1] * (not shrinkage)):
        raise ValueError(
            f"Too few points: {len(y)} observed cells, where at least {least} are needed. Add "
            "data, or use fewer covariates."
        )
    if np.ptp(y) <= 1e-14 * np.abs(y).max():
        raise ValueError("The grid is constant. There is no variation to model.")
    design = Design.learn(table[seen], with_covariates(formula, list(table.columns)))
    for covariate, levels in design.known_classes.items():
        if table[covariate].dtype == "category":  # some may lie only in gaps
            known = pd.Series(labels(table[covariate], levels or ())).isin(levels)
            table[covariate] = table[covariate].where(known)
    x = design.matrix_of(z := design.code(table))
    if shrinkage and design.covariates:
        design = with_proper_priors(design, x[seen])
    if not design.penalised:
        require_full_rank(x[seen], design.names)
    if response is None:
        warn_of_outliers(readings, name, cells, values.ravel())
    else:
        response.warn_of_outliers(readings, name, cells)
    for covariate in given:
        if covariate in design.numeric:
            warn_of_outliers(numbers(table[covariate]), covariate, cells)
    regressors = x[:, 1:].reshape(*values.shape, x.shape[1] - 1).copy()
    found = Grid(
        name,
        axes,
        values,
        design,
        bool(trend),
        regressors,
        response,
        transform,
        georeference,
        error,
        sds,
        design.kept(z.reshape(*values.shape, z.shape[1])),
    )
    if not (response and response.family.discrete) and found.residuals().std() <= 1e-10 * y.std():
        raise ValueError(
            "The covariates or the trend reproduce the grid exactly, which leaves no variation to "
            "model. Leave out the one that is derived from it."
        )
    return found


def _crs_of(array: xr.DataArray, typed: Any) -> Crs | None:
    """None for a slice of a raster that has only one of the map's axes."""
    axes = [name for name in horizontal_axes(array) if name in array.dims]
    own = declared_crs(array) if len(axes) == 2 else None
    given = None if typed is None else Crs.parse(typed)
    if (crs := given or own) is not None:
        if len(axes) < 2:
            raise ValueError("A CRS needs a grid with two coordinates named like x and y.")
        corners = np.column_stack([array[name].to_numpy()[[0, -1]] for name in axes]).astype(float)
        require_agreement(given, own, corners)
        require_plausible(corners, crs, tuple(axes), own is None)
    return crs


def _layer(array: xr.DataArray, given: Any, argument: str) -> pd.Series:
    """An argument that is a grid or one number, with an entry for each cell, named for targets."""
    if isinstance(given, str):
        raise TypeError(f"For a grid, {argument} must be a grid or a number, not a name.")
    column = str(getattr(given, "name", None) or argument)
    given = np.full(array.shape, given) if is_number(given) else given
    return _covariate_table(array, {column: given}, are_sizes=True)[column]


def _read_layer(
    array: xr.DataArray, given: Any, argument: str, values: Array
) -> tuple[Any, Array | None]:
    """Its name and its numbers, if it is given. The `values` that lack one become gaps."""
    if given is None:
        return None, None
    layer = _layer(array, given, argument)
    found = numbers(layer)
    if (lacking := np.isnan(found).reshape(values.shape) & ~np.isnan(values)).any():
        warn(f"Dropped {lacking.sum()} observed cells without their {argument}.")
        values[lacking] = np.nan
    return layer.name, found


def _read_response(
    request: Request, array: xr.DataArray, values: Array, name: str, cells: RowNames
) -> Response:
    """A cell that is marked as censored, but has no value, is a gap."""
    family, marks, flags = request.family, np.full(values.size, ""), None
    column, size = _read_layer(array, request.size, str(family.size_name), values)
    size = np.ones(values.size) if size is None else size
    if request.censored is not None:
        layer = _layer(array, request.censored, "censored")
        marks, flags = read_marks(layer), layer.name
    found_values = read_values(family, pd.Series(values.ravel(), name=name))
    values.flat = inclusive(
        without_unexposed(found_values, size, family, cells), marks, family.discrete
    )
    seen, own = np.flatnonzero(~np.isnan(values)), Request(family, column, flags)
    table = pd.DataFrame({flags: marks[seen], column: size[seen]})
    found = read_response(own, table, values.ravel()[seen], name, lambda rows: cells(seen[rows]))
    size[seen], size[size < 0] = found.size, np.nan
    return dataclasses.replace(found, size=size, side=sides_of(marks))


def _as_data_array(grid: Any) -> xr.DataArray:
    grid = decoded(in_pandas(grid))
    if isinstance(grid, xr.Dataset | pd.DataFrame):
        raise TypeError(
            f"grid must be a DataArray or an array, not a {type(grid).__name__}. Pick one "
            "variable of it or, for scattered sites, use MaternField."
        )
    if isinstance(grid, pd.Series):
        values = numbers(grid.rename("grid") if grid.name is None else grid)
        grid = pd.Series(values, grid.index, name=grid.name)
        copies = are_copies(find_originals(grid.index.factorize()[0] + 1, values[:, None]))
        announce_copies(copies, grid.index)
        grid = grid[~copies].to_xarray()
    raw = np.ma.asarray(grid.to_numpy() if isinstance(grid, xr.DataArray) else grid)
    try:
        if raw.dtype.kind not in "biufO":
            raise TypeError
        values = np.ma.filled(raw, 0).astype(object if raw.dtype.kind == "O" else float)
        values[np.ma.getmaskarray(raw) | pd.isna(values)] = np.nan
        values = values.astype(float, copy=False)
    except (TypeError, ValueError):
        raise TypeError(
            f"grid must hold real numbers, not {raw.dtype}. Use NaN for gaps."
        ) from None
    if not 1 <= values.ndim <= 3 or min(values.shape) < 2:
        raise ValueError(
            "grid must have 1 to 3 dimensions of at least 2 cells each, but its shape is "
            f"{values.shape}. Select or squeeze the others."
        )
    if isinstance(grid, xr.DataArray):
        return xr.DataArray(values, grid.coords, grid.dims, grid.name)
    return xr.DataArray(values)


def _covariate_table(
    array: xr.DataArray, covariates: Any, crs: Crs | None = None, are_sizes: bool = False
) -> pd.DataFrame:
    """A row for each cell, in C order."""
    covariates = {} if covariates is None else covariates
    if not isinstance(covariates, Mapping):
        raise TypeError('covariates must be a dict of grids, such as {"height": heights}.')
    columns = {}
    for name, given in covariates.items():
        given, classes = without_band(in_pandas(given)), False
        real, is_sampled = (
            real_values(given),
            crs is not None and _lies_otherwise(given, array, crs),
        )
        if is_sampled:
            x, y = xr.broadcast(*(array[axis] for axis in horizontal_axes(array)))
            places = np.column_stack([x.to_numpy().ravel(), y.to_numpy().ravel()])
            layer = Layer.of(name, given)
            given, classes = x.copy(data=layer.at(places, crs).reshape(x.shape)), layer.classes
        elif _is_map(given) and not are_sizes:
            classes = holds_classes(given, decoded(given).to_numpy().astype(float))
        given = decoded(given)
        try:
            if isinstance(given, xr.DataArray):
                shared = [
                    dim for dim in given.dims if dim in given.indexes and dim in array.indexes
                ]
                given = given.sel({dim: array.indexes[dim] for dim in shared})
                given = given.variable.set_dims(dict(array.sizes)).transpose(*array.dims).data
            elif np.ndim(given) != array.ndim:
                raise ValueError
            given = np.ma.asarray(given)
            column = pd.Series(np.broadcast_to(given.data, array.shape).ravel())
            hidden = np.broadcast_to(np.ma.getmaskarray(given), array.shape).ravel()
        except (KeyError, ValueError):
            raise ValueError(
                f"Covariate {name!r} does not line up with the grid, whose sizes are "
                f"{dict(array.sizes)}. Give it the grid's shape, or its coordinates."
            ) from None
        column = column.mask(hidden)
        if column.dtype.kind in "iuf" and not is_sampled:
            cells = partial(cell_names, array)
            values = without_codes(column.to_numpy(float), name, cells, real, (), are_sizes)
            column = pd.Series(values)
        if classes:
            announce_classes(name)
        columns[str(name)] = column.astype("category") if classes else column
    return pd.DataFrame(columns, index=pd.RangeIndex(array.size))


def _is_map(given: Any) -> bool:
    is_numeric = isinstance(given, xr.DataArray) and given.dtype.kind in "iuf"
    return is_numeric and given.ndim == 2 and set(horizontal_axes(given)) == set(given.dims)


def _lies_otherwise(given: Any, array: xr.DataArray, crs: Crs) -> bool:
    """Whether it is a raster with other cells or another CRS, and so must be sampled."""
    if not isinstance(given, xr.DataArray) or given.ndim != 2:
        return isinstance(given, str | os.PathLike)
    if (own := declared_crs(given)) is None:
        return False
    lined_up = all(
        axis in given.dims and array.indexes[axis].isin(given.get_index(axis)).all()
        for axis in horizontal_axes(array)
    )
    return not lined_up or differ(own, crs)
