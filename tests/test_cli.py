import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesspec as bs
from bayesspec.cli import main
from examples.support import terms


def test_demo(tmp_path, capsys, monkeypatch):
    from bayesspec.commands import demo

    corner = demo.elevation_grid()[:80, :80]
    monkeypatch.setattr(demo, "elevation_grid", lambda: corner)
    arguments = ["demo", "--out", str(tmp_path / "new"), "--points", "1000"]
    assert main(arguments) == 0
    printed = capsys.readouterr().out
    assert float(re.search(r"RMSE: ([\d.]+)", printed)[1]) < 0.3 * corner.std()
    assert 90 < float(re.search(r"intervals: ([\d.]+)%", printed)[1]) < 99
    assert (tmp_path / "new" / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert "range" in bs.load(tmp_path / "new" / "fit.nc").summary().index

    assert main(arguments) == 1
    assert re.fullmatch(r"bayesspec: error: .*--force\.\n", capsys.readouterr().err)


@pytest.fixture
def krige(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table.rename(columns=str.upper).to_csv("in.csv", sep=";", decimal=",", index=False)

    def run(*more):
        try:
            code = main(["krige", "in.csv", "--value", "z", "--coords", "x", "y", *more])
        except SystemExit as stop:
            code = stop.code
        return code, capsys.readouterr().err

    return run


def test_krige_on_a_grid(krige):
    outputs = "--out", "map.nc", "--png", "map.png", "--save-fit", "fit.nc"
    assert krige("--seed", "1", "--grid", "12", *outputs)[0] == 0
    found, fit = xr.load_dataset("map.nc"), bs.load("fit.nc")
    assert found["mean"].shape == (12, 12) and fit.method == "sample" and "auto" in repr(fit)
    xr.testing.assert_allclose(found, fit.predict(found[["y", "x"]]).transpose("y", "x"))
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


def test_krige_prints_what_the_check_finds(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table.assign(z=np.exp(2 * table["z"] / table["z"].std())).to_csv("in.csv", index=False)
    given = "krige in.csv --value z --coords x y --out o.nc --force"
    assert main([*given.split(), *QUICK]) == 0
    messages, printed = bs.load("fit.nc").check().messages, capsys.readouterr().out
    assert messages and all(words in printed for words in messages)


def test_krige_at_sites_is_the_library(krige, table, mode_fit):
    table[:3].drop(columns="z").assign(name=["=cmd()", "1E3", "01/02/2024"]).to_csv(
        "at.csv", index=False
    )
    model = "--covariance", "matern", "--covariates", "c", "--method", "map", "--mean", "linear"
    assert krige(*model, "--at", "at.csv", "--out", "o.csv")[0] == 0
    found = pd.read_csv("o.csv")
    assert found["name"].tolist() == ["'=cmd()", "1E3", "01/02/2024"]
    np.testing.assert_allclose(found["mean"], mode_fit.predict(table[:3])["mean"])


@pytest.mark.parametrize("options", [(), ("--method", "classical")], ids=["learned", "published"])
def test_krige_learns_the_covariates_effect_unless_the_method_is_published(krige, table, options):
    table.assign(z=table["z"] + 2 * table["c"].abs()).to_csv("in.csv", index=False)
    pd.DataFrame({"x": 0.5, "y": 0.5, "c": [-1.5, 0, 1.5]}).to_csv("at.csv", index=False)
    assert krige("--covariates", "c", "--at", "at.csv", "--out", "o.csv", *options)[0] == 0
    bend = pd.read_csv("o.csv")["mean"] @ [0.5, -1, 0.5]
    assert bend == pytest.approx(0 if options else 3, abs=0.5)


def test_krige_with_known_errors_and_with_the_published_method(krige, table):
    table.assign(sd=0.3).to_csv("in.csv", index=False)
    assert (
        krige("--error", "sd", "--method", "map", "--out", "a.nc", "--save-fit", "fit.nc")[0] == 0
    )
    new, fit = table[:1], bs.load("fit.nc")
    assert fit.predict(new.assign(sd=9))["sd"] > 5 * fit.predict(new)["sd"]
    assert krige("--method", "classical", "--grid", "5", "--out", "b.nc")[0] == 0


QUICK = "--covariance", "matern", "--method", "map", "--grid", "6", "--save-fit", "fit.nc"


def test_krige_maps_a_prevalence_and_a_rate(krige, table):
    share = 1 / (1 + np.exp(table["z"].mean() - table["z"]))
    counts = table.assign(n=8, z=np.random.default_rng(0).binomial(8, share))[:200]
    counts.to_csv("in.csv", index=False)
    for family, size in (("binomial", "--trials"), ("poisson", "--exposure")):
        assert krige(*QUICK, "--family", family, size, "n", "--out", "o.nc", "--force")[0] == 0
        assert abs(xr.load_dataset("o.nc")["mean"].mean() - counts["z"].mean() / 8) < 0.1
    assert "needs trials" in krige("--family", "binomial", "--out", "other.nc")[1]


def test_krige_takes_cells_below_a_limit_as_censored(krige, table):
    z, limit = table["z"][:200], table["z"].quantile(0.3)
    table[:200].assign(z=z.astype(str).mask(z < limit, f"<{limit}")).to_csv("in.csv", index=False)
    assert krige(*QUICK, "--out", "o.nc")[0] == 0
    assert f"{(z < limit).sum()} censored" in repr(bs.load("fit.nc"))


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("--out old.nc", "--force"),
        ("--out in.csv --force", "also an input"),
        ("--out a.nc --save-fit a.nc", "another output"),
        ("--out absent/a.nc", "does not exist"),
        ("--out a.txt", ".nc or .csv"),
        ("--out a.nc --covariates c", "--at"),
        ("--out a.nc --value zinc", "'zinc' is missing"),
        ("--out a.nc --at absent.csv", "absent.csv"),
        ("--out a.nc --grid 100000", "limit"),
        ("--out a.nc --method best", "invalid choice"),
    ],
)
def test_krige_refuses_in_one_line(krige, more, words):
    Path("old.nc").write_text("precious")
    code, error = krige(*more.split())
    assert code != 0 and words in error and error.count("\n") == 1
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "old.nc"]
    assert Path("old.nc").read_text() == "precious"


def test_a_name_that_the_console_cannot_show_loses_nothing(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.rename(columns={"z": "NO₃"}).to_csv("in.csv", index=False)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    options = "--coords x y --covariance matern --method map --grid 4 --out o.csv"
    assert main(["krige", "in.csv", "--value", "NO₃", *options.split()]) == 0
    assert len(pd.read_csv("o.csv")) == 16 and rb"NO\u2083" in console.buffer.getvalue()


def test_force_does_not_put_a_fit_over_other_data(krige):
    Path("notes.txt").write_text("mine")
    code, said = krige("--out", "o.csv", "--save-fit", "notes.txt", "--force")
    assert code == 1 and "not a saved fit" in said and Path("notes.txt").read_text() == "mine"


def test_a_formula_names_the_columns_to_read(tmp_path, capsys):
    table = terms.survey(np.random.default_rng(0), rows=150).rename(columns={"a": "depth m"})
    table.to_csv(data := tmp_path / "data.csv", index=False)
    table[:5].drop(columns="g").to_csv(at := tmp_path / "at.csv", index=False)
    formula, out = "v ~ s(`depth m`) + (1|g)", tmp_path / "out.csv"
    common = ["krige", str(data), "--coords", "x", "y", "--at", str(at), "--out", str(out)]
    assert main([*common, "--formula", "v ~ __import__('os')"]) == 1
    assert main([*common, "--formula", formula, "--method", "map", "--covariance", "matern"]) == 0
    fit = bs.MaternField(table, formula, terms.XY, covariance=bs.Matern()).map()
    expected = fit.predict(table[:5].drop(columns="g")).to_dataframe()[["mean", "sd"]]
    np.testing.assert_allclose(pd.read_csv(out)[["mean", "sd"]], expected, rtol=1e-4)
    assert "sd[s(depth m)]" in capsys.readouterr().out
