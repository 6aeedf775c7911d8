"""The kriging variance on a grid, from one set of neighbours for each small block of cells."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.gp.kriging.sites import scrambled_sites
from bayesspec.gp.kriging.solver import DENSE_SITES
from bayesspec.inference.gaussian import dense_factor, krige_dense
from bayesspec.models.lattice.covariance import LagKernel, LatticeCovariance
from bayesspec.models.lattice.data import Grid
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import chunks, parallel_map

_SIDE = {1: 32, 2: 8, 3: 4}
_THINNING = 3
# How many neighbours to take from all the observed cells, and then from each thinning.
_COUNTS = {1: (64, 24, 12, 8, 8), 2: (150, 70, 36, 20, 12, 10, 8, 8), 3: (340, 140, 60, 24, 12, 8)}
_BLOCKS_PER_TASK = 32


class BlockVariances:
    """Leaving distant cells out can only raise a kriging variance, so these are upper bounds."""

    def __init__(self, grid: Grid, covariances: Sequence[LatticeCovariance], roots: Array) -> None:
        self._covariances, self._roots = covariances, roots
        self._kernels = [LagKernel(covariance.lagged) for covariance in covariances]
        self._typical = typical = covariances[0]
        points, place = scrambled_sites(typical.points(np.argwhere(grid.mask)))
        order = np.argsort(place)
        self._cells, self._x = np.argwhere(grid.mask)[order], grid.x(grid.mask)[order]
        self._known = grid.known()[grid.mask][order]
        space = typical.kernel.search_space(points)
        counts = _COUNTS[len(grid.shape)] if len(points) > DENSE_SITES else (len(points),)
        self._searches = [
            (cKDTree(space[: len(space) // _THINNING**level], balanced_tree=False), count)
            for level, count in enumerate(counts)
            if len(space) // _THINNING**level >= count
        ]

    def __call__(self, cells: Array, x: Array) -> Array:
        """The latent field's, with the uncertainty of its mean: (parameter sets, targets)."""
        typical, side = self._typical, _SIDE[cells.shape[1]]
        # Blocks are laid out in lengths, so that neither the targets nor the layout moves them.
        origin = np.zeros((1, cells.shape[1]))
        steps = np.abs(typical.points(np.eye(cells.shape[1])) - typical.points(origin)).sum(axis=0)
        corner = np.floor((typical.points(cells) / steps + 0.25) / side).astype(np.int64)
        key = np.ravel_multi_index(
            tuple((corner - corner.min(axis=0)).T), np.ptp(corner, axis=0) + 1
        )
        order = np.argsort(key, kind="stable")
        blocks = np.split(order, np.flatnonzero(np.diff(key[order])) + 1)
        out = np.empty((len(self._kernels), len(cells)))

        def work(part: slice) -> None:
            centres = (corner[[rows[0] for rows in blocks[part]]] + 0.5) * side * steps
            centres = typical.kernel.search_space(centres)
            near = np.hstack([tree.query(centres, count)[1] for tree, count in self._searches])
            for rows, index in zip(blocks[part], near, strict=True):
                out[:, rows] = self._block(np.unique(index), cells[rows], x[rows])

        for _ in parallel_map(work, chunks(len(blocks), _BLOCKS_PER_TASK), "Variances"):
            pass
        return out

    def _block(self, index: Array, targets: Array, x: Array) -> list[Array]:
        known, found = self._cells[index], []
        for kernel, covariance, root in zip(
            self._kernels, self._covariances, self._roots, strict=True
        ):
            matrix = kernel.blocks(known[None])[0]
            matrix.flat[:: len(known) + 1] += covariance.nugget + self._known[index]
            cross, prior = kernel.matrix(targets, known), kernel.variance(targets)
            kriged, variance = krige_dense(dense_factor(matrix), cross, prior, self._x[index])
            found.append(variance + (((x - kriged) @ root) ** 2).sum(axis=1))
        return found
