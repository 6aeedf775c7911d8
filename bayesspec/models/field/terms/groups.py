"""Group effects: an intercept or a slope for each level, as a sparse block of columns."""

import numpy as np
import pandas as pd
from scipy import sparse

from bayesspec.data.formula.terms import Term
from bayesspec.models.field.inputs import Inputs
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.lazy import cached_property
from bayesspec.runtime.records import record


@record("group_effect")
class GroupEffect:
    term: Term
    prior_sd: float  # the mean of the exponential prior on its sd
    levels: Array  # (size, classes): the combinations that the data have
    centre: float = 0.0  # of a slope's variable

    @classmethod
    def of(cls, term: Term, z: Array, unit: float) -> "GroupEffect":
        """`unit` is the size of the variation that there is to explain."""
        levels = np.unique(z[:, list(term.variables)], axis=0)
        if term.by is None:
            if len(levels) == len(z):
                raise ValueError(
                    f"({term.label}) has one row in each group, so it cannot be told from the "
                    "nugget or the dispersion, which the model has already. Leave it out."
                )
            return cls(term, unit, levels)
        centre = float(z[:, term.by].mean()) * term.centred
        if not (spread := float(np.sqrt(np.mean((z[:, term.by] - centre) ** 2)))):
            raise ValueError(f"The variable of ({term.label}) is constant, so it has no slope.")
        return cls(term, unit / spread, levels, centre)

    @property
    def size(self) -> int:
        return len(self.levels)

    @property
    def label(self) -> str:
        return self.term.label

    def columns(self, x: Array, inputs: Inputs) -> sparse.csr_array:
        """A row whose level is new or missing is zero, and so gets the population's effect."""
        classes, loading = self._read(inputs)
        level = self._index.get_indexer(pd.MultiIndex.from_arrays(classes.T))
        rows = np.flatnonzero(level >= 0)
        return sparse.csr_array((loading[rows], (rows, level[rows])), (len(level), self.size))

    def unseen(self, inputs: Inputs) -> tuple[Array, Array]:
        """Each row's loading on an effect that the data have not seen, and that effect's number.

        Rows with the same new level share it, and each row without a level has its own.
        """
        classes, loading = self._read(inputs)
        is_new = self._index.get_indexer(pd.MultiIndex.from_arrays(classes.T)) < 0
        apart = np.where(np.isnan(classes), np.arange(len(classes))[:, None] + 0.5, classes)
        return loading * is_new, np.unique(apart, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def _index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays(self.levels.T)

    def _read(self, inputs: Inputs) -> tuple[Array, Array]:
        z, by = inputs.z, self.term.by
        assert z is not None
        loading = np.ones(len(z)) if by is None else z[:, by] - self.centre
        return z[:, list(self.term.variables)], loading
