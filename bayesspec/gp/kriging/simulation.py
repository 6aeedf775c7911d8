"""Gaussian fields at any sites: exact for few sites, by a Vecchia factor for many."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesspec.data.geometry import Frame
from bayesspec.data.tables import array_table, as_names, in_pandas, number_matrix, require_columns
from bayesspec.gp.covariance.anisotropy import to_vector
from bayesspec.gp.covariance.matern import Kernel, MaternKernel
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.spec import Matern
from bayesspec.gp.covariance.summands import summands
from bayesspec.gp.kriging.sites import scrambled_sites
from bayesspec.gp.kriging.vecchia import Vecchia
from bayesspec.inference.gaussian import dense_factor
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import is_number, require_count, require_positive
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import chunks, one_blas_thread
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import Name, TargetsLike

_MOST_EXACT = 2500
_NEIGHBOURS = 39
_ROWS_AT_ONCE = 4096


@in_turn
def simulate(
    sites: "TargetsLike",
    *,
    sill: float | Sequence[float] = 1.0,
    range: float | Sequence[float],
    nu: float | Sequence[float] = 1.5,
    nugget: float = 0.0,
    ratio: float | Sequence[float] = 1.0,
    angle: float | Sequence[float] = 0.0,
    mean: float = 0.0,
    coords: "Sequence[Name] | None" = None,
    lonlat: bool | None = None,
    draws: int | None = None,
    seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Array:
    """Simulate a Matérn field with a nugget: exactly, up to 2,500 distinct sites.

    Parameters
    ----------
    sites
        An array of shape (n, dimensions), or a data frame.
    sill, range, nu, ratio, angle
        As in a fit's summary. Sequences give nested components.
    coords, lonlat
        As for `MaternField`. By default every column of `sites` is a coordinate.
    draws
        None for one field, shape (n,), or a number of fields, shape (draws, n).
    nugget, mean
        The noise's variance, and a constant to add.
    seed
        A number or a generator, for a repeatable result.
    progressbar
        Whether to show progress, for work that lasts over a second.

    Returns
    -------
    numpy.ndarray
        The values at the sites.

    Examples
    --------
    >>> sites = np.random.default_rng(0).random((100, 2))
    >>> bs.simulate(sites, range=0.2, nugget=0.1, draws=3, seed=1).shape
    (3, 100)
    """
    sites = in_pandas(sites)
    table = sites if isinstance(sites, pd.DataFrame) else array_table(sites, None, "sites")
    names, lonlat = Frame.arrange(as_names(table.columns if coords is None else coords), lonlat)
    require_columns(table, names, "sites")
    raw = number_matrix(table, names)
    if not len(raw) or np.isnan(raw).any():
        raise ValueError("sites must have at least one row, and no missing coordinates.")
    parameters = _parameters(sill, range, nu, ratio, angle)
    if not is_number(nugget) or not 0 <= nugget < np.inf:
        raise ValueError(f"nugget must be a variance of zero or more, not {nugget!r}.")
    anisotropic = bool(parameters.anisotropy.any())
    if anisotropic and len(names) != 2:
        raise ValueError("A ratio other than 1 needs two coordinates.")
    count = 1 if draws is None else draws
    require_count("draws", count, 1)

    rng = np.random.default_rng(seed)
    points = Frame.learn(names, raw, lonlat, flat=anisotropic).points(raw)
    covariance = MaternKernel(parameters._replace(nugget=np.array(float(nugget))).pack())
    with progress_bars(progressbar):
        fields = latent_fields(points, covariance, count, rng).T
    fields = mean + fields + np.sqrt(nugget) * rng.standard_normal(fields.shape)
    return fields[0] if draws is None else fields


def latent_fields(
    points: Array,
    kernel: Kernel,
    count: int,
    rng: np.random.Generator,
    dense_sites: int = _MOST_EXACT,
) -> Array:
    """Without their nugget. Shape (points, count)."""
    total = np.zeros((len(points), count))
    for part, own_points, loadings in summands(kernel, points):
        sites, place = scrambled_sites(own_points)
        fields = rng.standard_normal((len(sites), loadings.shape[1] * count))
        if part is not None and len(sites) > dense_sites:
            Vecchia(sites, part, _NEIGHBOURS).colour(fields)
        elif part is not None:
            with one_blas_thread():
                fields = dense_factor(part.matrix(sites, sites)) @ fields
        fields = fields.reshape(len(sites), -1, count)
        loadings = np.broadcast_to(loadings, (len(points), fields.shape[1]))
        for rows in chunks(len(points), _ROWS_AT_ONCE):
            total[rows] += np.einsum("if,ifd->id", loadings[rows], fields[place[rows]])
    return total


def _parameters(*parameters: Any) -> Parameters:
    try:
        sill, length, nu, ratio, angle = np.broadcast_arrays(
            *(np.array(value, dtype=float, ndmin=1) for value in parameters)
        )
    except ValueError:
        raise ValueError(
            "sill, range, nu, ratio and angle must be numbers, or sequences of one length."
        ) from None
    for name, values in (("sill", sill), ("range", length), ("ratio", ratio)):
        for value in values.tolist():
            require_positive(name, value)
    for value in nu.tolist():
        Matern(nu=value)
    if not np.isfinite(angle).all():
        raise ValueError("angle must be finite.")
    return Parameters(sill, length, nu, to_vector(ratio, angle), np.array(0.0))


def matern_fields(points: Array, kernel: Kernel, count: int, rng: np.random.Generator) -> Array:
    """With their nugget. Shape (points, count)."""
    fields = latent_fields(points, kernel, count, rng)
    return fields + np.sqrt(kernel.noise(points))[:, None] * rng.standard_normal(fields.shape)
