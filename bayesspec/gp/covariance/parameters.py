"""Matérn parameters as the one vector that the likelihood kernels take."""

from typing import Any

import pytensor.tensor as pt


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
