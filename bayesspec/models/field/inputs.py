"""Where, when and of what each value of a field is."""

from typing import NamedTuple

import numpy as np

from bayesspec.data.observations import Observations
from bayesspec.gp.errors import noise_of
from bayesspec.gp.parts import Noise
from bayesspec.runtime.arrays import Array


class Inputs(NamedTuple):
    """Each has an entry for every value."""

    space: Array  # (values, dimensions) in lengths
    time: Array | None = None
    variable: Array | None = None  # its number, if there are several
    sample: Array | None = None  # equal for values that share a nugget, and `LATENT` for no nugget
    z: Array | None = None  # a formula's variables, as in `Design`
    learned: Array | None = None  # as from `Learner.at_targets`. Fitted rows lack the errors.

    @classmethod
    def of(cls, o: Observations) -> "Inputs":
        """Of the rows, whatever variables they hold."""
        learned = None if o.learned is None else o.learned[:, None]
        times = None if o.timeline is None else o.timeline.times
        return cls(o.points, times, z=o.z, learned=learned)

    def at(self, rows: Array) -> "Inputs":
        return Inputs(self.space[rows], *(None if own is None else own[rows] for own in self[1:]))

    def for_each_variable(self, samples: Array) -> "Inputs":
        """Every row once for each column of `samples`, which has shape (rows, variables)."""
        row, variable = np.divmod(np.arange(samples.size), samples.shape[1])
        return self.at(row)._replace(variable=variable, sample=samples.ravel())


def source_order(o: Observations) -> Array:
    """The rows in the order in which the user gave them."""
    return np.arange(len(o.y)) if o.rows is None else np.argsort(o.rows)


def observed_values(o: Observations) -> tuple[Inputs, Array, Array, Noise]:
    """The inputs, the covariates, the values and their noise, with several variables stacked."""
    if not o.several:
        return Inputs.of(o), o.x, o.y, noise_of(o)
    row, variable = np.nonzero(np.isfinite(o.y))
    known = np.zeros(len(row)) if o.known is None else o.known[row, variable]
    inputs = Inputs.of(o).at(row)._replace(variable=variable, sample=row)
    return inputs, o.x[row], o.y[row, variable], Noise(np.ones(len(row)), known)
