"""Each site's error when it is kriged from all the others (Dubrule 1983).

With Q the inverse covariance of the residuals r, it is (Q r)_i / Q_ii, and its variance 1 / Q_ii.
"""

import numpy as np
from scipy.linalg import lapack

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.kriging.gls import site_factor
from bayesspec.gp.kriging.groups import Groups
from bayesspec.gp.kriging.regions import Region
from bayesspec.gp.kriging.sites import Sites
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

_CELL = 72  # the most sites
_SPLITS = 72
_CELLS_A_TASK = 64


def dense_errors(sites: Sites, kernel: Kernel, residuals: Array) -> tuple[Array, Array]:
    upper = site_factor(sites, kernel).T
    return _from_factor(upper, lapack.dtrtrs(upper, residuals, trans=1)[0])


def grouped_errors(sites: Sites, kernel: Kernel, residuals: Array) -> tuple[Array, Array]:
    groups, found = Groups(sites, kernel), np.empty((2, len(residuals)))
    cells, columns = (
        groups.tree.cells(_CELL),
        (residuals[:, None], groups.tree.means(residuals[:, None])),
    )

    def work(part: slice) -> None:
        members, sets = groups.cell_covers(cells[part], _SPLITS, groups.tree.spans(cells[part]))
        terms = groups.terms(sets, [kernel], [columns])
        for number, own in enumerate(members):
            upper, white = Region(terms, number).factor(kernel, 0)
            found[:, own] = _from_factor(upper[-len(own) :, -len(own) :], white[-len(own) :, 0])

    for _ in parallel_map(work, chunks(len(cells), _CELLS_A_TASK), "Local errors"):
        pass
    return found[0], found[1]


def _from_factor(upper: Array, white: Array) -> tuple[Array, Array]:
    """For values whose covariance has this Cholesky factor, and which it whitens to `white`."""
    diagonal = np.diag(upper)
    redundant = np.diag((diagonal == 0) * (diagonal.max() or 1))
    inverse = lapack.dtrtri(upper + redundant)[0]
    precision = (inverse**2).sum(axis=1)
    return inverse @ white / np.sqrt(precision), 1 / precision
