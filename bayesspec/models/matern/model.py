"""A Matérn field at scattered sites."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.data.observations import read_observations
from bayesspec.data.tables import as_names, number_matrix
from bayesspec.data.targets import read_targets
from bayesspec.gp.covariance.spec import Covariance, Matern, Nested, component_suffixes
from bayesspec.models.base import Model, announce
from bayesspec.models.matern.fit import MaternFit
from bayesspec.models.matern.problem import Problem
from bayesspec.models.matern.regional import RegionalField
from bayesspec.models.matern.stationary import StationaryField
from bayesspec.models.matern.varying.priors import varying_entries
from bayesspec.models.matern.windows.form import WindowedField
from bayesspec.models.matern.windows.settings import as_pair, read_settings
from bayesspec.models.sources import TableSource, snapshot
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
        reading = snapshot(
            data=data, value=value, coords=coords, transform=transform, lonlat=lonlat
        )
        self._arguments = reading | snapshot(covariates=covariates, varying_coefs=varying_coefs)
        self._arguments |= snapshot(covariance=covariance, varying=varying, knots=knots)
        self._arguments |= snapshot(likelihood=likelihood, windows=windows, priors=priors)
        if not isinstance(covariance, Covariance):
            raise TypeError(
                f"covariance must be bs.Matern(...) or a sum of them, not {covariance!r}."
            )
        require_choice("likelihood", likelihood, ("tiles", "exact", "windows"))
        entries, coefs = varying_entries(covariance, as_names(varying)), as_names(varying_coefs)
        covariates = as_names(covariates)
        covariates += tuple(name for name in dict.fromkeys(coefs) if name not in covariates)
        covariance = _with_anisotropy(covariance, entries)
        planar = bool(entries or coefs or covariance.any_anisotropic or likelihood == "windows")
        o = read_observations(**reading, covariates=covariates, flat=planar, several=True)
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

        if likelihood == "windows":
            self._form = WindowedField(problem, self._settings)
        elif entries or coefs or o.several:
            if likelihood == "exact":
                raise ValueError('likelihood="exact" takes one stationary variable. Use "tiles".')
            self._form = RegionalField(problem)
        else:
            self._form = StationaryField(problem)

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
        settings = {"bandwidth": bandwidth, "frequencies": frequencies, "region": region}
        with progress_bars(progressbar), one_blas_thread():
            return announce(self._published(settings | {"mesh": mesh}, knots).classical())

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
        settings = {"bandwidth": bandwidth, "frequencies": frequencies, "region": region}
        with progress_bars(progressbar), one_blas_thread():
            published = self._published(settings | {"mesh": mesh}, None)
            found = published.local_estimates(published.ordinates)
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
        if isinstance(self._form, WindowedField) and not settings and knots is None:
            return self._form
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

    def _source(self) -> TableSource:
        return TableSource.of(type(self), self._arguments, self._problem.observations)


def _with_anisotropy(covariance: Covariance, entries: dict[str, list[int]]) -> Covariance:
    """A component whose anisotropy varies is anisotropic."""
    terms = [
        replace(term, anisotropic=True) if f"anisotropy{suffix}" in entries else term
        for term, suffix in zip(covariance.components, component_suffixes(covariance), strict=True)
    ]
    return terms[0] if len(terms) == 1 else Nested(tuple(terms))
