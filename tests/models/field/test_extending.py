"""A new family and a new covariance, each written as docs/architecture.md says."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import bayesspec as bs
from bayesspec.families.base import Family
from bayesspec.families.choice import FAMILIES
from bayesspec.families.links import Log
from bayesspec.families.quadrature import Knee
from bayesspec.gp.covariance.spec import Covariance
from bayesspec.gp.parts import CovarianceModel
from bayesspec.inference.priors import Priors, log_normal
from tests import reference
from tests.one_matern import matern_field

TABLE, XY = reference.survey(150, 0), ("x", "y")


class Lognormal(Family):
    """With the mean exp(eta)."""

    name, link = "lognormal", Log()

    def _z(self, rows, eta):
        return (np.log(rows.y + 1e-300) - eta + self.noise / 2) / self.noise**0.5

    def log_density(self, rows, eta):
        return stats.norm.logpdf(self._z(rows, eta)) - np.log(rows.y * self.noise**0.5)

    def slopes(self, rows, eta):
        return self._z(rows, eta) / self.noise**0.5, np.full(np.shape(eta), 1 / self.noise)

    def cdf(self, rows, eta):
        return stats.norm.cdf(self._z(rows, eta))

    def knee(self, rows):
        return Knee(np.log(rows.y + 1e-300), np.full(len(rows.y), self.noise**0.5))

    def variance(self, moment, size):
        return np.expm1(self.noise) * moment(2)

    def draw(self, eta, size, rng):
        return rng.lognormal(eta - self.noise / 2, self.noise**0.5)


@dataclass(frozen=True)
class Octave(Covariance):
    """Two equal fields, whose ranges differ twofold."""

    components = (bs.Matern(1.5),)

    def model(self, overrides, extent, more):
        return OctavePriors(overrides, extent, more)


class OctavePriors(CovarianceModel):
    def __init__(self, overrides, extent, more):
        medians = {"sill": extent.variance, "range": extent.length / 10, "nugget": extent.variance}
        defaults = {name: log_normal(median, 1.5) for name, median in medians.items()}
        self.priors = Priors(defaults | dict(more), overrides, ["nugget"])

    def vector(self):
        sill, length, nugget = map(self.priors.variable, ("sill", "range", "nugget"))
        return pt.stack([sill, length, 1.5, 0, 0, sill, 2 * length, 1.5, 0, 0, nugget])

    def dataset(self, values, mode):
        lead = ["chain", "draw"][: values["theta"].ndim - 1]
        places = {"sill": 0, "range": 1, "nugget": -1}
        return xr.Dataset({name: (lead, values["theta"][..., k]) for name, k in places.items()})


def test_a_family(monkeypatch):
    monkeypatch.setitem(FAMILIES, "lognormal", Lognormal)
    table, options = TABLE.assign(z=np.exp(TABLE.z)), {"covariance": bs.Matern(1.5)}
    fit = matern_field(table, "z", XY, family="lognormal", **options).map()
    twin = matern_field(table, "z", XY, transform="log", likelihood="exact", **options).map()
    found, expected = (own.predict(table[:20])["median"] for own in (fit, twin))
    np.testing.assert_allclose(found, expected, rtol=0.05)
    assert fit.check().ok


def test_a_covariance(tmp_path):
    bs.MaternField(TABLE[10:], "z", XY, covariance=Octave()).map().save(tmp_path / "fit.nc")
    fit, sites, ones = bs.load(tmp_path / "fit.nc"), TABLE[list(XY)].to_numpy(), np.ones((150, 1))
    sill, length, nugget, _ = fit.summary()["estimate"]
    full = sum(reference.covariance(sites, sites, sill, k * length) for k in (1, 2))
    full += nugget * np.eye(150)
    mean, _ = reference.universal_kriging(
        full[10:, 10:], full[10:, :10], full[:10, :10], ones[10:], TABLE.z[10:], ones[:10]
    )
    np.testing.assert_allclose(fit.predict(TABLE[:10])["mean"], mean, atol=1e-5)
    with pytest.raises(ValueError, match="no model of change in time"):
        bs.MaternField(TABLE, "z", XY, covariance=Octave(), time="c")
