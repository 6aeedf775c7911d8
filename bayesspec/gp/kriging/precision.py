"""What expectation propagation needs of Q, the inverse of the noisy covariance of the sites."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.gls import site_factor
from bayesspec.gp.kriging.groups import Groups
from bayesspec.gp.kriging.regions import Region, solve_lower, solve_upper
from bayesspec.gp.kriging.sites import Sites
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

_CELL = 128  # the most sites
_SPLITS = 96  # with half as many, the gradient can be out by a posterior sd
_FEW_SITES = 4000  # can afford twice the splits
_CELLS_A_TASK = 8


class PrecisionProducts(NamedTuple):
    """For the sites' columns C. The last two have an entry for each of some covariances K."""

    gram: Array  # C' Q C
    weighted: Array  # Q C
    diagonal: Array  # of Q
    log_determinant: float  # of the covariance
    products: Array  # C' Q K Q C
    traces: Array  # of Q K


class DensePrecision:
    def solve(self, sites: Sites, kernel: Kernel, others: Sequence[Kernel]) -> PrecisionProducts:
        factor = site_factor(sites, kernel)
        white = lapack.dtrtrs(factor, sites.columns, lower=True)[0]
        inverse = lapack.dtrtri(factor, lower=True)[0]
        weighted = inverse.T @ white
        products, traces = np.empty((len(others), *2 * white.shape[1:])), np.empty(len(others))
        precision = inverse.T @ inverse if others else np.empty(0)
        for k, other in enumerate(others):
            matrix = other.matrix(sites.points, sites.points)
            products[k], traces[k] = weighted.T @ matrix @ weighted, np.vdot(precision, matrix)
        diagonal, log_determinant = (inverse**2).sum(axis=0), 2 * np.log(np.diag(factor)).sum()
        return PrecisionProducts(
            white.T @ white, weighted, diagonal, log_determinant, products, traces
        )


class CellPrecision:
    """Each cell of sites is solved with all the others: near ones singly, and far ones in groups.

    The groups are chosen once, so the results change smoothly with the kernel and the noise.
    """

    def __init__(self, sites: Sites, typical: Kernel) -> None:
        self._typical, groups = typical, Groups(sites, typical)
        tree, finer = groups.tree, sites.detail > 1 or len(sites.points) <= _FEW_SITES
        splits = _SPLITS * (1 + finer)
        cells = tree.cells(_CELL)

        def lay_out(part: slice) -> list[tuple[Array, slice]]:
            spans = tree.spans(cells[part])
            members, sets = groups.cell_covers(cells[part], splits, spans)
            found = []
            for own, terms, (start, _) in zip(members, sets, spans, strict=True):
                starts = tree.spans(terms)[:, 0]
                before = int((starts < start).sum())
                found.append((terms[np.argsort(starts)], slice(before, before + len(own))))
            return found

        # Each cell's terms from left to right, and which of them are its own sites.
        self._tasks = list(parallel_map(lay_out, chunks(len(cells), _CELLS_A_TASK)))

    def solve(self, sites: Sites, kernel: Kernel, others: Sequence[Kernel]) -> PrecisionProducts:
        """The Gram matrix conditions each cell on those before it, so it is positive definite."""
        groups, width = Groups(sites, self._typical), sites.columns.shape[1]
        columns = sites.columns, groups.tree.means(sites.columns)
        weighted, (diagonal, sds) = np.empty(sites.columns.shape), np.empty((2, len(sites.points)))

        def work(task: list[tuple[Array, slice]]) -> tuple[Array, Array, Array]:
            terms = groups.terms([own for own, _ in task], [kernel], [columns])
            gram = np.zeros((width, width))
            products, traces = np.zeros((len(others), width, width)), np.zeros(len(others))
            for number, (nodes, own) in enumerate(task):
                region, rows = Region(terms, number), nodes[own]
                upper, white = region.factor(kernel, 0)
                units = np.eye(len(upper), len(rows), -own.start)
                solve_lower(upper, units, own.start)
                gram += white[own].T @ white[own]
                weighted[rows], sds[rows] = units.T @ white, np.diag(upper)[own]
                diagonal[rows] = np.einsum("ij,ij->j", units, units)
                if not others:
                    continue
                solved = np.hstack([units, white])
                solve_upper(upper, solved)
                by_site, by_column = np.hsplit(region.at_points(solved), [len(rows)])
                for k, other in enumerate(others):
                    cross = other.matrix(region.points, sites.points[rows])
                    products[k] += weighted[rows].T @ (cross.T @ by_column)
                    traces[k] += np.einsum("ij,ij->", by_site, cross)
            return gram, products, traces

        each = zip(*parallel_map(work, self._tasks), strict=True)
        gram, products, traces = (np.sum(parts, axis=0) for parts in each)
        log_determinant = 2 * np.log(sds[sds > 0]).sum()
        return PrecisionProducts(gram, weighted, diagonal, log_determinant, products, traces)
