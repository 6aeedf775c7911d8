"""The uncertainty of the least-squares slopes that Matsuda (2014) takes as known.

With X the covariates less each time's means, and S the covariance of the data, the slopes have the
covariance (X'X)^-1 X'SX (X'X)^-1.
"""

import numpy as np

from bayesspec.data.observations import Observations
from bayesspec.inference.mode import matrix_power
from bayesspec.models.wavelet import covariance as law
from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.haar import HaarTransform
from bayesspec.models.wavelet.predict import centred_transform
from bayesspec.runtime.arrays import Array


def slope_roots(
    o: Observations, surveys: Surveys, thetas: Array, departures: Array, harmonics: int
) -> Array:
    """A root of the standardised slopes' covariance, for each row of `thetas` and `departures`."""
    size = o.x.shape[1] - 1
    if not size:
        return np.zeros((len(thetas), 0, 0))
    transform = centred_transform(o, surveys.survey if len(surveys.steps) > 1 else None)
    terms = law.block_terms(transform.tree, harmonics, o.points.shape[1])
    x = surveys.less_means(o.x[:, 1:])
    x *= x.std(axis=0) > 1e-9  # a covariate of the time alone has no slope
    inverse, roots = np.linalg.pinv(x.T @ x), []
    for theta, own in zip(thetas, departures, strict=True):
        laws = law.block_laws(theta, own, terms, transform.tree.level)[:, :-1]
        field = _field_products(transform, surveys.steps, laws, walk=theta[law.INITIAL] > 0)
        covariance = inverse @ field @ inverse + theta[law.NUGGET] * inverse
        roots.append(matrix_power(covariance, 0.5, floor=0.0))
    return np.array(roots)


def _field_products(transform: HaarTransform, steps: Array, laws: Array, walk: bool) -> Array:
    """X'SX without the nugget, as a sum over the independent innovations, the latest first."""
    rho, innovation, first = laws
    covariates = transform.values[:, :-1]
    size = covariates.shape[1]
    effect = np.zeros((len(rho), 3, size))  # of each block's coefficients on X'y
    total = np.zeros((size, size))
    for survey, gap in reversed(list(enumerate(np.diff(steps, prepend=0)))):
        rows = np.flatnonzero(transform.when == survey)
        own = transform.loading[rows, :, None] * covariates[rows, None, :]
        np.add.at(effect, transform.block[rows], own)
        fresh = innovation * gap if walk else first * (1 - rho ** (2 * gap))
        scaled = (np.sqrt(fresh if survey else first)[:, None, None] * effect).reshape(-1, size)
        total += scaled.T @ scaled
        effect *= (rho**gap)[:, None, None]
    return total
