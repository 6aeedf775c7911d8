"""The score and the information of the dense restricted likelihood (Harville 1977).

With V the covariance of y, V_j its derivative in a parameter, and
P = V^-1 - V^-1 X (X'V^-1 X + Q)^-1 X'V^-1, where Q is the precision of the coefficients' prior,

    score_j = (y'P V_j P y - tr(P V_j)) / 2,   information_jk = tr(P V_j P V_k) / 2.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve

from bayesspec.inference.gaussian import dense_factor
from bayesspec.runtime.arrays import Array

_STEP = 1e-5


def exact_score(
    covariance: Callable[[Array], Array],
    point: Array,
    x: Array,
    y: Array,
    prior: Array | float = 0.0,
) -> tuple[Array, Array]:
    """`covariance` gives V at a vector of parameters, such as `point`."""
    here = covariance(point)
    inverse = cho_solve((dense_factor(here), True), np.eye(len(y)))
    solved = inverse @ x
    gram = x.T @ solved + prior * np.eye(x.shape[1])
    projection = inverse - solved @ np.linalg.solve(gram, solved.T)
    weights, products, score = projection @ y, [], []
    for step in _STEP * np.eye(len(point)):
        change = (covariance(point + step) - here) / _STEP
        products.append(projection @ change)
        score.append(weights @ change @ weights - np.trace(products[-1]))
    flat = np.reshape(products, (len(point), -1))
    return np.array(score) / 2, np.array([flat @ own.T.ravel() for own in products]) / 2
