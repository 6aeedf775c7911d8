"""Each model's simulator against its likelihood, which other tests hold to dense twins."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from tests.models.asynchronous.reference import pair
from tests.models.clusters.reference import autoregressions
from tests.models.panel.reference import panel
from tests.one_matern import matern_field
from tests.reference import survey

pytestmark = pytest.mark.filterwarnings("ignore:The fit warned in [12] of")
TABLE, XY = survey(600, seed=4).assign(t=np.arange(600) % 5), ("x", "y")
GRID = np.cumsum(np.random.default_rng(0).normal(size=(20, 20)), axis=0)
MODELS = {
    "matern": lambda: matern_field(TABLE, "z", XY, covariates=["c"]),
    "lattice": lambda: bs.LatticeField(GRID, covariance=bs.Matern(nu=0.5)),
    "wavelet": lambda: bs.WaveletField(TABLE, "z", XY, covariates=["c"]),
    "wavelet time": lambda: bs.WaveletSpaceTime(TABLE, "z", XY, "t"),
    "panel": lambda: bs.StationPanel(
        panel(8, 50), "z", XY, "t", "id", covariates=["c"], seasons="part", regions="zone"
    ),
    "relation": lambda: bs.AsyncRegression(*pair(120)),
    "clusters": lambda: bs.SeriesClusters(
        autoregressions([0.6, -0.6] * 5, 80, np.random.default_rng(0))
    ),
}


def standard_errors(study):
    """The root mean square of error over sd, which honest intervals put near one."""
    rows = study.replicates
    return np.sqrt(np.mean(((rows["estimate"] - rows["truth"]) / rows["sd"]) ** 2))


@pytest.mark.parametrize("name", [name for name in MODELS if name != "clusters"])
def test_stated_sds_match_the_errors_of_simulated_fits(name):
    found = bs.coverage_study(MODELS[name](), 16, seed=0)
    assert 0.55 < standard_errors(found) < 1.45
    assert (found.table["least"] < found.table["most"]).all() and "16 replicates" in repr(found)


def test_intervals_cover_only_when_they_are_calibrated():
    """Gaps make a periodogram's ordinates strongly dependent."""
    grid = np.where(np.random.default_rng(1).random((40, 40)) < 0.8, np.nan, np.tile(GRID, (2, 2)))
    known = {"range": 12.0, "nugget": 0.1}
    model = bs.LatticeField(grid, covariance=bs.Matern(1.5), likelihood="published", priors=known)
    calibrated, raw = (
        bs.coverage_study(model, count, truth={"sill": 20}, options={"calibrate": on}).table
        for count, on in ((120, True), (20, False))
    )
    assert calibrated.loc["sill", "coverage"] >= 0.9  # which true 95% intervals miss once in 150
    assert raw.loc["sill", "coverage"] < 0.7


def test_a_given_truth_and_a_method_without_intervals():
    found = bs.coverage_study(MODELS["wavelet"](), 8, truth={"nugget": 0.5}, method="classical")
    row = found.table.loc["nugget"]
    assert row["truth"] == 0.5 and abs(row["bias"]) < 0.2 and np.isnan(row["coverage"])
    with pytest.raises(ValueError, match="Unknown prior"):
        bs.coverage_study(MODELS["wavelet"](), truth={"range": 1})


@pytest.mark.parametrize("name", MODELS)
def test_default_priors_surround_the_data(name):
    found = bs.prior_predictive(MODELS[name](), 40, seed=0)
    spread = found.table.filter(like="sd", axis=0)
    assert spread["observed"].between(spread["lower"], spread["upper"]).all()
    assert len(found.plot().lines) == 41


def test_fixed_priors_give_their_variance_on_the_datas_scale():
    data, priors = TABLE.assign(z=np.exp(TABLE["z"])), {"sill": 3.0, "nugget": 1.0}
    model = matern_field(data, "z", XY, transform="log", priors=priors)
    found = bs.prior_predictive(model, 150, seed=0).dataset
    assert np.log(found["draws"]).var("draw").mean() == pytest.approx(4, rel=0.2)
    assert_allclose(found["observed"], data["z"])
    assert found["range"].shape == (150,)
