"""Spectral densities on a lattice, scaled as in Deb (2018, eq. 2.10): white noise has f = 1."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesspec.runtime.arrays import Array
from bayesspec.runtime.compat import shared_array
from bayesspec.runtime.messages import listing, require_count
from bayesspec.runtime.turns import in_turn


@dataclass(frozen=True)
class SAR:
    """The simultaneous autoregression of Deb (2018, eq. 2.21), for a `LatticeField`.

    Each cell is `c` times the sum of its nearest neighbours, plus white noise of this `variance`.
    On d axes it is stationary for `|c|` < 1 / 2d.

    References
    ----------
    Deb, S. (2018). Irregular spaced data, spatio-temporal modeling and clustering of time series,
    chapter 2. PhD thesis, University of Chicago.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(24, 24))
    >>> model = bs.LatticeField(noise, covariance=bs.SAR())
    """


@dataclass(frozen=True)
class ARMA:
    """A stationary and invertible ARMA(p, q) series, for a `LatticeField` with one axis.

    x[t] = ar[1] x[t-1] + ... + e[t] + ma[1] e[t-1] + ..., where e has this `variance`.

    Parameters
    ----------
    p, q
        The orders of the autoregression and of the moving average.

    Examples
    --------
    >>> series = bs.example_data("series").loc["slow 0"].to_numpy()
    >>> fit = bs.LatticeField(series, covariance=bs.ARMA(1, 0)).map()
    >>> list(fit.summary().index)
    ['ar[1]', 'variance', 'beta[intercept]']
    """

    p: int = 1
    q: int = 0

    def __post_init__(self) -> None:
        require_count("p", self.p, 0)
        require_count("q", self.q, 0)


@in_turn
@dataclass(frozen=True, repr=False, eq=False)
class SpectralDensity:
    """Your own spectral density, for a `LatticeField`.

    Parameters
    ----------
    function
        `function(omega, **parameters)` returns the density as a PyTensor vector. `omega` has
        shape (frequencies, axes), in radians per cell between -pi and pi. The density must be
        even, and is scaled so that its mean over the frequencies is the variance.
    parameters
        The prior of each scalar parameter by name: a (low, high) 95% interval, which keeps it
        positive if low is; a distribution such as `pm.Beta.dist(2, 2)`; or a fixed number.

    Examples
    --------
    >>> def damped(omega, scale, length):
    ...     return scale / (1 + length**2 * (omega**2).sum(axis=1))
    >>> spectrum = bs.SpectralDensity(damped, {"scale": (1, 100), "length": (1, 30)})
    """

    function: Callable[..., Any]
    parameters: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError("function must be callable, as function(omega, **parameters).")
        names = self.parameters
        if not isinstance(names, Mapping) or not names:
            raise TypeError('parameters must be a dict of priors, such as {"scale": (0.1, 10)}.')
        if taken := sorted(set(names) & {"beta", "theta", "likelihood", "chain", "draw"}):
            raise ValueError(f"The name {listing(taken)} is taken. Rename that parameter.")
        try:
            inspect.signature(self.function).bind(None, **names)
        except TypeError as error:
            raise TypeError(f"function must take omega and {listing(names)}: {error}.") from None
        object.__setattr__(self, "parameters", dict(names))

    def __repr__(self) -> str:
        return f"SpectralDensity({', '.join(self.parameters)})"


def sar_density(omega: Array, c: Any, variance: Any) -> Any:
    """Zero, which the likelihood refuses, where `c` is not stationary."""
    neighbours = shared_array(2 * np.cos(omega).sum(axis=1))
    stationary = pt.lt(pt.abs(c) * shared_array(np.array(2.0 * omega.shape[1])), 1)
    return stationary * variance / (1 - c * neighbours) ** 2


def arma_density(omega: Array, ar: list[Any], ma: list[Any], variance: Any) -> Any:
    def squared_modulus(coefficients: list[Any], sign: float) -> Any:
        real, imaginary = shared_array(np.ones(len(omega))), 0.0
        for lag, coefficient in enumerate(coefficients, 1):
            real = real + coefficient * shared_array(sign * np.cos(lag * omega[:, 0]))
            imaginary = imaginary + coefficient * shared_array(np.sin(lag * omega[:, 0]))
        return real**2 + imaginary**2

    return variance * squared_modulus(ma, 1.0) / squared_modulus(ar, -1.0)


def to_partial(coefficients: list[Any]) -> list[Any]:
    """The inverse of `from_partial`."""
    partials: list[Any] = []
    while coefficients:
        *rest, last = coefficients
        partials.insert(0, last)
        coefficients = [
            (a + last * b) / (1 - last**2) for a, b in zip(rest, rest[::-1], strict=True)
        ]
    return partials


def from_partial(partials: list[Any]) -> list[Any]:
    """Autoregressive coefficients from partial autocorrelations, by Durbin and Levinson."""
    found: list[Any] = []
    for partial in partials:
        found = [a - partial * b for a, b in zip(found, found[::-1], strict=True)] + [partial]
    return found
