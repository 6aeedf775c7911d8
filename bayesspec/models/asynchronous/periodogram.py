"""Fourier sums of an irregularly sampled series, in time close to linear."""

from math import factorial

import numpy as np
from scipy import fft, sparse

from bayesspec.runtime.arrays import Array

OVERSAMPLING = 8
EXACT = 12  # terms, for full precision. One term is good to a fifth of a radian, on average.


def fourier_sums(phase: Array, rows: Array, count: int, terms: int) -> Array:
    """Sums of rows * exp(-2 pi i j phase) for j from 1 to `count`: FFTs on a fine grid, in a Taylor
    series in each time's distance from it."""
    size = fft.next_fast_len(OVERSAMPLING * count, real=True)
    cell = np.round(phase * size).astype(np.int64)
    offset, rates = phase * size - cell, -2j * np.pi * np.arange(1, count + 1) / size
    to_grid = sparse.csr_array(
        (np.ones(len(cell)), (np.arange(len(cell)), cell % size)), (len(cell), size)
    )
    parts = (fft.rfft(rows * offset**p @ to_grid)[:, 1 : count + 1] for p in range(terms))
    return np.sum([part * rates**p / factorial(p) for p, part in enumerate(parts)], axis=0)
