import bz2
import gzip
import lzma
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesspec as bs
from bayesspec.data.files.writing import csv_bytes
from tests.data.workbooks import zipped

CLEAN = pd.DataFrame({
    "site_name": ["Zürich", "São Paulo", "Paris, Nord", "Malmö"],
    "date": pd.to_datetime(["2024-01-31", "2024-02-01", "2024-03-15", "2024-12-05"]).as_unit("us"),
    "lon": [8.5417, -46.6333, 2.3522, 13.0038],
    "pm10": [12.5, np.nan, 1031.25, 0.5],
    "count": [1200, 15300, 7, 42],
})  # fmt: skip


def text(table=CLEAN, **options):
    return table.to_csv(index=False, **options)


@pytest.mark.parametrize(
    "content",
    [
        text(),
        *(text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(text(sep=mark) for mark in "\t;|"),
        text(sep=" ", na_rep="NA"),
        *(text(lineterminator=end) for end in ("\r\n", "\r", "\n\n", "\n,,,,\n")),
        *(text(na_rep=word) for word in ("NA", "n/a", "#N/A", "NULL", "-", "None", "#DIV/0!")),
        *(
            text(date_format=f)
            for f in ("%d.%m.%Y", "%m/%d/%Y", "%Y/%m/%d", "%d-%b-%Y", "%B %d, %Y")
        ),
        gzip.compress(text(sep=";", decimal=",").encode("utf-16"), mtime=0),
        bz2.compress(text().encode()),
        lzma.compress(text().encode()),
        zipped({"air/": "", "air/2024.csv": text(), "__MACOSX/air/._2024.csv": "\0"}),
        text(decimal=","),
        text(quoting=1),
        "sep=;\n" + text(sep=";"),
        "Air quality, spring 2024\nExported:,2024-05-01\n\n" + text(),
        "Report;;;;\n;;;;\n" + text(sep=";", decimal=","),
        "# one, two, three, four, five\n" + text(),
        text(CLEAN.rename(columns=lambda name: f" {name.upper().replace('_', ' ')} ")),
        text() + text(CLEAN[:0]),
        text(sep=";", decimal=",").replace("1031,", "1.031,").replace("15300", "15.300"),
        text().replace("15300", '"15,300"').replace("-46.6333", "\N{MINUS SIGN}46.6333"),
        text().replace("-46.6333", "(46.6333)"),
    ],
    ids=lambda content: repr(content[:12]),
)
def test_a_messy_file_reads_like_the_clean_one(read, content):
    pd.testing.assert_frame_equal(read(content), CLEAN)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (text().encode("cp1252"), "code page cp1252"),
        (text(na_rep="-9999"), "counts as missing"),
        (text() + "Total,,,1044.25,16549\nSource: a survey\n", "a total or a note"),
        (text().replace("count\n", "count\n,,deg,ug/m3,-\n"), "hold units"),
        (text(date_format="%d/%m/%y"), "two digits for its year"),
    ],
)
def test_a_guess_is_announced(read, content, words):
    with pytest.warns(bs.BayesspecWarning, match=words):
        pd.testing.assert_frame_equal(read(content), CLEAN)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["Москва", "Нижний Новгород", "Казань"], "cp1251"),
        (["東京都千代田区", "大阪府", "さいたま市"], "cp932"),
    ],
)
def test_other_code_pages(read, names, encoding):
    content = text(pd.DataFrame({"city": names, "x": [1, 2, 3]})).encode(encoding)
    with pytest.warns(bs.BayesspecWarning, match=encoding):
        assert read(content)["city"].tolist() == names
    assert read(content, encoding=encoding)["city"].tolist() == names


@pytest.mark.parametrize("word", ["µg/m³", "Ñuñoa", "temp °C", "5 €", "São João", "Tromsø"])
def test_one_western_word_among_numbers(read, word):
    content = text(pd.DataFrame({"note": ["a"] * 500 + [word], "x": 1.5})).encode("cp1252")
    with pytest.warns(bs.BayesspecWarning, match="cp1252"):
        assert read(content)["note"].iloc[-1] == word


def test_workbooks_and_parquet(tmp_path):
    CLEAN.rename(columns=str.title).to_parquet(tmp_path / "a")
    pd.testing.assert_frame_equal(bs.read_table(tmp_path / "a"), CLEAN)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["See the next sheet"]}).to_excel(book, sheet_name="n", index=False)
        CLEAN.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1, na_rep="n/a")
        book.sheets["data"]["A1"] = "Air quality"
    pd.testing.assert_frame_equal(bs.read_table(tmp_path / "a.xlsx"), CLEAN)
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        CLEAN[:2].to_excel(book, sheet_name="more", index=False)
    with pytest.raises(ValueError, match="'data', 'more' all hold tables"):
        bs.read_table(tmp_path / "a.xlsx")
    assert len(bs.read_table(tmp_path / "a.xlsx", sheet="more")) == 2


@pytest.mark.parametrize(
    ("content", "words", "options", "first"),
    [
        (
            "d,x\n01/02/2024,1\n03/04/2024,2\n",
            "day or the month",
            {"dayfirst": True},
            pd.Timestamp("2024-02-01"),
        ),
        ("v;x\n1,234;1\n5,678;2\n", "thousands", {"decimal": ","}, 1.234),
        ("v;x\n1.234;1\n5.678;2\n", "thousands", {"decimal": ","}, 1234),
        ("v;x\n5.123;1,5\n5.234;2,5\n", "thousands", {"decimal": ","}, 5123),
        ("Spring, 2024 survey\nv,x\n1,2\n3,4\n", "could each be the header", {"header": 2}, 1),
    ],
)
def test_ambiguity_is_an_error_that_an_option_settles(read, content, words, options, first):
    with pytest.raises(ValueError, match=words):
        read(content)
    assert read(content, **options).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no rows"),
        ("x,y\n", "no rows"),
        ("1.5,2,3\n4,5,6\n7,8,9\n", "no header"),
        ("a,1.5,2\nb,5,6\nc,8,9\n", "no header"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "Line 3 has more cells"),
        ("x,y\n1,5,2,5\n3,5,4,5\n6,5,7,5\n", "header"),
        (text(sep=" "), "fewer cells"),
        ("W1,5.1,52.3,NA\nW2,5.2,52.4,3\nW3,5,52,4\n", "no header"),
        ("x,v\n1,2\n3,4\n\ny,w\n5,6\n7,8\n", "second table"),
        ('a,b,v\n1,"6 in,1\n2,x,2\n3,"7 in,3\n4,y,4\n', "swallow rows"),
        ("x,x\n1,2\n", "named 'x'"),
        ('x,y\n1,"2\n3,4\n', "unclosed quote"),
        ("d,x\n13/01/2024,1\n01/13/2024,2\n", "mixes dates"),
        ("x,y\nZürich,1\nMalmö,2\n".encode() + b"\xe9,3\n", "first on line 4"),
        (b"\xef\xbb\xbfx,y\n\xe9,3\n", "first on line 2"),
        (zipped({"a.csv": text(), "b.csv": text()}), "zip of the files 'a.csv', 'b.csv'"),
        (lzma.compress(text().encode())[:-40], "damaged"),
        (gzip.compress(text().encode(), mtime=0)[:-9], "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "not text|UTF-8"),
    ],
)
def test_a_bad_file(read, content, words):
    with warnings.catch_warnings(), pytest.raises(ValueError, match=words):
        warnings.simplefilter("ignore")
        read(content)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('v,months\n1.234,"1,2"\n2.345,"3,4"\n', {"v": [1.234, 2.345]}),
        ("v,tags\n" + "2.5,x;y\n" * 50, {"tags": ["x;y"] * 50}),
        ("Station:,Foo\nLat:,52.1\n\nt,v\n1,2\n3,4\n", {"v": [2, 4]}),
        ("id,x,v\n# 1,1,2\n# a remark\nA,3,4\n", {"id": ["# 1", "A"]}),
        ("site,v\nMarsh 101,1\nNa,1\n1002-15-40,2\n", {"site": ["Marsh 101", "Na", "1002-15-40"]}),
        ("x;y\n5,123;52,456\n5,200;52,567\n", {"x": [5.123, 5.2]}),
        (",a\n0,1.5\n1,2.5\n", {"a": [1.5, 2.5]}),
        ("# x y\n1 2\n3 4\n", {"x": [1, 3]}),
        ("site,1990,2000,2005\nA,1,2,3\nB,4,5,6\n", {"2005": [3, 6]}),
        ("site,a,b\nA,NA,nil\nB,2,3\nC,3,4\nD,,\n", {"site": list("ABCD")}),
        ("PAR1,v\n1,2\n", {"par1": [1]}),
        ('t,v\n"May 5, 2020 3:00 PM UTC",1\n', {"t": [pd.Timestamp("2020-05-05 15:00Z")]}),
        ("ok,v\nTRUE,1\nFalse,2\n", {"ok": [True, False]}),
        ("t,v\n2020-01-01 24:00,1\n", {"t": [pd.Timestamp("2020-01-02")]}),
        (
            "t,v\n2020-01-01 10:00 GMT+1,1\n2020-01-01 11:00+02,1\n",
            {"t": [pd.Timestamp("2020-01-01 09:00Z")] * 2},
        ),
    ],
)
def test_what_looks_like_something_else(read, content, expected):
    assert read(content)[list(expected)].to_dict("list") == expected


@pytest.mark.parametrize("zone", ["EST", "CET", "BST", "PM PST"])
def test_a_zone_known_by_letters_alone_is_not_dropped(read, zone):
    with pytest.warns(bs.BayesspecWarning, match="time zone that is unknown"):
        assert read(f"t,v\n2020-01-01 10:00 {zone},1\n")["t"][0] == f"2020-01-01 10:00 {zone}"


def test_an_option_that_the_file_contradicts(read):
    with pytest.raises(ValueError, match="rules out"):
        read("d,v\n01/02/2020,1\n01/13/2020,2\n", dayfirst=True)
    with pytest.warns(bs.BayesspecWarning, match="kept as text"):
        assert read("a;b\n1,234;1\n2,5;2\n", decimal=".")["a"][1] == "2,5"


def test_codes_stay_text_and_only_named_columns_are_read(read):
    content = "Id,Land,T,t,When\n007,NA,1,2,01/02/2024\n012,DE,3,4,03/04/2024\n"
    found = read(content, columns=["id", "LAND", "t"])
    assert found.to_dict("list") == {"id": ["007", "012"], "LAND": ["NA", "DE"], "t": [2, 4]}
    assert list(read(content, dayfirst=False)) == ["id", "land", "T", "t", "when"]
    with pytest.warns(bs.BayesspecWarning, match="'<0.5' in column 'v', line 3"):
        assert read("v,x\n1,1\n<0.5,2\n2,3\n3,4\n")["v"][1] == "<0.5"


@given(
    st.lists(st.floats(-900, 1e30), min_size=2, max_size=6), st.sampled_from([",.", ";,", "\t,"])
)
def test_numbers_survive_to_the_last_bit(tmp_path_factory, values, marks):
    table, path = pd.DataFrame({"a": values, "b": 0.5}), tmp_path_factory.mktemp("t") / "a.csv"
    table.to_csv(path, index=False, sep=marks[0], decimal=marks[1])
    assert bs.read_table(path)["a"].tolist() == values


def test_written_text_cannot_become_a_formula():
    table = pd.DataFrame({"=a": ["=1+1", " @x", "-b", "c"], "n": [-1.5, 2, 3, 4]})
    lines = csv_bytes(table).decode().splitlines()
    assert lines == ["'=a,n", "'=1+1,-1.5", "' @x,2.0", "'-b,3.0", "c,4.0"]


@pytest.mark.parametrize("name", ["wells.csv", "wells.xlsx", "wells.parquet"])
def test_detection_limits_are_read_when_asked_for(tmp_path, name):
    wells, path = (
        pd.DataFrame({"id": [1, 2, 3, 4], "Zinc": ["<0.5", "2.25", "≤ 1", "NA"]}),
        tmp_path / name,
    )
    write = {".csv": wells.to_csv, ".xlsx": wells.to_excel, ".parquet": wells.to_parquet}
    write[path.suffix](path, index=False)
    found = bs.read_table(path, censored="Zinc")
    np.testing.assert_array_equal(found["zinc"], [0.5, 2.25, 1, np.nan])
    assert found["zinc_censored"].tolist() == [True, False, True, False]
    with pytest.raises(ValueError, match="lead"):
        bs.read_table(path, censored="lead")


def test_limits_with_decimal_commas_and_a_name_that_is_taken(read):
    assert read("id;zinc\n1;<0,5\n2;3,25\n", censored="zinc")["zinc"].tolist() == [0.5, 3.25]
    with pytest.raises(ValueError, match="'zinc_censored' already"):
        read("zinc,zinc_censored\n<1,1\n2,0\n", censored="zinc")
