"""What fits of scattered sites share, whatever their model."""

from typing import Any

import xarray as xr

from bayesspec.data.observations import Observations
from bayesspec.data.tables import number_matrix
from bayesspec.data.targets import Targets, read_targets
from bayesspec.results import plots
from bayesspec.results.fit import Fit
from bayesspec.results.scores import HeldOut, predict_rows, quietly
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_MOST_DOTS = 20_000


@record("spatial_fit")
class SpatialFit(Fit):
    _observations: Observations

    def plot_map(self, new: Any, variable: str = "mean", *, ax: Any = None) -> Any:
        """Map the predictive "mean", "sd", "lower" or "upper".

        `new` is a result of `predict`, or anything that `predict` takes.
        """
        if not (isinstance(new, xr.Dataset) and {"mean", "sd"} <= set(new.data_vars)):
            new = self.predict(new)
        frame = self._observations.frame
        return plots.surface(new, variable, frame.names, frame.lonlat, ax)

    def _held_out(self, test: Any) -> dict[str, HeldOut]:
        return predict_rows(
            quietly(self),
            test,
            self._observations.value,
            self._observations.transform,
        )

    def _targets(self, new: Any, others: tuple[Any, ...]) -> tuple[Targets, Array]:
        frame = self._observations.frame
        targets = read_targets(new, frame.names, others)
        return targets, frame.points(number_matrix(targets.table, frame.names))

    def _unit(self) -> str:
        return "km" if self._observations.frame.lonlat else "unit of length"


class VaryingFit(SpatialFit):
    """A fit whose parameters may vary over space."""

    def parameter_maps(self, new: Any) -> xr.Dataset:
        raise NotImplementedError

    def plot_parameter(self, name: str, new: Any = None, *, ax: Any = None) -> Any:
        """Map a variable of `parameter_maps`, such as "range" or "range_upper".

        By default it is drawn at the observed sites.
        """
        frame, points = self._observations.frame, self._observations.points
        if new is None:
            new = frame.coordinates(points[:: len(points) // _MOST_DOTS + 1])
        return plots.surface(self.parameter_maps(new), name, frame.names, frame.lonlat, ax)
