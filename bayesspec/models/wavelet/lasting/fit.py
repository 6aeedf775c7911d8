"""The fit of a `WaveletSpaceTime` with lasting effects."""

from typing import TYPE_CHECKING

import numpy as np

from bayesspec.models.wavelet.findings import serial_correlation, variance_by
from bayesspec.models.wavelet.fit import WaveletTimeFit
from bayesspec.models.wavelet.lasting.cells import CellTree
from bayesspec.models.wavelet.lasting.contrasts import contrasts_of
from bayesspec.models.wavelet.lasting.laws import Laws
from bayesspec.models.wavelet.lasting.predict import CellPredictor
from bayesspec.models.wavelet.quadtree import Square
from bayesspec.results import plots
from bayesspec.results.check import Check
from bayesspec.results.residuals import shape_findings, spread_findings
from bayesspec.runtime.drawing import axes
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record

if TYPE_CHECKING:
    from bayesspec.runtime.types import Axes


@record("wavelet_lasting_fit")
class LastingFit(WaveletTimeFit):
    """The vectors of its ensemble and of its curves are those of `Laws`."""

    def check(self) -> Check:
        """Compare the standardised contrasts with the model: by level, shape, place and time."""
        o, surveys, laws = self._observations, self._surveys, Laws.unpack(self._ensemble.theta[0])
        unit = self._predictor.places.unit
        tree = CellTree.grow(unit, surveys.survey, len(surveys.steps), laws.levels)
        y, covariances = o.y - self._predictor.trend(o.x[:, 1:]), laws.covariances(surveys.steps)
        found = contrasts_of(tree.nodes, covariances, laws.nugget, tree.site, surveys.survey, y)
        errors, successive = found.error, (np.diff(found.node) == 0).astype(float)
        findings = (
            variance_by("level", tree.nodes.depth[found.node] - 1, errors, "Try covariates."),
            *shape_findings(errors),
            *spread_findings(tree.centres(unit)[found.node], errors, "Try a transform."),
            variance_by("survey", found.time + 1, errors, "Fit the periods separately."),
            serial_correlation(errors, successive, "Try the changes between times as the value."),
        )
        return self._checked(findings, self._worst_rows())

    def plot_levels(self, *, ax: "Axes | None" = None) -> "Axes":
        """The variance at each level of what lasts, and of what is new in a step."""
        curves, ax = [Laws.unpack(theta) for theta in self._curves], axes(ax)
        levels = np.arange(curves[0].levels + 1)
        plots.band(ax, levels, np.array([laws.lasting[1:] for laws in curves]), "lasting")
        plots.band(ax, levels, np.array([laws.innovation[1:] for laws in curves]), "new in a step")
        nugget = np.median([laws.nugget for laws in curves])
        ax.axhline(nugget, color="grey", ls=":", label="nugget")
        ax.set_xticks(levels, [*map(str, levels[:-1]), "site"])
        ax.set(yscale="log", xlabel="level (0 is the whole region)", ylabel="variance, 95% band")
        ax.legend()
        return ax

    @cached_property
    def _predictor(self) -> CellPredictor:
        o = self._observations
        return CellPredictor(o, self._surveys, self._ensemble, region=Square.about(o.points))

    def _describe(self) -> str:
        return f"{super()._describe()}, with lasting effects"
