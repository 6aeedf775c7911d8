"""Where a latent field's rows lie, and how their pseudo-data are cut into tiles."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol

from bayesspec.gp.covariance.matern import Kernel, MaternKernel
from bayesspec.gp.latent.correction import corrected_band_kernel
from bayesspec.gp.parts import Noise
from bayesspec.gp.tiles.likelihood import PooledLikelihood, TileLikelihood
from bayesspec.gp.tiles.pilot import mean_anisotropy
from bayesspec.inference.op import ValueAndGradient
from bayesspec.runtime.arrays import Array


class PseudoWhittle(NamedTuple):
    likelihood: PooledLikelihood
    layout: type["LatentLayout"]  # which holds the compiled function, so that no pickle does
    data: tuple[Array, ...]

    @property
    def corrected(self) -> ValueAndGradient:
        """Of what an `FamilyTerm` has seen, the `data`, and a `Correction`."""
        return self.layout.corrected


class LatentLayout(Protocol):
    corrected: ClassVar[Any]

    @property
    def points(self) -> Array: ...

    @property
    def detail(self) -> int:
        """As for `Sites`."""

    @property
    def second_start(self) -> Mapping[str, float]:
        """Steps in some parameters' logs, from the prior's mode towards another likely one."""

    def kernel(self, theta: Array) -> Kernel: ...

    def at(self, rows: Array) -> "LatentLayout": ...

    def suited(self, theta: Array, noise: Noise) -> "LatentLayout":
        """The one in which this covariance is about isotropic."""

    def whittle(self, columns: Array, noise: Noise) -> PseudoWhittle: ...


@dataclass(frozen=True, eq=False)
class SpaceLayout:
    points: Array
    vector: Array | None = None  # the anisotropy, if the bands resolve direction
    detail = 1
    corrected: ClassVar[Any] = staticmethod(corrected_band_kernel)
    second_start: ClassVar[Mapping[str, float]] = {}

    def kernel(self, theta: Array) -> Kernel:
        return MaternKernel(theta)

    def at(self, rows: Array) -> "SpaceLayout":
        return replace(self, points=self.points[rows])

    def suited(self, theta: Array, noise: Noise) -> "SpaceLayout":
        return self if self.vector is None else replace(self, vector=mean_anisotropy(theta))

    def whittle(self, columns: Array, noise: Noise) -> PseudoWhittle:
        likelihood = TileLikelihood(self.points, columns, noise, self.vector)
        response, nodes, directions, _, _, *noises = likelihood.ordinates.bands
        return PseudoWhittle(likelihood, SpaceLayout, (response, nodes, directions, *noises))
