"""The fit of a delta family."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.observations import Observations
from bayesspec.data.tables import number_matrix
from bayesspec.gp.areas import KrigedAverager
from bayesspec.gp.latent.response import predict_response
from bayesspec.inference.rows import SAMPLE
from bayesspec.models.field.delta.parts import PARTS, SEPARATOR
from bayesspec.models.field.fit import MaternFit, latent_at, model_words
from bayesspec.models.field.prediction import with_scored
from bayesspec.results.averages import Averager
from bayesspec.results.check import Check, joined_checks
from bayesspec.results.estimates import Estimates
from bayesspec.results.fit import estimates_in
from bayesspec.results.predictive import Wanted
from bayesspec.results.scores import HeldOut, predict_rows
from bayesspec.results.spatial import SpatialFit
from bayesspec.results.support import Support
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.executors import using
from bayesspec.runtime.messages import silenced
from bayesspec.runtime.progress import progress_bars
from bayesspec.runtime.records import record

if TYPE_CHECKING:
    from bayesspec.runtime.types import ArrayLike, Name, TargetsLike, Workers


@record("delta_fit", keys={"_data": "observations"})
class DeltaFit(SpatialFit):
    """The result of fitting a `MaternField` with "delta_gamma" or "delta_lognormal".

    Predictions, totals and scores are of the values, zeros included. For one part's map, its
    covariance or its link's scale, use `presence` or `amount`.

    Examples
    --------
    >>> soil = bs.example_data("soil")
    >>> fit = bs.MaternField(soil, "plants", ("x", "y"), family="delta_gamma").map()
    >>> list(fit.summary().index[:2])
    ['presence::sill', 'presence::range']
    """

    _data: Observations
    _presence: MaternFit
    _amount: MaternFit

    @classmethod
    def of(cls, o: Observations, presence: MaternFit, amount: MaternFit) -> "DeltaFit":
        return cls(_joined(estimates_in(presence), estimates_in(amount)), o, presence, amount)

    @property
    def presence(self) -> MaternFit:
        """The fit of whether a value is positive."""
        return self._presence

    @property
    def amount(self) -> MaternFit:
        """The fit of the positive values."""
        return self._amount

    def predict(
        self,
        new: "TargetsLike",
        *,
        noise: bool = True,
        draws: int = 0,
        limit: float | None = None,
        level: float = 0.95,
        seed: int | np.random.Generator | None = None,
        executor: "Workers | None" = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """The `mean`, `median`, `sd` and 95% `lower` and `upper` of the values.

        Parameters
        ----------
        new, draws, limit, level, seed, executor, progressbar
            As for a `MaternFit`.
        noise
            True predicts a new value, which may be zero. False predicts its expectation: the
            probability of presence times the expected amount.

        Returns
        -------
        xarray.Dataset
            Laid out as `new` is, with `exceedance` and `draws` if they were asked for.

        Examples
        --------
        >>> list(fit.predict(soil[:3]))
        ['mean', 'sd', 'lower', 'upper', 'median']
        """
        wanted = Wanted.checked(noise, draws, limit, level)
        with progress_bars(progressbar), using(executor):
            return wanted.noted_in(self._predict(new, wanted, np.random.default_rng(seed)))

    def check(self) -> Check:
        """The checks of both parts.

        Returns
        -------
        Check
            Print it to read it. `ok` says whether all is well.

        Examples
        --------
        >>> fit.check().table.index[0]
        'presence::skewness'
        """
        return joined_checks({part: fit.check() for part, fit in self._parts.items()}, SEPARATOR)

    def effect(
        self,
        name: "Name | Sequence[Name]",
        at: "ArrayLike | Mapping[Name, ArrayLike] | None" = None,
    ) -> xr.Dataset:
        """The terms in a column, along `part`: on the log odds of presence, and on the log amount.

        Parameters
        ----------
        name, at
            As for a `MaternFit`.

        Returns
        -------
        xarray.Dataset
            The `mean`, `sd`, `lower` and `upper`.

        Examples
        --------
        >>> model = bs.MaternField(soil, "plants ~ river", ("x", "y"), family="delta_gamma")
        >>> model.map().effect("river")["mean"].dims
        ('part', 'river')
        """
        each = [fit.effect(name, at) for fit in self._parts.values()]
        return xr.concat(
            each, pd.Index(PARTS, name="part_given" if "part" in each[0].dims else "part")
        )

    def plot_effects(self) -> Array:
        """The figure of `MaternFit.plot_effects` for each part.

        Returns
        -------
        numpy.ndarray
            The axes of two new figures, with a row for each.

        Examples
        --------
        >>> model = bs.MaternField(soil, "plants ~ river", ("x", "y"), family="delta_gamma")
        >>> len(model.map().plot_effects())
        2
        """
        found = np.empty(len(PARTS), object)
        for k, (part, fit) in enumerate(self._parts.items()):
            found[k] = fit.plot_effects()
            found[k][0].figure.suptitle(part)
        return found

    def _predict(
        self, new: Any, wanted: Wanted, rng: np.random.Generator, scored: Array | None = None
    ) -> xr.Dataset:
        targets, amount = latent_at(self._amount, new, wanted, rng)
        if scored is not None:
            amount = with_scored(amount, self._data, scored[targets.complete], targets.table.index)
        assert self._data.response is not None
        with silenced():  # reading the targets has warned already
            sizes = self._data.response.target_columns(new)
            presence = latent_at(self._presence, new, wanted, rng, sizes)[1]
        return targets.dataset(predict_response(amount, wanted, rng, presence))

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        def scored(rows: pd.DataFrame) -> xr.Dataset:
            values = number_matrix(rows, self._data.names)[:, 0]
            return self._predict(rows, Wanted(scored=True), np.random.default_rng(0), values)

        with progress_bars(False):
            return predict_rows(scored, test, self._data.value)

    def _averager(self) -> Averager:
        presence, amount = self._presence._averager(), self._amount._averager()
        assert isinstance(presence, KrigedAverager)
        assert isinstance(amount, KrigedAverager)
        return replace(
            amount, predict=self.predict, geography=self._geography(), presence=presence.latent
        )

    def _learn_supports(self) -> tuple[Support, ...]:
        return ()  # the amounts have their own

    def _describe(self) -> str:
        models = "; ".join(f"{part}: {model_words(fit)}" for part, fit in self._parts.items())
        return f"MaternField of {self._data.describe()}; {models}"

    @property
    def _observations(self) -> Observations:
        return self._data

    @property
    def _parts(self) -> dict[str, MaternFit]:
        return dict(zip(PARTS, (self._presence, self._amount), strict=True))


def _joined(*parts: Estimates) -> Estimates:
    """Every name gains its part's. A warning that both parts have is the whole fit's."""
    tables, posteriors, problems = [], [], []
    shared = [words for words in parts[0].problems if words in parts[1].problems]
    for part, own in zip(PARTS, parts, strict=True):
        names = {name: f"{part}{SEPARATOR}{name}" for name in own.posterior.variables}
        posteriors.append(own.posterior.rename({k: v for k, v in names.items() if k not in SAMPLE}))
        tables.append(own.summary.assign_coords(parameter=(part + SEPARATOR) + own.table().index))
        problems += [f"In the {part}: {words}" for words in own.problems if words not in shared]
    summary, posterior = xr.concat(tables, "parameter"), xr.merge(posteriors)
    return replace(parts[0], summary=summary, posterior=posterior, problems=(*shared, *problems))
