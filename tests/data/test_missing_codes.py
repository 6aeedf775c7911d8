import datetime
import gzip
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import bayesspec as bs
from tests.data.workbooks import workbook

FORMATS = {
    "csv": lambda table: table.to_csv(index=False).encode(),
    "csv with commas": lambda table: table.to_csv(index=False, sep=";", decimal=",").encode(),
    "xlsx": lambda table: workbook([list(table), *table.astype(object).to_numpy().tolist()]),
    "parquet": lambda table: table.to_parquet(),
    "parquet.gz": lambda table: gzip.compress(table.to_parquet()),
}
DAYS = pd.to_datetime(["2024-01-31", "1900-01-01", "2024-03-15"])


def table_of(values):
    return pd.DataFrame({"x": [0.5, 1.5, 2.5], "z": values})


def assert_gap_in_the_middle(found, values):
    assert found["z"].isna().tolist() == [False, True, False]
    assert found["z"][[0, 2]].tolist() == pd.Series(values)[[0, 2]].tolist()


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("values", "missing"),
    [
        *(([1, -9999, 2], code) for code in (-9999, [-9999.0], "-9999", ["-9999.0"], ["-9.999e3"])),
        ([1.5, -9999.0, 2], ["-9999"]),
        ([1.5, 1e20, 2], [1e20]),
        ([1.5, 0, 2], [0, "a word"]),
        (np.float32([1.5, -999.9, 2]), [-999.9]),
        (np.float32([1.5, -999.9, 2]), np.float32([-999.9])),
        (np.float32([1.5, -3.4028235e38, 2]), [np.finfo("f4").min]),
        (np.uint8([241, 255, 2]), [-9999, 255, 2.5]),
        (pd.array([1, -1, 2], "Int16"), [-1]),
        (pd.array([1.5, -999.9, 2], "Float32"), ["-999.9"]),
        (pd.Categorical([1, -1, 2]), [-1]),
        (pd.Categorical(["sand", "Not Seen", "clay"]), ["not seen"]),
        (["sand", " void ", "clay"], "VOID"),
        (["sand", "-9999.0", "clay"], [-9999]),
        (["DE", "NA", "FR"], ["NA"]),
        (["sand", "n/a", "clay"], None),
        (["007", "7", "012"], ["7"]),
        (DAYS, ["1900-01-01"]),
        (DAYS, [datetime.date(1900, 1, 1)]),
    ],
    ids=str,
)
def test_a_listed_code_is_a_gap_in_every_format(read, form, values, missing):
    assert_gap_in_the_middle(read(FORMATS[form](table_of(values)), missing=missing), values)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    "values",
    [[1, -9999, 2], np.float32([1.5, -999.9, 2]), pd.array([1, -32768, 2], "Int16")],
    ids=str,
)
def test_a_guessed_code_is_announced_in_every_format(read, form, values):
    content = FORMATS[form](table_of(values))
    with pytest.warns(bs.BayesspecWarning, match="column 'z', (line 3|row 2), is a code far"):
        assert_gap_in_the_middle(read(content), values)
    assert read(content, missing=[])["z"][1] == pytest.approx(values[1])
    assert read(content, columns=["x"])["x"].tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize("form", FORMATS)
def test_what_only_resembles_a_code_stays(read, form):
    for values in ([-8000, -9999, -12000], ["DE", "NA", "FR"], ["Cl", "Na", "K"]):
        assert read(FORMATS[form](table_of(values)))["z"].tolist() == values
    values = [True, False, True]
    assert read(FORMATS[form](table_of(values)), missing=[0])["z"].tolist() == values


def test_a_number_among_a_sheets_words(read):
    values = ["sand", -9999, "clay"]
    assert_gap_in_the_middle(read(FORMATS["xlsx"](table_of(values)), missing=["-9999"]), values)


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (np.float32([1, -1, 2]), "float32"),
        (pd.array([1, -1, None], "Int8"), "Int8"),
        ([1, -1, 2], "float64"),
        ([2**60 + 1, -1, 2], "Int64"),
        (pd.Categorical(["a", "-1", None]), pd.CategoricalDtype(["a"])),
        ([Decimal("1.5"), Decimal("-1.0"), None], object),
    ],
    ids=str,
)
def test_parquet_keeps_its_types(read, values, dtype):
    found = read(table_of(values).to_parquet(), missing=[-1])["z"]
    assert found.dtype == dtype and found[0] == values[0] and pd.isna(found[1])


def test_options_on_parquet(read):
    table = pd.DataFrame(
        {"z": ["1,5", None], "day": ["01/02/2024", "-"], "id": ["1", "2"], "raw": [b"\xe9", b"a"]}
    )
    content = table.assign(lists=[[1], [2]]).to_parquet()
    found = read(content, decimal=",", dayfirst=True, encoding="cp1252", separator=";", header=1)
    assert found.iloc[0, :4].tolist() == [1.5, pd.Timestamp("2024-02-01"), "1", "é"]
    assert found.iloc[1].isna().tolist() == [True, True, False, False, False]
    assert read(content).iloc[0, :4].tolist() == table.iloc[0].tolist()
    with pytest.raises(ValueError, match="Leave header out"):
        read(content, header=2)


def test_named_columns_of_parquet_may_be_its_index(read):
    content = table_of([1, 2, 3]).rename(columns=str.upper).set_index("X").to_parquet()
    assert read(content, columns=["z", "x"]).to_dict("list") == {
        "z": [1, 2, 3],
        "x": [0.5, 1.5, 2.5],
    }
    assert list(read(content, columns=["z"])) == ["z"]
    with pytest.raises(ValueError, match="which has 'X', 'Z'"):
        read(content, columns=["depth"])


def test_threads_get_their_own_tables_and_leave_the_filters_alone(tmp_path):
    tables = [table_of(DAYS).assign(n=number) for number in range(len(FORMATS))]
    for number, write in enumerate(FORMATS.values()):
        (tmp_path / str(number)).write_bytes(write(tables[number]))
    paths = sorted(tmp_path.iterdir())
    alone = list(map(bs.read_table, paths))
    filters, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(bs.read_table, paths * 20))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == filters
    for table, expected in zip(found, alone * 20, strict=True):
        pd.testing.assert_frame_equal(table, expected)
