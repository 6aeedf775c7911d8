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
    return o.response, o.nodes, o.directions, o.starts, np.array(o.noise), o.count, o.gram, by_band


@kernel
def region_spectra(
    local: Array, response: Array, nodes: Array, directions: Array, starts: Array, noise: Array
) -> tuple[Array, Array]:
    """Each component's and the nugget's spectrum, (terms, bands), and the weights' derivatives."""
    components = local.shape[1] // WIDTH
    spectra = np.empty((components + 1, len(response)))
    slopes = np.empty((len(local), components, WIDTH, response.shape[1]))
    for g in range(len(local)):
        first, stop = starts[g], starts[g + 1]
        for c in range(components):
            weights, own = band_weights(local[g, c * WIDTH : (c + 1) * WIDTH], nodes, directions)
            signal = band_signal(response[first:stop], weights)
            for b in range(first, stop):
                spectra[c, b] = signal[b - first]
                spectra[components, b] = noise[0, b] * local[g, -1] + noise[1, b]
            for i in range(WIDTH):
                for k in range(len(weights)):
                    slopes[g, c, i, k] = own[i, k]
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
    spectra, slopes = region_spectra(local, response, nodes, directions, starts, noise)
    value, by_spectra, by_coregion = matrix_whittle(spectra, coregion, count, gram, observed)
    gradient = np.empty(len(theta))
    for g in range(groups):
        first, stop, row = starts[g], starts[g + 1], g * local.shape[1]
        for c in range(components):
            own = gradient[row + c * WIDTH : row + (c + 1) * WIDTH]
            signal_gradient(
                response[first:stop],
                slopes[g, c],
                spectra[c, first:stop],
                by_spectra[c, first:stop],
                own,
            )
        gradient[row + components * WIDTH] = (
            by_spectra[components, first:stop] * noise[0, first:stop]
        ).sum()
    for k, slope in enumerate(by_coregion.ravel()):
        gradient[cut + k] = slope
    return value, gradient
