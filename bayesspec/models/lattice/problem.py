"""The field model on a grid: its periodogram's likelihoods, and regression by the FFT."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayesspec.data.collinearity import with_flat_priors
from bayesspec.gp.covariance.extent import Extent
from bayesspec.gp.covariance.spec import Covariance, Matern, matern_priors
from bayesspec.gp.kriging.solver import GroupedSolver, Solver
from bayesspec.gp.parts import CovarianceModel, Likelihood
from bayesspec.inference.posterior import ensemble_size
from bayesspec.inference.priors import Prior
from bayesspec.models.field.observed import ObservedField
from bayesspec.models.field.options import data_options
from bayesspec.models.field.problem import Problem, variance_of
from bayesspec.models.lattice.covariance import LatticeCovariance, frequencies, period_of
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.field_covariance import GridCovariance
from bayesspec.models.lattice.filling import filtered_grams
from bayesspec.models.lattice.fit import LatticeFit
from bayesspec.models.lattice.objectives import DensityWhittle, GridWhittle, PooledWhittle
from bayesspec.models.lattice.priors import SpectrumPriors
from bayesspec.models.lattice.spectra import ARMA, SAR, SpectralDensity
from bayesspec.results.estimates import Estimates
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

_LARGE = 250_000  # observed cells
_MOST_FOR_GLS = 20_000


@dataclass(frozen=True, eq=False, kw_only=True)
class GridProblem(Problem):
    grid: Grid
    spectrum: SAR | ARMA | SpectralDensity | None = None  # in place of the covariance

    @classmethod
    def of(
        cls, grid: Grid, spec: Any, likelihood: str, overrides: Any, automatic: bool = False
    ) -> Self:
        """`spec` is a covariance or a spectrum, and `likelihood` may be "auto"."""
        covariance, spectrum = (spec, None) if isinstance(spec, Covariance) else (Matern(), spec)
        if covariance.any_anisotropic and len(grid.shape) == 1:
            raise ValueError(
                "Anisotropy needs a grid with two axes or three. Use an isotropic Matern()."
            )
        o = grid.observations(in_lengths=spectrum is None)
        if likelihood == "auto":
            is_plain = (
                grid.response is None and grid.error is None and not covariance.any_anisotropic
            )
            pooled = is_plain and grid.count > _LARGE and "terms" not in data_options(o)
            likelihood = "published" if spectrum is not None else "pooled" if pooled else "tiles"
        if grid.response is None and (likelihood == "tiles" or covariance.any_anisotropic):
            order = np.lexsort(o.points.T)  # so that the layout of the input changes no tile
            o = replace(o.subset(order), rows=order)
        return cls(o, covariance, likelihood, overrides, automatic, grid=grid, spectrum=spectrum)

    @property
    def options(self) -> set[str]:
        found = super().options - {"published", "plain", "vertical"} | {"grid"}
        found |= set() if self.likelihood == "tiles" else {"periodogram"}
        return found if self.spectrum is None else found | {"spectrum"}

    @property
    def curves(self) -> int:  # type: ignore[override]
        """Each takes an FFT, unless there are tiles."""
        return Problem.curves if self.likelihood == "tiles" else ensemble_size(self.grid.count)

    def published(self, grid: Grid) -> "GridProblem":
        """This model on `grid`, with one of the paper's two likelihoods and no learned spectrum."""
        name, spec = (
            "plain" if self.likelihood == "plain" else "published",
            self.spectrum or self.covariance,
        )
        grid = replace(grid, design=with_flat_priors(grid.design, grid.x(grid.mask)))
        if self.covariance.learned:
            return GridProblem.of(grid, Matern(), name, matern_priors(self.overrides)).checked()
        return GridProblem.of(grid, spec, name, self.overrides).checked()

    @cached_property
    def extent(self) -> Extent:
        grid, directed = self.grid, self.covariance.any_anisotropic
        sides = np.abs((np.array(grid.shape) - 1) @ grid.axes.basis)
        box = Extent.of(
            np.outer([0, 1], sides), len(sides), variance_of(self.observations), directed
        )
        spacing = box.length / grid.count ** (1 / len(sides))
        return box._replace(spacing=spacing, near=grid.axes.spacing.min)

    def field_covariance(self, speed: float = 0.0) -> GridCovariance:
        basis = self.grid.axes.basis if self.spectrum is None else None
        return GridCovariance(shape=self.grid.shape, basis=basis)

    def periodogram_likelihood(self) -> Likelihood | None:
        adjusted = self.likelihood != "plain"
        if isinstance(self.priors, SpectrumPriors):
            return DensityWhittle(self.grid, adjusted, self.priors)
        if self.likelihood == "tiles":
            return None
        return (PooledWhittle if self.likelihood == "pooled" else GridWhittle)(self.grid, adjusted)

    def normal_equations(self, observed: ObservedField) -> tuple[Solver, Array]:
        if self.grid.count <= _MOST_FOR_GLS or "terms" in self.options:
            return super().normal_equations(observed)
        return GroupedSolver(), filtered_grams(self.grid, self._at_lags(observed.sets["theta"]))

    def describe(self) -> str:
        return (
            super().describe()
            if self.spectrum is None
            else f"{self.spectrum!r}, {self.likelihood} likelihood"
        )

    def fit(self, estimates: Estimates, *parts: Any) -> LatticeFit:
        return LatticeFit(estimates, self.grid, *parts)

    def _at_lags(self, thetas: Array) -> list[LatticeCovariance]:
        return [self.field_covariance().at_lags(theta) for theta in thetas]

    def _covariance_priors(
        self, overrides: Mapping[str, Any] | None, more: Mapping[str, Prior]
    ) -> CovarianceModel:
        if self.spectrum is None:
            return super()._covariance_priors(overrides, more)
        omega = frequencies(period_of(self.grid.shape))
        return SpectrumPriors(self.spectrum, overrides, variance_of(self.observations), omega)
