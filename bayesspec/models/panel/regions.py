"""Each station's region: as given, or by k-means."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans, vq

from bayesspec.data.geometry import position_keys
from bayesspec.data.levels import labels, levels_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.messages import listing, require_count


def find_regions(given: Any, stations: list[str], points: Array) -> tuple[tuple[str, ...], Array]:
    if isinstance(given, Mapping | pd.Series):
        known = pd.Series(given)
        known.index = pd.Index(labels(known.index.to_series(), stations))
        if missing := [name for name in stations if pd.isna(known.get(name))]:
            raise ValueError(f"regions has no entry for the stations {listing(missing, 5)}.")
        found = known[stations].astype("category")
        names = levels_of(found) or ()
        return names, pd.Index(names).get_indexer(labels(found))
    count = (int(np.sqrt(len(stations))) if len(stations) > 5 else 1) if given is None else given
    require_count("regions", count, 1)
    if count > len(stations):
        raise ValueError(f"regions={count} is more than the {len(stations)} stations.")
    # Rounded and sorted, so that neither the units nor the stations' names move a border.
    unit = np.round(position_keys(points) / 2.0**34, 6)
    centres = kmeans(unit[np.lexsort(unit.T)], count, thresh=1e-9, rng=np.random.default_rng(0))[0]
    used, region = np.unique(vq(unit, centres[np.lexsort(centres.T[::-1])])[0], return_inverse=True)
    return tuple(map(str, range(len(used)))), region
