"""The emulator's term for a family's two parameters: its noise phi, and its shape.

The Whittle likelihood of pseudo-data sees phi only as a variance, which a field of short range can
mimic, and does not see the shape. The rows say more: a Tweedie's zeros, for one, fix its
dispersion. With d the change in (log phi, log shape) from where EP last ran, the emulator is

    Whittle(theta, with phi exp(e'd) for phi) - |R d|^2 / 2.

Let S hold each row's two scores in d, and u its score in the log variance of its pseudo-value. The
regression of S on u has the slopes e + (1, 0): that much of the information the bands have already.
R'R is the cross-product of the residuals, an outer-product estimate of the information left.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesspec.families.base import Family, Rows
from bayesspec.gp.latent.propagation import EPState, tilt
from bayesspec.runtime.arrays import Array

_STEP = 1e-5
_TINY = 1e-300  # a nugget may be zero


class FamilyTerm(NamedTuple):
    centre: Array  # (2,) the logs at which d is zero
    exponents: Array  # (2,) e
    factor: Array  # (2, 2) R

    @classmethod
    def of(cls, family: Family, rows: Rows, state: EPState) -> "FamilyTerm":
        """The scores are forward differences, with the cavities held fixed."""
        here, grown = state.tilt, np.exp(_STEP)
        centre = np.log(np.array([family.noise, family.shape]) + _TINY)
        scores, exponents = np.zeros((len(rows.y), 2)), np.zeros(2)

        def score(**change: float) -> Array:
            nudged = tilt(replace(family, **change), rows, state.cavity)
            return (nudged.log_mass - here.log_mass) / _STEP

        if family.shape_parameter is not None:
            scores[:, 1] = score(shape=grown * family.shape)
        if family.log_concave and not family.noise_adds:  # else the bands follow the noise well
            scores[:, 0] = score(noise=grown * family.noise)
            by_variance = here.pseudo.variance * (here.score**2 - here.information) / 2
            slopes = by_variance @ scores / (by_variance @ by_variance)
            scores, exponents = scores - np.outer(by_variance, slopes), slopes - [1, 0]
        values, vectors = np.linalg.eigh(scores.T @ scores)
        return cls(centre, exponents, (vectors * np.sqrt(values.clip(0))).T)

    def inputs(self, vector: Any, math: Any = np) -> Any:
        """`theta` with its noise rescaled, and then the two entries of R d.

        `vector` is `theta` and then the shape. `math` is NumPy or PyTensor's tensor module.
        """
        logs = math.log(vector[-2:] + _TINY) - self.centre
        noise = vector[-2:-1] * math.exp((self.exponents * logs).sum())
        return math.concatenate([vector[:-2], noise, (self.factor * logs).sum(axis=1)])
