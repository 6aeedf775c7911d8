"""Copies of rows count once, rounded or not, and honest ties stay."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesspec as bs
from bayesspec.data.copies import are_copies, find_originals
from bayesspec.models.base import source_of
from tests.input.samples import TABLE_MODELS, XY, assert_same_fit, panel, quiet, series, sites
from tests.one_matern import matern_field, matern_grid


def copies_warning(count):
    return pytest.warns(bs.BayesspecWarning, match=f"^{count} of .* copies of others")


def find_copies(place, values):
    return are_copies(find_originals(place, values))


@pytest.mark.parametrize("kind", TABLE_MODELS)
@pytest.mark.parametrize("decimals", [1, 12])
def test_copies_give_the_fit_of_the_clean_table(kind, decimals):
    make, model = TABLE_MODELS[kind]
    table = make().round({"z": decimals})
    copied = pd.concat([table, table[:20], table[:5]]).sample(frac=1, random_state=0)
    with copies_warning(25):
        found = model(copied.assign(id=range(len(copied))), covariates=["c"])
    assert "25 dropped as copies" in repr(found)
    assert_same_fit(found, model(table, covariates=["c"]))


def test_a_copy_is_not_held_out_beside_its_twin():
    table = sites()
    with copies_warning(50):
        model = matern_field(pd.concat([table, table[:50]]), "z", XY)
    scores = (bs.cross_validate(m, folds=2).scores for m in (model, matern_field(table, "z", XY)))
    pd.testing.assert_frame_equal(*scores)


def test_copies_in_series_and_in_several_variables():
    clean, copied = series(), pd.concat([series(), series()[:6]]).sort_index()
    with copies_warning(6):
        assert "(60 readings)" in repr(bs.AsyncRegression(series(seed=1), copied))
    with copies_warning(6):
        assert "60 cells" in repr(matern_grid(copied))
    with copies_warning(6):
        found = bs.SeriesClusters([copied, series(seed=1)]).distances()
    assert found.equals(bs.SeriesClusters([clean, series(seed=1)]).distances())
    long = panel()[["st", "t", "z"]]
    with copies_warning(45):
        assert "5 series of length 40" in repr(bs.SeriesClusters(pd.concat([long, long[:45]])))
    pair = sites().assign(w=sites(seed=1).z.where(lambda z: z > 9))
    with copies_warning(30):
        matern_field(pd.concat([pair, pair[:30]]), ["z", "w"], XY)


def test_the_same_value_at_another_time_is_no_copy():
    table = sites()
    both = pd.concat([table, table.assign(t=table.t + 4)])
    assert "400 observations:" in repr(bs.WaveletSpaceTime(both, "z", XY, "t"))


def replicates(rng, noise, each=3, places=150):
    place = np.repeat(np.arange(places), each)
    return place, 5 + rng.normal(size=places)[place] + noise * rng.standard_t(8, len(place))


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.sampled_from([0.1, 0.3, 1]), st.integers(0, 2), st.integers(2, 8))
def test_ties_by_rounding_stay(seed, noise, decimals, each):
    place, values = replicates(np.random.default_rng(seed), noise, each)
    assert not find_copies(place, values.round(decimals)[:, None]).any()


def test_dry_gauges_tie_whatever_the_noise():
    place, values = replicates(np.random.default_rng(0), 0.3)
    assert not find_copies(place, np.maximum(values - 5, 0)[:, None]).any()


@given(st.integers(0, 2**32), st.sampled_from([(12, 1), (12, 40), (3, 40), (2, 100)]))
def test_copies_are_found_among_honest_repeats(seed, case):
    (decimals, count), rng = case, np.random.default_rng(seed)
    place, values = replicates(rng, 0.3)
    rows = np.append(np.arange(len(place)), rng.choice(len(place), count, replace=False))
    found = find_copies(place[rows], values.round(decimals)[rows, None])
    assert found[-count:].all()
    assert found[:-count].mean() < 0.03


def test_rounded_repeats_give_their_true_nugget():
    table = sites(150).loc[lambda t: t.index.repeat(3)]
    noise = np.random.default_rng(1).normal(0, 0.3, len(table))
    table = table.assign(z=(np.sin(table.x / 12) + np.cos(table.y / 15) + noise).round(1))
    assert table.duplicated().sum() > 20
    model = matern_field(table, "z", XY)
    assert "450 observations:" in repr(model)
    with quiet():
        assert model.map().summary()["estimate"]["nugget"] == pytest.approx(0.09, rel=0.25)


def test_rows_that_a_merge_repeated_with_other_covariates_count_once():
    merged = pd.concat([sites(), sites()[:30].assign(c=1.0)], ignore_index=True)
    between = sites().assign(c=lambda t: t.c.mask(t.index < 30, (t.c + 1) / 2))
    expected = matern_field(between, "z", XY, covariates=["c"]).map().predict(sites(seed=1))
    for table in (merged, merged[::-1]):
        with copies_warning(30):
            model = matern_field(table, "z", XY, covariates=["c"])
        found = model.map().predict(sites(seed=1))
        np.testing.assert_allclose(found["mean"], expected["mean"], atol=1e-3)
    assert len(bs.cross_validate(model, folds=2).predictions) == 200


ROUNDINGS = {
    "coordinates": lambda t: t.round({"x": 1, "y": 1}),
    "values": lambda t: t.round({"z": 2}),
    "every column": lambda t: t.round(2),
    "single precision": lambda t: t.astype(dict.fromkeys("xycz", "float32")),
    "truncated": lambda t: t.assign(x=np.floor(t.x * 2) / 2, y=np.floor(t.y * 2) / 2),
    "reprojected": lambda t: t.assign(x=t.x + 1e-3 * np.sin(t.y), y=t.y - 1e-4),
}


@pytest.mark.parametrize("kind", TABLE_MODELS)
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_rounded_copies_count_once(kind, rounding):
    make, model = TABLE_MODELS[kind]
    table = make()
    copied = pd.concat([ROUNDINGS[rounding](table[::7]), table], ignore_index=True)
    with copies_warning(len(table[::7])):
        found = model(copied, covariates=["c"])
    kept = source_of(found).table
    assert len(kept) == len(table)
    if rounding not in ("reprojected", "truncated"):  # where nothing says which is the original
        np.testing.assert_array_equal(np.sort(kept[["z", "c"]], 0), np.sort(table[["z", "c"]], 0))


@given(st.integers(0, 2**32), st.integers(0, 2))
def test_close_neighbours_that_tie_by_chance_stay(seed, decimals):
    rng, table = np.random.default_rng(seed), sites(150).loc[lambda t: t.index.repeat(2)]
    table = table.assign(x=table.x + 0.02 * rng.normal(size=300))
    table["z"] = (3 * table.z + rng.normal(size=300)).round(decimals)
    assert "300 observations:" in repr(matern_field(table, "z", XY))


def test_a_surface_of_plateaus_has_no_copies():
    x, y = np.mgrid[:30, :30].reshape(2, -1)
    table = pd.DataFrame({"x": x, "y": y, "z": np.sin(x // 5) + np.cos(y // 6)})
    assert "900 observations:" in repr(matern_field(table, "z", XY))


def test_counts_that_may_be_copies_share_a_fold():
    table = sites().assign(z=np.random.default_rng(0).poisson(3, 200))
    copied = pd.concat([table, table[:10].round({"x": 2, "y": 2})], ignore_index=True)
    group = source_of(matern_field(copied, "z", XY, family="poisson")).inseparable()
    assert group.tolist() == [*range(200), *range(10)]
    with copies_warning(40):
        matern_field(pd.concat([table, table[:40].round(2)]), "z", XY, family="poisson")


def test_copied_series_count_once_and_get_the_same_labels():
    noise = np.random.default_rng(0).normal(size=(8, 128))
    noise[4:] += np.roll(noise[4:], 1, axis=1)
    clean = bs.SeriesClusters(noise, n_clusters=2).classical(seed=1)
    with pytest.warns(bs.BayesspecWarning, match="8, 9 are exact copies"):
        model = bs.SeriesClusters(noise[[*range(8), 0, 5]], n_clusters=2)
    fit = model.classical(seed=1)
    assert fit.labels.tolist() == clean.labels[[*range(8), 0, 5]].tolist()
    assert fit.spectra().equals(clean.spectra())
    assert fit.co_clustering.shape == model.distances().shape == (10, 10)
