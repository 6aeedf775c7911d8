"""The published procedure as a whole: the delay, the bandwidth, and then the curve."""

from typing import NamedTuple

import numpy as np

from bayesspec.models.asynchronous.classical import LEAST_PAIRS, KernelCurve, explained_by_delay
from bayesspec.models.asynchronous.data import Readings
from bayesspec.models.asynchronous.delay_scan import DelayScan
from bayesspec.runtime.threads import one_blas_thread

ANY_GAP = float(np.finfo(float).max)


class Procedure(NamedTuple):
    curve: KernelCurve
    scan: DelayScan | None  # if the delay was estimated
    problems: list[str]


def run_procedure(
    x: Readings,
    y: Readings,
    delays: tuple[float, float],
    bandwidth: float | None,
    local_linear: bool = False,
    max_gap: float = ANY_GAP,
) -> Procedure:
    """With no `bandwidth`, it is cross-validated."""
    delay, scan, problems = delays[0], None, []
    if delays[0] < delays[1]:
        scan = DelayScan(*explained_by_delay(x, y, delays, max_gap))
        delay = float(scan.delay[np.nanargmax(scan.score)])
        if delay in delays:
            problems.append("The estimate of 'delay' is on a bound. Widen its range.")
    curve = KernelCurve(
        x,
        y,
        delay,
        max_gap,
        local_linear,
        float(bandwidth or 1),
        residual_noise=True,
        with_bias=True,
    )
    if min(len(curve.y_at_x[0]), len(curve.x_at_y[0])) < LEAST_PAIRS:
        raise ValueError(
            "Too few points lie between readings that are at most max_gap apart. Raise it."
        )
    with one_blas_thread():
        return Procedure(curve if bandwidth else curve.with_best_bandwidth(), scan, problems)
