"""A mixture of Whittle likelihoods, in which a series' log spectrum departs from its cluster's.

The departure is Gaussian in the spline basis, and is integrated out by Laplace's method about its
linear estimate from the log ordinates. Without departures each term is Whittle's exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesspec.inference.op import log_likelihood
from bayesspec.models.clusters.bands import BandOrdinates
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks

# The parameter vector: these, the clusters' unnormalised weights, then their coefficients.
LEVEL_SD, SHAPE_SD, SHAPE_DECAY, WEIGHTS = range(4)
_CHUNK_ENTRIES = 30_000


class MixtureTerms(NamedTuple):
    """Of some series. Three axes are (series, clusters, bands)."""

    each: Array  # (series,) the log-likelihood
    membership: Array
    gaps: Array  # the series' coefficients, less the cluster's expectation of them
    shrinkage: Array  # (series, bands) the share of a gap that is taken as a departure
    slopes: Array  # of the Whittle term, in the coefficients


def mixture_potential(ordinates: BandOrdinates, theta: Any) -> Any:
    return log_likelihood(mixture_kernel, theta, *ordinates)


def split(theta: Array, bands: int) -> tuple[Array, Array]:
    """The weights and the coefficients, for one parameter vector or several."""
    count = (theta.shape[-1] - WEIGHTS) // (bands + 1)
    weights, rest = np.split(theta[..., WEIGHTS:], [count], axis=-1)
    return weights / weights.sum(axis=-1, keepdims=True), rest.reshape(*weights.shape, bands)


def variance_shares(roughness: Array, decay: float) -> Array:
    """How a variance of shape is spread over the coefficients after the level."""
    shares = np.exp(-decay * roughness)
    return shares / shares.sum()


def terms_of(theta: Array, o: BandOrdinates) -> MixtureTerms:
    return _terms(theta, o, slice(None), _expectations(theta, o)[2])


def _expectations(theta: Array, o: BandOrdinates) -> tuple[Array, Array, Array]:
    """The spectra, their expected ordinates by pattern, and the coefficients of those in logs."""
    spectra = np.exp(split(theta, len(o.basis))[1] @ o.basis.T)
    expected = spectra @ o.windows.mT
    return spectra, expected, np.log(expected) @ (o.basis * _widths(o)[:, None])


def _widths(o: BandOrdinates) -> Array:
    return 1 / (o.basis**2).sum(axis=1)


def _terms(theta: Array, o: BandOrdinates, rows: slice, centres: Array) -> MixtureTerms:
    count, bands = o.size[rows, None], len(o.basis)
    information = np.empty((len(count), bands))
    information[:, 0] = theta[LEVEL_SD] ** 2 + o.level_variance[rows]
    information[:, 1:] = theta[SHAPE_SD] ** 2 * variance_shares(o.roughness, theta[SHAPE_DECAY])
    information *= count
    shrinkage = information / (1 + information)
    centres = centres[o.pattern[rows]]
    gaps = o.coefficients[rows, None] - centres
    own = centres + shrinkage[:, None] * gaps
    ratios = np.exp(np.minimum(own.reshape(-1, bands) @ -o.basis.T, 300)).reshape(own.shape)
    ratios *= o.power[rows, None]
    slopes = (ratios.reshape(-1, bands) @ (o.basis * _widths(o)[:, None])).reshape(own.shape)
    penalty = np.einsum("ikb,ikb,ib->ik", gaps, gaps, shrinkage * (1 - shrinkage)) / 2
    logs = np.log(split(theta, bands)[0]) - count * (own[..., 0] + slopes[..., 0] + penalty)
    most = logs.max(axis=1, keepdims=True)
    odds = np.exp(logs - most)
    total = odds.sum(axis=1, keepdims=True)
    slopes[..., 0] -= 1
    each = (most + np.log(total))[:, 0] - np.log1p(information).sum(axis=1) / 2
    return MixtureTerms(each, odds / total, gaps, shrinkage, slopes)


def mixture_kernel(theta: Array, *data: Array) -> tuple[float, Array]:
    o = BandOrdinates(*data)
    spectra, expected, centres = _expectations(theta, o)
    value, sizes, by_variance = 0.0, np.zeros(len(spectra)), np.zeros(len(o.basis))
    by_centres = np.zeros_like(centres)
    for rows in chunks(len(o.size), _CHUNK_ENTRIES // spectra.size + 1):
        each, membership, gaps, shrinkage, slopes = _terms(theta, o, rows, centres)
        count, left = o.size[rows, None], 1 - shrinkage
        value += each.sum()
        sizes += membership.sum(axis=0)
        weighted = gaps * membership[..., None]
        by_shrinkage = np.einsum("ikb,ikb->ib", weighted, slopes)
        by_shrinkage += (shrinkage - 0.5) * np.einsum("ikb,ikb->ib", weighted, gaps)
        by_variance += (count * left * (count * left * by_shrinkage - 0.5)).sum(axis=0)
        slopes *= membership[..., None]
        slopes += weighted * shrinkage[:, None]
        if len(centres) == 1:
            by_centres[0] += np.einsum("ikb,ib->kb", slopes, count * left)
        else:
            np.add.at(by_centres, o.pattern[rows], slopes * (count * left)[:, None])

    by_expected = by_centres @ o.basis.T * _widths(o) / expected
    by_coefficients = ((by_expected @ o.windows).sum(axis=0) * spectra) @ o.basis
    raw = theta[WEIGHTS : WEIGHTS + len(spectra)]
    shares = variance_shares(o.roughness, theta[SHAPE_DECAY])
    by_shares = by_variance[1:] * shares
    by_departures = [
        2 * theta[LEVEL_SD] * by_variance[0],
        2 * theta[SHAPE_SD] * by_shares.sum(),
        theta[SHAPE_SD] ** 2 * by_shares @ (shares @ o.roughness - o.roughness),
    ]
    by_weights = sizes / raw - len(o.size) / raw.sum()
    return value, np.concatenate([by_departures, by_weights, by_coefficients.ravel()])
