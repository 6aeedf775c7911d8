"""The rows that the parameters are learned from, where all would make a gradient slow.

The choice ignores the values, so the likelihood of those rows is still exact.
"""

import numpy as np

from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.quadtree import cell_codes
from bayesspec.runtime.arrays import Array

_WORK = 500_000  # sites times (surveys + 6)^2
_LEAST_SURVEYS = 8
_RUN = 16  # neighbouring sites that are kept or left out together


def likelihood_rows(unit: Array, surveys: Surveys) -> Array:
    """The oldest surveys go first, as they say least of the next. Then groups of sites go."""
    codes, count = cell_codes(unit), len(surveys.steps)
    for kept in range(count, min(count, _LEAST_SURVEYS) - 1, -1):
        rows = np.flatnonzero(surveys.survey >= count - kept)
        sites, site = np.unique(codes[rows], return_inverse=True)
        share = _WORK / (kept + 6) ** 2 / len(sites)
        if share >= 1:
            return rows
    return rows[site // _RUN * share % 1 < share]
