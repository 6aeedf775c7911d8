"""Cross-validation of several models on the same folds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesspec as bs
from examples.support import terms

TABLE = terms.survey(np.random.default_rng(0), rows=200, levels=(15, 1))


def regression(right, table=TABLE):
    return bs.MaternField(table, f"v ~ {right}", terms.XY, covariance=None)


def test_differences_are_paired_and_have_textbook_errors():
    found = bs.cross_validate({"none": regression("1"), "line": regression("a + b")}, folds=3)
    alone = bs.cross_validate(regression("a + b"), folds=3)
    assert_allclose(found.scores.loc["line"], alone.scores.loc["v"])
    crps = found.predictions.pivot(columns="model", values="crps")
    paired = crps["none"] - crps["line"]
    assert_allclose(
        found.differences.loc["none", ["crps", "crps_se"]], [paired.mean(), paired.sem()]
    )
    assert found.differences["rmse"]["none"] == pytest.approx(-found.scores["rmse"].diff()["line"])
    assert not found.differences.loc["line"].any() and "best model" in repr(found)


def test_groups_share_a_fold_and_are_the_units_of_the_error():
    models = {"none": regression("1"), "line": regression("a + (1|g)")}
    found = bs.cross_validate(models, folds=3, groups="g")
    table = found.predictions.join(TABLE["g"])
    assert (table.groupby("g")["fold"].nunique() == 1).all() and len(table) == 400
    paired = table.pivot(columns="model", values="crps").diff(axis=1).iloc[:, 1]
    sums = (paired - paired.mean()).groupby(TABLE["g"]).sum()
    assert found.differences["crps_se"].max() == pytest.approx(np.sqrt(15 * sums.var()) / 200)


def test_models_are_compared_on_the_rows_that_they_share():
    gaps = TABLE.assign(a=TABLE["a"].mask(TABLE.index % 10 == 0))
    with pytest.warns(bs.BayesspecWarning, match="Dropped 20|on the 180 rows that all"):
        found = bs.cross_validate({"b": regression("b", gaps), "a": regression("a", gaps)}, folds=2)
    assert list(found.scores["count"]) == [180, 180]
    with pytest.raises(ValueError, match="same values"):
        bs.cross_validate({"v": regression("a"), "w": regression("a", TABLE.assign(v=TABLE["b"]))})
    with pytest.raises(ValueError, match="groups has no effect"):
        bs.cross_validate(regression("a"), "blocks", groups="g")
