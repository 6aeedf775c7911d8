"""The covariance of a `MaternField`, in whichever form its parameters call for."""

from typing import NamedTuple

import numpy as np

from bayesspec.covariance.coregional import CoregionalKernel
from bayesspec.covariance.matern import WIDTH, Kernel, MaternKernel
from bayesspec.covariance.nonstationary import NonstationaryKernel
from bayesspec.covariance.surfaces import Surfaces
from bayesspec.runtime.arrays import Array

_COVER = 60


class FieldCovariance(NamedTuple):
    theta: Array  # the parameter matrix, flattened, then the nugget
    surfaces: Surfaces | None = None
    splines: Array | None = None  # (surfaces, splines)
    coregion: Array | None = None  # (components + 1, variables, variables)

    def kernel(self, unit: float) -> Kernel:
        """`unit` is that of `label_points`, for several variables."""
        if self.coregion is None:
            return self._of_entries(np.arange(len(self.theta)))
        return CoregionalKernel(self.parts(), self.coregion, unit)

    def parts(self) -> list[Kernel]:
        """A scalar kernel for each nested component, each with the nugget."""
        firsts = range(0, len(self.theta) - 1, WIDTH)
        return [self._of_entries(np.append(np.arange(WIDTH) + first, -1)) for first in firsts]

    def _of_entries(self, entries: Array) -> Kernel:
        theta, surfaces, splines, _ = self
        if surfaces is None or splines is None:
            return MaternKernel(theta[entries])
        grid = surfaces.grid
        cover = grid.low + np.indices((_COVER, _COVER)).reshape(2, -1).T * (
            (grid.high - grid.low) / (_COVER - 1)
        )
        return NonstationaryKernel(
            lambda points: np.ascontiguousarray(surfaces.local(theta, splines, points)[:, entries]),
            cover,
        )
