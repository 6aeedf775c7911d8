"""A stationary field on a regular grid with gaps."""

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.sparse.linalg import LinearOperator

from bayesspec.gp.covariance.matern import WIDTH
from bayesspec.gp.covariance.priors import MaternPriors, matern_dataset
from bayesspec.gp.covariance.ridge import MaternShear, best_frequencies
from bayesspec.gp.covariance.spec import Covariance, Matern
from bayesspec.gp.kriging.gls import gls
from bayesspec.gp.kriging.predictor import DENSE_SITES
from bayesspec.inference.density import Density, Shear
from bayesspec.inference.gaussian import coefficient_draws
from bayesspec.inference.mode import climb
from bayesspec.inference.posterior import Solution, ensemble_size, find_peak
from bayesspec.inference.units import Units
from bayesspec.models.base import OneForm, announce
from bayesspec.models.lattice import lag_window
from bayesspec.models.lattice.covariance import frequencies, period_of
from bayesspec.models.lattice.data import Grid, read_grid
from bayesspec.models.lattice.filling import filtered_regression, grid_sites, simulate_noisy
from bayesspec.models.lattice.fit import LatticeFit
from bayesspec.models.lattice.objectives import Pooled, Tiles, Whittle
from bayesspec.models.lattice.priors import SpectrumPriors
from bayesspec.models.lattice.source import GridSource
from bayesspec.models.lattice.spectra import ARMA, SAR, SpectralDensity
from bayesspec.models.lattice.subsampling import ConfidenceSet, block_windows
from bayesspec.results.estimates import Estimates, classical_estimates, estimates_of, rows_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice, warn
from bayesspec.runtime.progress import bar, progress_bars
from bayesspec.runtime.threads import one_blas_thread

_DEFAULT_COVARIANCE = Matern()
_LIKELIHOODS = ("auto", "tiles", "pooled", "adjusted", "plain")
_LARGE = 250_000  # observed cells
_MOST_FOR_GLS = 20_000
_TILE_CURVES = 200
_STEP = 1e-5


class LatticeField(OneForm[LatticeFit]):
    """A linear mean plus a stationary field, on a grid with gaps (Deb 2018, chapter 2).

    Parameters
    ----------
    grid
        A `DataArray`, a Series or an array with 1 to 3 evenly spaced axes. Gaps are NaN or masked.
    covariance
        `Matern(...)` or a sum of them, which comes with a nugget; `SAR()`; `ARMA(p, q)`; or a
        `SpectralDensity`.
    likelihood
        "adjusted" is the location-adjusted Whittle likelihood, and "plain" ignores the gaps. A
        Matérn may also use "tiles" or, if isotropic, "pooled": "adjusted" in bands of frequency.
        "auto" is "tiles" for a Matérn, "pooled" for an isotropic one with over 250,000 observed
        cells, and otherwise "adjusted".
    covariates
        A dict of grids for the mean, besides the intercept. Text is dummy-coded.
    trend
        Whether the mean is also linear in each coordinate.
    spacing
        The length of a step, in place of what the coordinates give: one number, one for each
        axis, or a dict by axis. Dates otherwise count in days.
    lonlat
        Whether two axes are degrees of longitude and latitude, so that lengths are in km at the
        middle latitude. By default their names decide.
    priors
        By name: a number that fixes the parameter, a (low, high) 95% interval, or a distribution.
    """

    def __init__(
        self,
        grid: Any,
        *,
        covariance: Covariance | SAR | ARMA | SpectralDensity = _DEFAULT_COVARIANCE,
        likelihood: str = "auto",
        covariates: Mapping[str, Any] | None = None,
        trend: bool = False,
        spacing: Any = None,
        lonlat: bool | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(covariance, Covariance | SAR | ARMA | SpectralDensity):
            raise TypeError(
                "covariance must be bs.Matern(...) or a sum of them, bs.SAR(), bs.ARMA(p, q) or a "
                f"bs.SpectralDensity, not {covariance!r}."
            )
        require_choice("likelihood", likelihood, _LIKELIHOODS)
        self._covariance = covariance
        self._overrides = dict(priors) if isinstance(priors, Mapping) else priors
        self._set_up(read_grid(grid, covariates, trend, spacing, lonlat), likelihood)

    def __repr__(self) -> str:
        return f"<LatticeField of {self._grid.describe()}: {self._covariance!r}>"

    def classical(
        self, *, seed: int | np.random.Generator | None = None, progressbar: bool = True
    ) -> LatticeFit:
        """The maximum of eq. 2.14, with the sandwich standard errors of Theorem 2.2.

        With `likelihood="plain"` it is that of eq. 2.13. It does not depend on `seed`.
        """
        model = self._published(self._grid)
        with progress_bars(progressbar), one_blas_thread():
            peak = model._peak(True, True)
            x, root = peak.mode.point, peak.mode.root
            theta = peak.density.values(x)["theta"]
            coefficients, roots = model._regression(theta[None])
            # The delta method, along each column of the two roots.
            steps = _STEP * np.array([root, -root])
            sides = self._named(peak.density.values(x + steps)["theta"], theta)
            sd = ((sides.diff("chain") / (2 * _STEP)) ** 2).sum(["chain", "draw"]) ** 0.5
            design = self._grid.design
            beta_sd = np.linalg.norm(design.coefficients(roots[0].T), axis=0)
            sd = sd.assign(beta=self._beta(beta_sd))
            estimate = self._named(theta, theta)
            estimate["beta"] = self._beta(design.coefficients(coefficients[0]))
            found = classical_estimates(estimate, sd, problems=peak.problems)
            free = found.summary.isel(parameter=found.summary["sd"].to_numpy() > 0)
            found = dataclasses.replace(found, summary=free)
            return announce(model._fit(found, theta, theta[None], theta[None], coefficients, roots))

    def subsample(
        self,
        block: Any,
        *,
        blocks: int = 200,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> ConfidenceSet:
        """Confidence sets for `classical()` by eq. 2.16, which need no Gaussian assumption.

        Parameters
        ----------
        block
            The cells along each side of a block: one number, or one for each axis.
        blocks
            The most blocks to fit. If there are more, `seed` picks them.
        """
        rng = np.random.default_rng(0 if seed is None else seed)
        windows = block_windows(self._grid, block, blocks, rng)
        with progress_bars(progressbar), one_blas_thread(), bar("Blocks", len(windows)) as meter:
            whole = find_peak(
                Density(self._published(self._grid).pymc), flat=True, restarts=self._restarts
            )
            x = whole.mode.point
            if not len(x):
                raise ValueError("Every parameter is fixed, so there is nothing to subsample.")
            points, shares = [], []
            for window in windows:
                part = self._grid.block(window)
                density = Density(self._published(part).pymc)
                with np.errstate(all="ignore"):
                    points.append(climb(density.log_density(prior=False), [x]))
                shares.append(part.count / self._grid.count)
                meter.update()
        for problem in whole.problems:
            warn(problem)
        thetas = whole.density.values(np.array([[x, *points]]))["theta"]
        names, values = rows_of(self._named(thetas, thetas[0, 0]))
        free = np.ptp(values[:, 0], axis=1) > 0
        estimate, parts = values[free, 0, 0], values[free, 0, 1:].T
        errors = (parts - estimate) * np.sqrt(shares)[:, None]
        return ConfidenceSet(tuple(np.array(names)[free].tolist()), estimate, errors)

    def periodogram(self) -> xr.Dataset:
        """The `dft` and the `periodogram` (eqs. 2.1 and 2.2), less the least-squares mean."""
        return lag_window.periodogram(self._grid)

    def kernel_spectrum(self, bandwidth: Any = None, *, kernel: str = "parzen") -> xr.Dataset:
        """The `estimate` of eq. 2.17, with 95% `lower` and `upper` bounds for its expectation.

        Parameters
        ----------
        bandwidth
            The longest lag, in cells: one number, or one for each axis. The default is
            2 n^(1 / (axes + 3)) for n observed cells.
        kernel
            "parzen", "triangular" or "rectangular". The last can give negative estimates.
        """
        return lag_window.kernel_spectrum(self._grid, bandwidth, kernel)

    def mean_interval(self, bandwidth: Any = None, *, kernel: str = "parzen") -> pd.Series:
        """The mean of the observed cells, with the `sd`, `lower` and `upper` of eq. 2.18.

        The arguments are those of `kernel_spectrum`. Choose a bandwidth well past the range.
        """
        return lag_window.mean_interval(self._grid, bandwidth, kernel)

    def banded_covariance(
        self, bandwidth: Any = None, *, kernel: str = "parzen", positive: bool = True
    ) -> LinearOperator:
        """The covariance of the observed cells, in C order, by eq. 2.20, as a SciPy operator.

        With gaps the published estimate, `positive=False`, can be indefinite. The default removes
        the negative part of its spectrum, which makes it positive semi-definite.
        """
        return lag_window.banded_covariance(self._grid, bandwidth, kernel, bool(positive))

    def _set_up(self, grid: Grid, likelihood: str) -> None:
        covariance, variance = self._covariance, float(grid.residuals().var())
        self._grid = grid
        self._priors: MaternPriors | SpectrumPriors
        self._likelihood: Whittle
        if not isinstance(covariance, Covariance):
            if likelihood in ("tiles", "pooled"):
                raise ValueError(f'likelihood={likelihood!r} needs a Matern(). Use "adjusted".')
            omega = frequencies(period_of(grid.shape))
            self._priors = SpectrumPriors(covariance, self._overrides, variance, omega)
            self._name = "adjusted" if likelihood == "auto" else likelihood
            self._likelihood = Whittle(grid, self._priors, self._name == "adjusted")
            self._restarts = 2
            return
        anisotropic = covariance.any_anisotropic
        if anisotropic and len(grid.shape) != 2:
            raise ValueError("Anisotropy needs a grid with two axes. Use an isotropic Matern().")
        if anisotropic and likelihood == "pooled":
            raise ValueError('likelihood="pooled" ignores direction. Use "tiles" or "adjusted".')
        if likelihood == "auto":
            likelihood = "pooled" if grid.count > _LARGE and not anisotropic else "tiles"
        extent = float(np.linalg.norm(grid.axes.spacing * (np.array(grid.shape) - 1)))
        self._priors = MaternPriors(
            covariance,
            self._overrides,
            variance=variance,
            spacing=extent / grid.count ** (1 / len(grid.shape)),
            extent=extent,
        )
        self._name, self._restarts = likelihood, 2 * len(covariance.components)
        if likelihood == "tiles":
            self._likelihood = Tiles(grid, self._priors, anisotropic)
        else:
            kind = Pooled if likelihood == "pooled" else Whittle
            self._likelihood = kind(grid, self._priors, likelihood != "plain")

    def _published(self, grid: Grid) -> "LatticeField":
        """This model on `grid`, with one of the paper's two likelihoods."""
        if grid is self._grid and self._name in ("adjusted", "plain"):
            return self
        name = "plain" if self._name == "plain" else "adjusted"
        return self._on(grid, self._covariance, name, self._overrides)

    @classmethod
    def _on(cls, grid: Grid, covariance: Any, likelihood: str, priors: Any) -> "LatticeField":
        other = cls.__new__(cls)
        other._covariance, other._overrides = covariance, priors
        other._set_up(grid, likelihood)
        return other

    def _source(self) -> GridSource:
        given = {
            "covariance": self._covariance,
            "likelihood": self._name,
            "priors": self._overrides,
        }
        return GridSource(self._on, given, self._grid)

    def _simulate(
        self, values: dict[str, Array], source: GridSource, rng: np.random.Generator
    ) -> tuple[Array, dict[str, float]]:
        grid = self._grid
        field = next(simulate_noisy(self._likelihood.covariance(values["theta"]), 1, rng))
        beta = np.linalg.lstsq(grid.x(grid.mask), grid.values[grid.mask])[0]
        truth = zip(grid.design.names, grid.design.coefficients(beta), strict=True)
        return grid.x(grid.mask) @ beta + field[grid.mask], {f"beta[{k}]": v for k, v in truth}

    def _build(self) -> None:
        theta = pm.Deterministic("theta", self._priors.vector())
        pm.Potential("likelihood", self._likelihood.potential(theta))

    def _straighten(self, density: Density, x: Array) -> Shear | None:
        if not isinstance(self._priors, MaternPriors):
            return None
        theta, likelihood = density.values(x)["theta"], self._likelihood
        best = best_frequencies(theta, likelihood.expected, *likelihood.bands())
        return MaternShear(density, x, theta[:-1].reshape(-1, WIDTH), self._priors.suffixes, best)

    def _units(self) -> Units:
        return self._likelihood.units()

    def _score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        return self._likelihood.score_moments(density, x)

    def _named(self, theta: Array, mode: Array) -> xr.Dataset:
        if isinstance(self._priors, SpectrumPriors):
            return self._priors.dataset(theta)
        return matern_dataset(cast(Covariance, self._covariance), theta, mode)

    def _beta(self, values: Array) -> xr.DataArray:
        dims = ("chain", "draw", "covariate")[-values.ndim :]
        return xr.DataArray(values, {"covariate": self._grid.design.names}, dims)

    def _regression(self, thetas: Array) -> tuple[Array, Array]:
        grid, likelihood = self._grid, self._likelihood
        covariances = [likelihood.covariance(theta) for theta in thetas]
        if grid.count > _MOST_FOR_GLS:
            return filtered_regression(grid, covariances)
        kernels = [covariance.kernel for covariance in covariances]
        return gls(grid_sites(grid, covariances[0]), kernels, grid.count <= DENSE_SITES)

    def _result(self, solution: Solution, rng: np.random.Generator) -> LatticeFit:
        grid, count = self._grid, ensemble_size(self._grid.count)
        chosen, nearest = solution.representatives(count)
        coefficients, roots = self._regression(chosen["theta"])
        mode, theta = solution.at_mode()["theta"], solution.draws()["theta"]
        beta = coefficient_draws(coefficients, roots, nearest, rng)
        posterior, at_mode = self._named(theta, mode), self._named(mode, mode)
        posterior["beta"] = self._beta(grid.design.coefficients(beta))
        at_mode["beta"] = self._beta(grid.design.coefficients(coefficients[0]))
        curves = solution.thinned(_TILE_CURVES if self._name == "tiles" else count)["theta"]
        estimates = estimates_of(solution, posterior, at_mode)
        return self._fit(estimates, mode, chosen["theta"], curves, coefficients, roots)

    def _fit(
        self,
        estimates: Estimates,
        mode: Array,
        chosen: Array,
        curves: Array,
        coefficients: Array,
        roots: Array,
    ) -> LatticeFit:
        likelihood = self._likelihood
        return LatticeFit(
            estimates,
            self._grid,
            f"{self._covariance!r}, {self._name} likelihood",
            isinstance(self._priors, MaternPriors),
            np.array([likelihood.parameters(theta) for theta in chosen]),
            np.array([likelihood.parameters(theta) for theta in curves]),
            coefficients,
            roots,
            likelihood.spectrum(mode, curves),
        )
