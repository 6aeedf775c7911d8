"""The terms of y = g(x) + drift + season, and their expectations where x is uncertain."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import legvander
from scipy.interpolate import BSpline

from bayesspec.models.asynchronous.data import Readings
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record

_DEGREES = np.arange(1, 6)  # of the drift's polynomials
_HARMONICS = np.arange(1, 3)
_NODES, _WEIGHTS = hermegauss(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@record("relation_terms")
class RegressionTerms:
    """Its methods take standardised values and times."""

    centres: Array  # of x, y and time
    scales: Array
    knots: Array
    coefficients: Array  # of B-splines, a column for each curved term of g
    y_ends: Array
    period: float | None

    @classmethod
    def learn(cls, x: Readings, y: Readings, knots: int, period: float | None) -> "RegressionTerms":
        """A cubic spline with a penalty on second differences, as independent terms of unit prior.

        Over the readings of x they are orthogonal to a line, and their mean squares sum to one.
        """
        centres = np.array([x.value.mean(), y.value.mean(), (x.time[0] + x.time[-1]) / 2])
        scales = np.array([x.value.std(), y.value.std(), np.ptp(x.time)])
        z = (x.value - centres[0]) / scales[0]
        step = np.ptp(z) * (1 + 2e-9) / (knots - 1)
        places = z.min() - 1e-9 * np.ptp(z) + step * np.arange(-3, knots + 3)
        line = np.column_stack([np.ones(knots + 2), places[2:-2]])
        curved = np.linalg.pinv(np.diff(np.eye(knots + 2), 2, axis=0))
        sample = np.append(np.quantile(z, np.linspace(0, 1, 500)), places[3:-3])
        basis = BSpline.design_matrix(sample, places, 3, extrapolate=True)
        curved -= line @ np.linalg.lstsq(basis @ line, basis @ curved)[0]
        curved /= np.sqrt(((basis @ curved) ** 2).sum(axis=1).mean())
        y_ends = (y.time[[0, -1]] - centres[2]) / scales[2]
        return cls(centres, scales, places, curved, y_ends, period and period / scales[2])

    def standard(self, values: Array, axis: int) -> Array:
        """`axis` is 0 for x, 1 for y and 2 for time."""
        return (values - self.centres[axis]) / self.scales[axis]

    @property
    def harmonics(self) -> Array:
        return np.empty(0) if self.period is None else 2 * np.pi * _HARMONICS / self.period

    @cached_property
    def _spline(self) -> BSpline:
        return BSpline(self.knots, self.coefficients, 3)

    def curves(self, x: Array) -> Array:
        """The curved terms, which go on straight beyond the readings."""
        inside = np.clip(x, self.knots[3], self.knots[-4])
        found, beyond = self._spline(inside), inside != x
        found[beyond] += self._spline(inside[beyond], 1) * (x - inside)[beyond, None]
        return found

    def drifts(self, time: Array) -> Array:
        """Legendre polynomials over the period of y, which stay level beyond it."""
        place = np.clip(2 * (time - self.y_ends[0]) / np.ptp(self.y_ends) - 1, -1, 1)
        sds = _DEGREES**-1.5 / np.linalg.norm(_DEGREES**-1.5)
        return legvander(place, _DEGREES[-1])[:, 1:] * np.sqrt(_DEGREES + 0.5) * sds

    def seasons(self, time: Array) -> Array:
        angles = time[:, None] * self.harmonics
        return np.hstack([np.cos(angles), np.sin(angles)]) / np.sqrt(len(_HARMONICS))

    def columns(self, x: Array, curves: Array, time: Array, drift: bool) -> list[Array]:
        """For the intercept, the curvature, the drift in level and in slope, and the season."""
        drifts = self.drifts(time)[:, : len(_DEGREES) * drift]
        both = np.hstack([drifts, drifts * x[:, None]])
        return [np.ones((len(x), 1)), curves, both, self.seasons(time)]

    def expected_curves(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """For Gaussian x: the terms' expectations, and their values at the quadrature's nodes."""
        nodes = self.curves(mean + np.sqrt(variance + 1e-12) * _NODES[:, None])
        return np.tensordot(_WEIGHTS, nodes, 1), nodes


def regression_on_x(values: Array, variance: Array) -> tuple[Array, Array]:
    """From a function's values at the nodes: its slope on x, and the variance that this leaves."""
    slope = (_WEIGHTS * _NODES) @ values
    left = _WEIGHTS @ (values - _WEIGHTS @ values - slope * _NODES[:, None]) ** 2
    return slope / np.sqrt(variance + 1e-12), left
