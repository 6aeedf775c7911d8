"""Coordinates in which a Matérn's posterior is close to Gaussian.

Data fix the spectral density at the frequencies that they resolve far better than they fix the
sill, the range or nu, which leaves a curved ridge. So the log density at one such frequency takes
the place of the log sill.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesspec.gp.covariance.parameters import NU, RANGE, SILL, Parameters
from bayesspec.gp.parts import Likelihood
from bayesspec.inference.density import Density
from bayesspec.runtime.arrays import Array, kernel


class Ridge(NamedTuple):
    """That of one Matérn."""

    names: tuple[str, str, str]  # of its sill, range and nu
    scaled: float  # its range times the frequency at which it is best known, at the centre
    nu: float

    @classmethod
    def with_slope(cls, names: tuple[str, str, str], slope: float, nu: float) -> "Ridge":
        """At the frequency where the log density has this slope in the log range."""
        share = np.clip((2 - slope) / (2 * (nu + 1)), 0.02, 0.999)
        return cls(names, float(np.sqrt(4 * nu * share / (1 - share))), float(nu))


class RidgeReparameterisation:
    """It leaves the point `centre` where it is."""

    def __init__(self, density: Density, centre: Array, ridges: Sequence[Ridge]) -> None:
        places = [[density.unbounded_place(name) for name in r.names] for r in ridges]
        self._places = np.array(places, dtype=np.int64)
        self._centre = centre.copy()
        self._at_centre = np.array([(r.scaled, r.nu) for r in ridges])

    @classmethod
    def of_components(
        cls, density: Density, centre: Array, suffixes: Sequence[str], frequencies: Array
    ) -> "RidgeReparameterisation":
        """For a sum of Matérns. Each has a suffix to its names, and a frequency."""
        p = Parameters.unpack(density.values(centre)["theta"])
        ridges = [
            Ridge((f"sill{suffix}", f"range{suffix}", f"nu{suffix}"), scaled, nu)
            for suffix, scaled, nu in zip(suffixes, p.range * frequencies, p.nu, strict=True)
        ]
        return cls(density, centre, ridges)

    def __call__(self, u: Array) -> tuple[Array, Callable[[Array], Array]]:
        x, slopes = _to_model(u, self._centre, self._places, self._at_centre)
        return x, lambda gradient: _pullback(gradient, self._places, slopes)


def best_frequencies(theta: Array, likelihood: Likelihood) -> Array:
    """Where each component is best known, from its share of each band's expectation."""
    alone = [p._replace(nugget=np.array(0.0)).pack() for p in Parameters.unpack(theta).each()]
    shares = np.array([likelihood.expected(own) for own in alone]) / likelihood.expected(theta)
    return central_frequencies(shares, *likelihood.bands())


def central_frequencies(shares: Array, frequency: Array, count: Array) -> Array:
    """For each row of `shares`, shape (components, bands)."""
    finite = np.isfinite(frequency)
    weights = count[finite] * shares[:, finite] ** 2 + 1e-300
    return np.exp(weights @ np.log(frequency[finite]) / weights.sum(axis=1))


@kernel
def _log_density(scaled: float, nu: float) -> tuple[float, float, float]:
    """At unit sill, with `scaled` = frequency * range, and its slopes in log range and log nu."""
    q = scaled * scaled / (4 * nu)
    share, log = q / (1 + q), np.log1p(q)
    return (
        2 * np.log(scaled) - (nu + 1) * log,
        2 - 2 * (nu + 1) * share,
        (nu + 1) * share - nu * log,
    )


@kernel
def _to_model(u: Array, centre: Array, places: Array, at_centre: Array) -> tuple[Array, Array]:
    x, slopes = u.copy(), np.zeros((len(places), 3))
    for c in range(len(places)):
        i, j, k = places[c, SILL], places[c, RANGE], places[c, NU]
        if i >= 0:
            scaled, nu = at_centre[c, 0], at_centre[c, 1]
            x[i] += _log_density(scaled, nu)[0]
            scaled *= np.exp(u[j] - centre[j]) if j >= 0 else 1.0
            nu *= np.exp(u[k] - centre[k]) if k >= 0 else 1.0
            level, slopes[c, RANGE], slopes[c, NU] = _log_density(scaled, nu)
            x[i] -= level
    return x, slopes


@kernel
def _pullback(gradient: Array, places: Array, slopes: Array) -> Array:
    pulled = gradient.copy()
    for c in range(len(places)):
        for column in (RANGE, NU):
            if places[c, SILL] >= 0 and places[c, column] >= 0:
                pulled[places[c, column]] -= gradient[places[c, SILL]] * slopes[c, column]
    return pulled
