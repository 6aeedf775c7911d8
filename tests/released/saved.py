"""A saved fit of every case by every method, with what it reported when it was saved.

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
from tests.released.cases import CASES
from tests.released.results import numbers

FIXTURES = Path(__file__).parents[1] / "fixtures"


def report(fit, name):
    """Its summary, and what it predicts at the case's targets."""
    summary = fit.summary()
    found = {row: summary.loc[row, ["estimate", "sd"]].tolist() for row in summary.index}
    if CASES[name].targets is not None:
        found |= numbers("prediction", fit.predict(CASES[name].targets))
    return found


def add(name, method, folder):
    stem = f"{name.replace(' ', '-')}-{method}"
    packed = folder / f"{stem}.nc.xz"
    arguments = {
        "map": {},
        "sample": {"draws": 10, "tune": 60, "chains": 2},
        "classical": CASES[name].classical,
    }[method]
    if packed.exists() or arguments is None:
        return
    fit = getattr(CASES[name].build(), method)(**arguments, seed=1)
    with tempfile.TemporaryDirectory() as scratch:
        fit.save(path := Path(scratch, "fit.nc"))
        expected = {"case": name, "report": report(fit, name)}
        (folder / f"{stem}.json").write_text(json.dumps(expected) + "\n")
        packed.write_bytes(lzma.compress(path.read_bytes()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BayesspecWarning)
    (folder := FIXTURES / f"v{FORMAT_VERSION}").mkdir(exist_ok=True)
    for name in CASES:
        for method in ("map", "sample", "classical"):
            add(name, method, folder)
