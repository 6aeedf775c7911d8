"""The ways to solve with V, the covariance of noisy sites. A fit chooses one, once."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import solve_triangular

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.gls import (
    grams_of,
    grouped_grams,
    repeat_gram,
    site_factor,
    whitened_by_cell,
)
from bayesspec.gp.kriging.krigers import DenseKriger, GroupKriger
from bayesspec.gp.kriging.leave_out import dense_errors, grouped_errors
from bayesspec.gp.kriging.precision import CellPrecision, DensePrecision
from bayesspec.gp.kriging.sites import DistinctSites, Sites
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record
from bayesspec.runtime.threads import parallel_map

DENSE_SITES = 500


class Solver(ABC):
    @abstractmethod
    def whitened(
        self, sites: DistinctSites, kernels: Sequence[Kernel]
    ) -> Iterator[tuple[Array, Array]]:
        """The sites' columns made independent under each kernel, in pieces.

        A piece is its sites, and an array of shape (kernels, sites, columns).
        """

    @abstractmethod
    def leave_one_out(self, sites: Sites, kernel: Kernel, residuals: Array) -> tuple[Array, Array]:
        """Each site's standardised error when it is kriged from the others, and its variance."""

    @abstractmethod
    def kriger(self, sites: Sites, kernels: Sequence[Kernel]) -> DenseKriger | GroupKriger: ...

    @abstractmethod
    def precision(self, sites: Sites, typical: Kernel) -> DensePrecision | CellPrecision:
        """For kernels and noises that are near these."""

    def grams(self, sites: Sites, kernels: Sequence[Kernel]) -> Array:
        """The normal equations of GLS for each kernel: C' V^-1 C, where C is [X, y]."""
        grams = self._site_grams(sites, kernels)
        if len(sites.repeat_points):
            grams += [repeat_gram(sites, kernel) for kernel in kernels]
        return grams

    def one_step_errors(self, sites: Sites, kernel: Kernel, coefficients: Array) -> Array:
        """Standardised, at each site."""
        errors = np.empty(len(sites.points))
        for rows, piece in self.whitened(sites, [kernel]):
            errors[rows] = piece[0] @ np.append(-coefficients, 1)
        return errors

    def _site_grams(self, sites: Sites, kernels: Sequence[Kernel]) -> Array:
        return grams_of(self.whitened(sites, kernels))


@record("dense_solver")
class DenseSolver(Solver):
    """By the Cholesky factor of V."""

    def whitened(
        self, sites: DistinctSites, kernels: Sequence[Kernel]
    ) -> Iterator[tuple[Array, Array]]:
        def solve(kernel: Kernel) -> Array:
            return solve_triangular(site_factor(sites, kernel), sites.columns, lower=True)

        found = np.array(list(parallel_map(solve, kernels, "Coefficients")))
        yield np.arange(len(sites.points)), found

    def leave_one_out(self, sites: Sites, kernel: Kernel, residuals: Array) -> tuple[Array, Array]:
        return dense_errors(sites, kernel, residuals)

    def kriger(self, sites: Sites, kernels: Sequence[Kernel]) -> DenseKriger:
        return DenseKriger(sites, kernels)

    def precision(self, sites: Sites, typical: Kernel) -> DensePrecision:
        return DensePrecision()


@record("grouped_solver")
class GroupedSolver(Solver):
    """Each small region is conditioned on near sites singly, and on far ones in groups."""

    def whitened(
        self, sites: DistinctSites, kernels: Sequence[Kernel]
    ) -> Iterator[tuple[Array, Array]]:
        return whitened_by_cell(sites, kernels)

    def leave_one_out(self, sites: Sites, kernel: Kernel, residuals: Array) -> tuple[Array, Array]:
        return grouped_errors(sites, kernel, residuals)

    def kriger(self, sites: Sites, kernels: Sequence[Kernel]) -> GroupKriger:
        return GroupKriger(sites, kernels)

    def precision(self, sites: Sites, typical: Kernel) -> CellPrecision:
        return CellPrecision(sites, typical)

    def _site_grams(self, sites: Sites, kernels: Sequence[Kernel]) -> Array:
        return grouped_grams(sites, kernels)


def solver_for(sites: int, most_dense: float = DENSE_SITES) -> Solver:
    return DenseSolver() if sites <= most_dense else GroupedSolver()
