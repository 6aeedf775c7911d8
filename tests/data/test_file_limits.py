"""Small files that ask for much, read in a process with little memory to spare."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.utils import get_column_letter

from tests.capped import outcomes_under_cap
from tests.data.workbooks import edited, workbook, zipped

ROWS = [["x", "z"], [1, 2], [3, 4]]
TEXT = b"x,z\n1,2\n3,4\n"
READ = str({"x": [1, 3], "z": [2, 4]})


def parquet(column, repeats=1, **options):
    table = pa.table({"z": column})
    with pq.ParquetWriter(saved := io.BytesIO(), table.schema, compression="zstd", **options) as to:
        for _ in range(repeats):
            to.write_table(table)
    return saved.getvalue()


def one_long_text():
    return pa.DictionaryArray.from_arrays(np.zeros(100_000, "i4"), ["a" * 10**6])


def diagonal():
    return workbook(ROWS, cells={f"{get_column_letter(i)}{i}": 1 for i in range(4, 16_385)})


CASES = {
    "far formats": (lambda: workbook(ROWS, bold=["XFD1", "A1048576"]), READ),
    "merged sheet": (lambda: workbook(ROWS, ["A1:XFD1048576"]), READ),
    "far value": (lambda: workbook(ROWS, cells={"XFD1048576": 1}), "Clear the cell XFD1048576"),
    "diagonal": (diagonal, "limit of 100 places"),
    "zip bomb": (
        lambda: edited(workbook(ROWS), "</sheetData>", "<row/>" * 10**7 + "</sheetData>"),
        "limit of 200 times its size",
    ),
    "entities": (
        lambda: edited(workbook(ROWS), "<worksheet", '<!DOCTYPE a [<!ENTITY b "c">]><worksheet'),
        "EntitiesForbidden",
    ),
    "deep XML": (
        lambda: edited(workbook(ROWS), "<sheetData>", "<a>" * 10**5),
        "damaged xlsx",
    ),
    "gzip bomb": (lambda: gzip.compress(b"1,2\n" * 10**6) * 750, "limit of 200 times its size"),
    "bzip2 bomb": (lambda: bz2.compress(b"1,2\n" * 10**6) * 750, "limit of 200 times its size"),
    "xz bomb": (lambda: lzma.compress(b"1,2\n" * 10**6) * 750, "limit of 200 times its size"),
    "table bomb in zip": (lambda: zipped({"a": b"1,2\n" * 10**7}), "limit of 200 times its size"),
    "gzip twice": (lambda: gzip.compress(gzip.compress(TEXT)), "compressed more than once"),
    "long line": (lambda: TEXT + b"1," * 10**7, "Line 4 is longer than the limit of 10,000,000"),
    "long cell": (lambda: TEXT + b"a" * 10**6, "line 4 is longer than the limit of 131,072"),
    "wide row": (lambda: TEXT + b"1," * 10**6, "limit of 100,000 columns"),
    "ragged row": (lambda: TEXT + b"1,2\n" * 50_000 + b"1," * 50_000, "Line 50004 has more cells"),
    "trailing commas": (lambda: TEXT[:-1] + b"," * 10**6, READ),
    "wide header": (
        lambda: b",".join(b"c%d" % j for j in range(10_000)) + b"\n1,2" * 100_000,
        "limit of 100 places",
    ),
    "many lines": (lambda: b"x,z\n" + b"1,2\n" * 4_000_000, "cells would need over"),
    "parquet rows": (lambda: parquet(pa.nulls(10**6, pa.int8()), 51), "limit of 50,000,000"),
    "parquet memory": (lambda: parquet(pa.nulls(10**6, pa.int8()), 45), "rows would need over"),
    "parquet text": (lambda: parquet(one_long_text(), store_schema=False), "limit of 2 GB"),
    "parquet lists": (
        lambda: parquet(
            pa.ListArray.from_arrays([0, 100_000], one_long_text()), store_schema=False
        ),
        "limit of 2 GB",
    ),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder, calls = tmp_path_factory.mktemp("large"), {}
    for name, (content, _) in CASES.items():
        (folder / name).write_bytes(content())
        calls[name] = f"bs.read_table({str(folder / name)!r}).to_dict('list')"
    return outcomes_under_cap(calls)


@pytest.mark.parametrize("name", CASES)
def test_it_reads_or_names_the_limit(outcomes, name):
    expected = CASES[name][1]
    assert expected in outcomes[name]
    assert expected == READ or outcomes[name].startswith("ValueError")
