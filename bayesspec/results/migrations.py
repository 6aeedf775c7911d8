"""How a saved fit of each earlier format version becomes one of the next."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

ARRAYS = "arrays"  # the group that holds every plain array


def _add_drift(description: Any, groups: dict[str, xr.Dataset]) -> Any:
    """Version 2 has a panel's `drift_sill` and `drift_decay` before its nuggets."""
    if description["record"] == "panel_fit":
        name = description["fields"]["parameters"]["array"]
        old = groups[ARRAYS][name]
        new = np.insert(old.to_numpy(), [7, 7], [0.0, 1.0], axis=1)
        groups[ARRAYS] = groups[ARRAYS].drop_vars(name).assign({name: (old.dims, new)})
    return description


# MIGRATIONS[v] rewrites the description and the groups of version v as those of version v + 1.
MIGRATIONS: dict[int, Callable[[Any, dict[str, xr.Dataset]], Any]] = {1: _add_drift}
