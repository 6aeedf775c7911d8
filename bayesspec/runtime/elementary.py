"""Elementary functions for the loops of kernels.

A call to the C library would keep such a loop from being vectorised.
"""

import numpy as np

from bayesspec.runtime.arrays import bare_kernel

_TINY = float(np.finfo(float).tiny)
_ROOT_HALF = int(np.sqrt(0.5).view(np.int64))  # its bits
_LOG_TWO, _LOG_ROOT_TWO_PI = float(np.log(2)), float(np.log(2 * np.pi) / 2)
_SHIFT = 8


@bare_kernel
def exp(x: float) -> float:
    """For x up to about 0: good to 1e-12, and zero below -80."""
    small, value = max(x, -80.0) / 256, 1.0
    for k in range(11, 0, -1):
        value = 1 + value * small * (1 / k)
    for _ in range(8):
        value *= value
    return value if x > -80.0 else 0.0


@bare_kernel
def log(x: float) -> float:
    """Good to rounding. It is NaN unless x is positive and finite.

    x is 2^k m, with m within a factor of root two of one, and log m = 2 artanh((m - 1) / (m + 1))
    has a short series.
    """
    bits = np.float64(x).view(np.int64)
    k = (bits - _ROOT_HALF) >> 52
    m = np.int64(bits - (k << 52)).view(np.float64)
    s, series = (m - 1) / (m + 1), 0.0
    for odd in range(19, 0, -2):
        series = series * s * s + 2 / odd
    return np.int32(k) * _LOG_TWO + s * series if (x >= _TINY) & (x < np.inf) else np.nan


@bare_kernel
def log_gamma(x: float) -> float:
    """For positive x, good to 1e-12: Stirling's series further on, and the recurrence back."""
    z, product = x + _SHIFT, 1.0
    for k in range(_SHIFT):
        product *= x + k
    q = 1 / (z * z)
    series = (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * (1 / 1680 - q / 1188)))) / z
    return (z - 0.5) * log(z) - z + _LOG_ROOT_TWO_PI + series - log(product)
