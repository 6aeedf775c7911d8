"""The parameters of a space-time covariance: by name, and as the one vector that kernels take.

The covariance is a sum of parts. Each is a sum of Matérns f in space, and a way of changing. At a
distance r and a time lag u a part's covariance is

    f(r^2 + (rate u)^2)                            in scaled space-time, or
    f(r^2 / psi^interaction) / psi^decay           after Gneiting (2002, eq. 14),

where psi = 1 + (rate u)^power. A part that lasts has a rate of zero. One that is new at each time
is scaled, at a rate so high that nothing is left after one step. With directions, r is the distance
under one geometric anisotropy, which all the parts share.
"""

from typing import NamedTuple

import numpy as np

from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

# For kernels. The vector has any anisotropy, a row for each part, and the nugget. A row holds
RATE, POWER, INTERACTION = range(3)
# and then the sill, the range and nu of each of its Matérns.
FIRST_TERM, TERM_WIDTH = 3, 3


@record("space_time_structure")
class Structure:
    """What the vector leaves unsaid."""

    parts: int
    decay: float  # Gneiting's, or zero in scaled space-time
    directed: bool = False
    independent: bool = False  # whether the fields of any two times are

    def as_array(self) -> Array:
        """For kernels. The last entry is the length of the anisotropy."""
        return np.array([self.parts, self.decay, 2 * self.directed], dtype=np.float64)


class Parts(NamedTuple):
    """Leading axes, if there are any, run over draws."""

    anisotropy: Array  # (..., 2), or (..., 0) without directions
    change: Array  # (..., parts, 3) the rate, the power and the interaction
    sill: Array  # (..., parts, terms), as are the next two
    range: Array
    nu: Array
    nugget: Array  # (...)

    @classmethod
    def unpack(cls, vector: Array, structure: Structure) -> "Parts":
        first = 2 * structure.directed
        rows = vector[..., first:-1].reshape(*vector.shape[:-1], structure.parts, -1)
        sill, length, nu = (rows[..., FIRST_TERM + k :: TERM_WIDTH] for k in range(TERM_WIDTH))
        return cls(vector[..., :first], rows[..., :FIRST_TERM], sill, length, nu, vector[..., -1])

    def pack(self) -> Array:
        """For one parameter set."""
        terms = np.stack([self.sill, self.range, self.nu], axis=-1).reshape(len(self.sill), -1)
        return np.hstack([self.anisotropy, np.hstack([self.change, terms]).ravel(), self.nugget])

    def alone(self, part: int) -> "Parts":
        """One part of one parameter set, with the nugget."""
        change, sill, length, nu = (rows[[part]] for rows in self[1:-1])
        return Parts(self.anisotropy, change, sill, length, nu, self.nugget)

    def in_space(self, part: int) -> Parameters:
        """One part of one parameter set, at a time lag of zero and once it is made isotropic."""
        isotropic = np.zeros((self.sill.shape[1], 2))
        return Parameters(self.sill[part], self.range[part], self.nu[part], isotropic, self.nugget)
