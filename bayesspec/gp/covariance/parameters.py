"""The parameters of a sum of Matérns: by name, and as the one vector that kernels take."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesspec.runtime.arrays import Array

# For kernels. The vector holds these entries for each component in turn, and then the nugget.
SILL, RANGE, NU, A1, A2 = range(5)
WIDTH = 5


class Parameters(NamedTuple):
    """Leading axes, if there are any, run over draws or places."""

    sill: Array  # (..., components), as are the next two
    range: Array
    nu: Array
    anisotropy: Array  # (..., components, 2)
    nugget: Array  # (...)

    @classmethod
    def unpack(cls, vector: Array) -> "Parameters":
        rows = vector[..., :-1].reshape(*vector.shape[:-1], vector.shape[-1] // WIDTH, WIDTH)
        return cls(
            rows[..., SILL], rows[..., RANGE], rows[..., NU], rows[..., A1:], vector[..., -1]
        )

    @classmethod
    def places(cls, components: int) -> "Parameters":
        """Where each parameter lies in the vector."""
        return cls.unpack(np.arange(components * WIDTH + 1))

    def pack(self) -> Array:
        rows = np.concatenate([np.stack(self[:A1], axis=-1), self.anisotropy], axis=-1)
        rows = rows.reshape(*np.shape(self.nugget), -1)
        return np.concatenate([rows, np.expand_dims(self.nugget, -1)], axis=-1)

    def each(self) -> list["Parameters"]:
        """Each component of one parameter set by itself, with the nugget."""
        alone = np.arange(len(self.sill))[:, None]
        sill, length, nu, anisotropy, nugget = self
        return [Parameters(sill[c], length[c], nu[c], anisotropy[c], nugget) for c in alone]


def isotropic_vector(sill: Any, range: Any, nu: Any, nugget: Any) -> Array:
    return np.array([sill, range, nu, 0, 0, nugget], dtype=float)


def is_anisotropy(size: int) -> Array:
    """For each entry of a vector of this size. The others are positive."""
    return np.arange(size) % WIDTH >= A1


def matern_vector(sill: Any, range: Any, nu: Any, nugget: Any, anisotropy: Any = None) -> Any:
    """Each of sill, range and nu is a scalar, or has an entry for each nested component."""
    columns = [pt.as_tensor(value).astype("float64") for value in (sill, range, nu)]
    vector = pt.zeros(2) if anisotropy is None else pt.as_tensor(anisotropy).astype("float64")
    nugget = pt.as_tensor(nugget).astype("float64")
    if max(column.ndim for column in columns) > 1 or nugget.ndim or vector.ndim not in (1, 2):
        raise ValueError(
            "sill, range and nu must be scalars or vectors with an entry for each component, "
            "nugget a scalar, and anisotropy of shape (2,) or (components, 2)."
        )
    matrix = pt.stack(pt.broadcast_arrays(*columns, vector[..., 0], vector[..., 1]), axis=-1)
    return pt.concatenate([matrix.ravel(), nugget[None]])
