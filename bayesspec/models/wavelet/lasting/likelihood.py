"""The exact likelihood of the cells' effects, and its gradient."""

from typing import Any, NamedTuple

import numpy as np

from bayesspec.inference.op import log_likelihood
from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.lasting import passes
from bayesspec.models.wavelet.lasting.cells import CellTree, TreeNodes
from bayesspec.models.wavelet.lasting.laws import Laws, covariances_and_slopes, lags_of
from bayesspec.runtime.arrays import Array, kernel


class TreeData(NamedTuple):
    """The fields of `TreeNodes`, the rows, and the lags between the surveys."""

    depth: Array
    parent: Array
    children: Array
    kind: Array
    example: Array
    visits: Array
    site: Array
    time: Array
    columns: Array  # (rows, slopes + 1), the response last
    lags: Array
    place: Array

    @classmethod
    def of(cls, unit: Array, surveys: Surveys, columns: Array, levels: int) -> "TreeData":
        tree = CellTree.grow(unit, surveys.survey, len(surveys.steps), levels)
        return cls(*tree.nodes, tree.site, surveys.survey, columns, *lags_of(surveys.steps))

    @property
    def nodes(self) -> TreeNodes:
        return TreeNodes(*self[: len(TreeNodes._fields)])

    def split(self, theta: Array) -> tuple[Laws, Array]:
        """The laws, and the residuals under the changes to the slopes that follow them."""
        size = len(theta) - self.columns.shape[1] + 1
        return Laws.unpack(theta[:size]), self.columns @ np.append(-theta[size:], 1)


def tree_potential(data: TreeData, theta: Any) -> Any:
    return log_likelihood(tree_likelihood, theta, *data)


def tree_likelihood(theta: Array, *arrays: Array) -> tuple[float, Array]:
    """In Python, so that each new graph need not compile the large kernel into itself."""
    data = TreeData(*arrays)
    laws, y = data.split(theta)
    if not (np.isfinite(theta).all() and laws.nugget > 0 and np.abs(laws.momentum).max() < 1):
        return -np.inf, np.zeros(len(theta))
    if (laws.persistence <= -1).any():
        return -np.inf, np.zeros(len(theta))
    covariances, slopes = covariances_and_slopes(laws, data.lags, data.place)
    value, by_covariances, by_nugget, left = _value_and_slopes(
        data.nodes, covariances, laws.nugget, data.site, data.time, y
    )
    if not np.isfinite(value):
        return -np.inf, np.zeros(len(theta))
    by_laws = np.einsum("kdij,dij->kd", slopes, by_covariances).ravel()
    return value, np.concatenate([by_laws, [by_nugget], left @ data.columns[:, :-1] / laws.nugget])


@kernel
def _value_and_slopes(
    nodes: TreeNodes, covariances: Array, nugget: float, site: Array, time: Array, y: Array
) -> tuple[float, Array, float, Array]:
    """The value, its derivatives in the covariances and the nugget, and what the signal leaves.

    The derivatives are the posterior expectations of those that known effects would give.
    """
    factors = passes.factorise(nodes, covariances, nugget)
    means = passes.node_means(nodes, factors, site, time, y / nugget)
    first_site, left = len(means) - len(nodes.visits), y.copy()
    for row in range(len(y)):
        left[row] -= means[first_site + site[row], time[row]]
    effects, squares = passes.effect_means(nodes, means), left @ left
    second_moments, signals = passes.effect_covariances(nodes, factors)
    deviance = factors.log_determinant + len(y) * np.log(nugget) + squares / nugget
    by_covariances, times, start = np.empty(covariances.shape), means.shape[1], 0
    for depth in range(len(covariances)):
        stop, precision = nodes.children[start] if depth else 1, factors.precisions[depth]
        products = effects[start:stop].T @ effects[start:stop]
        for i in range(times):
            for j in range(times):
                deviance += precision[i, j] * products[i, j]
                products[i, j] += second_moments[depth, i, j]
                products[i, j] = (products[i, j] - (stop - start) * covariances[depth, i, j]) / 2
        np.dot(precision @ products, precision, by_covariances[depth])
        start = stop
    by_nugget = ((squares + signals) / nugget - len(y)) / (2 * nugget)
    return -deviance / 2, by_covariances, by_nugget, left
