"""The form of a `LatticeField` with a family. Its cells are taken as scattered sites."""

from typing import Any

from bayesspec.gp.covariance.models import covariance_model
from bayesspec.gp.covariance.priors import MaternPriors
from bayesspec.gp.covariance.spec import Covariance, Matern, Multiscale
from bayesspec.gp.kriging.solver import DENSE_SITES
from bayesspec.gp.latent.layout import SpaceLayout
from bayesspec.gp.latent.priors import FamilyPriors, latent_variance
from bayesspec.models.latent import LatentForm, LatentParts, latent_data
from bayesspec.models.lattice.data import Grid
from bayesspec.models.lattice.family_fit import FamilyLatticeFit, cell_points
from bayesspec.models.lattice.fit import LatticeFit
from bayesspec.models.lattice.form import grid_extent, likelihood_name


class FamilyGrid(LatentForm[LatticeFit]):
    name = "tiles"

    def __init__(self, grid: Grid, spec: Any, likelihood: str, overrides: Any) -> None:
        if not isinstance(spec, Covariance) or likelihood not in ("auto", "tiles"):
            raise ValueError(
                'family= takes Matern(), a sum of them, Multiscale() or "auto", and the "auto" or '
                '"tiles" likelihood.'
            )
        likelihood_name(grid, spec, likelihood)  # refuses directions on one axis
        assert grid.response is not None
        self._grid, self._spec, self._overrides = grid, spec, overrides
        family, rows, x = grid.response.family, grid.rows(), grid.x(grid.mask)
        self._extent = grid_extent(grid, spec)._replace(variance=latent_variance(family, rows, x))
        priors = FamilyPriors(
            family,
            rows,
            overrides,
            lambda own, more: covariance_model(
                spec, own, self._extent, grid.axes.spacing.min, more
            ),
        )
        layout = SpaceLayout.of(cell_points(grid), spec.any_anisotropic)
        data = latent_data(family, layout.points, x, rows, grid.count <= DENSE_SITES)
        super().__init__(data, priors, layout, grid.design)

    def automatic(self) -> "FamilyGrid":
        """Itself if the data show its directions, and otherwise one without them."""
        grid, spec = self._grid, self._spec
        if not spec.any_anisotropic:
            return self
        pilot, central = (
            FamilyGrid(grid, Matern(), "tiles", None),
            MaternPriors(spec, None, self._extent),
        )
        if pilot.shows_direction(cell_points(grid), central):
            return self
        return FamilyGrid(grid, Multiscale(), "tiles", self._overrides)

    def fit_of(self, parts: LatentParts) -> LatticeFit:
        return FamilyLatticeFit(
            parts.estimates,
            self._grid,
            f"{self._spec!r}, tiles likelihood",
            True,
            parts.parameters,
            parts.curves,
            parts.coefficients,
            parts.roots,
            parts.spectrum,
            _latent=parts.posterior,
        )
