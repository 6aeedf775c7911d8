from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayesspec as bs
from bayesspec.results.fit import held_out

# The surface never changes, which the paper's dynamics can say only by a persistence of 1.
pytestmark = pytest.mark.filterwarnings("ignore:The estimate of 'persistence' is on a bound")
XY = ("x", "y")
KINDS = ["field", "lasting", "paper"]


def uneven(rng, sites, times):
    """A smooth surface, whose noise has heavy tails and is 6 times as large in the east."""
    x, y = np.tile(rng.random((sites, 2)), (times, 1)).T
    noise = np.where(x > 0.5, 0.6, 0.1) * rng.standard_t(4, len(x))
    t = np.repeat(np.arange(times), sites)
    return pd.DataFrame({"x": x, "y": y, "t": t, "z": np.sin(3 * y) + noise})


@cache
def fitted(kind, local_scale=None):
    """The fit, and rows that it has not seen: at new sites, or at the next time."""
    rng, options = np.random.default_rng(3), {"shifts": 4, "local_scale": local_scale}
    if kind == "field":
        data = uneven(rng, 2000, 1)
        return bs.WaveletField(data[:1200], "z", XY, **options).map(), data[1200:]
    data = uneven(rng, 600, 5)
    model = bs.WaveletSpaceTime(data[data.t < 4], "z", XY, "t", lasting=kind != "paper", **options)
    return model.map(), data[data.t == 4]


@pytest.mark.parametrize("kind", KINDS)
def test_the_scale_follows_the_noise_and_leaves_the_mean(kind):
    (fit, test), plain = fitted(kind), fitted(kind, False)[0]
    found, gaussian = (held_out(f, test)["z"] for f in (fit, plain))
    assert_allclose(found.table["mean"], gaussian.table["mean"], atol=1e-9)
    sd, east = found.table["sd"].to_numpy(), test["x"].to_numpy() > 0.5
    assert np.median(sd[east]) > 2 * np.median(sd[~east])
    assert found.scores()["crps"] < 0.97 * gaussian.scores()["crps"]
    assert 0.91 < found.scores()["coverage"] < 0.99


@pytest.mark.parametrize("kind", KINDS[:2])
def test_draws_agree_with_the_summaries(kind):
    fit, test = fitted(kind)
    found = fit.predict(test[:60], draws=250, seed=1)
    inside = (found["draws"] > found["lower"]) & (found["draws"] < found["upper"])
    assert inside.mean() == pytest.approx(0.95, abs=0.015)
    assert (found["draws"].std("draw") / found["sd"]).mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("kind", KINDS)
def test_batches_and_saving_change_nothing(kind, tmp_path):
    fit, test = fitted(kind)
    found = fit.predict(test[:9])
    assert_allclose(fit.predict(test[4:5])["upper"], found["upper"][4:5])
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(bs.load(tmp_path / "fit.nc").predict(test[:9]), found)


def test_few_sites_and_the_published_model_stay_gaussian():
    data = uneven(np.random.default_rng(4), 300, 1)
    published = bs.WaveletField(data, "z", XY, likelihood="published")
    for model in (bs.WaveletField(data[:20], "z", XY, shifts=2), published):
        found = model.map().predict(data[:5])
        assert_allclose(found["upper"] - found["mean"], 1.959964 * found["sd"], rtol=1e-6)
    with pytest.raises(ValueError, match="local_scale must be"):
        bs.WaveletField(data, "z", XY, local_scale="auto")
    with pytest.raises(ValueError, match="Gaussian errors"):
        bs.WaveletField(data, "z", XY, likelihood="published", local_scale=True)
