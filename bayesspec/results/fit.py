"""The result of fitting any model."""

import html
import os
from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
import xarray as xr

from bayesspec.inference.rows import as_dataset
from bayesspec.inference.units import Units
from bayesspec.results import storage
from bayesspec.results.check import Check
from bayesspec.results.estimates import Estimates
from bayesspec.results.observed import Observed
from bayesspec.results.report import number
from bayesspec.results.scores import HeldOut
from bayesspec.results.support import Support
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.compat import inference_data
from bayesspec.runtime.records import record
from bayesspec.runtime.turns import in_turn

if TYPE_CHECKING:
    from bayesspec.runtime.types import Draws, TargetsLike

_METHODS = {
    "classical": "classical estimate",
    "map": "posterior mode with Laplace intervals",
    "sample": "posterior by NUTS",
}


@in_turn
@record("fit")
class Fit:
    """An immutable result of `classical`, `map` or `sample`. Each model has its own subclass.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> fit = bs.MaternField(soil, "zinc", ("x", "y"), transform="log").map()
    >>> isinstance(fit, bs.Fit), fit.method, fit.warnings
    (True, 'map', ())
    """

    _estimates: Estimates
    _supports: tuple[Support, ...] = field(default=(), kw_only=True)  # of each variable

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        in_turn(cls)

    @property
    def method(self) -> str:
        """How the fit was made: "classical", "map" or "sample"."""
        return self._estimates.method

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was dropped or reinterpreted in the input, and any trouble in fitting."""
        return self._estimates.problems

    @property
    def idata(self) -> "Draws":
        """A copy of the draws and the data in ArviZ's container. `map` gives Laplace draws."""
        groups = {
            "posterior": self._estimates.posterior,
            "sample_stats": self._estimates.sample_stats,
            "log_likelihood": self._estimates.log_likelihood,
            "posterior_predictive": self._estimates.posterior_predictive,
            "observed_data": self._observed().dataset(),
        }
        return inference_data({k: v.copy(deep=True) for k, v in groups.items() if v is not None})

    def summary(self) -> pd.DataFrame:
        """A row for each free parameter, with 95% intervals.

        `estimate` is the posterior mean after `sample`, and the mode after `map`.

        Returns
        -------
        pandas.DataFrame
            With `estimate`, `sd`, `lower` and `upper`, and after `sample` with `ess` and `r_hat`.
            With collinear covariates, `identified` is false where only the prior decides a row.

        Examples
        --------
        >>> list(fit.summary())
        ['estimate', 'sd', 'lower', 'upper']
        """
        return self._estimates.table()

    def predict(self, new: "TargetsLike", *, noise: bool = True, draws: int = 0) -> xr.Dataset:
        """The predictive `mean`, `sd`, `lower` and `upper`, in the data's units.

        Parameters
        ----------
        new
            The targets. Each model's own `predict` says what they may be.
        noise
            True predicts a new observation. False leaves its noise out.
        draws
            How many joint draws to add, as the variable `draws`.

        Returns
        -------
        xarray.Dataset
            Laid out as `new` is.

        Examples
        --------
        >>> fit.predict(soil[:3])["sd"].shape
        (3,)
        """
        raise NotImplementedError

    def check(self) -> Check:
        """A posterior predictive check: what misfits, and what to try.

        Returns
        -------
        Check
            Print it to read it. `ok` says whether all is well.

        Examples
        --------
        >>> fit.check().ok
        True
        """
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file for `bayesspec.load`. A failed save leaves an old file whole.

        Parameters
        ----------
        path
            Where to write. A saved fit that is there is replaced, and any other file is not.

        Examples
        --------
        >>> fit.save("zinc.nc")
        """
        storage.write(self, path)

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        """Predictions beside the values in `test`, for each variable."""
        raise ValueError("This model predicts no values, so it has no scores. Leave test out.")

    def _learn_supports(self) -> tuple[Support, ...]:
        return ()

    def _observed(self) -> Observed:
        raise NotImplementedError

    def _describe(self) -> str:
        """The model and its data, in one line."""
        raise NotImplementedError

    def _heading(self) -> list[str]:
        method = _METHODS[self.method] + (", calibrated" if self._estimates.calibrated else "")
        return [self._describe(), method[0].upper() + method[1:]]

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=number, index_names=False)
        return "\n".join([*self._heading(), table, *(f"Warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        title, method = map(html.escape, self._heading())
        table = self.summary().to_html(float_format=number, index_names=False)
        notes = "".join(f"<p><b>Warning:</b> {html.escape(w)}</p>" for w in self.warnings)
        return f"<div><p><b>{title}</b><br>{method}</p>{table}{notes}</div>"


F = TypeVar("F", bound=Fit)


def held_out(fit: Fit, test: Any) -> dict[str, HeldOut]:
    return fit._held_out(test)


def estimates_in(fit: Fit) -> Estimates:
    return fit._estimates


def with_supports(fit: F) -> F:
    return replace(fit, _supports=fit._learn_supports())


def with_problems(fit: F, problems: Sequence[str]) -> F:
    return replace(fit, _estimates=replace(fit._estimates, problems=(*fit.warnings, *problems)))


def with_log_likelihood(fit: F, units: Units, terms: Array) -> F:
    """`terms` has shape (chains, draws, units)."""
    coords = {dim: fit._estimates.posterior[dim] for dim in ("chain", "draw")}
    coords[units.name] = units.labels
    found = xr.Dataset({"data": (list(coords), terms)}, coords)
    return replace(fit, _estimates=replace(fit._estimates, log_likelihood=found))


def with_replicates(fit: F, replicates: Array, draws: Array) -> F:
    """`replicates` has shape (chains, draws, *data), for the numbered `draws` of each chain."""
    coords = {"chain": fit._estimates.posterior["chain"], "draw": draws}
    found = fit._observed().dataset(replicates).assign_coords(coords)
    return replace(fit, _estimates=replace(fit._estimates, posterior_predictive=found))


def with_latent(fit: F, draws: Mapping[str, Array]) -> F:
    """With more variables in the posterior, but not in the summary."""
    posterior = fit._estimates.posterior.assign(as_dataset(draws))
    return replace(fit, _estimates=replace(fit._estimates, posterior=posterior))
