"""The fit of a `MaternField` with a time."""

from dataclasses import field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data.geometry import diameter
from bayesspec.data.observations import Observations
from bayesspec.data.targets import Targets
from bayesspec.gp.covariance.matern import Kernel
from bayesspec.gp.errors import noise_of
from bayesspec.gp.kriging.sites import Sites
from bayesspec.models.matern.fit import MaternFit
from bayesspec.models.matern.space_time.data import Timeline
from bayesspec.models.matern.space_time.kernel import SpaceTimeKernel
from bayesspec.models.matern.space_time.parameters import Parts, Structure
from bayesspec.results import plots
from bayesspec.results.check import Finding
from bayesspec.results.maps import at_one_time
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes, TargetsLike

DETAIL = 3  # an event has more neighbours than a site, and those at its place matter at any lag


@record("dynamics")
class Dynamics:
    timeline: Timeline
    structure: Structure
    speed: float  # at which kriging looks for neighbours

    def sites(self, o: Observations, theta: Array) -> Sites:
        """The nugget of a typical `theta` weights repeats that have known errors."""
        nugget = float(Parts.unpack(theta, self.structure).nugget)
        events = self.timeline.events(o.points, self.speed)
        return Sites(events, o.x, o.y, noise_of(o), nugget=nugget, detail=DETAIL)

    def kernels(self, thetas: Array) -> list[SpaceTimeKernel]:
        return [
            SpaceTimeKernel(theta, self.structure, self.speed, self.timeline.span)
            for theta in thetas
        ]


@record("matern_time_fit")
class MaternTimeFit(MaternFit):
    """A `MaternFit` whose targets have the time column too."""

    _dynamics: Dynamics = field(kw_only=True)

    def plot_covariance(self, *, ax: "Axes | None" = None) -> "Axes":
        """The latent field's covariance with 95% bands: at one time, later, and what lasts."""
        o, dynamics = self._observations, self._dynamics
        posterior, kernels = self._estimates.posterior, dynamics.kernels(self._curves)
        ranges = [
            float(posterior[n].median()) for n in ("range", "lasting_range") if n in posterior
        ]
        lags = np.linspace(0, min(3 * max(ranges), diameter(o.points)), 400)
        later = min(float(posterior["time_range"].median()), dynamics.timeline.span)
        unit = " days" if dynamics.timeline.axis.in_days else ""
        curves = {
            "at one time": [k.at_lags(lags, 0) for k in kernels],
            f"{later:.3g}{unit} apart": [k.at_lags(lags, later) for k in kernels],
        }
        if "lasting_sill" in posterior:
            curves["lasting"] = [k.lasting(lags) for k in kernels]
        ax = axes(ax)
        for label, draws in curves.items():
            plots.band(ax, lags, np.array(draws), label)
        ax.set(xlabel="distance (km)" if o.frame.lonlat else "distance", ylabel="covariance")
        ax.legend()
        return ax

    def plot_parameter(
        self, name: str, new: "TargetsLike | None" = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Map a variable of `parameter_maps` at `new`, which has the time column."""
        if new is None:
            raise ValueError("With time=, plot_parameter needs new: the places, and their time.")
        return super().plot_parameter(name, new, ax=ax)

    def _targets(
        self, new: Any, others: tuple[Any, ...], times: tuple[Any, ...] = ()
    ) -> tuple[Targets, Array]:
        timeline = self._dynamics.timeline
        targets, points = super()._targets(new, others, (timeline.name,))
        when = timeline.axis.values(targets.table[timeline.name])
        timeline.require_some_near(when)
        return targets, timeline.events(points, self._dynamics.speed, when)

    def _at_one_time(self, prediction: xr.Dataset) -> xr.Dataset:
        return at_one_time(prediction, self._dynamics.timeline.name)

    def _needs(self) -> tuple[Any, ...]:
        return *super()._needs(), self._dynamics.timeline.name

    def _direction_findings(self) -> list[Finding]:
        return []

    def _worst(self, errors: Array, **others: Any) -> pd.DataFrame:
        timeline = self._dynamics.timeline
        return super()._worst(errors, **{str(timeline.name): timeline.axis.labels(timeline.times)})

    @cached_property
    def _sites(self) -> Sites:
        return self._dynamics.sites(self._observations, self._ensemble.parameters[0])

    @cached_property
    def _kernels(self) -> list[Kernel]:
        return list(self._dynamics.kernels(self._ensemble.parameters))

    def _describe(self) -> str:
        timeline = self._dynamics.timeline
        law = "Gneiting's space-time" if self._dynamics.structure.decay else "scaled space-time"
        unit = ", time lags in days" if timeline.axis.in_days else ""
        return f"{super()._describe()}, {law}{unit}"
