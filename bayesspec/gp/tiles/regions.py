"""The tile likelihood where each group of tiles has parameters of its component.

It is `matrix_whittle`, where term c of a band b in group g has the spectrum

    f_cb = sum_k response[b, k] w_k(theta_gc).

The w_k are a Matérn's weights as a mixture of Gaussians (see `bands`). The nugget's spectrum is its
variance times the band's `share`.
"""

import numpy as np

from bayesspec.gp.covariance.parameters import WIDTH
from bayesspec.gp.tiles.bands import fill_cotangent, fill_signal, fill_weights, weights_gradient
from bayesspec.gp.tiles.matrix_whittle import matrix_whittle
from bayesspec.gp.tiles.ordinates import TileOrdinates
from bayesspec.runtime.arrays import Array, bare_kernel, kernel


def region_responses(o: TileOrdinates) -> tuple[Array, ...]:
    """The arguments of `region_spectra` after the first."""
    response = o.response.astype(np.float32)  # finer than it is accurate, and half as much to read
    return response, o.nodes, o.directions, o.starts, o.noise.share


def region_spectra(
    local: Array, response: Array, nodes: Array, directions: Array, starts: Array, share: Array
) -> Array:
    """Each component's and the nugget's spectrum, shape (terms, bands)."""
    return _spectra(np.ascontiguousarray(local), response, nodes, directions, starts, share)[0]


@kernel
def region_kernel(
    theta: Array,
    response: Array,
    nodes: Array,
    directions: Array,
    starts: Array,
    share: Array,
    known: Array,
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
    spectra, mixtures = _spectra(local, response, nodes, directions, starts, share)
    value, by_spectra, by_coregion = matrix_whittle(spectra, coregion, known, count, gram, observed)
    gradient, work = np.zeros(len(theta)), np.empty(response.shape[1])
    by_local = gradient[:cut].reshape(local.shape)
    _signals_gradient(
        local, response, directions, starts, mixtures, spectra, by_spectra, work, by_local
    )
    for g in range(groups):
        for b in range(starts[g], starts[g + 1]):
            by_local[g, -1] += by_spectra[-1, b] * share[b]
    for k, slope in enumerate(by_coregion.ravel()):
        gradient[cut + k] = slope
    return value, gradient


@kernel
def _spectra(
    local: Array, response: Array, nodes: Array, directions: Array, starts: Array, share: Array
) -> tuple[Array, Array]:
    """With each group's mixtures, as from `band_weights`."""
    components = local.shape[1] // WIDTH
    spectra, work = np.empty((components + 1, len(response))), np.empty(response.shape[1])
    mixtures = np.empty((len(local), components, len(directions), 3, len(nodes)))
    _fill_signals(local, response, nodes, directions, starts, mixtures, work, spectra)
    for g in range(len(local)):
        for b in range(starts[g], starts[g + 1]):
            spectra[-1, b] = share[b] * local[g, -1]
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
def _signals_gradient(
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
            component, out = local[g][c * WIDTH :], by_local[g][c * WIDTH :]
            weights_gradient(component, directions, mixtures[g][c : c + 1], by_weights, out)
