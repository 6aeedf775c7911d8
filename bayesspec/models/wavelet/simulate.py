"""Data drawn from a wavelet model, on its scale and without its mean (Matsuda 2014, section 4).

Each block's three coefficients follow a(t + 1) = rho a(t) + innovation. A value is the sum of the
wavelets at its site, plus a level that takes a random walk, plus the nugget.
"""

import numpy as np

from bayesspec.models.wavelet import covariance as law
from bayesspec.models.wavelet.data import Surveys
from bayesspec.models.wavelet.haar import HaarTransform
from bayesspec.models.wavelet.quadtree import Square
from bayesspec.runtime.arrays import Array


def wavelet_field(
    points: Array,
    surveys: Surveys,
    theta: Array,
    departures: Array,
    harmonics: int,
    rng: np.random.Generator,
) -> Array:
    unit = Square.about(points).unit(points)
    transform = HaarTransform.of(unit, np.zeros((len(unit), 1)), surveys.survey)
    tree, slot = transform.tree, transform.tree.locate(unit)[0]
    terms = law.block_terms(tree, harmonics, points.shape[1])
    rho, innovation, first = law.block_laws(theta, departures, terms, tree.level)[:, :-1, None]
    found, level = np.sqrt(theta[law.NUGGET]) * rng.standard_normal(len(unit)), 0.0
    state = np.sqrt(first) * rng.standard_normal((len(rho), 3))
    for survey, gap in enumerate(np.diff(surveys.steps, prepend=0)):
        # The variance that the gap adds: a random walk's, or what keeps the state stationary.
        fresh = innovation * gap if theta[law.INITIAL] > 0 else first * (1 - rho ** (2 * gap))
        state = rho**gap * state + np.sqrt(fresh) * rng.standard_normal(state.shape)
        level += np.sqrt(theta[law.MEAN_STEP] * gap) * rng.standard_normal()
        rows = surveys.survey == survey
        found[rows] += (
            level + tree.descend(transform.basis(survey) @ state[..., None])[slot[rows], 0]
        )
    return found
