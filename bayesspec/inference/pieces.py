"""Pooled ordinates, kept apart by the independent unit that they came from."""

from typing import NamedTuple

from bayesspec.runtime.arrays import Array


class Pieces(NamedTuple):
    """An entry for each band of each unit, such as a tile or a wavelet block."""

    band: Array
    unit: Array  # -1 for ordinates that belong to none
    size: Array  # the number of ordinates
    gram: Array  # (entries, columns, columns), the response last
