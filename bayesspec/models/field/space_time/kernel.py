"""The covariance between events, for kriging, simulation and calibration."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bayesspec.gp.covariance.anisotropy import warp
from bayesspec.gp.covariance.matern import MaternKernel, StationaryKernel, add_part, merged_tables
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.covariance.summands import Summand
from bayesspec.gp.covariance.table import locate, tabulate, value_at
from bayesspec.models.field.space_time.parameters import RATE, Parts, Structure
from bayesspec.runtime.arrays import Array, kernel

_TIME_UNIT = 2.0**7  # of the time tables, in a part's ranges. They reach from 2^-24 to 2^7 of it.


class SpaceTimeKernel(StationaryKernel):
    """A `Kernel` for points whose last coordinate is `speed` times their time."""

    def __init__(
        self, theta: Array, structure: Structure, speed: float, span: float = np.inf
    ) -> None:
        """`span` is that of the data's times, which count from zero."""
        self._structure, self._end = structure, speed * span
        self.parameters: Parts = Parts.unpack(theta, structure)
        p, self.speed = self.parameters, speed
        self._parts: list[_Scaled | _Gneiting] = []
        for part, (rate, power, interaction) in enumerate(p.change):
            if structure.decay and rate:
                exponents = power, interaction, structure.decay
                self._parts.append(_Gneiting(p.in_space(part), rate / speed, *exponents))
            else:
                self._parts.append(_Scaled(p.in_space(part), rate / speed))

    def isotropic(self, points: Array) -> Array:
        """With space warped to undo any anisotropy. A line of distances is left as it is."""
        if not len(self.parameters.anisotropy) or points.shape[-1] == 2:
            return points
        return points @ block_diag(warp(self.parameters.anisotropy), 1)

    def search_space(self, points: Array) -> Array:
        """A forecast has the neighbours of the last time, which tell most of what lasts too."""
        points = self.isotropic(points)
        return np.column_stack([points[:, :-1], np.clip(points[:, -1], 0, self._end)])

    def summands(self, points: Array) -> list[Summand]:
        """A part that lasts has one value at each place."""
        p, one = self.parameters, replace(self._structure, parts=1)
        places = np.column_stack([points[:, :-1], np.zeros(len(points))])
        return [
            Summand(_OnePart(p.alone(k).pack(), one, self.speed), points if rate else places)
            for k, rate in enumerate(p.change[:, RATE])
        ]

    def at_lags(self, distances: Array, lag: float) -> Array:
        """The covariance at these distances and one time lag, in the data's unit of time."""
        events = np.column_stack([distances, np.full(len(distances), self.speed * lag)])
        return self.matrix(np.zeros((1, 2)), events)[0]

    def lasting(self, distances: Array) -> Array:
        """What is left of the covariance at any time lag."""
        p, line = self.parameters, distances[:, None]
        parts = [p.in_space(int(k)) for k in np.flatnonzero(p.change[:, RATE] == 0)]
        kernels = [MaternKernel(part.pack()) for part in parts]
        return sum((k.matrix(0 * line[:1], line)[0] for k in kernels), np.zeros(len(distances)))

    def _sum(self, a: Array, b: Array, lower: bool) -> Array:
        out = np.zeros((len(a), a.shape[1], b.shape[1]))
        a, b = np.ascontiguousarray(self.isotropic(a)), np.ascontiguousarray(self.isotropic(b))
        for part in self._parts:
            part.add(a, b, lower, out)
        return out


class _OnePart(SpaceTimeKernel):
    def search_space(self, points: Array) -> Array:
        """At the part's own speed, so that it fades about equally in space and in time."""
        p = self.parameters
        speed = p.change[0, RATE]
        if self._structure.decay:
            # Gneiting's correlation is a half at a lag of 1 / rate, as at about half the range.
            speed *= np.exp(np.average(np.log(p.range), weights=p.sill)) / 2
        return self.isotropic(points) * np.append(np.ones(points.shape[1] - 1), speed / self.speed)


class _Scaled:
    def __init__(self, matern: Parameters, rate: float) -> None:
        self._tables, self._rate = merged_tables(matern), rate

    def add(self, a: Array, b: Array, lower: bool, out: Array) -> None:
        for sill, rate, _, table in self._tables:
            scale = np.append(np.ones(a.shape[2] - 1), self._rate) * np.sqrt(rate)
            add_part(a, b, np.diag(scale), sill, table, lower, out)


class _Gneiting:
    def __init__(
        self, matern: Parameters, rate: float, power: float, interaction: float, decay: float
    ) -> None:
        self._tables = merged_tables(matern)
        self._unit = _TIME_UNIT * float(np.exp(np.log(matern.range).mean()))
        exponents = np.array([interaction, decay])[:, None, None]
        self._by_time = tabulate(
            lambda x: (1 + (rate * self._unit * np.sqrt(x)) ** power) ** -exponents
        )
        self._by_time[:, [0, -1], 1:] = 0
        self._by_time[:, 0, 0] = 1

    def add(self, a: Array, b: Array, lower: bool, out: Array) -> None:
        for sill, rate, _, table in self._tables:
            scales = np.array([rate, self._unit**-2, sill])
            _add_gneiting(a, b, scales, table, self._by_time, lower, out)


@kernel
def _add_gneiting(
    a: Array, b: Array, scales: Array, table: Array, by_time: Array, lower: bool, out: Array
) -> None:
    """`scales` are those of the squared distance, of the squared time lag and of the result."""
    time, shrinkage, amplitude = a.shape[2] - 1, by_time[0], by_time[1]
    for s in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(i + 1 if lower else b.shape[1]):
                squared = 0.0
                for d in range(time):
                    squared += (a[s, i, d] - b[s, j, d]) ** 2
                when, t = locate(scales[1] * (a[s, i, time] - b[s, j, time]) ** 2)
                cell, x = locate(scales[0] * squared * value_at(shrinkage, when, t))
                correlation = value_at(amplitude, when, t) * (1.0 + value_at(table, cell, x))
                out[s, i, j] += scales[2] * correlation
