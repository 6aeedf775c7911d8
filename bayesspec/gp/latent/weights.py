"""The weights of the emulator, fitted to the values and the gradients of EP's log evidence.

    log L(x) = -1/2 sum_b n_b (log E_b + I_b / E_b) - 1/2 |R x - c|^2
    d log L  =  1/2 sum_b n_b (I_b / E_b - 1) d log E_b - (R x - c)' R dx

Each weight departs from its usual value by a multiple of a standard normal z. The counts n, which
also share one z, and the periodogram I are multiplied by exp(asinh(.)) of that, so they stay
positive. The fit minimises |z|^2 plus a pseudo-Huber loss of the errors, since the evidence has
cliffs that no band shows. Each step is one of reweighted Gauss-Newton. There are more weights than
errors, so it is solved in its dual form.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve

from bayesspec.runtime.arrays import Array

_COUNT_SD, _SHARED_SD = 1.0, 0.5  # of a log count's own change, and of the shared one
_ROOT_SD, _ROOT_SHARE = 0.3, 0.2  # an entry of R has that sd, plus this share of its diagonal's
_ROBUST = 2.0  # an error, in sds, beyond which the loss is about linear
_STEPS, _HALVINGS, _SETTLED = 40, 12, 0.1


class Weights(NamedTuple):
    counts: Array
    periodogram: Array
    root: Array  # R
    target: Array  # c


class Runs(NamedTuple):
    """What EP found, with a row for each run. Its errors are scaled to have an sd of one."""

    x: Array  # (runs, size)
    logs: Array  # (runs, bands) of the E_b
    log_evidence: Array  # (runs,)
    directions: Array  # (runs, size, size) steps in x
    tangents: Array  # (runs, size, bands) of the logs along those
    gradients: Array  # (runs, size) of the log evidence along those
    contrasts: Array  # (runs, runs) of the log evidence


def fit_weights(usual: Weights, runs: Runs, score_sd: float) -> Weights:
    """`score_sd` is that of c, and of each band's standardised score at the usual periodogram."""
    z = np.zeros(1 + sum(part.size for part in usual))
    weights, errors, slopes = _linearised(usual, runs, score_sd, z)
    for _ in range(_STEPS):
        variances, before = np.sqrt(1 + (errors / _ROBUST) ** 2), _loss(errors, z)
        dual = solve(slopes @ slopes.T + np.diag(variances), slopes @ z - errors, assume_a="pos")
        step = slopes.T @ dual - z
        for share in 0.5 ** np.arange(_HALVINGS):
            tried = _linearised(usual, runs, score_sd, z + share * step)
            if _loss(tried[1], z + share * step) < before:
                z, (weights, errors, slopes) = z + share * step, tried
                break
        else:
            break
        if np.abs(step).max() < _SETTLED:
            break
    return weights


def _loss(errors: Array, z: Array) -> float:
    return float(2 * _ROBUST * np.hypot(errors, _ROBUST).sum() + z @ z)


def _linearised(
    usual: Weights, runs: Runs, score_sd: float, z: Array
) -> tuple[Weights, Array, Array]:
    """The weights, the errors in the gradients and then in the values, and their slopes in z."""
    bands, size = len(usual.counts), len(usual.target)
    shared, own, scores, entries, targets = np.split(z, np.cumsum([1, bands, bands, size**2]))
    count_change = _SHARED_SD * shared + _COUNT_SD * own
    periodogram_sd = score_sd * np.sqrt(2 / (usual.counts + 2))
    root_sd = np.repeat(_ROOT_SD + _ROOT_SHARE * np.diag(usual.root), size)
    weights = n, periodogram, root, target = Weights(
        usual.counts * np.exp(np.arcsinh(count_change)),
        usual.periodogram * np.exp(np.arcsinh(periodogram_sd * scores)),
        usual.root + (root_sd * entries).reshape(size, size),
        usual.target + score_sd * targets,
    )

    def stacked(of_gradients: Array, of_values: Array) -> Array:
        """A row for each error, from the terms of d log L and of log L at each run."""
        rows = of_gradients.reshape(runs.gradients.size, -1)
        return np.vstack([rows, runs.contrasts @ of_values.reshape(len(runs.x), -1)])

    ratio = periodogram / np.exp(runs.logs)  # I / E
    excess, turned = runs.x @ root.T - target, runs.directions @ root.T  # R x - c, and R dx
    # Derivatives in log n, in log I and in R. The Whittle term is the sum of the first.
    by_count = stacked(runs.tangents * (n * (ratio - 1))[:, None], -n * (runs.logs + ratio)) / 2
    by_periodogram = stacked(runs.tangents * (n * ratio)[:, None], -n * ratio) / 2
    by_root = -stacked(
        np.einsum("pi,pdj->pdij", excess, runs.directions)
        + np.einsum("pdi,pj->pdij", turned, runs.x),
        np.einsum("pi,pj->pij", excess, runs.x),
    )
    # What EP found, less the second term, is what the Whittle term should be.
    wanted = stacked(
        runs.gradients + np.einsum("pdi,pi->pd", turned, excess),
        runs.log_evidence + (excess**2).sum(axis=1) / 2,
    )
    by_change = by_count / np.hypot(1, count_change)
    slopes = [
        _SHARED_SD * by_change.sum(axis=1, keepdims=True),
        _COUNT_SD * by_change,
        periodogram_sd * by_periodogram / np.hypot(1, periodogram_sd * scores),
        root_sd * by_root,
        score_sd * stacked(turned, excess),
    ]
    return weights, by_count.sum(axis=1) - wanted[:, 0], np.hstack(slopes)
