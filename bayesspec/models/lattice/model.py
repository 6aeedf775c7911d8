"""A stationary field on a regular grid with gaps."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.linalg import LinearOperator

from bayesspec.data.formula.reading import read_formula
from bayesspec.data.formula.terms import Formula
from bayesspec.families.choice import requested
from bayesspec.gp.covariance.multiscale import Multiscale
from bayesspec.gp.covariance.spec import (
    DEFAULT_COVARIANCE,
    Covariance,
    Matern,
    chosen_covariance,
    is_auto,
    matern_priors,
)
from bayesspec.inference.density import Density
from bayesspec.inference.mode import optimise
from bayesspec.inference.posterior import find_optimum
from bayesspec.inference.rows import rows_of
from bayesspec.models.base import Model
from bayesspec.models.field.auto import automatic_form
from bayesspec.models.field.form import FieldForm
from bayesspec.models.field.learned.fitting import with_learner
from bayesspec.models.field.options import asked_options, require_compatible
from bayesspec.models.lattice import lag_window
from bayesspec.models.lattice.data import Grid, read_grid
from bayesspec.models.lattice.fit import LatticeFit
from bayesspec.models.lattice.outliers import without_outliers
from bayesspec.models.lattice.problem import GridProblem
from bayesspec.models.lattice.source import GridSource
from bayesspec.models.lattice.spectra import ARMA, SAR, SpectralDensity
from bayesspec.models.lattice.subsampling import ConfidenceSet, block_windows
from bayesspec.models.sources import snapshot
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import require_choice, warn
from bayesspec.runtime.progress import bar, progress_bars
from bayesspec.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesspec.runtime.types import CRS, GridLike, Name, PerAxis, PriorsLike, Raster

_LIKELIHOODS = ("auto", "tiles", "pooled", "published", "plain")


class LatticeField(Model[LatticeFit]):
    """A linear mean plus a stationary field, on a grid with gaps (Deb 2018, chapter 2).

    Parameters
    ----------
    grid
        A `DataArray`, a Series or an array with 1 to 3 evenly spaced axes. Gaps are NaN, masked,
        or a declared `_FillValue`, `missing_value` or `nodata`.
    covariance
        "auto", as for `MaternField`; `Multiscale(...)`; `Matern(...)` or a sum of them, which come
        with a nugget; `SAR()`; `ARMA(p, q)`; or a `SpectralDensity`. The default is one Matérn if
        the likelihood is "published" or "plain", or if "sill", "range" or "nu" has a prior.
    likelihood
        "published" is the location-adjusted Whittle likelihood, and "plain" ignores
        the gaps. A Matérn may also use "tiles" or, if isotropic, "pooled": "published" in bands.
        "auto" is "tiles" for a Matérn, "pooled" for an isotropic one with over 250,000 observed
        cells, and otherwise "published".
    covariates
        A dict of grids for the mean, besides the intercept. Text is dummy-coded. A raster with
        other cells or another CRS is sampled at the grid's cells.
    formula
        The terms of the mean, such as "~ s(height) + (1|soil)", as for `MaternField`. It names
        `covariates`, and any of those that it leaves out are linear terms.
    mean
        "linear" or "learned", as for `MaternField`.
    transform
        "log" or "sqrt". Predictions come back in the data's units.
    trend
        Whether the mean is also linear in each coordinate.
    spacing
        The length of a step, in place of what the coordinates give: one number, one for each
        axis, or a dict by axis. Dates otherwise count in days.
    lonlat
        Whether two axes are degrees of longitude and latitude, so that lengths are in km at the
        middle latitude. By default the CRS decides, or else their CF attributes and their names.
    crs
        As for `MaternField`. A raster has its own.
    family
        As for `MaternField`. It needs a Matérn or a learned spectrum.
    trials, exposure
        As for `MaternField`, but a grid or one number. Targets other than the grid's own cells
        need a column of that grid's name, or else named "trials" or "exposure".
    error, censored
        As for `MaternField`, but a grid: of each cell's measurement sd, or one number; and of true,
        "<" or ">" where a cell's value is a limit.
    priors
        By name: a number that fixes the parameter, a (low, high) 95% interval, or a distribution.

    References
    ----------
    Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time series,
    chapter 2. PhD thesis, University of Chicago.

    Examples
    --------
    >>> image = bs.example_data("terrain")[:30, :30].astype(float)
    >>> image[10:14, 10:14] = np.nan
    >>> model = bs.LatticeField(image, covariance=bs.Matern(1.5))
    >>> model.map().predict()["mean"].shape
    (30, 30)
    """

    def __init__(
        self,
        grid: "GridLike",
        *,
        covariance: str | Covariance | SAR | ARMA | SpectralDensity = DEFAULT_COVARIANCE,
        likelihood: str = "auto",
        covariates: "Mapping[str, GridLike | Raster] | None" = None,
        trend: bool = False,
        spacing: "PerAxis | Mapping[Name, float] | None" = None,
        lonlat: bool | None = None,
        priors: "PriorsLike | None" = None,
        family: str = "gaussian",
        trials: "GridLike | None" = None,
        exposure: "GridLike | None" = None,
        transform: str | None = None,
        crs: "CRS | None" = None,
        error: "GridLike | float | None" = None,
        censored: "GridLike | None" = None,
        formula: str | None = None,
        mean: str = "linear",
    ) -> None:
        covariance = chosen_covariance(covariance, likelihood in ("published", "plain"), priors)
        if not (
            is_auto(covariance) or isinstance(covariance, Covariance | SAR | ARMA | SpectralDensity)
        ):
            raise TypeError(
                'covariance must be "auto", bs.Multiscale(), bs.Matern(...) or a sum of them, '
                f"bs.SAR(), bs.ARMA(p, q) or a bs.SpectralDensity, not {covariance!r}."
            )
        require_choice("likelihood", likelihood, _LIKELIHOODS)
        if not isinstance(grid, Grid):  # a study passes one that is checked already
            request = requested(family, trials, exposure, censored)
            terms, transform = _read_formula(formula, transform)
            require_compatible(asked_options(request, error, transform) | {"grid"})
            reading = covariates, trend, spacing, lonlat, request, transform, crs, error, terms
            has_tiles = is_auto(covariance) or isinstance(covariance, Covariance)
            grid = read_grid(
                grid, *reading, shrinkage=has_tiles and likelihood in ("auto", "tiles"), mean=mean
            )
        self._grid = grid
        self._arguments = snapshot(covariance=covariance, likelihood=likelihood, priors=priors)
        spec, automatic = covariance, is_auto(covariance)
        if automatic:
            spec = Multiscale(anisotropic=len(grid.shape) > 1 and likelihood != "pooled")
            grid = without_outliers(grid)
        given = likelihood, self._arguments["priors"], automatic
        self._widest = GridProblem.of(grid, spec, *given).checked()

    def __repr__(self) -> str:
        covariance = self._arguments["covariance"]
        name = "auto" if is_auto(covariance) else repr(covariance)
        return f"<LatticeField of {self._grid.describe()}: {name}>"

    @cached_property
    def _form(self) -> FieldForm:  # type: ignore[override]
        widest = plain = self._widest
        if not widest.automatic:
            return FieldForm(with_learner(widest)[0])
        if widest.covariance.any_anisotropic:
            plain = GridProblem.of(
                widest.grid, Multiscale(), self._arguments["likelihood"], widest.overrides, True
            )
        with one_blas_thread():
            return automatic_form(*with_learner(plain, widest))

    def classical(
        self, *, seed: int | np.random.Generator | None = None, progressbar: bool = True
    ) -> LatticeFit:
        """The maximum of eq. 2.14, with the sandwich standard errors of Theorem 2.2.

        With `likelihood="plain"` it is that of eq. 2.13. It does not depend on `seed`.

        Parameters
        ----------
        seed
            A number or a generator, for a repeatable result.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        LatticeFit
            With Wald intervals.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 2. PhD thesis, University of Chicago.

        Examples
        --------
        >>> noise = np.random.default_rng(0).normal(size=(24, 24))
        >>> list(bs.LatticeField(noise, covariance=bs.SAR()).classical().summary().index)
        ['c', 'variance', 'beta[intercept]']
        """
        with progress_bars(progressbar), one_blas_thread():
            form = self._published(self._grid)
            return self._announce(form.classical(form.optimum(flat=True, calibrate=True)))

    def subsample(
        self,
        block: int | Sequence[int],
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
        seed
            A number or a generator, for a repeatable result.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        ConfidenceSet
            With `summary()` and `contains`.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 2. PhD thesis, University of Chicago.

        Examples
        --------
        >>> noise = np.random.default_rng(0).normal(size=(24, 24))
        >>> found = bs.LatticeField(noise, covariance=bs.SAR()).subsample(10, blocks=40, seed=1)
        >>> found.contains({"c": 0.2})
        False
        """
        rng = np.random.default_rng(0 if seed is None else seed)
        windows = block_windows(self._grid, block, blocks, rng)
        with progress_bars(progressbar), one_blas_thread(), bar("Blocks", len(windows)) as meter:
            published = self._published(self._grid)
            density = Density(published.pymc)
            whole = find_optimum(density, flat=True, restarts=published.likelihood.restarts)
            x = whole.mode.point
            if not len(x):
                raise ValueError("Every parameter is fixed, so there is nothing to subsample.")
            points, shares = [], []
            for window in windows:
                part = self._grid.block(window)
                density = Density(self._published(part).pymc)
                with np.errstate(all="ignore"):
                    points.append(optimise(density.log_density(prior=False), [x]))
                shares.append(part.count / self._grid.count)
                meter.update()
        for problem in whole.problems:
            warn(problem)
        thetas = whole.density.values(np.array([[x, *points]]))["theta"]
        names, values = rows_of(published.problem.priors.dataset({"theta": thetas}, thetas[0, 0]))
        free = np.ptp(values[:, 0], axis=1) > 0
        estimate, parts = values[free, 0, 0], values[free, 0, 1:].T
        errors = (parts - estimate) * np.sqrt(shares)[:, None]
        return ConfidenceSet(tuple(np.array(names)[free].tolist()), estimate, errors)

    def periodogram(self) -> xr.Dataset:
        """The `dft` and the `periodogram` (eqs. 2.1 and 2.2), less the least-squares mean.

        Returns
        -------
        xarray.Dataset
            At the Fourier frequencies.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 2. PhD thesis, University of Chicago.

        Examples
        --------
        >>> model.periodogram()["periodogram"].shape
        (30, 30)
        """
        return lag_window.periodogram(self._grid)

    def kernel_spectrum(
        self, bandwidth: "PerAxis | None" = None, *, kernel: str = "parzen"
    ) -> xr.Dataset:
        """The `estimate` of eq. 2.17, with 95% `lower` and `upper` bounds for its expectation.

        Parameters
        ----------
        bandwidth
            The longest lag, in cells: one number, or one for each axis. The default is
            2 n^(1 / (axes + 3)) for n observed cells.
        kernel
            "parzen", "triangular" or "rectangular". The last can give negative estimates.

        Returns
        -------
        xarray.Dataset
            Along a frequency for each axis.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 2. PhD thesis, University of Chicago.

        Examples
        --------
        >>> list(model.kernel_spectrum(5))
        ['estimate', 'lower', 'upper']
        """
        return lag_window.kernel_spectrum(self._grid, bandwidth, kernel)

    def mean_interval(
        self, bandwidth: "PerAxis | None" = None, *, kernel: str = "parzen"
    ) -> pd.Series:
        """The mean of the observed cells, with the `sd`, `lower` and `upper` of eq. 2.18.

        The arguments are those of `kernel_spectrum`. Choose a bandwidth well past the range.

        Parameters
        ----------
        bandwidth, kernel
            As for `kernel_spectrum`.

        Returns
        -------
        pandas.Series
            The limits are of a 95% interval.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 2. PhD thesis, University of Chicago.

        Examples
        --------
        >>> list(model.mean_interval(10).index)
        ['estimate', 'sd', 'lower', 'upper']
        """
        return lag_window.mean_interval(self._grid, bandwidth, kernel)

    def banded_covariance(
        self, bandwidth: "PerAxis | None" = None, *, kernel: str = "parzen", positive: bool = True
    ) -> LinearOperator:
        """The covariance of the observed cells, in C order, by eq. 2.20, as a SciPy operator.

        With gaps the published estimate, `positive=False`, can be indefinite. The default removes
        the negative part of its spectrum, which makes it positive semi-definite.

        Parameters
        ----------
        bandwidth, kernel
            As for `kernel_spectrum`.
        positive
            Whether to make it positive semi-definite.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            It multiplies by FFTs, and is never formed.

        References
        ----------
        Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time
        series, chapter 2. PhD thesis, University of Chicago.

        Examples
        --------
        >>> model.banded_covariance(5).shape
        (884, 884)
        """
        return lag_window.banded_covariance(self._grid, bandwidth, kernel, bool(positive))

    def _published(self, grid: Grid) -> FieldForm:
        return FieldForm(self._widest.published(grid))

    def _plain(self) -> "LatticeField":
        if not self._widest.automatic:
            return self
        priors, likelihood = matern_priors(self._widest.overrides), self._arguments["likelihood"]
        found = LatticeField(self._grid, covariance=Matern(), likelihood=likelihood, priors=priors)
        found._notes = self._notes
        return found

    def _source(self) -> GridSource:
        widest, arguments = self._widest, self._arguments
        if not is_auto(arguments["covariance"]):  # a fold keeps the likelihood of the whole
            arguments = arguments | {"likelihood": widest.likelihood}
        return GridSource(type(self), arguments, self._grid)


def _read_formula(text: str | None, transform: str | None) -> tuple[Formula | None, str | None]:
    """The grid is the response, so any name may stand on the left."""
    if text is None:
        return None, transform
    left, _, right = text.rpartition("~")
    text = f"{left if left.strip() else 'grid '}~{right}"
    _, transform, formula = read_formula({}, text, (), transform)
    if formula.fields:
        raise ValueError("field() needs scattered sites. Give the grid to MaternField.")
    return formula, transform
