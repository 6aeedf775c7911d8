"""What the rows tell of a family's own two parameters, its noise and its shape, and bands cannot.

To the bands, a dispersion looks like a field of short range. A Tweedie's zeros tell the two apart.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesspec.families.base import Family, Rows
from bayesspec.gp.latent.propagation import Settled, tilt
from bayesspec.runtime.arrays import Array

_STEP = 1e-5
_TINY = 1e-300  # a nugget may be zero


class OwnTerm(NamedTuple):
    """Linear in the logs of the noise and the shape."""

    centre: Array  # (2,) those logs
    exponents: Array  # (2,) of a factor on the noise that the bands see
    root: Array  # (2, 2) of the information that is left

    @classmethod
    def of(cls, family: Family, rows: Rows, settled: Settled) -> "OwnTerm":
        """Each row's two scores, less their regression on the score of its pseudo-value's noise."""
        here, grown = settled.tilt, np.exp(_STEP)
        centre = np.log(np.array([family.noise, family.shape]) + _TINY)
        scores, exponents = np.zeros((len(rows.y), 2)), np.zeros(2)

        def score(**change: float) -> Array:
            nudged = tilt(replace(family, **change), rows, settled.cavity)
            return (nudged.log_mass - here.log_mass) / _STEP

        if family.shape_parameter is not None:
            scores[:, 1] = score(shape=grown * family.shape)
        if family.log_concave and not family.noise_adds:  # else the bands follow the noise well
            scores[:, 0] = score(noise=grown * family.noise)
            seen = here.pseudo.variance * (here.score**2 - here.information) / 2
            slopes = seen @ scores / (seen @ seen)
            scores, exponents = scores - np.outer(seen, slopes), slopes - [1, 0]
        values, vectors = np.linalg.eigh(scores.T @ scores)
        return cls(centre, exponents, (vectors * np.sqrt(values.clip(0))).T)

    def seen(self, vector: Any, math: Any = np) -> Any:
        """`theta` as the bands see it, and then two features whose sds are one.

        `vector` is `theta` and then the shape. `math` is NumPy or PyTensor's tensor module.
        """
        logs = math.log(vector[-2:] + _TINY) - self.centre
        noise = vector[-2:-1] * math.exp((self.exponents * logs).sum())
        return math.concatenate([vector[:-2], noise, (self.root * logs).sum(axis=1)])
