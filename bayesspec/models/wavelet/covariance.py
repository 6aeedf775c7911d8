"""The variance and persistence of wavelet coefficients (Matsuda 2014, eqs. 13 to 15).

One vector holds the parameters: the six named below, then the Fourier coefficients of the
surfaces of log scale, decay and artanh persistence.
"""

from typing import NamedTuple

import numpy as np

from bayesspec.models.wavelet.quadtree import Quadtree
from bayesspec.runtime.arrays import Array, kernel

SCALE, DECAY, PERSISTENCE, NUGGET, MEAN_STEP, INITIAL, SURFACES = range(7)
VARYING = ("scale", "decay", "persistence")
FREE_LEVELS = 12  # the free law lets levels 1 to 12 depart from the power law; finer ones follow 12


class LevelLaw(NamedTuple):
    """The parameters of a model without time. Leading axes, if there are any, run over draws."""

    scale: Array
    decay: Array
    nugget: Array
    departures: Array  # (..., levels)

    @classmethod
    def unpack(cls, vector: Array) -> "LevelLaw":
        return cls(vector[..., 0], vector[..., 1], vector[..., 2], vector[..., 3:].copy())

    def in_time(self) -> Array:
        """As the vector of a model with time."""
        vector = np.zeros((*self.scale.shape, SURFACES))
        vector[..., [SCALE, DECAY, NUGGET]] = np.stack([self.scale, self.decay, self.nugget], -1)
        return vector


def frequencies(harmonics: int, dimensions: int = 2) -> Array:
    """The set Q of eq. (15), shape (frequencies, 2), in cycles across the square."""
    across = range(-harmonics, harmonics + 1)
    up = range(harmonics + 1 if dimensions == 2 else 1)
    return np.array([(i, j) for j in up for i in across if i > 0 or j > 0], float).reshape(-1, 2)


def fourier_terms(centre: Array, width: Array | float, cycles: Array) -> Array:
    """The averages (14) of the cosines, then the sines, over square cells: (terms, cells).

    Each term is divided by its frequency, so that equal priors favour smooth surfaces.
    """
    phase = 2 * np.pi * (cycles[:, :1] * centre[:, 0] + cycles[:, 1:] * centre[:, 1])
    damping = np.sinc(cycles[:, :1] * width) * np.sinc(cycles[:, 1:] * width)
    damping = damping / np.linalg.norm(cycles, axis=1, keepdims=True)
    return np.concatenate([damping * np.cos(phase), damping * np.sin(phase)])


def block_terms(tree: Quadtree, harmonics: int, dimensions: int) -> Array:
    return fourier_terms(tree.centre, 2.0**-tree.level, frequencies(harmonics, dimensions))


def log_rank(level: Array) -> Array:
    """log(k + 1). Level -1 of a shifted partition counts as level 0."""
    return np.log1p(np.maximum(level, 0))


def level_factor(departures: Array, level: Array) -> Array:
    """What the free law multiplies the variance of a level by."""
    return np.exp(np.append(0.0, departures))[np.clip(level, 0, len(departures))]


@kernel
def local_parameters(theta: Array, terms: Array) -> Array:
    """The log scale, the decay and the persistence in each cell, shape (3, cells)."""
    size, cells = terms.shape
    local = np.zeros((3, cells))
    for m in range(3):
        for k in range(size):
            coefficient = theta[SURFACES + m * size + k]
            if coefficient != 0:
                for b in range(cells):
                    local[m, b] += coefficient * terms[k, b]
    log_scale, rho = np.log(theta[SCALE]), theta[PERSISTENCE]
    for b in range(cells):
        local[0, b] += log_scale
        local[1, b] += theta[DECAY]
        if local[2, b] == 0:
            local[2, b] = rho
        else:  # tanh(artanh(rho) + surface)
            odds = (1 + rho) * np.exp(2 * local[2, b])
            local[2, b] = 1 - 2 * (1 - rho) / (odds + 1 - rho)
    return local


def variance_ratio(theta: Array, persistence: Array, step: Array | int) -> Array:
    """A coefficient's variance at a time step, over its innovation's. A walk has INITIAL > 0."""
    if theta[INITIAL] > 0:
        return np.full(np.shape(persistence), theta[INITIAL]) + step
    return 1 / np.maximum(1 - persistence**2, 1e-12)


def innovations(local: Array, departures: Array, level: Array) -> tuple[Array, Array]:
    """The persistence and the innovation variance in cells with these `local_parameters`."""
    log_scale, decay, persistence = local
    power_law = np.exp(log_scale - decay * log_rank(level))
    return persistence, power_law * level_factor(departures, level)


def block_laws(theta: Array, departures: Array, terms: Array, level: Array) -> Array:
    """Rows of persistence, innovation and first variance. The last column is the mean's."""
    rho, innovation = innovations(local_parameters(theta, terms), departures, level)
    laws = [rho, innovation, innovation * variance_ratio(theta, rho, 0)]
    return np.column_stack([laws, [1.0, theta[MEAN_STEP], 0.0]])
