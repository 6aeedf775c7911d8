"""A Matérn field at scattered sites."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesspec.data.collinearity import with_flat_priors
from bayesspec.data.geo.sources import read_places
from bayesspec.data.observations import Observations, read_observations
from bayesspec.data.tables import as_names, number_matrix
from bayesspec.data.targets import locate, read_targets
from bayesspec.families.choice import requested
from bayesspec.gp.covariance.multiscale import Multiscale
from bayesspec.gp.covariance.no_field import NoField
from bayesspec.gp.covariance.spec import (
    DEFAULT_COVARIANCE,
    Covariance,
    Matern,
    Nested,
    chosen_covariance,
    is_auto,
)
from bayesspec.models.base import Model
from bayesspec.models.field.auto import automatic_form
from bayesspec.models.field.delta.form import DeltaForm
from bayesspec.models.field.delta.parts import parts_of
from bayesspec.models.field.fit import MaternFit
from bayesspec.models.field.form import FieldForm
from bayesspec.models.field.learned.fitting import with_learner
from bayesspec.models.field.options import asked_options, covariance_options, require_compatible
from bayesspec.models.field.outliers import with_outliers_discounted
from bayesspec.models.field.problem import Problem
from bayesspec.models.field.space_time.priors import LAWS
from bayesspec.models.field.varying.priors import covering_grid, region_count, varying_entries
from bayesspec.models.form import Form
from bayesspec.models.matern.events import read_events, require_shared_times
from bayesspec.models.matern.windows.classical import bound_problems
from bayesspec.models.matern.windows.form import WindowsForm
from bayesspec.models.matern.windows.settings import as_pair, read_settings
from bayesspec.models.sources import TableSource, snapshot
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.messages import require_choice, warn
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.threads import one_blas_thread

if TYPE_CHECKING:
    from bayesspec.runtime.types import (
        CRS,
        ArrayLike,
        Covariates,
        Name,
        PriorsLike,
        Region,
        TableLike,
        TargetsLike,
    )

_SCALES = ("variation", "sd[")  # the priors of surfaces and of terms, which the paper has not


class MaternField(Model[MaternFit]):
    """A regression, plus a Gaussian field made of one or more Matérns, plus a nugget.

    Parameters
    ----------
    data
        A data frame of pandas, polars or pyarrow, a GeoDataFrame of points, or a raster. Rows with
        a missing value in a column that is used are dropped, and exact copies count once.
    value
        The name of the response, or a formula such as "zinc ~ s(depth) + soil + (1|farm)". With a
        list of names the variables are modelled jointly, and a row may lack some of them.
    coords
        The names of one to three coordinates. A GeoDataFrame or a raster has its own.
    time
        The name of a column of dates or numbers, for a field that changes. Sites and times may
        all differ. A part of the field lasts, and the rest has a `time_range`, in days for dates.
    space_time
        How it changes: "scaled", a Matérn in space and scaled time, or "gneiting", the
        non-separable family of Gneiting (2002). By default the first, unless "auto" finds the
        second plainly better. Or "independent": a new field at each time, as for yearly surveys.
    covariance
        "auto" gives the best map with no choices: a learned spectrum, directions where the data
        show them, a local scale and heavy tails. Or `Multiscale(...)`, `Matern(...)`, or a sum of
        Matérns. The default is one Matérn if `varying`, the published likelihood, or a prior for
        "sill", "range" or "nu" calls for it. None leaves the field out.
    varying
        Any of "sill", "range", "nu", "nugget" and "anisotropy", to let them vary over the plane.
    varying_coefs
        Covariates whose coefficients vary over the plane.
    likelihood
        "tiles" is a Whittle likelihood for any size. "exact" is dense, for up to 3,000 rows.
        "published" is that of Matsuda (2013, eq. 8).
    covariates
        Columns of the mean, besides the intercept. Text and categories are dummy-coded. Rasters,
        as in `{"height": raster}`, are sampled at the sites, and kept for the targets.
    mean
        "linear" gives each covariate a coefficient. "learned" finds their effect, with curves and
        interactions, by trees and a kernel. Values may then be missing. A formula's terms stay.
    transform
        "log" or "sqrt". Predictions come back in the data's units.
    lonlat
        Whether the coordinates are degrees of longitude and latitude, so that lengths are in
        km. By default the CRS decides, or else their names.
    crs
        The CRS that the coordinates are in, such as "EPSG:28992". A GeoDataFrame or a raster has
        its own. Results carry it, and targets in another are reprojected.
    error
        A column with each row's measurement sd, in the data's units. It adds to the nugget.
        Several values take a list with a column or None for each, a dict, or one column for all.
    family
        How a value is distributed given the field: "gaussian" or "student"; "bernoulli",
        "binomial" or "beta", with the logit link; or "poisson", "negative_binomial", "gamma",
        "lognormal" or "tweedie", with the log link. "delta_gamma" and "delta_lognormal" fit
        presence and the positive amounts apart, and give a `DeltaFit`.
    trials, exposure
        A column with each row's number of trials, for "binomial"; or with a factor of its mean,
        for the log link. Targets need that column too.
    censored
        A column that marks values which are limits: true or "<" where the truth lies below, and ">"
        where it lies above. It goes with any family.
    priors
        For "sill", "range", "nu", "vertical_range", "nugget" or "variation": a number that fixes
        it, a (low, high) 95% interval, or a distribution such as `pm.Gamma.dist(2, 1)`. "ratio" and
        "angle" can be fixed together. "anisotropy" takes an interval or a distribution for each
        entry of log(ratio) * (cos 2 angle, sin 2 angle), and makes "auto" estimate those.
        With `time`, also for "time_range", "lasting_sill", "lasting_range", and Gneiting's
        "time_power" and "interaction". With a `family`, for its "dispersion", "power" or "df".
        With a formula, for "sd" or one of its rows, such as "sd[1|farm]". With a delta family, a
        name is for both parts, unless it starts with "presence::" or "amount::".
    knots
        The number of B-splines along each axis of a varying surface, or a pair of them.
    windows
        If published, a dict of `classical`'s bandwidth, frequencies, mesh and region.

    References
    ----------
    Matsuda, Y. (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR Discussion
    Paper 9, Tohoku University.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
    >>> fit = model.map()
    >>> list(fit.predict(soil[:3]))
    ['mean', 'sd', 'lower', 'upper', 'median']
    """

    def __init__(
        self,
        data: "TableLike",
        value: "Name | Sequence[Name]",
        coords: "Sequence[Name] | None" = None,
        *,
        covariance: Covariance | str | None = DEFAULT_COVARIANCE,
        varying: Sequence[str] = (),
        varying_coefs: "Sequence[Name]" = (),
        likelihood: str = "tiles",
        covariates: "Covariates" = (),
        transform: str | None = None,
        lonlat: bool | None = None,
        error: "Name | Sequence[Name | None] | Mapping[Name, Name] | None" = None,
        priors: "PriorsLike | None" = None,
        knots: int | tuple[int, int] | None = None,
        windows: "Mapping[str, ArrayLike] | None" = None,
        time: "Name | None" = None,
        space_time: str | None = None,
        family: str = "gaussian",
        trials: "Name | None" = None,
        exposure: "Name | None" = None,
        censored: "Name | None" = None,
        crs: "CRS | None" = None,
        mean: str = "linear",
    ) -> None:
        needs_matern = bool(as_names(varying)) or likelihood == "published"
        covariance = chosen_covariance(covariance, needs_matern, priors)
        plain, georeference = read_places(
            data, value, coords, covariates, lonlat, crs, transform, time, mean
        )
        reading = snapshot(**plain)
        self._arguments = reading | snapshot(varying_coefs=varying_coefs, crs=crs)
        self._arguments |= snapshot(covariance=covariance, varying=varying, knots=knots)
        self._arguments |= snapshot(
            likelihood=likelihood, windows=windows, priors=priors, error=error
        )
        self._arguments |= snapshot(time=time, space_time=space_time, mean=mean)
        self._arguments |= snapshot(
            family=family, trials=trials, exposure=exposure, censored=censored
        )
        request, automatic = requested(family, trials, exposure, censored), is_auto(covariance)
        spec = Multiscale() if automatic else NoField() if covariance is None else covariance
        formula, transform = plain["covariates"], plain["transform"]
        if not isinstance(spec, Covariance):
            raise TypeError(
                'covariance must be "auto", bs.Multiscale(), or bs.Matern(...) or a sum of them, '
                f"or None, not {covariance!r}."
            )
        require_choice("likelihood", likelihood, ("tiles", "exact", "published"))
        entries, coefs = varying_entries(spec, as_names(varying)), as_names(varying_coefs)
        formula, coefs = formula.with_lines(coefs), (*coefs, *formula.fields)
        self._settings, published = read_settings(windows), likelihood == "published"
        _require_effect(knots, entries or coefs, "knots", "varying or varying_coefs")
        _require_effect(windows, published, "windows", 'likelihood="published"')
        _require_effect(space_time, time is not None, "space_time", "time=")
        require_choice("space_time", "scaled" if space_time is None else space_time, LAWS)
        self._knots = None if knots is None else as_pair("knots", knots, 2 if published else 4)
        spec, several = (
            _with_anisotropy(spec, entries),
            isinstance(value, list | tuple) and len(value) > 1,
        )
        options = asked_options(request, error, transform, several, time) | covariance_options(spec)
        require_compatible(options | {likelihood} | ({"varying"} if entries else set()))

        planar, directed = bool(entries or coefs or published), spec.any_anisotropic
        reading |= {"covariates": formula, "error": error, "request": request, "several": True}
        reading["shrinkage"] = not (several or entries or published)
        reading |= {"georeference": georeference, "flat": planar or (directed and not spec.learned)}
        if time is None:
            o = read_observations(**reading, depth=(directed or automatic) and not planar)
        else:
            o = read_events(**reading, time=time)
            if space_time == "independent":
                require_shared_times(o)
            o = replace(o, timeline=None, survey_times=o.timeline) if covariance is None else o
        if planar or (directed and len(o.frame.names) == 1):
            o.require_plane("A varying parameter or a window" if planar else "Anisotropy")
        o = with_outliers_discounted(o) if automatic else o
        o, splines = o.with_directions() if directed else o, None
        if entries or coefs:
            splines = covering_grid(o.points, region_count(len(o.y), directed), self._knots)
        given = spec, likelihood, self._arguments["priors"], automatic, space_time
        self._problem = Problem(o, *given, entries, o.design.columns_of(coefs), splines)
        self._parts = [
            (part, (part.with_directions() if automatic else part).checked())
            for part in parts_of(self._problem)
        ]
        self._windows = (
            WindowsForm(self._problem, self._settings, self._knots) if published else None
        )

    @cached_property
    def _form(self) -> Form[Any]:  # type: ignore[override]
        if self._windows is not None:
            return self._windows
        with one_blas_thread():
            forms = [
                automatic_form(*with_learner(part, directed))
                if part.automatic
                else FieldForm(with_learner(part)[0])
                for part, directed in self._parts
            ]
        return DeltaForm(self._problem.observations, forms) if len(forms) > 1 else forms[0]

    def classical(
        self,
        *,
        bandwidth: float | None = None,
        frequencies: int | None = None,
        mesh: "ArrayLike | None" = None,
        knots: int | tuple[int, int] | None = None,
        region: "Region | None" = None,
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
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        MaternFit
            Only its coefficients have standard errors.

        References
        ----------
        Matsuda, Y. (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR
        Discussion Paper 9, Tohoku University.

        Examples
        --------
        >>> model.classical().method
        'classical'
        """
        settings = {"bandwidth": bandwidth, "frequencies": frequencies, "region": region}
        with progress_bars(progressbar), one_blas_thread():
            return self._announce(self._published(settings | {"mesh": mesh}, knots).estimate())

    def local_estimates(
        self,
        new: "TargetsLike",
        *,
        bandwidth: float | None = None,
        frequencies: int | None = None,
        region: "Region | None" = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """The nonparametric `sill`, `range`, `nu` and `nugget` of Matsuda (2013, eq. 7).

        `new` holds the points, as for `predict`. The other arguments are those of `classical`.
        It warns of estimates that lie on a bound of the search.

        Parameters
        ----------
        new
            The windows' centres.
        bandwidth, frequencies, region
            As for `classical`.
        progressbar
            Whether to show progress, for work that lasts over a second.

        Returns
        -------
        xarray.Dataset
            Laid out as `new` is.

        References
        ----------
        Matsuda, Y. (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR
        Discussion Paper 9, Tohoku University.

        Examples
        --------
        >>> list(model.local_estimates(pd.DataFrame({"x": [5], "y": [5]}), bandwidth=16))
        ['sill', 'range', 'nu', 'nugget']
        """
        o = self._problem.observations
        targets = read_targets(o.as_table(new), o.frame.names, placement=o.placement)
        mesh = number_matrix(targets.table, o.frame.names)
        locate(o.frame, o.points, mesh)
        mesh = mesh[:, ::-1] if o.latitude_first else mesh  # as a user would give it
        settings = {"bandwidth": bandwidth, "frequencies": frequencies, "region": region}
        with progress_bars(progressbar), one_blas_thread():
            published = self._published(settings | {"mesh": mesh}, None)
            found, on_bound = published.local_estimates(published.ordinates)
        for problem in bound_problems(on_bound):
            warn(problem)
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
        covariance = "auto" if problem.automatic else repr(problem.covariance)
        return f"<MaternField of {problem.observations.describe()}: {covariance}>"

    def _published(self, given: Mapping[str, Any], knots: Any) -> WindowsForm:
        problem, settings = self._problem, read_settings(given)
        if self._windows is not None and not settings and knots is None:
            return self._windows
        if problem.covariance.learned:  # the paper has a Matérn
            problem = problem.with_one_matern()
        o = problem.observations
        o = replace(o, design=with_flat_priors(o.design, o.x))
        require_compatible(replace(problem, observations=o).options - {"exact"} | {"published"})
        o = o.flattened()
        o.require_plane("The published method")
        fixed = {k: v for k, v in problem.priors.priors.fixed.items() if not k.startswith(_SCALES)}
        if knots is not None and problem.splines is None:
            warn("knots has no effect without varying or varying_coefs.")
        published = replace(problem, observations=o, likelihood="published", overrides=fixed)
        pair = self._knots if knots is None else as_pair("knots", knots, 2)
        return WindowsForm(published, self._settings | settings, pair)

    def _plain(self) -> "MaternField":
        if not self._problem.automatic:
            return self
        found, problem = copy(self), self._problem.with_one_matern()
        found._arguments = self._arguments | {"covariance": Matern(), "priors": problem.overrides}
        found._problem, found._parts = problem, [(part, part) for part in parts_of(problem)]
        found.__dict__.pop("_form", None)
        return found

    def _source(self) -> TableSource:
        o = self._problem.observations
        return TableSource.of(type(self), self._arguments, o, o.rows)


def observations_of(model: MaternField) -> Observations:
    return model._problem.observations


def _require_effect(given: Any, has_effect: Any, name: str, needed: str) -> None:
    if given is not None and not has_effect:
        raise ValueError(f"{name} has no effect without {needed}.")


def _with_anisotropy(covariance: Covariance, entries: dict[str, list[int]]) -> Covariance:
    """A component whose anisotropy varies is anisotropic."""
    if not entries or covariance.learned:
        return covariance
    terms = [
        replace(term, anisotropic=True) if f"anisotropy{suffix}" in entries else term
        for term, suffix in zip(covariance.components, covariance.suffixes, strict=True)
    ]
    return terms[0] if len(terms) == 1 else Nested(tuple(terms))
