"""The series that a study of clusters simulates again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesspec.models.clusters.data import SeriesSet
from bayesspec.models.sources import Source
from bayesspec.runtime.arrays import Array


@dataclass(frozen=True)
class SeriesSource(Source):
    series: SeriesSet

    def observed(self) -> xr.DataArray:
        s = self.series
        names = np.repeat(s.index.to_numpy(), np.diff(s.ends, prepend=0))
        steps = np.concatenate([np.arange(len(row)) for row in s.rows])
        return xr.DataArray(
            s.values.copy(), {"series": ("site", names), "step": ("site", steps)}, "site"
        )

    def build(self, values: Array) -> Any:
        raise ValueError(
            "Clusters have no fixed order, so their weights have no coverage to study."
        )
