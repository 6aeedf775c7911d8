"""A Matérn field at scattered sites."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.observations import read_observations
from bayesspec.data.tables import as_names, number_matrix
from bayesspec.data.targets import read_targets
from bayesspec.gp.covariance.matern import WIDTH
from bayesspec.gp.covariance.spec import Covariance, Matern, Nested
from bayesspec.gp.kriging.simulation import matern_fields
from bayesspec.models.base import Model, announce
from bayesspec.models.form import Form
from bayesspec.models.matern.covariance import FieldCovariance
from bayesspec.models.matern.exact import require_small
from bayesspec.models.matern.fit import MaternFit
from bayesspec.models.matern.problem import Problem
from bayesspec.models.matern.regional import RegionalField
from bayesspec.models.matern.several.kernel import label_points
from bayesspec.models.matern.stationary import StationaryField
from bayesspec.models.matern.varying.priors import varying_entries
from bayesspec.models.matern.windows.form import WindowedField
from bayesspec.models.matern.windows.settings import as_pair, read_settings
from bayesspec.models.sources import TableSource, remember
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import require_choice
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread

_DEFAULT_COVARIANCE = Matern()


class MaternField(Model[MaternFit]):
    """A linear mean, plus a Gaussian field with Matérn covariance, plus a nugget.

    Parameters
    ----------
    data
        A data frame. Rows with a missing value in a column that is used are dropped.
    value
        The name of the response. With a list of names the variables are modelled jointly, and a
        row may lack some of them.
    coords
        The names of one to three coordinates.
    covariance
        `Matern(...)`, or a sum of them.
    varying
        Any of "sill", "range", "nu", "nugget" and "anisotropy", to let them vary over the plane.
    varying_coefs
        Covariates whose coefficients vary over the plane.
    likelihood
        "tiles" is a Whittle likelihood for any size. "exact" is dense, for one stationary
        variable and up to 3,000 rows. "windows" is that of Matsuda (2013, eq. 8).
    covariates
        Columns of the mean, besides the intercept. Text and categories are dummy-coded.
    transform
        "log" or "sqrt". Predictions come back on the data's own scale.
    lonlat
        Whether the coordinates are degrees of longitude and latitude, so that lengths are in
        km. By default their names decide.
    priors
        For "sill", "range", "nu", "anisotropy", "nugget" or "variation": a number that fixes it,
        a (low, high) 95% interval, or a distribution such as `pm.Gamma.dist(2, 1)`.
    knots
        The number of B-splines along each axis of a varying surface, or a pair of them.
    windows
        For `likelihood="windows"`, a dict of `classical`'s bandwidth, frequencies, mesh and region.
    """

    def __init__(
        self,
        data: Any,
        value: Any,
        coords: Sequence[Any],
        *,
        covariance: Covariance = _DEFAULT_COVARIANCE,
        varying: Sequence[str] = (),
        varying_coefs: Sequence[Any] = (),
        likelihood: str = "tiles",
        covariates: Sequence[Any] = (),
        transform: str | None = None,
        lonlat: bool | None = None,
        priors: Mapping[str, Any] | None = None,
        knots: int | tuple[int, int] | None = None,
        windows: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = remember(locals())
        if not isinstance(covariance, Covariance):
            raise TypeError(
                f"covariance must be bs.Matern(...) or a sum of them, not {covariance!r}."
            )
        require_choice("likelihood", likelihood, ("tiles", "exact", "windows"))
        entries, coefs = varying_entries(covariance, as_names(varying)), as_names(varying_coefs)
        covariates = as_names(covariates)
        covariance = _with_anisotropy(covariance, entries)
        planar = bool(entries or coefs or covariance.any_anisotropic or likelihood == "windows")
        o = read_observations(
            data,
            value,
            coords,
            covariates=(
                *covariates,
                *(name for name in dict.fromkeys(coefs) if name not in covariates),
            ),
            transform=transform,
            lonlat=lonlat,
            flat=planar,
            several=True,
        )
        if planar:
            o.require_plane("Anisotropy, a varying parameter or a window")
        if o.several and coefs:
            raise ValueError("varying_coefs needs a single value. Fit the variables one by one.")
        if knots is not None and not (entries or coefs):
            raise ValueError("knots has no effect without varying or varying_coefs.")
        if windows is not None and likelihood != "windows":
            raise ValueError('windows has no effect without likelihood="windows".')
        self._settings = read_settings(windows)
        pair = (
            None if knots is None else as_pair("knots", knots, 2 if likelihood == "windows" else 4)
        )
        self._problem = problem = Problem(
            o, covariance, likelihood, priors, entries, o.design.columns_of(coefs), pair
        )
        fixed = problem.priors.priors.fixed  # a bad prior is an error now, not after the long work
        if "nugget" in entries and fixed.get("nugget") == 0:
            raise ValueError("The nugget cannot vary when it is fixed at zero.")

        self._chosen: StationaryField | RegionalField
        if likelihood == "windows":
            self._chosen = WindowedField(problem, self._settings)
        elif entries or coefs or o.several:
            if likelihood == "exact":
                raise ValueError('likelihood="exact" takes one stationary variable. Use "tiles".')
            self._chosen = RegionalField(problem)
        else:
            if likelihood == "exact":
                require_small(len(o.y))
            self._chosen = StationaryField(problem)

    def classical(
        self,
        *,
        bandwidth: float | None = None,
        frequencies: int | None = None,
        mesh: Any = None,
        knots: int | tuple[int, int] | None = None,
        region: Any = None,
        seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> MaternFit:
        """The generalized Whittle estimate and GLS of Matsuda (2013, eqs. 8, 10 and 16).

        Parameters
        ----------
        bandwidth
            h in the weight exp(-distance^2 / h): a squared length.
        frequencies
            How many to use. By default no more than keep every window's basis of full rank.
        mesh
            The windows' centres: a number along each axis, a pair, or an array of coordinates.
        knots
            The number of B-splines along each axis, or a pair.
        region
            ((x_low, x_high), (y_low, y_high)), which holds the mesh and sets the frequencies.
        seed
            Accepted as by `map` and `sample`. Nothing here is random.
        """
        settings = {
            "bandwidth": bandwidth,
            "frequencies": frequencies,
            "mesh": mesh,
            "region": region,
        }
        with progress_bars(progressbar), one_blas_thread():
            return announce(self._published(settings, knots).classical())

    def local_estimates(
        self,
        new: Any,
        *,
        bandwidth: float | None = None,
        frequencies: int | None = None,
        region: Any = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """The nonparametric `sill`, `range`, `nu` and `nugget` of Matsuda (2013, eq. 7).

        `new` holds the points, as for `predict`. The other arguments are those of `classical`.
        """
        o = self._problem.observations
        targets = read_targets(new, o.frame.names)
        mesh = number_matrix(targets.table, o.frame.names)
        settings = {
            "bandwidth": bandwidth,
            "frequencies": frequencies,
            "mesh": mesh,
            "region": region,
        }
        with progress_bars(progressbar), one_blas_thread():
            found = self._published(settings, None).local_estimates
        labelled = targets.dataset({name: found[name] for name in ("range", "nu")})
        for name in ("sill", "nugget"):
            rows = [
                targets.dataset({name: row}, "other")[name]
                for row in np.moveaxis(found[name], 0, -1)
            ]
            matrix = xr.concat(rows, "variable")
            labelled[name] = matrix if o.several else matrix.squeeze(["variable", "other"])
        if o.several:
            names = [str(name) for name in o.value]
            labelled = labelled.assign_coords(variable=names, other=names)
        return labelled[["sill", "range", "nu", "nugget"]]

    def __repr__(self) -> str:
        problem = self._problem
        return f"<MaternField of {problem.observations.describe()}: {problem.covariance!r}>"

    def _published(self, given: Mapping[str, Any], knots: Any) -> WindowedField:
        problem, settings = self._problem, read_settings(given)
        if isinstance(self._chosen, WindowedField) and not settings and knots is None:
            return self._chosen
        o = problem.observations.flattened()
        o.require_plane("The published method")
        fixed = {
            k: v for k, v in problem.priors.priors.fixed.items() if not k.startswith("variation")
        }
        pair = problem.knots if knots is None else as_pair("knots", knots, 2)
        published = replace(
            problem, observations=o, likelihood="windows", overrides=fixed, knots=pair
        )
        return WindowedField(published, self._settings | settings)

    @property
    def _form(self) -> Form[MaternFit]:
        return self._chosen

    def _source(self) -> TableSource:
        return TableSource.of(type(self), self._arguments, self._problem.observations)

    def _simulate(
        self, values: dict[str, Array], source: TableSource, rng: np.random.Generator
    ) -> tuple[Array, dict[str, float]]:
        o, points = self._problem.observations, source.points()
        rest = values.get("splines"), values.get("coregion")
        kernel = FieldCovariance(values["theta"], self._chosen.surfaces, *rest).kernel(o.label_unit)
        if o.several:
            row, variable = np.divmod(np.arange(o.y.size), o.y.shape[1])
            points = label_points(points[row], variable, row, o.label_unit)
        return source.with_mean(matern_fields(points, kernel, 1, rng))


def _with_anisotropy(covariance: Covariance, entries: dict[str, list[int]]) -> Covariance:
    """A component whose anisotropy varies is anisotropic."""
    turned = {places[0] // WIDTH for name, places in entries.items() if "anisotropy" in name}
    terms = [
        replace(t, anisotropic=True) if c in turned else t
        for c, t in enumerate(covariance.components)
    ]
    return terms[0] if len(terms) == 1 else Nested(tuple(terms))
