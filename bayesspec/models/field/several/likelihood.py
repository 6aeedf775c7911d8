"""The matrix Whittle likelihood of several variables, in space or in space and time."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesspec.gp.covariance.parameters import WIDTH
from bayesspec.gp.parts import CovarianceModel
from bayesspec.gp.tiles.dependence import Dependence
from bayesspec.gp.tiles.likelihood import PooledLikelihood
from bayesspec.gp.tiles.matrix_whittle import MatrixBands, expected_matrices, score_weights
from bayesspec.gp.tiles.spectrum import Spectrum
from bayesspec.inference.density import Density, each_draw
from bayesspec.inference.posterior import Solution
from bayesspec.models.field.covariance import FieldCovariance
from bayesspec.models.field.likelihood import FieldLikelihood
from bayesspec.runtime.arrays import Array


class MatrixLikelihood(FieldLikelihood):
    """It is of residuals, since each variable's coefficients are not integrated out."""

    def __init__(
        self,
        priors: CovarianceModel,
        bands: PooledLikelihood,
        observed: Array,
        covariance: FieldCovariance,
    ) -> None:
        """`observed` says which variables each row of the tiles has."""
        super().__init__(priors)
        self.bands, self.covariance = bands, covariance
        self.matrices = MatrixBands.of(bands.ordinates, observed)
        # In space each rung of a ladder has a spectrum, but they share one matrix.
        self._shares_matrix = priors.needs_priors and covariance.dynamics is None

    def build(self) -> None:
        theta, coregion = self.priors.variables().values()
        if self._shares_matrix:
            rungs = pt.ones_like(theta[:-1:WIDTH])[:, None, None] * coregion[0]
            coregion = pt.concatenate([rungs, coregion[1:]])
        pm.Potential("likelihood", self.bands.matrix_potential(theta, coregion, self.matrices))

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        values, slopes = density.values(x), density.slopes(self.expected, x)
        curvature, weights = score_weights(self.expected(values), slopes, self.matrices.size)
        return curvature, curvature + self._excess(self.bands.ordinates.dependence, values, weights)

    def spectrum(self, solution: Solution, curves: dict[str, Array]) -> Spectrum:
        """Each band's matrix is reduced to the geometric mean of its eigenvalues."""
        o, mode = self.bands.ordinates, solution.at_mode()
        size, at_mode = self.matrices.observed.sum(axis=1), self.expected(mode)

        def level(expected: Array) -> Array:
            return np.exp(np.linalg.slogdet(expected)[1] / size)

        unit = np.linalg.inv(at_mode) * level(at_mode)[:, None, None]
        return Spectrum.from_bands(
            o.frequency,
            o.count * size,
            (unit * o.gram).sum(axis=(1, 2)),
            np.array([level(self.expected(values)) for values in each_draw(curves)]),
            lambda weights: self._excess(
                o.dependence.roughly(), mode, unit[..., None] * weights[:, None, None]
            ),
        )

    def expected(self, values: dict[str, Array]) -> Array:
        """Each band's matrix, shape (bands, variables, variables)."""
        spectra = self.bands.spectra(self._theta(values))
        if self._shares_matrix:
            spectra = np.array([spectra[:-1].sum(axis=0), spectra[-1]])
        coregion = values.get("coregion", np.ones((len(spectra), 1, 1)))
        return expected_matrices(spectra, coregion, self.matrices.known, self.matrices.observed)

    def _theta(self, values: dict[str, Array]) -> Array:
        return values["theta"]

    def _excess(self, dependence: Dependence, values: dict[str, Array], weights: Array) -> Array:
        observed, terms = self.matrices.observed, self.covariance.terms(values)
        weights = weights * (observed[:, :, None] * observed[:, None, :])[..., None]
        coregion = values.get("coregion", np.ones((len(terms) + 1, 1, 1)))
        return dependence.matrix_excess(terms, coregion, weights)
