"""The fit of a `MaternField`."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.covariance.anisotropy import warp
from bayesspec.covariance.matern import A1, RANGE, Kernel, MaternKernel
from bayesspec.covariance.spec import Covariance
from bayesspec.data.geometry import diameter
from bayesspec.prediction.gls import whitened
from bayesspec.prediction.kriging import Kriging
from bayesspec.prediction.sites import Sites
from bayesspec.results import plots
from bayesspec.results.check import Check
from bayesspec.results.residuals import direction_findings, shape_findings, spread_findings
from bayesspec.results.spatial import SpatialFit
from bayesspec.results.spectrum import Spectrum
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_count
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.records import record


@record("ensemble")
class Ensemble:
    """The parameter sets that predictions average over, a row for each."""

    parameters: Array
    coefficients: Array  # of the standardised design
    roots: Array  # of the coefficients' covariance
    dense: bool


@record("matern_fit")
class MaternFit(SpatialFit):
    """The result of fitting a `MaternField`."""

    _covariance: Covariance
    _likelihood: str
    _ensemble: Ensemble
    _curves: Array  # draws of the parameter vector, for the covariance's band
    _spectrum: Spectrum

    def predict(
        self,
        new: Any,
        *,
        noise: bool = True,
        draws: int = 0,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Krige: the predictive `mean`, `sd` and 95% `lower` and `upper`, on the data's scale.

        Parameters
        ----------
        new
            A data frame or an xarray object with the coordinates and the covariates, or an
            array of coordinates. The result has its order, or its grid.
        noise
            True predicts a new observation. False predicts the latent field, without the nugget.
        draws
            How many joint draws to add, as the variable `draws`.
        seed
            For the draws. The summaries are not random.
        """
        require_count("draws", draws, 0)
        o = self._observations
        targets, points = self._targets(new, o.design.covariates)
        x = o.design.matrix(targets.table)
        with progress_bars(progressbar):
            found = self._kriging.predict(
                points,
                lambda rows: x[rows],
                transform=o.transform,
                noise=bool(noise),
                draws=draws,
                rng=np.random.default_rng(seed),
            )
        return targets.dataset(found)

    def check(self) -> Check:
        """Compare the data with the fitted model: by wavelength, shape, place and direction."""
        sites, kernel = self._sites, self._kernels[0]
        contrast = np.append(-self._ensemble.coefficients[0], 1)
        pieces = whitened(sites, [kernel], self._ensemble.dense)
        errors = np.concatenate([piece[0] @ contrast for piece in pieces])
        advice = "Try another nested component (Matern() + Matern()), a free nu, or covariates."
        uneven = "Try a transform, or fit the parts separately."
        findings = [
            *self._spectrum.findings(advice),
            *shape_findings(errors),
            *spread_findings(sites.points, errors, uneven),
            *direction_findings(sites.points, sites.columns @ contrast, kernel),
        ]
        return Check(tuple(findings))

    def plot_spectrum(self, *, ax: Any = None) -> Any:
        """The tiles' periodogram, in rings of frequency, against its posterior expectation."""
        return plots.spectrum(self._spectrum, self._unit(), ax)

    def plot_covariance(self, *, ax: Any = None) -> Any:
        """The latent field's covariance with its 95% band, along both axes if anisotropic."""
        points = self._observations.points
        kernels = [MaternKernel(theta) for theta in self._curves]
        typical = np.median([kernel.components for kernel in kernels], axis=0)
        lags = np.linspace(0, min(3 * typical[:, RANGE].max(), diameter(points)), 200)
        directions = {"median, 95% band": np.eye(points.shape[1])[0]}
        if self._covariance.any_anisotropic:
            strongest = typical[np.linalg.norm(typical[:, A1:], axis=1).argmax(), A1:]
            long, short = np.linalg.eigh(warp(strongest))[1].T
            directions = {"long axis, 95% band": long, "short axis, 95% band": short}
        ax = plots.axes(ax)
        for label, direction in directions.items():
            line = lags[:, None] * direction
            plots.band(ax, lags, np.array([k.matrix(line[:1], line)[0] for k in kernels]), label)
        unit = " (km)" if self._observations.frame.lonlat else ""
        ax.set(xlabel=f"distance{unit}", ylabel="covariance")
        ax.legend()
        return ax

    @cached_property
    def _sites(self) -> Sites:
        o = self._observations
        return Sites(o.points, o.x, o.y)

    @cached_property
    def _kernels(self) -> list[Kernel]:
        return [MaternKernel(theta) for theta in self._ensemble.parameters]

    @cached_property
    def _kriging(self) -> Kriging:
        e = self._ensemble
        return Kriging(self._sites, self._kernels, e.coefficients, e.roots, e.dense)

    def _describe(self) -> str:
        data = self._observations.describe()
        return f"MaternField of {data}: {self._covariance!r}, {self._likelihood} likelihood"
