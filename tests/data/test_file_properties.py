"""Any file gives the right table or a ValueError, and never another exception."""

import contextlib
import datetime
import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesspec as bs
from tests.data.workbooks import SHEET, parts_of, workbook, zipped

pytestmark = pytest.mark.filterwarnings("error", "ignore::bayesspec.BayesspecWarning")
many = settings(max_examples=5 * settings().max_examples)

CODE = -77777
CLEAN = pd.DataFrame(
    {"site": ["a", "b", None], "z": [1.5, -9999, 3], "day": pd.Timestamp(2024, 1, 2)}
)
WORDS = [
    *("", " ", "x", "z", "date", "NA", "Na", "none", "true", "#", "# a", "Total", "a: b", "(m)"),
    *("1", "0", "-9999", "007", "1,234", "1.5", "1 000", "(2)", "3-", "1e999", "inf", "<1", "²"),
    *("2020", "2021", "9" * 400, "2024-01-02", "01/02/24", "31.02.2024", "5 May 2020", "1.1.0001"),
    *("2024-01-02 24:00", "2024-01-02 10:00 EST", "2024-01-02T10:00Z", "2024-01-02 1:00+99"),
    *("31.12.9999 24:00", "May 5, 2020 3:00 PM", "2024-01-02 10:00:00.123456789", "sep=;"),
    *("1.1.0001 0:00+01", "=A1", '"', "٣"),
]
words = st.sampled_from(WORDS) | st.text(st.characters(exclude_categories=["Cc", "Cs"]), max_size=4)
natives = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.datetimes(),
    st.times(),
    st.timedeltas(),
)
options = st.fixed_dictionaries(
    {},
    optional={
        "header": st.integers(1, 3),
        "decimal": st.sampled_from(".,"),
        "dayfirst": st.booleans(),
        "missing": st.lists(words | natives, max_size=2),
        "encoding": st.sampled_from(["utf-8", "cp1252", "utf-16", "hex", "none"]),
        "separator": st.sampled_from([",", " ", "\n", '"', "ab", "1"]),
        "columns": st.lists(st.sampled_from(["x", "z", "date"]), max_size=2),
    },
) | st.just({})
ranges = st.from_regex(r"[A-D][1-5]:[A-D][1-6]", fullmatch=True)


def grids(cells):
    """Columns that mostly hold one or two kinds of cell, under names or not."""
    column = st.lists(cells, min_size=1, max_size=3).flatmap(
        lambda pool: st.lists(st.sampled_from(pool), min_size=5, max_size=5)
    )
    body = st.lists(column, min_size=1, max_size=4).map(lambda c: list(zip(*c, strict=True)))
    top = st.just([["x", "z", "date", "w"]]) | st.lists(st.lists(cells, max_size=4), max_size=3)
    return st.builds(lambda a, b: [row[: len(b[0])] for row in a] + b, top, body)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


def read_or_refuse(path, content, chosen):
    path.write_bytes(content)
    try:
        assert isinstance(bs.read_table(path, **chosen), pd.DataFrame)
    except ValueError as error:
        assert str(error).startswith("Cannot read")


@many
@given(
    st.sampled_from([b"", b"PAR1", b"PK\3\4", b"\x1f\x8b", b"\xff\xfe", b"x,z\n1,"]),
    st.binary(),
    options,
)
def test_any_bytes(path, start, rest, chosen):
    read_or_refuse(path, start + rest, chosen)


@many
@given(grids(words), st.sampled_from(",;\t "), options)
def test_any_text(path, rows, separator, chosen):
    read_or_refuse(path, "\n".join(map(separator.join, rows)).encode(), chosen)


@many
@given(grids(words | natives), st.lists(ranges, max_size=3), options)
def test_any_sheet(path, rows, merged, chosen):
    read_or_refuse(path, workbook(rows, merged), chosen)


@many
@given(st.data(), options)
def test_any_parquet(path, data, chosen):
    kinds = [words, st.binary(), st.booleans(), st.floats(), st.integers(-(2**63), 2**63 - 1)]
    kinds += [st.dates(), st.datetimes(), st.times(), st.decimals(-9999, 9, places=1)]
    kinds += [st.lists(words, max_size=2), st.fixed_dictionaries({"a": words})]
    rows, table = data.draw(st.integers(0, 3)), {}
    for name in data.draw(st.lists(words, max_size=3)):
        cells = st.none() | data.draw(st.sampled_from(kinds))
        table[name] = pd.Series(data.draw(st.lists(cells, min_size=rows, max_size=rows)))
        with contextlib.suppress(TypeError):  # lists have no categories
            if data.draw(st.booleans()):
                table[name] = table[name].astype("category")
    read_or_refuse(path, pd.DataFrame(table).to_parquet(), chosen)


def as_workbook(table):
    return workbook([list(table), *table.astype(object).where(table.notna(), None).values.tolist()])


WRITERS = {
    "csv": lambda table: table.to_csv(index=False).encode(),
    "semicolons": lambda table: table.to_csv(index=False, sep=";", decimal=",").encode("utf-16"),
    "xlsx": as_workbook,
    "parquet": lambda table: table.to_parquet(),
}
edits = st.lists(st.tuples(st.integers(0, 9999), st.binary(max_size=2)), min_size=1, max_size=3)


def damaged(content, changes):
    for place, new in changes:
        place %= len(content)
        content = content[:place] + new + content[place + max(len(new), 1) :]
    return content


@many
@given(st.sampled_from(list(WRITERS)), edits, st.booleans())
def test_any_damage(path, form, changes, packed):
    content = WRITERS[form](CLEAN)
    read_or_refuse(
        path, damaged(gzip.compress(content, mtime=0) if packed else content, changes), {}
    )


@many
@given(st.data())
def test_any_value_in_a_sheets_xml(path, data):
    parts = parts_of(as_workbook(CLEAN))
    pieces = re.split(r'((?<==")[^"]*|(?<=<v>)[^<]*)', parts[SHEET].decode())
    odd = st.sampled_from(
        ["", "-1", "0", "1e999", "nan", "9" * 30, "ZZZ9", "A0", "s", "d", "b", "e"]
    )
    for place in data.draw(st.lists(st.sampled_from(range(1, len(pieces), 2)), max_size=3)):
        pieces[place] = data.draw(odd)
    read_or_refuse(path, zipped(parts | {SHEET: "".join(pieces)}), {})


@st.composite
def tables(draw):
    kinds = [
        st.integers(-(10**12), 10**12),
        st.floats(-1e30, 1e30) | st.just(np.nan) | st.just(float(CODE)),
        st.from_regex(r"w[a-zé]{2,4}( [a-z]+)?", fullmatch=True),
        st.booleans(),
        st.dates(datetime.date(1901, 1, 1), datetime.date(2199, 1, 1)).map(pd.Timestamp),
    ]
    rows = draw(st.integers(1, 6))
    table = {"key": np.arange(rows) + 0.25}
    for number, kind in enumerate(draw(st.lists(st.sampled_from(kinds), min_size=1, max_size=4))):
        table[f"column_{number}"] = draw(st.lists(kind, min_size=rows, max_size=rows))
    return pd.DataFrame(table)


@many
@given(tables(), st.sampled_from(list(WRITERS)), st.booleans())
def test_a_table_comes_back(path, table, form, packed):
    content = WRITERS[form](table)
    path.write_bytes(gzip.compress(content) if packed else content)
    found = bs.read_table(path, missing=[CODE])
    expected = table.mask(table.isin([CODE]))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-14, atol=0)
