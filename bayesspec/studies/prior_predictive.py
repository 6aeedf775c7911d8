"""Data simulated from a model's priors, against the data observed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace

from bayesspec.inference.density import each_draw
from bayesspec.models.base import Model, form_of, source_of
from bayesspec.results.predictive import TAIL
from bayesspec.results.report import Report
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes
from bayesspec.runtime.limits import require_memory
from bayesspec.runtime.messages import require_choice, require_count
from bayesspec.runtime.progress import bar, progress_bars
from bayesspec.runtime.threads import one_blas_thread
from bayesspec.runtime.turns import in_turn
from bayesspec.studies.refits import require_model

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes

_MOST_LINES = 50


@in_turn
@dataclass(frozen=True, repr=False, eq=False)
class PriorPredictive(Report):
    """What `prior_predictive` returns.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
    >>> check = bs.prior_predictive(model, draws=10, seed=1)
    >>> list(check.table)
    ['observed', 'median', 'lower', 'upper']
    """

    dataset: xr.Dataset
    """The simulated `draws` and the `observed` values at each site, and the scalar parameters."""

    @property
    def table(self) -> pd.DataFrame:
        """For some statistics: the `observed` value, and the draws' `median` and 95% range."""
        rows = {}
        for label, observed, draws in self._variables():
            for name, statistic in (("sd", np.std), ("least", np.min), ("greatest", np.max)):
                spread = np.quantile(statistic(draws, axis=1), [0.5, TAIL, 1 - TAIL])
                rows[f"{name}[{label}]" if label else name] = [statistic(observed), *spread]
        return pd.DataFrame(rows, ["observed", "median", "lower", "upper"]).T

    def plot(self, variable: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """The quantiles of each simulated data set and of the observed one. By default they are
        those of the last variable, if there are several.

        Parameters
        ----------
        variable
            Which, if the model has several.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> ax = check.plot()
        """
        known = {label: rest for label, *rest in self._variables()}
        if variable is not None:
            require_choice("variable", variable, known)
        observed, draws = known[list(known)[-1] if variable is None else variable]
        ax, shares = axes(ax), np.linspace(0.005, 0.995, 100)
        lines = ax.plot(
            shares, np.quantile(draws[:_MOST_LINES], shares, axis=1), color="C0", alpha=0.25
        )
        lines[0].set_label("from the priors")
        ax.plot(shares, np.quantile(observed, shares), color="k", label="observed")
        ax.set(xlabel="share of the values", ylabel="quantile")
        ax.legend()
        return ax

    def _variables(self) -> list[tuple[str, Array, Array]]:
        d = self.dataset
        if "variable" in d.dims:
            parts = {str(name): d.sel(variable=name) for name in d["variable"].to_numpy()}
        elif "series" in d.coords and "time" in d.coords:
            parts = {name: d.isel(site=d["series"] == name) for name in "xy"}
        else:
            parts = {"": d}
        parts = {k: part.isel(site=part["observed"].notnull()) for k, part in parts.items()}
        return [
            (k, part["observed"].to_numpy(), part["draws"].to_numpy()) for k, part in parts.items()
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {f"The data against {self.dataset.sizes['draw']} sets from the priors": self.table}


@in_turn
def prior_predictive(
    model: "Model[Any]",
    draws: int = 100,
    *,
    seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> PriorPredictive:
    """Simulate data at the model's own sites from its priors, in the data's units.

    Coefficients with flat priors stay at their least-squares values.

    Parameters
    ----------
    model
        Its priors, sites and covariates are used.
    draws
        How many data sets to simulate.
    seed
        A number or a generator, for a repeatable result.
    progressbar
        Whether to show progress, for work that lasts over a second.

    Returns
    -------
    PriorPredictive
        With `table`, `plot()` and the `dataset`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> model = bs.MaternField(soil, "zinc", ("x", "y"), transform="log")
    >>> bs.prior_predictive(model, draws=10, seed=1).dataset["draws"].shape
    (10, 300)
    """
    require_model(model)
    require_count("draws", draws, 2)
    source, rng = source_of(model), np.random.default_rng(seed)
    observed = source.observed()
    require_memory(16 * draws * observed.size, "So many draws", "Ask for fewer")
    with progress_bars(progressbar), one_blas_thread():
        values, found = _prior_draws(form_of(model).pymc, draws, rng), []
        with bar("Simulating", draws) as meter:
            for drawn in each_draw(values):
                found.append(form_of(model).simulate(drawn, source, rng)[0])
                meter.update()
    dataset = xr.Dataset(
        {"observed": observed, "draws": (("draw", *observed.dims), np.array(found))}
    )
    scalars = {
        k: ("draw", v) for k, v in values.items() if v.ndim == 1 and k not in dataset.variables
    }
    return PriorPredictive(dataset.assign(scalars))


def _prior_draws(graph: pm.Model, draws: int, rng: np.random.Generator) -> dict[str, Array]:
    named = [*graph.free_RVs, *graph.deterministics]
    flat = {
        rv: pt.zeros(pm.distributions.distribution.support_point(rv).shape)
        for rv in graph.free_RVs
        if rv.owner.op.name == "flat"
    }
    named = [variable for variable in named if variable not in flat]
    outputs = graph_replace(named, flat, strict=False)
    found = pm.draw(outputs, draws, rng, mode="FAST_COMPILE")
    return {variable.name: values for variable, values in zip(named, found, strict=True)}
