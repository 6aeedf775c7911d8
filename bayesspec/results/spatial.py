"""What fits of scattered sites share, whatever their model."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data import scales
from bayesspec.data.observations import Observations
from bayesspec.data.tables import number_matrix
from bayesspec.data.targets import Targets, locate, read_targets
from bayesspec.results import plots
from bayesspec.results.check import row_labels, worst_of, worst_table
from bayesspec.results.fit import Fit
from bayesspec.results.observed import Observed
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

    def _observed(self) -> Observed:
        o = self._observations
        values = scales.backward(o.y if o.rows is None else o.y[np.argsort(o.rows)], o.transform)
        if o.several:
            return Observed(values, {name: np.s_[:, j] for j, name in enumerate(o.value)})
        return Observed(values, {o.value: np.s_[:]})

    def _targets(
        self, new: Any, others: tuple[Any, ...], times: tuple[Any, ...] = ()
    ) -> tuple[Targets, Array]:
        o = self._observations
        targets = read_targets(new, (*o.frame.names, *times), others)
        doubtful = o.latitude_first and isinstance(new, np.ndarray | list | tuple)
        raw = number_matrix(targets.table, o.frame.names)
        return targets, locate(o.frame, o.points, raw, doubtful)

    def _worst(self, errors: Array, **others: Any) -> pd.DataFrame:
        """`errors` is shaped like the values. `others` are columns with an entry for each row."""
        o = self._observations
        chosen = worst_of(errors.ravel())
        rows = np.unravel_index(chosen, errors.shape)[0]
        columns = dict(zip(o.frame.names, o.frame.coordinates(o.points[rows]).T, strict=True))
        columns |= {name: column[rows] for name, column in others.items()}
        values = scales.backward(o.y.ravel()[chosen], o.transform)
        if o.several:
            columns |= {"variable": [o.value[j] for j in chosen % len(o.value)], "value": values}
        else:
            columns[o.value] = values
        return worst_table(columns, errors.ravel()[chosen], row_labels(o.rows, o.labels, rows))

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
            shown = frame.coordinates(points[:: len(points) // _MOST_DOTS + 1])
            new = dict(zip(frame.names, shown.T, strict=True))
        return plots.surface(self.parameter_maps(new), name, frame.names, frame.lonlat, ax)
