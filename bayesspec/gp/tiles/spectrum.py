"""Observed against expected ordinates, in rings of frequency."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import chi2

from bayesspec.results import plots
from bayesspec.results.check import Finding
from bayesspec.results.predictive import TAIL
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.drawing import axes, literal
from bayesspec.runtime.records import record

_RING_WIDTH = 0.35  # in log frequency
_LEAST_COUNT = 5
_TOLERATED_RATIO = 1.25


@record("spectrum")
class Spectrum:
    frequency: Array  # (rings,) cycles per unit length; infinite within repeated sites
    freedom: Array  # (rings,) the number of independent ordinates that each is worth
    expected: Array  # (draws, rings) the geometric mean of the expected ordinates
    ratio: Array  # (draws, rings) the mean of observed over expected

    @classmethod
    def from_bands(
        cls,
        frequency: Array,
        count: Array,
        squares: Array,
        expected: Array,
        excess: Callable[[Array], Array] | None = None,
    ) -> "Spectrum":
        """Pool bands, given their angular frequencies, sums of squares and draws of expectations.

        `excess` takes weights of shape (bands, rings) to what dependence adds to the covariance
        of the weighted sums of squares.
        """
        member = _rings(frequency, count)
        total = count @ member
        variance = 2 * total
        if excess is not None:
            variance += np.maximum(
                np.diag(excess(member / np.median(expected, axis=0)[:, None])), 0
            )
        centres = [np.average(np.log(frequency[m]), weights=count[m]) for m in member.T > 0]
        return cls(
            frequency=np.exp(centres) / (2 * np.pi),
            freedom=2 * total**2 / variance,
            expected=np.exp((np.log(expected) * count) @ member / total),
            ratio=(squares / expected) @ member / total,
        )

    def findings(self, advice: str) -> list[Finding]:
        """The worst ring among the long, the middle and the short wavelengths."""
        below = chi2.cdf(self.ratio * self.freedom, self.freedom).mean(axis=0)
        above = chi2.sf(self.ratio * self.freedom, self.freedom).mean(axis=0)
        p_values = np.minimum(2 * np.minimum(below, above) * len(below), 1)
        ratio = np.median(self.ratio, axis=0)
        large = np.abs(np.log(np.maximum(ratio, 1e-300))) > np.log(_TOLERATED_RATIO)
        findings = []
        thirds = np.array_split(np.arange(len(ratio)), 3)
        for scale, rings in zip(("long", "middle", "short"), thirds, strict=True):
            if not len(rings):
                continue
            i = rings[np.lexsort([-np.abs(ratio[rings] - 1), p_values[rings], ~large[rings]])[0]]
            where = f"At {scale} wavelengths, near {1 / self.frequency[i]:.3g},"
            if np.isinf(self.frequency[i]):
                where = "Within repeated sites"
            words = f"{where} the data have {ratio[i]:.2g} times the model's variance. {advice}"
            findings.append(Finding(f"{scale} wavelengths", ratio[i], p_values[i], large[i], words))
        return findings


def _rings(frequency: Array, count: Array) -> Array:
    """Membership, shape (bands, rings). Thin rings are merged until they hold a few ordinates."""
    ring = np.zeros(len(count), dtype=np.int64)
    current, held, opened = 0, 0.0, frequency.min()
    for band in np.argsort(frequency):
        if held >= _LEAST_COUNT and frequency[band] > opened * np.exp(_RING_WIDTH):
            current, held, opened = current + 1, 0.0, frequency[band]
        ring[band] = current
        held += count[band]
    return np.eye(current + 1)[ring]


def plot_spectrum(found: Spectrum, unit: str, ax: Any = None) -> Any:
    ax = axes(ax)
    shown = np.isfinite(found.frequency)
    frequency, freedom = found.frequency[shown], found.freedom[shown]
    observed = np.median(found.expected * found.ratio, axis=0)[shown]
    lower, upper = observed * freedom / chi2.ppf([[1 - TAIL], [TAIL]], freedom)
    plots.band(ax, frequency, found.expected[:, shown], "model, 95% band")
    errors = np.abs([observed - lower, upper - observed])
    ax.errorbar(frequency, observed, errors, fmt="o", color="k", ms=3, lw=0.8, label="observed")
    ax.set(xscale="log", yscale="log", xlabel=f"frequency (cycles per {literal(unit)})")
    ax.set(ylabel="variance of an ordinate")
    ax.legend()
    return ax
