"""Which rows are at one site, although its recorded position has moved a little."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from bayesspec.data.geometry import distinct_sites
from bayesspec.runtime.arrays import Array

_REACH = 0.05  # of the median distance between neighbours in a survey


@dataclass(frozen=True)
class Places:
    unit: Array  # (rows, 2), where each row's site was first recorded
    recorded: cKDTree  # of the rows' own positions
    reach: float

    @classmethod
    def of(cls, unit: Array, survey: Array) -> "Places":
        """A new position continues an earlier one within reach, unless its survey has both."""
        first, position = distinct_sites(unit)
        points = unit[first]
        surveys = [np.unique(position[survey == k]) for k in range(survey.max() + 1)]
        gaps = [cKDTree(points[own]).query(points[own], [2])[0][:, 0] for own in surveys]
        finite = [gap for gap in gaps if len(gap) > 1]
        reach = _REACH * float(np.median(np.concatenate(finite))) if finite else 0.0
        site, known = np.arange(len(points)), surveys[0]
        for own in surveys[1:]:
            new = np.setdiff1d(own, known)
            absent = known[~np.isin(site[known], site[own])]
            if len(new) and len(absent):
                search = cKDTree(points[absent])
                apart, nearest = search.query(points[new], distance_upper_bound=reach)
                moved = np.isfinite(apart)
                site[new[moved]] = site[absent[nearest[moved]]]
            known = np.append(known, new)
        return cls(points[site[position]], cKDTree(unit, balanced_tree=False), reach)

    def snap(self, unit: Array) -> Array:
        """Targets within reach of a recorded position go to its site."""
        apart, nearest = self.recorded.query(unit, distance_upper_bound=self.reach)
        near, snapped = np.isfinite(apart), unit.copy()
        snapped[near] = self.unit[nearest[near]]
        return snapped
