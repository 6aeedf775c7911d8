"""Where a latent field's rows lie, and how their pseudo-data are cut into tiles."""

from dataclasses import dataclass, replace
from typing import Protocol

from bayesspec.gp.covariance.matern import Kernel, MaternKernel
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.likelihood import PooledLikelihood, TileLikelihood
from bayesspec.gp.tiles.pilot import mean_anisotropy
from bayesspec.runtime.arrays import Array


class LatentLayout(Protocol):
    @property
    def points(self) -> Array: ...

    @property
    def detail(self) -> int:
        """As for `Sites`."""

    @property
    def speed(self) -> float:
        """As in `Dynamics`, or zero without a time."""

    def kernel(self, theta: Array) -> Kernel: ...

    def at(self, rows: Array) -> "LatentLayout": ...

    def suited(self, theta: Array, noise: Noise) -> "LatentLayout":
        """The one in which this covariance is about isotropic."""

    def bands(self, columns: Array, noise: Noise) -> PooledLikelihood: ...


@dataclass(frozen=True, eq=False)
class SpaceLayout:
    points: Array
    vector: Array | None = None  # the anisotropy, if the bands resolve direction
    detail, speed = 1, 0.0

    def kernel(self, theta: Array) -> Kernel:
        return MaternKernel(theta)

    def at(self, rows: Array) -> "SpaceLayout":
        return replace(self, points=self.points[rows])

    def suited(self, theta: Array, noise: Noise) -> "SpaceLayout":
        return self if self.vector is None else replace(self, vector=mean_anisotropy(theta))

    def bands(self, columns: Array, noise: Noise) -> PooledLikelihood:
        return TileLikelihood(self.points, columns, noise, self.vector)
