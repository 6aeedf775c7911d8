"""The covariance of a field whose sites are the cells of a grid."""

import numpy as np

from bayesspec.gp.covariance.matern import Kernel
from bayesspec.models.field.covariance import FieldCovariance
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.lattice.covariance import LatticeCovariance
from bayesspec.models.lattice.filling import simulate_noisy
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_DIGITS = 7  # to which a point's cell number is found


@record("grid_covariance")
class GridCovariance(FieldCovariance):
    """With a `basis` its points are in lengths. Without one they are cell numbers, and `theta` is a
    spectral density."""

    shape: tuple[int, ...] = ()
    basis: Array | None = None

    def at_lags(self, theta: Array) -> LatticeCovariance:
        return LatticeCovariance(theta, self.shape, self.basis)

    def kernel(self, values: dict[str, Array]) -> Kernel:
        return self.at_lags(values["theta"]).kernel

    def cells(self, points: Array) -> Array:
        """The inverse of `cell_points`."""
        if self.basis is None:
            return points
        return np.round(
            points @ np.linalg.inv(self.basis) + (np.array(self.shape) - 1) / 2, _DIGITS
        )

    def draw(
        self, values: dict[str, Array], inputs: Inputs, count: int, rng: np.random.Generator
    ) -> Array:
        """At cells of the grid."""
        cells = tuple(self.cells(inputs.space).astype(np.int64).T)
        grids = simulate_noisy(self.at_lags(values["theta"]), count, rng)
        return np.column_stack([grid[cells] for grid in grids])
