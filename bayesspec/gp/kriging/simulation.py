"""Gaussian fields at any sites: exact for few sites, by a Vecchia factor for many."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesspec.data.geometry import Frame
from bayesspec.data.tables import array_table, as_names, number_matrix, require_columns
from bayesspec.gp.covariance.anisotropy import to_vector
from bayesspec.gp.covariance.matern import Kernel, MaternKernel
from bayesspec.gp.covariance.spec import Matern
from bayesspec.gp.kriging.conditional import local_weights
from bayesspec.gp.kriging.neighbours import earlier_neighbours
from bayesspec.gp.kriging.sites import scrambled_sites
from bayesspec.inference.gaussian import dense_factor
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.messages import is_number, require_count, require_positive
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import chunks, one_blas_thread, parallel_map

DENSE_SITES = 2500
_NEIGHBOURS = 39
_CHUNK = 1024


def simulate(
    sites: Any,
    *,
    sill: float | Sequence[float] = 1.0,
    range: float | Sequence[float],
    nu: float | Sequence[float] = 1.5,
    nugget: float = 0.0,
    ratio: float | Sequence[float] = 1.0,
    angle: float | Sequence[float] = 0.0,
    mean: float = 0.0,
    coords: Sequence[Any] | None = None,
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
    """
    table = sites if isinstance(sites, pd.DataFrame) else array_table(sites, None, "sites")
    names, lonlat = Frame.arrange(as_names(table.columns if coords is None else coords), lonlat)
    require_columns(table, names, "sites")
    raw = number_matrix(table, names)
    if not len(raw) or np.isnan(raw).any():
        raise ValueError("sites must have at least one row, and no missing coordinates.")
    components = _components(sill, range, nu, ratio, angle)
    if not is_number(nugget) or not 0 <= nugget < np.inf:
        raise ValueError(f"nugget must be a variance of zero or more, not {nugget!r}.")
    anisotropic = bool(components[:, 3:].any())
    if anisotropic and len(names) != 2:
        raise ValueError("A ratio other than 1 needs two coordinates.")
    count = 1 if draws is None else draws
    require_count("draws", count, 1)

    rng = np.random.default_rng(seed)
    points = Frame.learn(names, raw, lonlat, flat=anisotropic).points(raw)
    covariance = MaternKernel(np.append(components, nugget))
    with progress_bars(progressbar):
        fields = Simulator(points, covariance).draw(covariance, count, rng).T
    fields = mean + fields + np.sqrt(nugget) * rng.standard_normal(fields.shape)
    return fields[0] if draws is None else fields


class Simulator:
    """Latent fields at fixed points. The search for neighbours is shared by all kernels."""

    def __init__(self, points: Array, typical: Kernel, dense_sites: int = DENSE_SITES) -> None:
        self._sites, self._place = scrambled_sites(points)
        self._neighbours = None
        if len(self._sites) > dense_sites:
            self._neighbours = earlier_neighbours(typical.search_space(self._sites), _NEIGHBOURS)

    def draw(self, covariance: Kernel, count: int, rng: np.random.Generator) -> Array:
        """Shape (points, count)."""
        sites, neighbours = self._sites, self._neighbours
        field = rng.standard_normal((len(sites), count))
        if neighbours is None:
            with one_blas_thread():
                return (dense_factor(covariance.matrix(sites, sites)) @ field)[self._place]
        no_noise = np.zeros(len(sites))

        def solve(rows: slice) -> tuple[int, Array, Array, Array]:
            index = neighbours[rows].astype(np.int64)
            return (
                rows.start,
                index,
                *local_weights(covariance, sites, no_noise, index, sites[rows]),
            )

        for piece in parallel_map(solve, chunks(len(sites), _CHUNK), "Simulating"):
            _in_sequence(field, *piece)
        return field[self._place]


@kernel
def _in_sequence(field: Array, start: int, index: Array, weights: Array, variance: Array) -> None:
    """Turn standard normal rows, from `start` on, into draws given the rows before them."""
    for i in range(len(index)):
        sd = np.sqrt(variance[i])
        for c in range(field.shape[1]):
            field[start + i, c] *= sd
        for k in range(index.shape[1]):
            if index[i, k] >= 0:
                for c in range(field.shape[1]):
                    field[start + i, c] += weights[i, k] * field[index[i, k], c]


def _components(*parameters: Any) -> Array:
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
    return np.column_stack([sill, length, nu, to_vector(ratio, angle)])


def matern_fields(points: Array, kernel: Kernel, count: int, rng: np.random.Generator) -> Array:
    """With their nugget. Shape (points, count)."""
    fields = Simulator(points, kernel).draw(kernel, count, rng)
    return fields + np.sqrt(kernel.noise(points))[:, None] * rng.standard_normal(fields.shape)
