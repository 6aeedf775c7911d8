"""What a fit keeps of a latent field."""

import numpy as np

from bayesspec.data import scales
from bayesspec.families.base import Family, Rows
from bayesspec.families.choice import FAMILIES
from bayesspec.gp.kriging.sites import Sites
from bayesspec.results.left_out import LeftOut
from bayesspec.results.predictive import Mixture
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record


@record("latent_posterior")
class LatentPosterior:
    """Arrays have an entry for each row of the data, along their last axis."""

    family_name: str
    parameters: Array  # the family's, averaged over the posterior
    share: Array  # with the next, the `Noise` of the pseudo-data
    known: Array
    # For each parameter set, the values that kriging with that noise takes to its posterior mean.
    pseudo_values: Array
    cavity_mean: Array  # these two are averaged over the sets, as predictions are
    cavity_variance: Array

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name](*map(float, self.parameters))

    def left_out(self, points: Array, rows: Rows, transform: str | None) -> LeftOut:
        """A cavity is a row's latent value given all the others."""
        family, variance = self.family, self.cavity_variance + rows.known
        is_gaussian = family.name == "gaussian"
        variance = variance + (family.noise if is_gaussian else family.nugget)
        rows = rows._replace(y=scales.backward(rows.y, transform))
        predicted = Mixture.equal(self.cavity_mean[None], variance[None])
        return LeftOut(rows, predicted, transform, None if is_gaussian else family, points)

    def at_sites(self, sites: Sites) -> Array:
        """The `pseudo_values`, shape (parameter sets, sites)."""
        values = np.empty((len(self.pseudo_values), len(sites.points)))
        values[:, sites.place] = self.pseudo_values
        return values
