"""A fit's data, and replicates of them, as ArviZ lays them out."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesspec.runtime.arrays import Array


class Observed(NamedTuple):
    """On the data's scale, and in the order in which the model simulates them."""

    values: Array  # with NaN in any gaps
    variables: dict[Any, Any]  # each one's name, and its index into `values`

    def dataset(self, replicates: Array | None = None) -> xr.Dataset:
        """Of the values, or of `replicates` of them along leading chain and draw axes."""
        lead = [] if replicates is None else ["chain", "draw"]
        source = self.values if replicates is None else replicates
        source = source.reshape(*source.shape[: len(lead)], -1)
        places, found = np.arange(self.values.size).reshape(self.values.shape), {}
        for name, own in self.variables.items():
            label = str(name).replace("/", "_")  # a tree of datasets takes a slash for a path
            seen = places[own][np.isfinite(self.values[own])]
            found[label] = ([*lead, f"{label}_dim_0"], source[..., seen])
        return xr.Dataset(found)
