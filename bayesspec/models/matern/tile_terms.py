"""The tile likelihood for a user's own model: stationary or by region, of one variable or more."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayesspec.data.observations import Observations, read_arrays, read_observations
from bayesspec.data.tables import array_table
from bayesspec.gp.covariance.anisotropy import to_vector
from bayesspec.gp.covariance.parameters import WIDTH, matern_vector
from bayesspec.gp.tiles.bands import band_potential
from bayesspec.gp.tiles.matrix_whittle import MatrixBands
from bayesspec.gp.tiles.ordinates import TileOrdinates, reduce_to_bands
from bayesspec.gp.tiles.regions import region_kernel, region_responses
from bayesspec.inference.op import log_likelihood
from bayesspec.models.field.several.patterns import Patterns
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import using
from bayesspec.runtime.messages import require_count, require_positive
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, TensorLike, TensorVariable, Workers


@dataclass(frozen=True, eq=False, repr=False)
class RegionOrdinates:
    """What `tile_ordinates` returns for several regions, or for several variables.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> ordinates = bs.tile_ordinates(sites, values, regions=4)
    """

    _tiles: TileOrdinates
    _observed: Array  # (sites, variables)
    _rows: Array  # each site's place in the input
    _length: int  # of the input
    _varies: bool

    @property
    def directional(self) -> bool:
        return self._tiles.directional

    def average(self, at_sites: "ArrayLike") -> Array:
        """Each region's mean of an array that has a row for each row of the input.

        Parameters
        ----------
        at_sites
            Anything that is known at the sites.

        Returns
        -------
        numpy.ndarray
            A row for each region, and then for each group of coarser tiles.

        Examples
        --------
        >>> ordinates.average(soil["river"]).shape
        (5,)
        """
        values = np.asarray(at_sites, dtype=float)
        if values.shape[:1] != (self._length,):
            raise ValueError(f"at_sites must have {self._length} rows, not shape {values.shape}.")
        return np.array([values[self._rows[rows]].mean(axis=0) for rows in self._tiles.members])

    def __repr__(self) -> str:
        regions, variables = len(self._tiles.members), self._observed.shape[1]
        return f"<RegionOrdinates: {regions} regions, {variables} variables>"


@in_turn
def tile_ordinates(
    sites: "ArrayLike",
    values: "ArrayLike",
    *,
    covariates: "ArrayLike | None" = None,
    lonlat: bool = False,
    anisotropy: tuple[float, float] | None = None,
    regions: int = 1,
    executor: "Workers | None" = None,
) -> TileOrdinates | RegionOrdinates:
    """Reduce scattered data, once, to the input of `tile_loglik`.

    Parameters
    ----------
    sites, values
        Shapes (n, dimensions) and (n,). Several variables have shape (n, variables), with NaN
        where one is missing.
    covariates
        Shape (n, p). Their coefficients and a constant mean are integrated out. With regions or
        several variables, least squares removes them instead.
    lonlat
        Whether the sites are longitudes and latitudes. Lengths are then in km.
    anisotropy
        A rough (ratio, angle), such as (1, 0), for ordinates that resolve direction.
    regions
        A power of two: into how many regions to split the sites, for parameters that vary. Tiles
        that span several count as further regions. The result's `average(array)` takes anything
        that is known at the sites, such as a spline basis, to a row for each region.
    executor
        A `concurrent.futures.Executor` or a Dask client, for the tiles.

    Returns
    -------
    TileOrdinates or RegionOrdinates
        The second with `regions`, or for several variables.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> bs.tile_ordinates(sites, values, covariates=soil[["river"]]).directional
    False
    """
    require_count("regions", regions, 1)
    if regions & (regions - 1):
        raise ValueError(f"regions must be a power of two, not {regions}.")
    o = _read(sites, values, covariates, lonlat, flat=anisotropy is not None)
    vector = None
    if anisotropy is not None:
        if o.points.shape[1] != 2 or np.shape(anisotropy) != (2,):
            raise ValueError("anisotropy must be a (ratio, angle) pair, and needs two coordinates.")
        require_positive("The anisotropy ratio", anisotropy[0])
        vector = to_vector(*np.asarray(anisotropy, dtype=float))
    with using(executor):
        if regions == 1 and not o.several:
            return reduce_to_bands(o.points, o.columns(), vector)
        residuals = _residuals(o)
        patterns = Patterns.of(np.isfinite(residuals))
        points, columns = o.points[patterns.rows], patterns.of_values(residuals, 0.0)
        tiles = reduce_to_bands(points, columns, vector, regions=regions, sets=patterns.sets)
    assert o.rows is not None
    return RegionOrdinates(
        tiles, patterns.observed, o.rows[patterns.rows], np.shape(sites)[0], regions > 1
    )


@in_turn
def tile_loglik(
    ordinates: TileOrdinates | RegionOrdinates,
    *,
    sill: "TensorLike",
    range: "TensorLike",
    nu: "TensorLike",
    nugget: "TensorLike",
    anisotropy: "TensorLike | None" = None,
    coregion: "TensorLike | None" = None,
) -> "TensorVariable":
    """The log-likelihood, up to a constant, as a PyTensor scalar for a `pm.Potential`.

    Parameters
    ----------
    ordinates
        From `tile_ordinates`.
    sill, range, nu, nugget
        Vectors for the first three give nested components. If the ordinates have `regions`, the
        first axis of all four runs over those instead, and a second over the components. A scalar,
        or an axis of length one, serves them all.
    anisotropy
        log(ratio) * (cos 2 angle, sin 2 angle), along one more axis than `sill` may have.
    coregion
        For several variables, shape (components + 1, variables, variables): the covariance
        matrices that each component's `sill`, and last the `nugget`, multiply.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A scalar, with a gradient in the parameters.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> ordinates = bs.tile_ordinates(sites, values)
    >>> with pm.Model():
    ...     sill, length = pm.LogNormal("sill"), pm.LogNormal("range")
    ...     term = bs.tile_loglik(ordinates, sill=sill, range=length, nu=1.5, nugget=0.02)
    ...     _ = pm.Potential("zinc", term)
    """
    if not isinstance(ordinates, TileOrdinates | RegionOrdinates):
        raise TypeError("ordinates must come from bayesspec.tile_ordinates.")
    if anisotropy is not None and not ordinates.directional:
        raise ValueError(
            "These ordinates ignore direction. Make them with tile_ordinates(anisotropy=(1, 0))."
        )
    variables = 1 if isinstance(ordinates, TileOrdinates) else ordinates._observed.shape[1]
    if (coregion is None) != (variables == 1):
        raise ValueError("Give coregion if, and only if, the ordinates have several variables.")
    if isinstance(ordinates, TileOrdinates):
        return band_potential(ordinates.bands, matern_vector(sill, range, nu, nugget, anisotropy))

    regions = len(ordinates._tiles.members)
    if ordinates._varies:
        local = _by_region(regions, sill, range, nu, nugget, anisotropy)
    else:
        local = pt.tile(matern_vector(sill, range, nu, nugget, anisotropy), (regions, 1))
    terms = local.shape[1] // WIDTH + 1
    matrices = pt.ones(terms) if coregion is None else _symmetric(coregion, terms, variables)
    theta = pt.concatenate([local.ravel(), matrices.ravel()])
    bands = MatrixBands.of(ordinates._tiles, ordinates._observed)
    return log_likelihood(region_kernel, theta, *region_responses(ordinates._tiles), *bands)


def _read(sites: Any, values: Any, covariates: Any, lonlat: bool, flat: bool) -> Observations:
    if np.ndim(values) != 2 or np.shape(values)[1] == 1:
        return read_arrays(sites, values, covariates, lonlat, flat)
    given = {"sites": sites, "values": values}
    if covariates is not None:
        given["covariates"] = covariates
    parts = {name: array_table(array, None, name) for name, array in given.items()}
    if len({len(part) for part in parts.values()}) > 1:
        raise ValueError("sites, values and covariates need the same length.")
    names = {name: list(part.columns) for name, part in parts.items()}
    return read_observations(
        pd.concat(parts.values(), axis=1),
        names["values"],
        names["sites"],
        covariates=names.get("covariates", ()),
        lonlat=lonlat,
        flat=flat,
        several=True,
    )


def _residuals(o: Observations) -> Array:
    """Shape (sites, variables), and NaN where a value is missing."""
    if not o.several:
        return o.residuals()[:, None]
    residuals = np.full(o.y.shape, np.nan)
    for j, seen in enumerate(np.isfinite(o.y).T):
        residuals[seen, j] = o.variable(j).residuals()
    return residuals


def _by_region(regions: int, sill: Any, range: Any, nu: Any, nugget: Any, anisotropy: Any) -> Any:
    """A parameter vector for each region."""

    def table(name: str, value: Any, most_axes: int = 2) -> Any:
        tensor = pt.as_tensor(value).astype("float64")
        if tensor.ndim > most_axes or (tensor.ndim and tensor.type.shape[0] not in allowed):
            raise ValueError(
                f"{name} must be one value, or have a row for each of the {regions} regions."
            )
        return pt.shape_padright(tensor, 2 - tensor.ndim) + pt.zeros((regions, 1))

    allowed = (None, 1, regions)
    vector = pt.zeros(2) if anisotropy is None else pt.as_tensor(anisotropy)
    if not vector.ndim or vector.type.shape[-1] not in (None, 2):
        raise ValueError("anisotropy must have a last axis of length 2.")
    columns = [table("sill", sill), table("range", range), table("nu", nu)]
    columns += [table("anisotropy", vector[..., 0]), table("anisotropy", vector[..., 1])]
    components = pt.stack(pt.broadcast_arrays(*columns), axis=-1).reshape((regions, -1))
    return pt.concatenate([components, table("nugget", nugget, most_axes=1)], axis=1)


def _symmetric(coregion: Any, terms: Any, variables: int) -> Any:
    matrices = pt.as_tensor(coregion).astype("float64")
    if matrices.ndim != 3 or not set(matrices.type.shape[1:]) <= {None, variables}:
        raise ValueError(f"coregion must have shape (components + 1, {variables}, {variables}).")
    matrices = pt.specify_shape(matrices, (terms, variables, variables))
    return (matrices + matrices.mT) / 2
