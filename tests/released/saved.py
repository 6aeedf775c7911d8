"""A saved fit of every kind, with what it reported when it was saved.

    python -m tests.released.saved    # add those that the present format version lacks

A file that exists is never written again.
"""

import json
import lzma
import tempfile
import warnings
from pathlib import Path

import bayesspec as bs
from bayesspec.results.storage import FORMAT_VERSION
from tests.released import cases
from tests.released.cases import CASES, LEVELS, PANEL, PLACES, SERIES, VISITS, XY, Case
from tests.released.results import numbers

FIXTURES = Path(__file__).parents[1] / "fixtures"
MEASURED = PANEL.assign(z=PANEL["z"].abs(), sd=0.1)
KINDS = CASES | {
    "wavelet thresholded": Case(cases.wavelets(), PLACES, {"threshold": 0.5}),
    "panel published": Case(cases.network(likelihood="published", threshold=6.0), VISITS),
    "panel measured": Case(
        lambda: bs.StationPanel(
            MEASURED, "z", XY, "t", "id", covariance=bs.Matern(), error="sd", regions="zone"
        ),
        VISITS,
    ),
    "clusters published": Case(
        lambda: bs.SeriesClusters(SERIES.T, n_clusters=2, likelihood="published"), SERIES.T[:3]
    ),
    "asynchronous published": Case(cases.related(delay=12, likelihood="published"), LEVELS),
    "asynchronous periodic": Case(cases.related(delay=12, season=100), None),
    "matern extras": CASES["matern"]._replace(classical=None),
}
# A mode is saved as a sample is, but with a hundred times the draws, so a few stand for the rest.
MODES = ("matern", "matern poisson", "lattice", "wavelet", "panel", "asynchronous")
EXTRAS = {"matern extras": {"log_likelihood": True, "posterior_predictive": 4}}


def report(fit, name):
    """Its summary, and what it predicts at the case's targets."""
    summary = fit.summary()
    found = {row: summary.loc[row, ["estimate", "sd"]].tolist() for row in summary.index}
    if KINDS[name].targets is not None:
        found |= numbers("prediction", fit.predict(KINDS[name].targets))
    return found


def add(name, method, folder):
    stem = f"{name.replace(' ', '-')}-{method}"
    packed = folder / f"{stem}.nc.xz"
    arguments = {
        "map": {} if name in MODES else None,
        "sample": {"draws": 10, "tune": 60, "chains": 2} | EXTRAS.get(name, {}),
        "classical": KINDS[name].classical,
    }[method]
    if packed.exists() or arguments is None:
        return
    fit = getattr(KINDS[name].build(), method)(**arguments, seed=1)
    with tempfile.TemporaryDirectory() as scratch:
        fit.save(path := Path(scratch, "fit.nc"))
        expected = {"case": name, "report": report(fit, name)}
        (folder / f"{stem}.json").write_text(json.dumps(expected) + "\n")
        packed.write_bytes(lzma.compress(path.read_bytes()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    (folder := FIXTURES / f"v{FORMAT_VERSION}").mkdir(exist_ok=True)
    for name in KINDS:
        for method in ("map", "sample", "classical"):
            add(name, method, folder)
