"""The graph of an `AsyncRegression` with the published likelihood, and the fit that it leads to."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy.linalg import block_diag

from bayesspec.data import scales
from bayesspec.inference.density import Density
from bayesspec.inference.imported import NamedDraws
from bayesspec.inference.mode import matrix_power
from bayesspec.inference.posterior import Solution
from bayesspec.inference.priors import as_data
from bayesspec.models.asynchronous.classical import KernelCurve, KnotCurve
from bayesspec.models.asynchronous.data import Readings
from bayesspec.models.asynchronous.fit import AsyncFit
from bayesspec.models.asynchronous.procedure import Procedure, run_procedure
from bayesspec.models.asynchronous.source import PairSource
from bayesspec.models.form import Draw, Form
from bayesspec.results.estimates import estimates_of
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property

# The criterion's precision at a knot, over that of (A.4). Calibration only ever widens, and
# neighbouring knots are nearly collinear. Starting this sharp leaves an sd at most 3% too wide.
_SHARPNESS = 16.0
_G_SD = 5.0  # of the prior, in standard deviations of y
_NOISE_SIGMA = 1.25
_BIASED = (
    "The published estimate of g is biased by smoothing and by interpolating y, so its intervals "
    "are widened. The default likelihood has neither bias."
)


class Knots(NamedTuple):
    """The kernel-weighted sums at each value of x on the grid."""

    x: Array
    mean: Array  # of the interpolated y
    scatter: Array  # about that mean
    covariance: Array  # of the means, with (A.4) on its diagonal

    @classmethod
    def of(cls, curve: KernelCurve, count: int) -> "Knots":
        paired = curve.pairs[0]
        x = np.linspace(paired.min(), paired.max(), count)
        mean, _, scatter = curve.evaluate(x, curve.variances)
        on_readings = curve.weights(x)[1] @ curve.y_at_x[1]
        return cls(x, mean, scatter, on_readings * curve.variances @ on_readings.T)

    @property
    def precision(self) -> Array:
        return _SHARPNESS / np.diag(self.covariance)


@dataclass(eq=False)
class KernelForm(Form[AsyncFit]):
    """At each knot, the kernel-weighted squares of y - g, which Brillinger's (2003) eq. (3.4)
    minimises. `noise` has the Gaussian likelihood of the residuals.

    The free variables are `noise` and `standard_g`, which is g less the mean of y, over its sd.
    """

    x: Readings
    y: Readings
    delays: tuple[float, float]
    bandwidth: float | None
    count: int  # of knots

    @cached_property
    def _found(self) -> Procedure:
        return run_procedure(self.x, self.y, self.delays, self.bandwidth)

    @cached_property
    def knots(self) -> Knots:
        return Knots.of(self._found.curve, self.count)

    def build(self) -> None:
        knots, residuals = self.knots, self._found.curve.residuals
        centre, unit = self.y.value.mean(), self.y.value.std()
        noise = pm.LogNormal("noise", as_data(np.log(unit / 2)), _NOISE_SIGMA)
        standard = pm.Normal("standard_g", as_data(np.zeros(self.count)), _G_SD)
        g = as_data(centre) + as_data(unit) * standard
        pm.Deterministic("theta", pt.concatenate([noise[None], g]))
        squares = (g - as_data(knots.mean)) ** 2 + as_data(knots.scatter)
        of_g = -pt.sum(as_data(knots.precision) * squares) / 2
        of_noise = -as_data(len(residuals)) * pt.log(noise)
        of_noise -= as_data(residuals @ residuals) / (2 * noise**2)
        pm.Potential("likelihood", of_g + of_noise)

    def score_moments(self, density: Density, x: Array) -> tuple[Array, Array]:
        precision, squares = self.knots.precision, self._found.curve.residuals**2
        variance = squares.mean()
        curvature = np.diag(np.append(2 * len(squares) / variance, precision))
        covariance = block_diag(
            ((squares / variance - 1) ** 2).sum() / variance,
            self.knots.covariance * np.outer(precision, precision),
        )
        slopes = density.jacobian("theta", x)
        return slopes.T @ curvature @ slopes, slopes.T @ covariance @ slopes

    def free_variable(self, name: str, draws: NamedDraws) -> Array:
        if name == "standard_g" and name not in draws:
            return (draws["g"] - self.y.value.mean()) / self.y.value.std()
        return draws[name]

    def simulate(
        self, values: dict[str, Array], source: PairSource, rng: np.random.Generator
    ) -> Draw:
        """x is taken as exact, so it stays as it was. g is linear between the knots."""
        x, y, theta = self.x, self.y, values["theta"]
        x_there = np.interp(y.time - self._found.curve.delay, x.time, x.value)
        variances = max(theta[0] ** 2 - y.variance.mean(), 0) + y.variance
        found = np.interp(x_there, self.knots.x, theta[1:])
        found += np.sqrt(variances) * rng.standard_normal(len(found))
        both = scales.backward(x.value, x.transform), scales.backward(found, y.transform)
        return np.concatenate(both), {}

    def result(self, solution: Solution, rng: np.random.Generator) -> AsyncFit:
        (kernel, scan, problems), knots = self._found, self.knots
        mode, theta = solution.at_mode()["theta"], solution.draws()["theta"]
        estimates = estimates_of(
            solution, self._dataset(theta), self._dataset(mode), problems=[*problems, _BIASED]
        )
        g = np.concatenate(theta)[:, 1:]
        centre = g.mean(axis=0) if solution.method == "sample" else mode[1:]
        sds = np.sqrt(np.diag(knots.covariance))
        curve = KnotCurve(
            x=self.x,
            y=self.y,
            delay=kernel.delay,
            max_gap=kernel.max_gap,
            local_linear=False,
            bandwidth=kernel.bandwidth,
            residual_noise=True,
            with_bias=True,
            knots=knots.x,
            shift=(centre - knots.mean) / sds,
            root=matrix_power(np.cov((g / sds).T), 0.5, floor=1e-16),
        )
        return AsyncFit(
            estimates, self.x, self.y, kernel.delay, curve, *kernel.x_at_y, kernel.residuals, scan
        )

    def _dataset(self, theta: Array) -> xr.Dataset:
        lead, kernel = ["chain", "draw"][: theta.ndim - 1], self._found.curve
        noise = theta[..., 0]
        variables = {
            "delay": (lead, np.full_like(noise, kernel.delay)),
            "bandwidth": (lead, np.full_like(noise, kernel.bandwidth)),
            "noise": (lead, noise),
            "g": ([*lead, "knot"], theta[..., 1:]),
        }
        x = scales.backward(self.knots.x, self.x.transform)
        return xr.Dataset(variables, {"knot": np.arange(self.count), "x": ("knot", x)})
