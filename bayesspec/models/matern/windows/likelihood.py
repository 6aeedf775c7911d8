"""The generalized Whittle likelihood of Matsuda (2013, eq. 8), without its constant factor."""

from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayesspec.data.observations import read_arrays
from bayesspec.gp.covariance.parameters import NU, RANGE, SILL, WIDTH
from bayesspec.gp.tiles.matrix_whittle import matrix_whittle
from bayesspec.inference.op import log_likelihood
from bayesspec.models.matern.windows.ordinates import WindowOrdinates, reduce_to_windows
from bayesspec.models.matern.windows.settings import choose_windows, read_settings
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, TensorLike, TensorVariable

STATIONARY_MESH = 5


@in_turn
def window_ordinates(
    sites: "ArrayLike",
    values: "ArrayLike",
    *,
    covariates: "ArrayLike | None" = None,
    lonlat: bool = False,
    **settings: "ArrayLike | None",
) -> WindowOrdinates:
    """The local periodograms of Matsuda (2013, eq. 6), for `window_loglik`.

    Parameters
    ----------
    sites, values, covariates, lonlat
        As for `tile_ordinates`, on a plane.
    settings
        `bandwidth`, `frequencies`, `mesh` and `region`, as for `MaternField.classical`.

    Returns
    -------
    WindowOrdinates
        A periodogram for each window.

    References
    ----------
    Matsuda, Y. (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR Discussion
    Paper 9, Tohoku University.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> ordinates = bs.window_ordinates(sites, values, mesh=2, frequencies=20)
    >>> ordinates.mesh.shape, ordinates.omega.shape
    ((4, 2), (20, 2))
    """
    o = read_arrays(sites, values, covariates, lonlat, flat=True)
    o.require_plane("A local periodogram")
    windows = choose_windows(o, read_settings(settings), STATIONARY_MESH)
    return reduce_to_windows(o.points, o.x, o.residuals()[:, None], windows)


@in_turn
def window_loglik(
    ordinates: WindowOrdinates,
    *,
    sill: "TensorLike",
    range: "TensorLike",
    nu: "TensorLike",
    nugget: "TensorLike",
) -> "TensorVariable":
    """Minus the sum in eq. (8), as a PyTensor scalar. Windows overlap, so it is far too sharp.

    Each parameter is a scalar, or a vector with an entry for each window.

    Parameters
    ----------
    ordinates
        From `window_ordinates`.
    sill, range, nu, nugget
        The Matérn parameters, as in a fit's summary.

    Returns
    -------
    pytensor.tensor.TensorVariable
        A scalar, with a gradient in the parameters.

    References
    ----------
    Matsuda, Y. (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR Discussion
    Paper 9, Tohoku University.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> sites, values = soil[["x", "y"]].to_numpy(), np.log(soil["zinc"].to_numpy())
    >>> ordinates = bs.window_ordinates(sites, values, mesh=2, frequencies=20)
    >>> with pm.Model():
    ...     sills = pm.LogNormal("sills", shape=len(ordinates.mesh))
    ...     term = bs.window_loglik(ordinates, sill=sills, range=2, nu=1, nugget=0.1)
    ...     _ = pm.Potential("zinc", term)
    """
    if not isinstance(ordinates, WindowOrdinates):
        raise TypeError("ordinates must come from bayesspec.window_ordinates.")
    zeros = pt.zeros(len(ordinates.mesh))
    local = pt.stack(
        [sill + zeros, range + zeros, nu + zeros, zeros, zeros, nugget + zeros], axis=1
    )
    theta = pt.concatenate([local.ravel(), pt.ones(2)])
    return log_likelihood(window_kernel, theta, *window_data(ordinates))


def window_data(ordinates: WindowOrdinates, leaks: bool = False) -> tuple[Array, ...]:
    """The arguments of `window_kernel` after the first. A frequency is two real ordinates.

    With `leaks`, the field's variance above each frequency adds to the nugget there, as it does
    on irregular sites. Eq. (8) leaves that out, and so overstates the nugget.
    """
    squared = (ordinates.omega**2).sum(axis=1)
    _, first, ring = np.unique(
        np.round(squared / squared[0], 9), return_index=True, return_inverse=True
    )
    gram = 2 * ordinates.periodogram.reshape(-1, *ordinates.periodogram.shape[2:])
    return (
        squared[first],
        ring,
        ordinates.nugget_term,
        np.array([float(leaks)]),
        np.full(len(gram), 2.0),
        gram,
        np.ones(gram.shape[:2]),
    )


@kernel
def window_spectra(
    local: Array, squared: Array, ring: Array, nugget_term: Array, leaks: Array
) -> tuple[Array, Array]:
    """The field's and the nugget's terms, shape (2, bands), and what their gradient needs.

    That is, on each ring, the density (eq. 5) and the leak, each with its slopes in range and nu.
    """
    windows, size = nugget_term.shape
    spectra, rings = np.empty((2, windows * size)), np.empty((windows, len(squared), 6))
    for g in range(windows):
        length, nu = local[g, RANGE], local[g, NU]
        for r in range(len(squared)):
            q = squared[r] * length**2 / (4 * nu)
            log, share = np.log1p(q), q / (1 + q)
            beyond = local[g, SILL] * np.exp(-nu * log)  # the variance at higher frequencies
            density, leak = beyond * length**2 / (4 * np.pi * (1 + q)), leaks[0] * beyond
            rings[g, r, 0], rings[g, r, 3] = density, leak
            rings[g, r, 1] = density * 2 * (1 - (nu + 1) * share) / length
            rings[g, r, 2] = density * ((nu + 1) * share / nu - log)
            rings[g, r, 4], rings[g, r, 5] = -2 * leak * nu * share / length, leak * (share - log)
        for k in range(size):
            b = nugget_term[g, k]
            spectra[0, g * size + k] = rings[g, ring[k], 0] + b * rings[g, ring[k], 3]
            spectra[1, g * size + k] = b * local[g, WIDTH]
    return spectra, rings


@kernel
def window_kernel(
    theta: Array,
    squared: Array,
    ring: Array,
    nugget_term: Array,
    leaks: Array,
    count: Array,
    gram: Array,
    observed: Array,
) -> tuple[float, Array]:
    """`theta` is laid out as for `region_kernel`, with one isotropic component."""
    windows, size = nugget_term.shape
    cut = windows * (WIDTH + 1)
    local = theta[:cut].reshape(windows, WIDTH + 1)
    coregion = theta[cut:].reshape(2, gram.shape[1], gram.shape[1])
    spectra, rings = window_spectra(local, squared, ring, nugget_term, leaks)
    value, by_spectra, by_coregion = matrix_whittle(
        spectra, coregion, 0 * observed, count, gram, observed
    )
    gradient = np.zeros(len(theta))
    for g in range(windows):
        by_sill = by_range = by_nu = by_nugget = 0.0
        for k in range(size):
            slope, b, r = by_spectra[0, g * size + k], nugget_term[g, k], ring[k]
            by_sill += slope * spectra[0, g * size + k]
            by_range += slope * (rings[g, r, 1] + b * rings[g, r, 4])
            by_nu += slope * (rings[g, r, 2] + b * rings[g, r, 5])
            by_nugget += by_spectra[1, g * size + k] * nugget_term[g, k]
        row = g * (WIDTH + 1)
        gradient[row + SILL], gradient[row + RANGE] = by_sill / local[g, SILL], by_range
        gradient[row + NU], gradient[row + WIDTH] = by_nu, by_nugget
    for k, slope in enumerate(by_coregion.ravel()):
        gradient[cut + k] = slope
    return value, gradient
