"""What the published form of any model must do."""

import pickle

import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.models.base import form_of


def assert_saves(fit, targets, folder):
    fit.save(folder / "fit.nc")
    loaded = bs.load(folder / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    xr.testing.assert_allclose(loaded.predict(targets), fit.predict(targets))
    assert repr(loaded.check()) == repr(fit.check())
    assert loaded.warnings == fit.warnings


def assert_at_home_in_pymc(model, loglik=None):
    """`loglik` takes the free variables, if the model's own method does not."""
    fit = model.map(posterior_predictive=4)
    for name, observed in fit.idata.observed_data.items():
        replicates = fit.idata.posterior_predictive[name]
        assert replicates.shape == (1, 4, len(observed))
        assert 0.5 < replicates.std() / observed.std() < 2

    drawn = fit.idata.posterior.isel(draw=slice(64))
    back = pickle.loads(pickle.dumps(model)).from_posterior(drawn)
    for name in drawn:
        assert_allclose(back.idata.posterior[name], drawn[name], rtol=1e-6, atol=1e-9)

    graph, optimum = model.calibrated(), form_of(model).optimum(False, True)
    z = 0.3 * np.random.default_rng(0).normal(size=len(optimum.mode.point))
    point = optimum.mode.point + optimum.mode.root @ z
    found = graph.compile_logp(mode="FAST_COMPILE")({"whitened": z})
    assert found == pytest.approx(optimum.log_density(point)[0], rel=1e-8)

    values = optimum.density.values(point)
    given = {rv.name: values[rv.name] for rv in model.pymc.free_RVs}
    for calibrate, adjustment in ((True, optimum.adjustment), (False, None)):
        term = (loglik or model.loglik)(**given, calibrate=calibrate)
        expected = optimum.density.log_density(prior=False, adjustment=adjustment)(point)[0]
        assert pytensor.function([], term, mode="FAST_COMPILE")() == pytest.approx(expected)

    with pytest.raises(ValueError, match="no log-likelihood term"):
        model.map(log_likelihood=True)
