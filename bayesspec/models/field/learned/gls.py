"""The loss that the learners minimise: what the field and the mean's columns cannot explain.

A pilot fit gives working values r, with the covariance V of a field and its noise, and a mean
X b with the prior precision P. With b integrated out, a function g has the loss

    (r - g)' Q (r - g),   Q = V^-1 - V^-1 X (X' V^-1 X + P)^-1 X' V^-1.

So a learner gains nothing by following the field, or any column of X. V^-1 is B'B, for the sparse
factor B of Vecchia (1988).
"""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.vecchia import Vecchia
from bayesspec.runtime.arrays import Array

_NEIGHBOURS = 12
_LEAST_NOISE = 1e-6  # of the sill, for rows that share a site
_NOISE_SHARES = 0.4 ** np.arange(7)
_RIDGE = 1e-9  # of the diagonal, for columns that some rows cannot tell apart


class Pilot(NamedTuple):
    """A fit without a learner. The first four have an entry for each row."""

    points: Array
    values: Array  # Gaussian ones or a family's pseudo-data, less any offset and formula's terms
    noise: Array  # its variance
    x: Array
    prior: Array  # the precision of each coefficient
    lines: Array  # the columns of x that are `CovariateLines`
    kernel: Kernel

    def at(self, rows: Array) -> "Pilot":
        points, values, noise, x = (part[rows] for part in self[:4])
        return Pilot(points, values, noise, x, self.prior, self.lines, self.kernel)

    @property
    def weights(self) -> Array:
        """For a learner that takes the rows as independent. They average one."""
        found = 1 / (self.noise + self.kernel.variance(self.points))
        return found / found.mean()


class Loss:
    def __init__(self, pilot: Pilot) -> None:
        """The rows are in a random order."""
        self.values, self._whitener = pilot.values, _whitener(pilot)
        self._transposed = self._whitener.T.tocsr()
        self.diagonal = (self._whitener**2).sum(axis=0)  # of V^-1
        self._pilot = pilot
        self._integrate(pilot.x, pilot.prior)

    def without_lines(self) -> "Loss":
        """In which X lacks the covariates' straight lines, so that g may take their place."""
        found, own = copy(self), self._pilot
        found._integrate(np.delete(own.x, own.lines, axis=1), np.delete(own.prior, own.lines))
        return found

    def _integrate(self, x: Array, prior: Array) -> None:
        squares = (white := self._whitener @ x).T @ white
        precision = squares + np.diag(prior + _RIDGE * np.diag(squares) + 1e-300)
        self._factor = cholesky(precision, lower=True)
        self._basis = solve_triangular(self._factor, white.T, lower=True)

    def times(self, vector: Array) -> Array:
        """Q times it."""
        white = self._whitener @ vector
        return self._transposed @ (white - self._basis @ white @ self._basis)

    def gram(self, columns: Array) -> Array:
        """C'QC, where C is the `columns` and then r."""
        white = self._whitener @ np.column_stack([columns, self.values])
        explained = self._basis @ white
        return white.T @ white - explained.T @ explained

    def gain(self, learned: Array) -> float:
        """The root of what the best multiple of these values takes from the loss, with its sign."""
        (square, product), _ = self.gram(learned)
        return float(product / np.sqrt(square + 1e-300))

    def coefficients(self, learned: Array) -> Array:
        """The posterior mean of b, given these values of g."""
        white = self._whitener @ (self.values - learned)
        return solve_triangular(self._factor, self._basis @ white, lower=True, trans="T")


def white_variance(pilot: Pilot, residuals: Array) -> float:
    """The typical variance of the noise, where the field is some multiple of the pilot's."""

    def likeliest(share: float) -> tuple[float, float]:
        """The deviance, and that variance, with this share of the pilot's noise."""
        whitener = _whitener(pilot._replace(noise=share * pilot.noise))
        multiple = np.mean((whitener @ residuals) ** 2) + 1e-300
        deviance = np.log(multiple) - 2 * np.log(whitener.diagonal()).mean()
        return deviance, multiple * share * float(np.median(pilot.noise))

    return min(map(likeliest, _NOISE_SHARES))[1]


def _whitener(pilot: Pilot) -> sparse.csr_array:
    points, kernel = pilot.points, pilot.kernel
    noise = np.maximum(pilot.noise, _LEAST_NOISE * kernel.variance(points))
    return Vecchia(points, kernel, _NEIGHBOURS).whitener(noise)
