"""Each page's Python blocks run in order, as a reader would type them, and give what it says."""

import ast
import importlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.axes import Axes

import bayesspec as bs

DOCS = Path(__file__).parents[1] / "docs"
BLOCKS = {
    str(page.relative_to(DOCS)): blocks
    for page in sorted(DOCS.rglob("*.md"))
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))
}
# What holds at the end of each page, in its own names.
CLAIMS = {
    "api/index.md": "{'Path', 'np', 'pd', 'pm', 'bs'} <= set(globals())",
    "async-regression.md": "round(fit.summary()['estimate']['delay']) == 3",
    "clusters.md": "fit.n_clusters == 3 and len(tree) == len(series) - 1",
    "cokriging.md": "fit.summary()['lower']['correlation[zinc, nickel]'] > 0",
    "coming-from.md": "near(surface['mean'], soil['zinc']) and near(fields, soil['zinc'])",
    "comparing.md": "comparison.scores['coverage'].between(0.85, 1).all()",
    "custom-models.md": "fit.method == 'sample' and near(fit.predict(soil)['mean'], soil['zinc'])",
    "families.md": "near(fit.predict(soil)['mean'], soil['plants'])",
    "fits.md": "abs(reading['mean'] / expected['mean'] - 1).max() < 1e-6",
    "formulas.md": "fit.summary()['upper']['sd[1|batch]'] < 0.2 and fit.check().ok",
    "gis.md": "near(rioxarray.open_rasterio('above-700.tif'), surface['exceedance'])",
    "index.md": "near(surface['mean'], counts['birds'])",
    "lattice.md": "filled['mean'].shape == image.shape and near(filled['mean'], image)",
    "learned-mean.md": "fit.importance().index[0] == 'river' and scores.min() > 0.3",
    "matern.md": "fit.check().ok and fit.summary()['estimate']['beta[river]'] < 0",
    "methods/lattice.md": "{'scale', 'length', 'noise'} <= set(fit.summary().index)",
    "methods/likelihoods.md": "np.isfinite(north).all() and len(north) >= 8",
    "methods/wavelet-space-time.md": "(fit.parameter_maps(surveys[:5])['scale_lower'] > 0).all()",
    "nonstationary.md": "list(fit.parameter_maps(grid)) == ['sill', 'sill_lower', 'sill_upper']",
    "panel.md": "fit.trends_differ > 0.9 and 'exceedance' in fit.predict(ahead, limit=50)",
    "priors.md": "[rv.name for rv in model.pymc.free_RVs] == ['sill', 'range', 'nu']",
    "scale.md": "fit.summary().equals(model.map().summary())",
    "space-time.md": "maps.sizes['date'] == 7 and (maps['sd'].diff('date') > 0).mean() > 0.9",
    "surveys.md": "index.sizes['year'] == 6 and index['upper'][-1] < index['mean'][0]",
    "wavelet-space-time.md": "near(fit.predict(surveys[:200])['mean'], surveys['log_price'][:200])",
    "wavelet.md": "near(surface['mean'], soil['zinc']) and surface.sizes['draw'] == 20",
}


def near(found, data):
    return np.nanmean(found) == pytest.approx(np.nanmean(data), rel=0.1)


def values_of(block, page, known):
    """What each statement shows or assigns, and the model of each `with pm.Model()`."""
    for statement in ast.parse(block).body:
        before = dict(known)
        if isinstance(statement, ast.Expr):
            statement = ast.parse(f"_shown = {ast.unparse(statement)}").body[0]
        elif isinstance(statement, ast.With) and ast.unparse(statement.items[0]) == "pm.Model()":
            statement = ast.parse(ast.unparse(statement).replace(":", " as _model:", 1)).body[0]
        exec(compile(ast.Module([statement], []), page, "exec"), known)
        yield from (value for name, value in known.items() if value is not before.get(name))


def assert_sound(value):
    if isinstance(value, bs.Fit):
        assert np.isfinite(value.summary()["estimate"]).all()
    elif isinstance(value, xr.Dataset) and "sd" in value:
        known = value["mean"].notnull()
        assert known.any() and ((value["sd"] >= 0) == known).all()
        assert ((value["lower"] <= value["upper"]) == known).all()
    elif isinstance(value, pd.DataFrame):
        assert len(value) and value.notna().any().all()
    elif isinstance(value, Axes):
        value.figure.canvas.draw()
        assert value.has_data()
    elif isinstance(value, pm.Model):
        assert np.isfinite(value.compile_logp(mode="FAST_COMPILE")(value.initial_point()))


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")  # as published fits give
@pytest.mark.parametrize("page", BLOCKS)
def test_a_page_runs_by_itself(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {}
    for block in BLOCKS[page]:
        for value in values_of(block, page, known):
            assert_sound(value)
    assert eval(CLAIMS[page], known | {"near": near})


@pytest.mark.parametrize("page", sorted(path.name for path in (DOCS / "validation").glob("*.md")))
def test_a_table_of_figures_is_one_that_a_script_writes(page):
    text = (DOCS / "validation" / page).read_text()
    tables = re.findall(r"(<!-- table: .* -->\n\n)?((?:^\|.*\n)+)", text, re.M)
    assert all(marker for marker, rows in tables if re.search(r"\| -?\d[\d.,%]* \|", rows))
    assert len(re.findall("<!-- table: ", text)) == sum(bool(marker) for marker, _ in tables)


@pytest.mark.parametrize(
    ("row", "module", "limits"),
    [
        ("Rows of a table", "runtime.limits", "MOST_ROWS"),
        ("Rows for a Matérn's", "models.field.exact", "MAX_EXACT"),
        ("A fixed `nu`", "gp.covariance.priors", "MAX_NU"),
        ("Degrees from", "data.geometry", "MAX_FLAT_DEGREES"),
        ("Widest cell", "models.lattice.degrees", "_MOST_DISTORTION"),
        ("Columns of a formula", "data.formula.coding", "MOST_COLUMNS"),
        ("Coefficients", "models.field.problem", "_MOST_COEFFICIENTS"),
        ("Rows . .number of coefficients", "models.field.problem", "_MOST_FOR_EP"),
        ("Time points of a", "models.wavelet.lasting.form", "_MOST_TIMES"),
        ("Its sites", "models.wavelet.lasting.form", "_MOST_ENTRIES"),
        ("Time points . stations", "models.panel.choices", "_MOST_STATES"),
        ("Stations, and", "models.panel.complete", "MOST_STATIONS"),
        ("Seasons", "models.panel.data", "_MOST_SEASONS"),
        ("New stations", "models.panel.predict", "MOST_NEW_SITES"),
        ("Log-likelihood", "models.extras", "_MOST_TERMS"),
        ("Columns of a file", "data.files.sizes", "MOST_COLUMNS MOST_CELLS"),
        ("Bytes of text", "data.files.sizes", "MOST_BYTES"),
        ("Characters", "data.files.sizes", "MOST_LINE_LENGTH"),
    ],
)
def test_the_table_of_limits_has_those_of_the_code(row, module, limits):
    page, code = (DOCS / "limits.md").read_text(), importlib.import_module(f"bayesspec.{module}")
    (stated,) = re.findall(rf"^\| {row}.* \| (.*) \|$", page, re.M)
    numbers = [float(number) for number in stated.replace(",", "").split(";")]
    assert numbers == [getattr(code, name) for name in limits.split()]
