"""The locally stationary process of Matsuda (2013, eq. 13)."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayesspec.data.tables import array_table, number_matrix
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_count
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import chunks, parallel_map
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, PerAxis

_CHUNK_ENTRIES = 1_000_000


@in_turn
def simulate_locally_stationary(
    sites: "ArrayLike",
    *,
    sill: "ArrayLike" = 1.0,
    range: "ArrayLike",
    nu: "ArrayLike" = 1.5,
    nugget: "ArrayLike" = 0.0,
    period: "PerAxis | None" = None,
    harmonics: int = 128,
    draws: int | None = None,
    seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Array:
    """Simulate a field whose Matérn spectrum varies from site to site.

    Parameters
    ----------
    sites
        Plane coordinates, shape (n, 2).
    sill, range, nu, nugget
        Each a number, or an array with its value at each site.
    period
        The side, or the two sides, of the box on which the field repeats. By default it is the
        sites' extent plus three times the longest range.
    harmonics
        The sum runs over a disc of frequencies that reaches this multiple of the lowest. The
        variance beyond the disc is added as independent noise.
    draws
        None for one field, shape (n,), or a number of fields, shape (draws, n).
    seed
        A number or a generator, for a repeatable result.
    progressbar
        Whether to show progress, for work that lasts over a second.

    Returns
    -------
    numpy.ndarray
        The values at the sites.

    References
    ----------
    Matsuda, Y. (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR Discussion
    Paper 9, Tohoku University.

    Examples
    --------
    >>> sites = np.random.default_rng(0).random((100, 2))
    >>> bs.simulate_locally_stationary(sites, sill=1 + sites[:, 0], range=0.2, seed=1).shape
    (100,)
    """
    table = array_table(sites, ["x", "y"], "sites")
    points = number_matrix(table, table.columns)
    if not len(points) or np.isnan(points).any():
        raise ValueError("sites must have at least one row, and no missing coordinates.")
    named = {"sill": sill, "range": range, "nu": nu, "nugget": nugget}
    sill, length, nu, nugget = (_at_sites(name, v, len(points)) for name, v in named.items())
    count = 1 if draws is None else draws
    require_count("draws", count, 1)
    require_count("harmonics", harmonics, 1)
    usual = np.ptp(points, axis=0) + 3 * length.max()
    sides = _at_sites("period", usual if period is None else period, 2)

    j, k = (a.ravel() for a in np.mgrid[-harmonics : harmonics + 1, : harmonics + 1])
    omega = 2 * np.pi * np.column_stack([j, k]) / sides
    highest = 2 * np.pi * harmonics / sides.max()
    squared = (omega**2).sum(axis=1)
    kept = ((k > 0) | (j >= 0)) & (squared <= highest**2)
    omega, squared = omega[kept], squared[kept]
    cell = 4 * np.pi**2 / sides.prod() * np.where(squared > 0, 2, 1)  # each has a mirror image
    rng = np.random.default_rng(seed)
    normals = rng.standard_normal((2, len(omega), count))
    scale = length**2 / (4 * nu)

    def field(rows: slice) -> Array:
        shape = np.exp(-(nu[rows, None] + 1) * np.log1p(scale[rows, None] * squared))
        amplitude = np.sqrt(cell * (sill * length**2)[rows, None] / (4 * np.pi) * shape)
        angles = points[rows] @ omega.T
        return (amplitude * np.cos(angles)) @ normals[0] + (amplitude * np.sin(angles)) @ normals[1]

    with progress_bars(progressbar):
        pieces = chunks(len(points), max(_CHUNK_ENTRIES // len(omega), 1))
        fields = np.vstack(list(parallel_map(field, pieces, "Simulating"))).T
    beyond = sill * (1 + scale * highest**2) ** -nu
    fields = fields + np.sqrt(nugget + beyond) * rng.standard_normal(fields.shape)
    return fields[0] if draws is None else fields


def _at_sites(name: str, given: Any, count: int) -> Array:
    values = np.asarray(given, dtype=float)
    allowed = values >= 0 if name == "nugget" else values > 0
    if values.shape not in ((), (count,)) or not (allowed & np.isfinite(values)).all():
        raise ValueError(f"{name} must be a positive number, or an array of {count} of them.")
    return np.broadcast_to(values, (count,))
