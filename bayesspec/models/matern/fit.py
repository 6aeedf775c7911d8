"""The fit of a `MaternField`."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.geometry import diameter
from bayesspec.gp.checks import direction_findings
from bayesspec.gp.covariance.anisotropy import warp
from bayesspec.gp.covariance.matern import Kernel, MaternKernel
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.spec import Covariance
from bayesspec.gp.kriging.gls import whitened
from bayesspec.gp.kriging.predictor import Kriging
from bayesspec.gp.kriging.sites import Sites
from bayesspec.gp.tiles.spectrum import Spectrum, plot_spectrum
from bayesspec.inference.density import each_draw
from bayesspec.models.matern.covariance import FieldCovariance, field_sites
from bayesspec.models.matern.several.kernel import LATENT, label_points
from bayesspec.models.matern.several.variables import block_design, target_samples
from bayesspec.models.matern.varying.surfaces import Surfaces
from bayesspec.models.matern.varying.variation import Nonstationarity, Variation
from bayesspec.results import plots
from bayesspec.results.check import Check
from bayesspec.results.residuals import shape_findings, spread_findings
from bayesspec.results.spatial import VaryingFit
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import using
from bayesspec.runtime.limits import require_memory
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
    splines: Array | None = None
    coregion: Array | None = None


@record("matern_fit")
class MaternFit(VaryingFit):
    """The result of fitting a `MaternField`."""

    _covariance: Covariance
    _likelihood: str
    _ensemble: Ensemble
    _curves: Array  # draws of the parameter vector, for the covariance's band
    _spectrum: Spectrum
    _variation: Variation | None = None

    def predict(
        self,
        new: Any,
        *,
        noise: bool = True,
        draws: int = 0,
        seed: int | np.random.Generator | None = None,
        executor: Any = None,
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
        executor
            A `concurrent.futures.Executor` or a Dask client, for the chunks of targets.
        """
        require_count("draws", draws, 0)
        o = self._observations
        targets, points = self._targets(new, o.design.covariates)
        x, surfaces = o.design.matrix(targets.table), self._surfaces
        count = o.y.shape[1] if o.several else 1
        row, variable = np.divmod(np.arange(len(points) * count), count)
        labelled = points
        if o.several:
            sample = np.column_stack([target_samples(o, points, j) for j in range(count)]).ravel()
            sample = sample if noise else np.full_like(sample, LATENT)
            labelled = label_points(points[row], variable, sample, o.label_unit)

        def design(rows: slice) -> Array:
            if o.several:
                return block_design(x[row[rows]], variable[rows], count)
            return surfaces.design(x[rows], points[rows]) if surfaces else x[rows]

        require_memory(24 * draws * (len(row) + len(o.y)), "So many joint draws", "Ask for fewer")
        with progress_bars(progressbar), using(executor):
            found = self._kriging.predict(
                labelled,
                design,
                transform=o.transform,
                noise=bool(noise),
                draws=draws,
                rng=np.random.default_rng(seed),
            )
        if not o.several:
            return targets.dataset(found)
        each = [
            targets.dataset({k: v[..., j::count] for k, v in found.items()}) for j in range(count)
        ]
        names = xr.Variable("variable", [str(name) for name in o.value])
        return xr.concat(
            each, names, coords="minimal", compat="override", data_vars="all"
        ).transpose("draw", "variable", ..., missing_dims="ignore")

    def parameter_maps(self, new: Any, *, progressbar: bool = True) -> xr.Dataset:
        """Each varying parameter at `new`, with 95% bands as `<name>_lower` and `<name>_upper`."""
        targets, points = self._targets(new, ())
        with progress_bars(progressbar):
            found = self._varying().maps(points, self._observations.design, self.method)
        return targets.dataset(found)

    def nonstationarity(self) -> Nonstationarity:
        """Is the field nonstationary, and in what? Has `varying` and `table`, and a truth value."""
        variation, o = self._varying(), self._observations
        if not variation.surfaces.grid.complete:
            raise ValueError(
                'This needs the smoothing priors of map() or sample() with likelihood="tiles".'
            )
        return variation.verdict(o.points, o.design)

    def check(self) -> Check:
        """Compare the data with the fitted model: by wavelength, shape, place and direction."""
        sites, kernel = self._sites, self._kernels[0]
        contrast = np.append(-self._ensemble.coefficients[0], 1)
        pieces = whitened(sites, [kernel], self._ensemble.dense)
        errors = np.concatenate([piece[0] @ contrast for piece in pieces])
        advice = "Try another nested component (Matern() + Matern()), a free nu, or covariates."
        uneven = 'Try varying=("sill", "nugget"), or a transform.'
        findings = [
            *self._spectrum.findings(advice),
            *shape_findings(errors),
            *spread_findings(kernel.search_space(sites.points), errors, uneven),
        ]
        if not self._observations.several:
            findings += direction_findings(sites.points, sites.columns @ contrast, kernel)
        return Check(tuple(findings))

    def plot_spectrum(self, *, ax: Any = None) -> Any:
        """The tiles' periodogram, in rings of frequency, against its posterior expectation."""
        return plot_spectrum(self._spectrum, self._unit(), ax)

    def plot_covariance(self, *, ax: Any = None) -> Any:
        """The latent field's covariance with its 95% band, along both axes if anisotropic.

        It is that of the central parameters if they vary, and of the first of several variables.
        """
        points = self._observations.points
        kernels = [MaternKernel(theta) for theta in self._curves]
        typical = Parameters.unpack(np.median(self._curves, axis=0))
        lags = np.linspace(0, min(3 * typical.range.max(), diameter(points)), 200)
        directions = {"median, 95% band": np.eye(points.shape[1])[0]}
        if self._covariance.any_anisotropic:
            strongest = max(typical.anisotropy, key=np.linalg.norm)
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

    def _varying(self) -> Variation:
        if self._variation is None:
            raise ValueError(
                "Nothing varies in this fit. Give the model varying= or varying_coefs=."
            )
        return self._variation

    @property
    def _surfaces(self) -> Surfaces | None:
        return None if self._variation is None else self._variation.surfaces

    @cached_property
    def _sites(self) -> Sites:
        return field_sites(self._observations, self._surfaces)

    @cached_property
    def _kernels(self) -> list[Kernel]:
        e, unit = self._ensemble, self._observations.label_unit
        sets = {"theta": e.parameters, "splines": e.splines, "coregion": e.coregion}
        members = each_draw({name: rows for name, rows in sets.items() if rows is not None})
        return [FieldCovariance.of(values, self._surfaces).kernel(unit) for values in members]

    @cached_property
    def _kriging(self) -> Kriging:
        e = self._ensemble
        return Kriging(self._sites, self._kernels, e.coefficients, e.roots, e.dense)

    def _describe(self) -> str:
        data = self._observations.describe()
        if self._surfaces is not None and self._surfaces.names:
            data += f", varying {', '.join(dict.fromkeys(self._surfaces.names))}"
        return f"MaternField of {data}: {self._covariance!r}, {self._likelihood} likelihood"
