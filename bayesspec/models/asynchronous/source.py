"""A pair of series from which a study builds the model again."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesspec.data import scales
from bayesspec.models.asynchronous.data import Readings
from bayesspec.models.sources import Arguments, Source
from bayesspec.runtime.arrays import Array


@dataclass(frozen=True)
class PairSource(Source):
    """The readings of x, then those of y."""

    x: Readings
    y: Readings

    def observed(self) -> xr.DataArray:
        both = self.x, self.y
        values = np.concatenate([scales.backward(s.value, s.transform) for s in both])
        role = np.repeat(["x", "y"], [len(s.time) for s in both])
        time = self.x.axis.labels(np.append(self.x.time, self.y.time)).to_numpy()
        return xr.DataArray(values, {"series": ("site", role), "time": ("site", time)}, "site")

    def build(self, values: Array) -> Any:
        given: Arguments = {}
        for role, s, own in zip(
            "xy", (self.x, self.y), np.split(values, [len(self.x.time)]), strict=True
        ):
            sd = scales.backward_sd(own, s.variance, s.transform)
            index = pd.to_timedelta(s.time, "D") if s.axis.durations else s.axis.labels(s.time)
            given |= {role: pd.Series(own, index), f"{role}_error": sd}
        return self.model(**self.arguments | given)
