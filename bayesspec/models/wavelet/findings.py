"""Tests of standardised ordinates, which are independent if the model holds."""

import numpy as np
from scipy import stats

from bayesspec.results.check import SIGNIFICANCE, Finding
from bayesspec.runtime.arrays import Array


def variance_by(kind: str, labels: Array, errors: Array, advice: str) -> Finding:
    """The group whose variance is furthest from one, of those where that is significant."""
    groups, place, count = np.unique(labels, return_inverse=True, return_counts=True)
    squares = np.bincount(place, errors**2)
    tail = np.minimum(stats.chi2.cdf(squares, count), stats.chi2.sf(squares, count))
    p_values, ratio = np.minimum(2 * len(groups) * tail, 1), np.maximum(squares / count, 1e-300)
    size = np.abs(np.log(ratio)) * (p_values < SIGNIFICANCE)
    worst = size.argmax() if size.any() else tail.argmin()
    words = f"At {kind} {groups[worst]} the variance is {ratio[worst]:.2g} times the model's."
    matters = size[worst] > np.log(1.5)
    return Finding(
        f"variance by {kind}", ratio[worst], p_values[worst], matters, f"{words} {advice}"
    )


def serial_correlation(errors: Array, weight: Array, advice: str) -> Finding:
    """`weight` says how far each error and the next measure one thing at successive times."""
    pairs = max(float(weight @ weight), 1.0)
    correlation = weight @ (errors[1:] * errors[:-1]) / pairs
    return Finding(
        "serial correlation",
        correlation,
        2 * stats.norm.sf(abs(correlation) * np.sqrt(pairs)),
        abs(correlation) > 0.1,
        f"Successive forecast errors are correlated ({correlation:.2g}). {advice}",
    )
