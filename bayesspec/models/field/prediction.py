"""Predictions of a field at targets that have been read: kriging, then the observation model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.errors import error_names, measurement_sds
from bayesspec.data.observations import Observations
from bayesspec.data.responses import read_sizes, read_values, require_possible
from bayesspec.data.targets import Targets
from bayesspec.families.base import Rows
from bayesspec.gp.kriging.predictor import Kriging, Moments
from bayesspec.gp.latent.response import LatentTargets, latent_moments
from bayesspec.gp.outputs import ErrorShapes, Outputs
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.mean import Regression
from bayesspec.models.field.observed import ObservedField
from bayesspec.models.field.several.kernel import LATENT
from bayesspec.results.predictive import Wanted
from bayesspec.results.support import Support
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_SETS = ("theta", "splines", "coregion", "scales")


@record("ensemble")
class Ensemble:
    """The parameter sets that predictions average over, a row for each."""

    theta: Array
    coefficients: Array  # of the mean's columns
    roots: Array  # of the coefficients' covariance
    splines: Array | None = None
    coregion: Array | None = None
    scales: Array | None = None  # of the mean's blocks

    @classmethod
    def of(cls, sets: dict[str, Array], regression: Regression, count: int) -> "Ensemble":
        """Of the first `count` rows."""
        theta, *others = (sets.get(name) for name in _SETS)
        parts = theta, regression.coefficients, regression.roots, *others
        return cls(*(None if rows is None else rows[:count].copy() for rows in parts))  # type: ignore[arg-type]

    @property
    def sets(self) -> dict[str, Array]:
        return {name: rows for name in _SETS if (rows := getattr(self, name)) is not None}

    @property
    def regression(self) -> Regression:
        return Regression(self.coefficients, self.roots)


class FieldPredictor(Protocol):
    def predict(
        self,
        points: Array,
        design: Callable[[Array], Array],
        noise: bool,
        draws: int,
        rng: np.random.Generator,
        use: Callable[[Array, Moments], None],
        /,
    ) -> None:
        """As `Kriging.predict`."""


def predict_field(
    observed: ObservedField,
    predictor: FieldPredictor,
    scale: ErrorShapes | None,
    supports: Sequence[Support],
    targets: tuple[pd.DataFrame, Inputs, Array],
    wanted: Wanted,
    rng: np.random.Generator,
    scored: Array | None,
) -> dict[str, Array]:
    """The summaries and any draws, with a column for each variable of each target in turn.

    `targets` are their table, which may hold sizes and known errors, their inputs and their design
    matrix. `scored` holds values to score there. A family's response has `latent_targets` instead.
    """
    o, (table, inputs, x), count = observed.observations, targets, len(observed.observations.names)
    inputs = value_inputs(observed, inputs, wanted.noise)
    points, sds = observed.covariance.points(inputs), _target_errors(o, table, wanted.noise)

    def design(rows: Array) -> Array:
        return observed.mean.matrix(x[rows // count], inputs.at(rows))

    def unseen(draws: int) -> tuple[Array, Array]:
        return observed.mean.unseen(inputs, observed.sets.get("scales"), draws, rng)

    if wanted.link:
        assert isinstance(predictor, Kriging)
        wanted.require_room(len(points) + len(o.y), copies=4)
        outputs = Outputs(points, None if wanted.part else scale, None, (), wanted, rng)
        outputs.add_noise(*unseen(outputs.gaussian_draws))
        offset = np.log(o.exposure(inputs.z)) + np.zeros(len(points))
        _predict_link(observed, predictor, points, design, offset, wanted, rng, outputs)
        return outputs.found
    # A grid draws one field at a time, and scattered sites all of them at once.
    at_once = isinstance(predictor, Kriging)
    wanted.require_room(len(points) + at_once * len(o.y), copies=2 + at_once)
    outputs = Outputs(points, scale, o.transform, supports, wanted, rng)
    if sds is not None:
        outputs.add_errors(sds)
    if observed.mean.group_size:
        outputs.add_noise(*unseen(outputs.gaussian_draws))
    if scored is not None:
        outputs.score(scored)
    predictor.predict(points, design, wanted.noise, outputs.gaussian_draws, rng, outputs.add)
    return outputs.found


def latent_targets(
    observed: ObservedField,
    kriging: Kriging,
    support: Support,
    targets: tuple[pd.DataFrame, Inputs, Array],
    wanted: Wanted,
    rng: np.random.Generator,
) -> LatentTargets:
    """Under a family. `targets` are as for `predict_field`."""
    o, mean, (table, inputs, x) = observed.observations, observed.mean, targets
    assert observed.latent is not None
    assert o.response is not None
    size = read_sizes(o.response.family, table, o.response.size_name, table.index)
    rows, sds = (
        Rows.of(size * np.nan, size * o.exposure(inputs.z)),
        _target_errors(o, table, wanted.noise),
    )
    rows = rows if sds is None else rows._replace(known=sds**2)
    wanted.require_room(len(x) + len(o.y), copies=4)
    unseen = mean.unseen(inputs, observed.sets.get("scales"), wanted.draws, rng)

    def design(some: Array) -> Array:
        return mean.matrix(x[some], inputs.at(some))

    found = latent_moments(kriging, observed.covariance.points(inputs), design, wanted.draws, rng)
    return LatentTargets(observed.latent.family, support, rows, *found, *unseen)


def with_scored(
    latent: LatentTargets, o: Observations, values: Array, labels: pd.Index
) -> LatentTargets:
    """With values to score, which the family of `o` must allow."""
    assert o.response is not None
    rows = latent.rows._replace(y=read_values(o.response.family, pd.Series(values)))
    require_possible(o.response.family, rows, o.value, labels)
    return latent._replace(rows=rows)


def _predict_link(
    observed: ObservedField,
    kriging: Kriging,
    points: Array,
    design: Callable[[Array], Array],
    offset: Array,
    wanted: Wanted,
    rng: np.random.Generator,
    outputs: Outputs,
) -> None:
    """The latent value or a part of it. `offset` is any that the `design` lacks."""
    latent, count = observed.latent, outputs.gaussian_draws
    # Of a family's noise, only a nugget lies on this scale.
    nugget = None if latent is None or latent.family_name == "gaussian" else latent.family.nugget
    shocks = rng.standard_normal((count, len(points))) if nugget and wanted.noise else None

    def add(rows: Array, found: Moments) -> None:
        shift = offset[rows] * (wanted.part != "field")
        found = found._replace(means=found.means + shift, draws=found.draws + shift)
        if nugget is not None:
            draws = found.draws + (0 if shocks is None else np.sqrt(nugget) * shocks[:, rows])
            found = found._replace(nuggets=np.full_like(found.nuggets, nugget), draws=draws)
        outputs.add(rows, found)

    if wanted.part == "mean":
        kriging.predict_mean(len(points), design, count, rng, add)
    else:
        columns = (lambda rows: 0 * design(rows)) if wanted.part else design
        kriging.predict(points, columns, wanted.noise and nugget is None, count, rng, add)


def value_inputs(observed: ObservedField, inputs: Inputs, noise: bool) -> Inputs:
    """Those of every variable at each target."""
    if not observed.observations.several:
        return inputs
    samples = observed.target_samples(inputs)
    return inputs.for_each_variable(samples if noise else np.full_like(samples, LATENT))


def by_variable(targets: Targets, found: Mapping[str, Array], o: Observations) -> xr.Dataset:
    """Laid out as the targets are, and along "variable" if there are several."""
    if not o.several:
        return targets.dataset(found)
    count, names = len(o.value), xr.Variable("variable", [str(name) for name in o.value])
    each = [targets.dataset({k: v[..., j::count] for k, v in found.items()}) for j in range(count)]
    joined = xr.concat(each, names, coords="minimal", compat="override", data_vars="all")
    return joined.transpose("draw", "variable", ..., missing_dims="ignore")


def _target_errors(o: Observations, table: pd.DataFrame, noise: bool) -> Array | None:
    """Their sds, from those of the model's columns that the `table` has."""
    given = tuple(
        name if name in table else None
        for name in (o.error if isinstance(o.error, tuple) else [o.error])
    )
    return measurement_sds(table, given).ravel() if noise and error_names(given) else None
