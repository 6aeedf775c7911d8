"""Each page's Python blocks run in order, as a reader would type them."""

import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"
BLOCKS = {
    str(page.relative_to(DOCS)): blocks
    for page in sorted(DOCS.rglob("*.md"))
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M))
}


@pytest.mark.filterwarnings("ignore::bayesspec.BayesspecWarning")  # as published fits give
@pytest.mark.parametrize("page", BLOCKS)
def test_a_page_runs_by_itself(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {}
    for block in BLOCKS[page]:
        exec(compile(block, page, "exec"), known)
    assert "bs" in known


@pytest.mark.parametrize("page", sorted(path.name for path in (DOCS / "validation").glob("*.md")))
def test_a_table_of_figures_is_one_that_a_script_writes(page):
    text = (DOCS / "validation" / page).read_text()
    tables = re.findall(r"(<!-- table: .* -->\n\n)?((?:^\|.*\n)+)", text, re.M)
    assert all(marker for marker, rows in tables if re.search(r"\| -?\d[\d.,%]* \|", rows))
    assert len(re.findall("<!-- table: ", text)) == sum(bool(marker) for marker, _ in tables)
