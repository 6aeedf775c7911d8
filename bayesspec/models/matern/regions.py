"""The tile likelihood where each group of tiles has parameters of its own."""

import numpy as np

from bayesspec.gp.covariance.parameters import WIDTH
from bayesspec.gp.tiles.bands import band_signal, band_weights, signal_gradient
from bayesspec.gp.tiles.ordinates import TileOrdinates
from bayesspec.models.matern.matrix_whittle import matrix_whittle
from bayesspec.runtime.arrays import Array, kernel


def region_data(ordinates: TileOrdinates, observed: Array) -> tuple[Array, ...]:
    """The arguments of `region_kernel` after the first. `observed` has a row for each site."""
    o = ordinates
    by_group = np.array([observed[rows[0]] for rows in o.members], dtype=float)
    by_band = np.repeat(by_group, np.diff(o.starts), axis=0)
    response = o.response.astype(np.float32)  # finer than it is accurate, and half as much to read
    return response, o.nodes, o.directions, o.starts, np.array(o.noise), o.count, o.gram, by_band


@kernel
def region_spectra(
    local: Array, response: Array, nodes: Array, directions: Array, starts: Array, noise: Array
) -> Array:
    """Each component's and the nugget's spectrum, shape (terms, bands)."""
    spectra = np.empty((local.shape[1] // WIDTH + 1, len(response)))
    for g in range(len(local)):
        own = slice(starts[g], starts[g + 1])
        found, _ = _group_spectra(local[g], response[own], nodes, directions, noise[:, own])
        for c in range(len(found)):
            for b in range(found.shape[1]):
                spectra[c, starts[g] + b] = found[c, b]
    return spectra


@kernel
def _group_spectra(
    theta: Array, response: Array, nodes: Array, directions: Array, noise: Array
) -> tuple[Array, list[Array]]:
    """Those of one group, and the derivatives of each component's weights."""
    spectra, slopes = np.empty((len(theta) // WIDTH + 1, len(response))), []
    for c in range(len(spectra) - 1):
        weights, own = band_weights(theta[c * WIDTH : (c + 1) * WIDTH], nodes, directions)
        slopes.append(own)
        for b, signal in enumerate(band_signal(response, weights)):
            spectra[c, b] = signal
    for b in range(len(response)):
        spectra[-1, b] = noise[0, b] * theta[-1] + noise[1, b]
    return spectra, slopes


@kernel
def region_kernel(
    theta: Array,
    response: Array,
    nodes: Array,
    directions: Array,
    starts: Array,
    noise: Array,
    count: Array,
    gram: Array,
    observed: Array,
) -> tuple[float, Array]:
    """`theta` is each group's parameter vector, then the matrices of coregionalisation."""
    groups, size = len(starts) - 1, gram.shape[1]
    components = (len(theta) - groups - size**2) // (groups * WIDTH + size**2)
    cut = groups * (components * WIDTH + 1)
    local = theta[:cut].reshape(groups, components * WIDTH + 1)
    coregion = theta[cut:].reshape(components + 1, size, size)
    value, gradient = 0.0, np.zeros(len(theta))
    for g in range(groups):  # one at a time, so that its response is still in the cache
        own, place = slice(starts[g], starts[g + 1]), g * local.shape[1]
        spectra, slopes = _group_spectra(local[g], response[own], nodes, directions, noise[:, own])
        part, by_spectra, by_coregion = matrix_whittle(
            spectra, coregion, count[own], gram[own], observed[own]
        )
        value += part
        for c in range(components):
            by_component = gradient[place + c * WIDTH : place + (c + 1) * WIDTH]
            signal_gradient(response[own], slopes[c], spectra[c], by_spectra[c], by_component)
        for b in range(spectra.shape[1]):
            gradient[place + components * WIDTH] += by_spectra[-1, b] * noise[0, starts[g] + b]
        for k, slope in enumerate(by_coregion.ravel()):
            gradient[cut + k] += slope
    return value, gradient
