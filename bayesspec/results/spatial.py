"""What fits of scattered sites share, whatever their model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data import scales
from bayesspec.data.observations import Observations
from bayesspec.data.tables import number_matrix
from bayesspec.data.targets import Targets, locate, read_targets
from bayesspec.results.averages import Averager
from bayesspec.results.check import Check, Finding, row_labels, worst_of, worst_table
from bayesspec.results.error_plots import Errors
from bayesspec.results.geography import Geography
from bayesspec.results.left_out import LeftOut, bias_findings, learn_supports
from bayesspec.results.map_fit import MapFit
from bayesspec.results.observed import Observed
from bayesspec.results.support import Support, support_of
from bayesspec.runtime.arrays import Array

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes, TargetsLike

_MOST_DOTS = 20_000


class SpatialFit(MapFit):
    if TYPE_CHECKING:  # a subclass has it as a field, or makes it from one

        @property
        def _observations(self) -> Observations: ...

    def plot_map(
        self,
        new: "TargetsLike",
        variable: str | None = None,
        *,
        plain: bool = False,
        ax: "Axes | None" = None,
    ) -> "Axes | Array":
        """Map a prediction, with the sites, and with the places far from any site faded.

        Parameters
        ----------
        new
            A result of `predict`, one of its variables, or anything that `predict` takes. Several
            times get a panel each, on one colour scale. So do the first four of the `draws`.
        variable
            One of the prediction's, or "spread". By default it is the mean, and the spread is the
            sd. After a log they are the median, and the factor between it and the 95% limits.
        plain
            Leave out the sites and the fading, and let the colours span all the values.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            What was drawn on: an array of axes for several times.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> fit = bs.MaternField(soil, "zinc", ("x", "y"), transform="log").map()
        >>> ax = fit.plot_map(bs.target_grid(0.5, fit), "spread")
        """
        return self._map(*self._to_draw(new, variable), plain, ax)

    def _time_name(self) -> Any:
        timeline = self._observations.timeline or self._observations.survey_times
        return timeline and timeline.name

    def _fitted_times(self) -> dict[Any, Array]:
        o = self._observations
        if (timeline := o.timeline or o.survey_times) is None:
            return {}
        times = timeline.axis.labels(np.unique(timeline.times))
        are_whole = times.dtype == float and not (times % 1).any()
        return {timeline.name: times.astype(np.int64) if are_whole else times}

    def _geography(self) -> Geography:
        o = self._observations
        return Geography.of(o.frame, o.points, o.placement, o.link)

    def _learn_supports(self) -> tuple[Support, ...]:
        o = self._observations
        if o.link == "identity" and o.response is not None and o.response.side.any():
            return ()  # a limit hides how far the values go
        return learn_supports(o.link, o.y, self._left_out)

    def _checked(self, findings: Sequence[Finding], worst: pd.DataFrame) -> Check:
        """With the test for bias, and the picture of the leave-one-out errors."""
        biases = bias_findings(self._observations.link, self._supports, self._left_out)
        return Check((*findings, *biases), worst, self._left_out_errors)

    def _left_out_errors(self) -> dict[str, Errors]:
        o = self._observations
        return {
            str(name): rows.errors(support_of(self._supports, j), self._places, o.frame.lonlat)
            for j, (name, rows) in enumerate(zip(o.names, self._left_out(), strict=True))
        }

    def _places(self, points: Array) -> pd.DataFrame:
        return self._observations.frame.table(points)

    def _left_out(self) -> list[LeftOut]:
        """Of each variable."""
        raise NotImplementedError

    def _averager(self) -> Averager:
        o = self._observations
        variables = tuple(map(str, o.value)) if o.several else ()
        return Averager(self.predict, self._geography(), self._needs(), variables, ranges=o.ranges)

    def _needs(self) -> tuple[Any, ...]:
        """The columns of a target."""
        o = self._observations
        return *o.frame.names, *o.design.covariates, *([o.timeline.name] if o.timeline else [])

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
        new, coords = o.as_table(new, times), (*o.frame.names, *times)
        gaps = o.design.gaps._replace(columns=tuple(n for n in o.design.gappy if n not in coords))
        targets = read_targets(
            new, coords, others, gaps=gaps, placement=o.placement, ranges=o.ranges
        )
        return targets, locate(o.frame, o.points, number_matrix(targets.table, o.frame.names))

    def _worst(self, errors: Array, **others: Any) -> pd.DataFrame:
        """`errors` is shaped like the values. `others` are columns with an entry for each row."""
        o = self._observations
        chosen = worst_of(errors.ravel())
        rows = np.unravel_index(chosen, errors.shape)[0]
        columns = dict(zip(o.frame.names, o.frame.coordinates(o.points[rows]).T, strict=True))
        if o.timeline is not None:
            others[str(o.timeline.name)] = o.timeline.axis.labels(o.timeline.times)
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

    def plot_parameter(
        self, name: str, new: "TargetsLike | None" = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Map a variable of `parameter_maps`, such as "range" or "range_upper".

        By default it is drawn at the observed sites.

        Parameters
        ----------
        name
            The variable.
        new
            The places, as for `predict`.
        ax
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            What was drawn on.

        Examples
        --------
        >>> soil = bs.example_data("soil")
        >>> fit = bs.MaternField(soil, "zinc", ("x", "y"), transform="log", covariance="auto").map()
        >>> ax = fit.plot_parameter("scale")
        """
        places = self._default_places() if new is None else new
        return self._map(self.parameter_maps(places), name, True, ax)

    def _default_places(self) -> Any:
        frame, points = self._observations.frame, self._observations.points
        shown = frame.coordinates(points[:: len(points) // _MOST_DOTS + 1])
        return dict(zip(frame.names, shown.T, strict=True))
