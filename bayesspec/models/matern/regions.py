"""The tile likelihood where each group of tiles has parameters of its own."""

import numpy as np

from bayesspec.gp.covariance.parameters import WIDTH
from bayesspec.gp.tiles.bands import fill_cotangent, fill_signal, fill_weights, weights_gradient
from bayesspec.gp.tiles.ordinates import TileOrdinates
from bayesspec.models.matern.matrix_whittle import matrix_whittle
from bayesspec.runtime.arrays import Array, bare_kernel, kernel


def region_data(ordinates: TileOrdinates, observed: Array) -> tuple[Array, ...]:
    """The arguments of `region_kernel` after the first. `observed` has a row for each site."""
    o = ordinates
    by_group = np.array([observed[rows[0]] for rows in o.members], dtype=float)
    by_band = np.repeat(by_group, np.diff(o.starts), axis=0)
    response = o.response.astype(np.float32)  # finer than it is accurate, and half as much to read
    return response, o.nodes, o.directions, o.starts, np.array(o.noise), o.count, o.gram, by_band


def region_spectra(
    local: Array, response: Array, nodes: Array, directions: Array, starts: Array, noise: Array
) -> Array:
    """Each component's and the nugget's spectrum, shape (terms, bands)."""
    return _spectra(np.ascontiguousarray(local), response, nodes, directions, starts, noise)[0]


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
    spectra, mixtures = _spectra(local, response, nodes, directions, starts, noise)
    value, by_spectra, by_coregion = matrix_whittle(spectra, coregion, count, gram, observed)
    gradient, work = np.zeros(len(theta)), np.empty(response.shape[1])
    by_local = gradient[:cut].reshape(local.shape)
    _pull(local, response, directions, starts, mixtures, spectra, by_spectra, work, by_local)
    for g in range(groups):
        for b in range(starts[g], starts[g + 1]):
            by_local[g, -1] += by_spectra[-1, b] * noise[0, b]
    for k, slope in enumerate(by_coregion.ravel()):
        gradient[cut + k] = slope
    return value, gradient


@kernel
def _spectra(
    local: Array, response: Array, nodes: Array, directions: Array, starts: Array, noise: Array
) -> tuple[Array, Array]:
    """With each group's mixtures, as from `band_weights`."""
    components = local.shape[1] // WIDTH
    spectra, work = np.empty((components + 1, len(response))), np.empty(response.shape[1])
    mixtures = np.empty((len(local), components, len(directions), 3, len(nodes)))
    _fill_signals(local, response, nodes, directions, starts, mixtures, work, spectra)
    for g in range(len(local)):
        for b in range(starts[g], starts[g + 1]):
            spectra[-1, b] = noise[0, b] * local[g, -1] + noise[1, b]
    return spectra, mixtures


@bare_kernel
def _fill_signals(
    local: Array,
    response: Array,
    nodes: Array,
    directions: Array,
    starts: Array,
    mixtures: Array,
    weights: Array,
    spectra: Array,
) -> None:
    """A group is so little work that making or counting arrays for it would take longer."""
    for g in range(len(local)):
        first, stop = starts[g], starts[g + 1]
        for c in range(len(spectra) - 1):
            fill_weights(local[g][c * WIDTH :], nodes, directions, mixtures[g][c : c + 1], weights)
            fill_signal(response[first:stop], weights, spectra[c][first:stop])


@bare_kernel
def _pull(
    local: Array,
    response: Array,
    directions: Array,
    starts: Array,
    mixtures: Array,
    spectra: Array,
    by_spectra: Array,
    by_weights: Array,
    by_local: Array,
) -> None:
    """The reverse of `_fill_signals`."""
    for g in range(len(local)):
        first, stop = starts[g], starts[g + 1]
        for c in range(len(spectra) - 1):
            signal, cotangent = spectra[c][first:stop], by_spectra[c][first:stop]
            fill_cotangent(response[first:stop], signal, cotangent, by_weights)
            own, out = local[g][c * WIDTH :], by_local[g][c * WIDTH :]
            weights_gradient(own, directions, mixtures[g][c : c + 1], by_weights, out)
