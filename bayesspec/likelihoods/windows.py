"""The generalized Whittle likelihood of Matsuda (2013, eq. 8), without its constant factor."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesspec.covariance.matern import NU, RANGE, SILL, WIDTH
from bayesspec.data.observations import read_arrays
from bayesspec.likelihoods.matrix_whittle import matrix_whittle
from bayesspec.likelihoods.op import log_likelihood
from bayesspec.runtime.arrays import Array, kernel
from bayesspec.transforms.window_settings import choose_windows, read_settings
from bayesspec.transforms.windows import WindowOrdinates, reduce_to_windows

STATIONARY_MESH = 5


def window_ordinates(
    sites: Any, values: Any, *, covariates: Any = None, lonlat: bool = False, **settings: Any
) -> WindowOrdinates:
    """The local periodograms of Matsuda (2013, eq. 6), for `window_loglik`.

    `settings` are `bandwidth`, `frequencies`, `mesh` and `region`, as in `MaternField.classical`.
    The result has `periodogram`, `nugget_term`, `mesh` and `omega`.
    """
    o = read_arrays(sites, values, covariates, lonlat, flat=True)
    o.require_plane("A local periodogram")
    windows = choose_windows(o, read_settings(settings), STATIONARY_MESH)
    return reduce_to_windows(o.points, o.x, o.residuals()[:, None], windows)


def window_loglik(
    ordinates: WindowOrdinates, *, sill: Any, range: Any, nu: Any, nugget: Any
) -> Any:
    """Minus the sum in eq. (8), as a PyTensor scalar. Windows overlap, so it is far too sharp.

    Each parameter is a scalar, or a vector with an entry for each window.
    """
    if not isinstance(ordinates, WindowOrdinates):
        raise TypeError("ordinates must come from bayesspec.window_ordinates.")
    zeros = pt.zeros(len(ordinates.mesh))
    local = pt.stack(
        [sill + zeros, range + zeros, nu + zeros, zeros, zeros, nugget + zeros], axis=1
    )
    theta = pt.concatenate([local.ravel(), pt.ones(2)])
    return log_likelihood(window_kernel, theta, *window_data(ordinates))


def window_data(ordinates: WindowOrdinates) -> tuple[Array, ...]:
    """The arguments of `window_kernel` after the first. A frequency is two real ordinates."""
    squared = (ordinates.omega**2).sum(axis=1)
    _, first, ring = np.unique(
        np.round(squared / squared[0], 9), return_index=True, return_inverse=True
    )
    gram = 2 * ordinates.periodogram.reshape(-1, *ordinates.periodogram.shape[2:])
    return (
        squared[first],
        ring,
        ordinates.nugget_term,
        np.full(len(gram), 2.0),
        gram,
        np.ones(gram.shape[:2]),
    )


@kernel
def window_spectra(
    local: Array, squared: Array, ring: Array, nugget_term: Array
) -> tuple[Array, Array]:
    """The density (eq. 5) and b T, shape (2, bands), and the former's log slopes on each ring."""
    windows, size = nugget_term.shape
    spectra, slopes = np.empty((2, windows * size)), np.empty((windows, len(squared), 2))
    density = np.empty(len(squared))
    for g in range(windows):
        length, nu = local[g, RANGE], local[g, NU]
        for r in range(len(squared)):
            q = squared[r] * length**2 / (4 * nu)
            log, pull = np.log1p(q), (nu + 1) * q / (1 + q)
            density[r] = local[g, SILL] * length**2 / (4 * np.pi) * np.exp(-(nu + 1) * log)
            slopes[g, r, 0], slopes[g, r, 1] = 2 * (1 - pull) / length, pull / nu - log
        for k in range(size):
            spectra[0, g * size + k] = density[ring[k]]
            spectra[1, g * size + k] = nugget_term[g, k] * local[g, WIDTH]
    return spectra, slopes


@kernel
def window_kernel(
    theta: Array,
    squared: Array,
    ring: Array,
    nugget_term: Array,
    count: Array,
    gram: Array,
    observed: Array,
) -> tuple[float, Array]:
    """`theta` is laid out as for `region_kernel`, with one isotropic component."""
    windows, size = nugget_term.shape
    cut = windows * (WIDTH + 1)
    local = theta[:cut].reshape(windows, WIDTH + 1)
    coregion = theta[cut:].reshape(2, gram.shape[1], gram.shape[1])
    spectra, slopes = window_spectra(local, squared, ring, nugget_term)
    value, by_spectra, by_coregion = matrix_whittle(spectra, coregion, count, gram, observed)
    gradient = np.zeros(len(theta))
    for g in range(windows):
        by_sill = by_range = by_nu = by_nugget = 0.0
        for k in range(size):
            by_log = by_spectra[0, g * size + k] * spectra[0, g * size + k]
            by_sill += by_log
            by_range += by_log * slopes[g, ring[k], 0]
            by_nu += by_log * slopes[g, ring[k], 1]
            by_nugget += by_spectra[1, g * size + k] * nugget_term[g, k]
        row = g * (WIDTH + 1)
        gradient[row + SILL], gradient[row + RANGE] = by_sill / local[g, SILL], by_range
        gradient[row + NU], gradient[row + WIDTH] = by_nu, by_nugget
    for k, slope in enumerate(by_coregion.ravel()):
        gradient[cut + k] = slope
    return value, gradient
