"""How a fitted field reads its targets: their places and times, and the columns of its mean."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bayesspec.data.errors import error_names
from bayesspec.data.tables import in_pandas
from bayesspec.data.targets import Targets, has_column
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.mean import Mean
from bayesspec.results.predictive import Wanted
from bayesspec.results.spatial import SpatialFit
from bayesspec.runtime.arrays import Array


class TargetsFit(SpatialFit):
    if TYPE_CHECKING:  # a subclass has it as a field
        _mean: Mean

    def _with_extra_columns(self, new: Any, wanted: Wanted) -> tuple[Any, list[Any]]:
        """The targets, and their columns of trials or exposure and of known errors."""
        o = self._observations
        if wanted.link:
            return new, []
        errors = [name for name in error_names(o.error) if wanted.noise and has_column(new, name)]
        if o.several and errors:  # a gap in one variable's errors must not cost the others
            new = in_pandas(new).fillna(dict.fromkeys(errors, 0))
        return new, [*errors, *(o.response.target_columns(new) if o.response else ())]

    def _read(self, new: Any, others: Sequence[Any] = ()) -> tuple[Targets, Inputs, Array]:
        """The targets, with their design matrix. They may lack the columns of the groups."""
        o = self._observations
        rasters = [layer.name for layer in o.georeference.layers]
        given = [n for n in o.design.groupings if new is None or n in rasters or has_column(new, n)]
        needed = [n for n in self._covariates if n not in o.design.groupings or n in given]
        targets, inputs = self._locate(new, (*needed, *others))
        x, z = self._design_at(targets)
        inputs = inputs._replace(z=z)
        if (learner := self._mean.learner) is not None:
            inputs = inputs._replace(learned=learner.at_targets(o, inputs))
        return targets, inputs, x

    def _locate(
        self, new: Any, columns: tuple[Any, ...], timed: bool = True
    ) -> tuple[Targets, Inputs]:
        o = self._observations
        timeline = o.timeline if timed else None
        # Without a field the targets need no time, but one that they have labels the result.
        has_time = timeline or (o.survey_times and has_column(new, o.survey_times.name))
        targets, points = self._targets(new, columns, (self._time_name(),) if has_time else ())
        if timeline is None:
            return targets, Inputs(points)
        times = timeline.axis.values(targets.table[timeline.name])
        timeline.require_some_near(times)
        return targets, Inputs(points, times)

    def _design_at(self, targets: Targets) -> tuple[Array, Array | None]:
        """x, and a formula's z."""
        design, table = self._observations.design, targets.table
        return design.checked_matrix(z := design.code(table), table.index), design.kept(z)

    @property
    def _covariates(self) -> tuple[Any, ...]:
        """That targets need."""
        return self._observations.design.covariates
