"""Block kriging: the posterior of a weighted sum of the field over the nodes of a region.

A large region is cut into pieces, each kriged from the terms around it. Its variance is the sum of
each piece's covariance with the whole, in which the far nodes stand in groups.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.covers import covers
from bayesspec.gp.kriging.krigers import Conditioning
from bayesspec.gp.kriging.predictor import Kriging
from bayesspec.gp.kriging.tree import grow
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks

_ROWS = 96  # of a covariance at a time, which stay in the cache
_SPLITS = 500  # of the groups of other nodes
_NEGLIGIBLE = 1e-4  # of the largest variance at a node, in draws

# From the field's mean, variance and nugget at some nodes, to the map from its values there to what
# is averaged. The nodes lie along the last axis.
Response = Callable[[Array, Array, Array], Callable[[Array], Array]]


class Weighted(NamedTuple):
    points: Array
    weights: Array


class Piece(NamedTuple):
    points: Array
    x: Array
    weights: Array
    scale: Array  # of the errors
    rest: Weighted  # the region's other nodes, with the scale in their weights


class Sums(NamedTuple):
    """A row for each kernel. Those of a region's pieces add up."""

    means: Array
    variances: Array  # given the coefficients
    loadings: Array  # on independent normals, of the coefficients' errors

    @property
    def total_variances(self) -> Array:
        return np.maximum(self.variances, 0) + (self.loadings**2).sum(axis=1)


class Drawn(NamedTuple):
    """A response to the field at a piece's nodes."""

    draws: Array  # (draws, nodes)
    slopes: Array  # (nodes,) of the response in the field, over its posterior
    shared: float  # the covariance of the field's sum with the other pieces', which the draws lack


def others_around(nodes: Weighted, pieces: Sequence[slice], typical: Kernel) -> Iterator[Weighted]:
    """For each piece, the rest of the nodes: near ones singly, and far ones at their centroids."""
    if len(pieces) == 1:
        yield Weighted(nodes.points[:0], nodes.weights[:0])
        return
    space, size = typical.search_space(nodes.points), len(nodes.points)
    tree = grow(space, nodes.weights / nodes.weights.max())
    points = np.vstack([nodes.points, tree.means(nodes.points)])
    before = np.append(0, np.cumsum(nodes.weights[tree.order]))
    radius = np.linalg.norm(tree.box[:, 1] - tree.box[:, 0], axis=1) / 2
    for own in pieces:
        corners = np.array([[space[own].min(axis=0), space[own].max(axis=0)]])
        (cover,) = covers(tree, radius, corners, np.zeros((1, 2), np.int64), _SPLITS)
        cover = cover[(cover >= size) | (cover < own.start) | (cover >= own.stop)]
        yield Weighted(points[cover], np.diff(before[tree.spans(cover)], axis=1)[:, 0])


def half_distance(kernel: Kernel, point: Array, longest: float) -> float:
    """The least along the first two axes at which the correlation is a half, up to `longest`."""
    lags = longest * np.geomspace(1e-5, 1, 60)
    steps = lags[:, None, None] * np.eye(2, len(point))
    covariance = kernel.matrix(point[None], (point + steps).reshape(-1, len(point)))
    faded = covariance.reshape(-1, 2).min(axis=1) < kernel.variance(point[None])[0] / 2
    return float(lags[faded.argmax()]) if faded.any() else longest


class Blocks:
    def __init__(self, kriging: Kriging) -> None:
        self._kriging, self._around = kriging, kriging.conditioner()

    def sums(self, piece: Piece) -> Sums:
        """Of the field itself."""
        kriging, errors, found = self._kriging, piece.weights * piece.scale, []
        both = np.column_stack([piece.weights, errors])
        for k, given in enumerate(self._around(piece.points)):
            kernel = kriging.kernels[k]
            white = given.whiten(_times(kernel, given.points, piece.points, both))
            kriged = white.T @ given.columns
            unexplained = both.T @ piece.x - kriged[:, :-1]
            variance = _quadratic(kernel, piece.points, errors) - white[:, 1] @ white[:, 1]
            variance += _with_rest(kernel, given, piece, white[:, 1])
            mean = kriged[0, -1] + unexplained[0] @ kriging.coefficients[k]
            found.append((mean, variance, unexplained[1] @ kriging.roots[k]))
        return Sums(*map(np.array, zip(*found, strict=True)))

    def draws(
        self, piece: Piece, response: Response, shocks: Array, rng: np.random.Generator
    ) -> Drawn:
        """Of a response to the field. `shocks`, shape (kernels, coefficients, draws), are normals
        that all the pieces share."""
        kriging, errors = self._kriging, piece.weights * piece.scale
        draws, slopes, shared = [], [], []
        for k, given in enumerate(self._around(piece.points)):
            kernel, scale = kriging.kernels[k], piece.scale[:, None]
            white = given.whiten(kernel.matrix(given.points, piece.points))
            kriged = white.T @ given.columns
            unexplained = piece.x - kriged[:, :-1]
            mean = kriged[:, -1] + unexplained @ kriging.coefficients[k]
            root = _root(kernel.matrix(piece.points, piece.points) - white.T @ white)
            root = scale * np.hstack([root, unexplained @ kriging.roots[k]])
            own = rng.standard_normal((root.shape[1] - len(shocks[k]), shocks.shape[2]))
            sd = np.linalg.norm(root, axis=1) + 1e-150
            averaged = response(mean, sd**2, kernel.noise(piece.points) * piece.scale**2)
            draws.append(averaged(mean + (root @ np.vstack([own, shocks[k]])).T))
            slopes.append((averaged(mean + sd) - averaged(mean - sd)) / (2 * sd))
            shared.append(_with_rest(kernel, given, piece, white @ errors))
        return Drawn(np.concatenate(draws), np.mean(slopes, axis=0), float(np.mean(shared)))


def _with_rest(kernel: Kernel, given: Conditioning, piece: Piece, white: Array) -> float:
    """The posterior covariance of a piece's sum, whose whitened covariances are `white`, with that
    of the other nodes."""
    points, weights = piece.rest.points, piece.rest.weights[:, None]
    if not len(points):
        return 0.0
    prior = (piece.weights * piece.scale) @ _times(kernel, piece.points, points, weights)
    return float((prior - white @ given.whiten(_times(kernel, given.points, points, weights)))[0])


def _times(kernel: Kernel, at: Array, points: Array, weights: Array) -> Array:
    """The covariance of `at` with `points`, times the columns `weights`."""
    return np.vstack([kernel.matrix(at[rows], points) @ weights for rows in chunks(len(at), _ROWS)])


def _quadratic(kernel: Kernel, points: Array, weights: Array) -> float:
    """The prior variance of a weighted sum, from half of the covariance."""
    total = 0.0
    for rows in chunks(len(points), _ROWS):
        twice = np.append(2 * weights[: rows.start], weights[rows])
        total += weights[rows] @ kernel.matrix(points[rows], points[: rows.stop]) @ twice
    return total


def _root(covariance: Array) -> Array:
    """By pivoted Cholesky, since a smooth field at close nodes has a low rank."""
    if (largest := covariance.diagonal().max()) <= 0:
        return covariance[:, :0]
    factor, order, rank, _ = lapack.dpstrf(covariance, _NEGLIGIBLE * largest, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(order)]
