import re

import pytest

import bayesspec as bs
from bayesspec.cli import main


@pytest.mark.end_to_end
def test_demo(tmp_path, capsys, monkeypatch):
    from bayesspec import demo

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
