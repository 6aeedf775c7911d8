"""The published procedure as a whole: smooth the periodograms, and then run an algorithm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesspec.models.clusters.classical import assign_to_farthest, peel
from bayesspec.models.clusters.same_spectrum import Outcome, canonical_order, run_test
from bayesspec.models.clusters.smoothing import Smoother, by_length
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.threads import one_blas_thread


class Settings(NamedTuple):
    """As `SeriesClusters.classical` takes them."""

    bandwidth: float | None = None
    assign: str = "increase"
    order: str = "values"
    null: str = "bootstrap"
    alpha: float = 0.05
    simulations: int = 199


class Clustering(NamedTuple):
    smoother: Smoother
    logs: Array  # (series, frequencies)
    labels: Array  # 0 is the largest cluster
    tests: Array | None  # (clusters, 2) from Algorithm 2: the bandwidth and the significance


def run_algorithm(
    rows: Sequence[Array],
    count: int | None,
    shape_only: bool,
    settings: Settings,
    rng: np.random.Generator,
) -> Clustering:
    """Algorithm 1 for a given `count` of clusters, and otherwise Algorithm 2."""
    groups, s = by_length(rows), settings
    smoother = Smoother.choose(groups, s.bandwidth, shape_only)
    logs = smoother.log_spectra(groups)
    order = np.arange(len(rows)) if s.order == "input" else canonical_order(rows)

    def test(members: Array) -> Outcome:
        own = [rows[i] for i in order[members]]
        return run_test(own, s.null, s.bandwidth, shape_only, s.simulations, s.alpha, rng, True)

    tests = None
    if count is None:
        with one_blas_thread():
            found, passed = peel(len(rows), test, s.alpha)
        tests = np.array(
            [(t.smoother.bandwidth, t.p_value) if t else (np.nan,) * 2 for t in passed]
        )
    else:
        points = logs[order] * np.sqrt(smoother.weights)
        found = assign_to_farthest(points, count, s.assign == "total")
    by_size = np.argsort(-np.bincount(found), kind="stable")
    labels = np.argsort(by_size)[found][np.argsort(order)]
    return Clustering(smoother, logs, labels, None if tests is None else tests[by_size])
