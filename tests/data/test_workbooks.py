import datetime
import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.xml.constants import REL_NS, SHARED_STRINGS, SHEET_MAIN_NS

import bayesspec as bs
from tests.data.workbooks import SHEET, edited, parts_of, workbook, zipped

_ = None
HEADER = ["site", "x", "z"]
DATA = [["A", 1, 5], ["B", 2, 6], ["C", 3, 7]]
PLAIN = {"site": list("ABC"), "x": [1, 2, 3], "z": [5, 6, 7]}


@pytest.mark.parametrize(
    ("rows", "merged", "changes"),
    [
        ([HEADER, DATA[0], [_, 2, 6], [_, 3, 7]], ["A2:A4"], {"site": list("AAA")}),
        ([HEADER, DATA[0], [_, 2, 6], [_, 3, 7]], ["A2:A1048576"], {"site": list("AAA")}),
        ([HEADER, DATA[0], ["B", 2], DATA[2]], ["B3:C3"], {"z": [5, 2, 7]}),
        ([HEADER, DATA[0], ["B", 2], ["C"]], ["B3:C4"], {"x": [1, 2, 2], "z": [5, 2, 2]}),
        ([["Survey of 2024"], HEADER, *DATA], ["A1:C1"], {}),
        ([["Survey"], [], HEADER, *DATA], ["A1:XFD2"], {}),
        ([["Survey"], ["Spring"], HEADER, *DATA], ["1:1", "A2:F2"], {}),
        ([HEADER, [], *DATA], ["A1:A2", "B1:B2", "C1:C2"], {}),
        ([["site", "readings"], [_, "x", "z"], *DATA], ["A1:A2", "B1:C1"], {}),
        ([[a, _, b, c] for a, b, c in [HEADER, *DATA]], [f"A{i}:B{i}" for i in range(1, 5)], {}),
        ([HEADER, *DATA], ["E9:XFD1048576"], {}),
    ],
)
def test_merged_cells(read, rows, merged, changes):
    assert read(workbook(rows, merged)).to_dict("list") == PLAIN | changes


def test_a_merged_name_over_rows_with_no_readings(read):
    content = workbook([["site", "z"], ["A", 1], [], [_, 3], ["B", 4]], ["A2:A4", "A5:A6"])
    expected = pd.DataFrame({"site": list("AAABB"), "z": [1, np.nan, 3, 4, np.nan]})
    pd.testing.assert_frame_equal(read(content), expected)


def test_tall_rows_count_once(read):
    rows = [HEADER, DATA[0], [], *DATA[1:]]
    assert read(workbook(rows, ["A2:A3", "B2:B3", "C2:C3"])).to_dict("list") == PLAIN


def test_shared_strings_as_excel_saves_them(read):
    kind = f'<Override PartName="/xl/words.xml" ContentType="{SHARED_STRINGS}"/></Types>'
    content = with_formula('<c r="C3"><v>6</v></c><c r="A3" t="s"><v>1</v></c>')
    parts = parts_of(edited(content, "</Types>", kind, "[Content_Types].xml"))
    words = "<si><t/></si><si><r><t>R&amp;</t></r><r><t>D_x000D_</t></r></si>"
    words = f'<sst xmlns="{SHEET_MAIN_NS}">{words}</sst>'
    assert read(zipped(parts | {"xl/words.xml": words}))["site"].tolist() == ["A", "R&D", "C"]


def test_a_merged_title_over_text_alone(read):
    content = workbook([["Staff"], ["name", "town"], ["a", "b"], ["c"]], ["A1:B1", "B3:B4"])
    assert read(content).to_dict("list") == {"name": ["a", "c"], "town": ["b", "b"]}


def test_merged_labels_tell_repeated_names_apart(read):
    top = [["site", "May", _, "June"], [_, "min", "max", "min", "max"]]
    found = read(
        workbook([*top, ["A", 1, 2, 3, 4], ["B", 5, 6, 7, 8]], ["A1:A2", "B1:C1", "D1:E1"])
    )
    assert list(found) == ["site", "may_min", "may_max", "june_min", "june_max"]
    assert found["june_min"].tolist() == [3, 7]


@pytest.mark.parametrize(
    ("rows", "merged", "words"),
    [
        ([HEADER, ["North"], *DATA[:2], ["South"], DATA[2]], ["A2:C2", "A5:C5"], "headings"),
        ([HEADER, *DATA, ["Source: a survey"]], ["A5:C5"], "a total or a note"),
        ([HEADER, *DATA], ["A2:A3"], "'A2:A3' hide other values"),
    ],
)
def test_merged_cells_that_are_no_data(read, rows, merged, words):
    with pytest.warns(bs.BayesspecWarning, match=words):
        assert read(workbook(rows, merged)).to_dict("list") == PLAIN


def test_one_name_merged_over_two_columns(read):
    with pytest.raises(ValueError, match=r"'x' on line 1 is merged over several columns \(B1:C1\)"):
        read(workbook([["site", "x"], *DATA], ["B1:C1"]))


@pytest.mark.parametrize(
    ("z", "cells", "expected"),
    [
        ([5, "=B3*3", 7], "'C3'", [5, np.nan, 7]),
        (["=B2", "=B3", "=B4"], "'C2', 'C3', 'C4'", [np.nan] * 3),
    ],
)
def test_formulas_without_a_saved_value(read, z, cells, expected):
    content = workbook([HEADER, *([*row[:2], cell] for row, cell in zip(DATA, z, strict=True))])
    with pytest.warns(bs.BayesspecWarning, match=f"{cells} have no saved value.*save it"):
        np.testing.assert_array_equal(read(content)["z"], expected)


def with_formula(cell):
    parts = parts_of(workbook([HEADER, *DATA]))
    return zipped(parts | {SHEET: re.sub(b'<c r="C3".*?</c>', cell.encode(), parts[SHEET])})


def test_formulas_with_a_saved_value(read):
    assert read(with_formula('<c r="C3"><f>B3*3</f><v>6</v></c>')).to_dict("list") == PLAIN
    empty = with_formula('<c r="C3" t="str"><f>""</f><v></v></c>')
    np.testing.assert_array_equal(read(empty)["z"], [5, np.nan, 7])


def test_a_zero_that_only_stands_for_a_formulas_value(read):
    content = with_formula('<c r="C3"><f>B3*3</f><v>0</v></c>')
    with pytest.warns(bs.BayesspecWarning, match="'C3' have no saved value"):
        np.testing.assert_array_equal(read(content)["z"], [5, np.nan, 7])
    calculated = edited(content, 'fullCalcOnLoad="1"', "", "xl/workbook.xml")
    assert read(calculated)["z"].tolist() == [5, 0, 7]


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
@pytest.mark.parametrize("iso_dates", [False, True])
def test_dates_and_booleans(read, epoch, iso_dates):
    book = openpyxl.Workbook(iso_dates=iso_dates)
    book.epoch = epoch
    days = [datetime.datetime(2024, 2, 29, 6, 30), datetime.datetime(1999, 1, 2)]
    for row in [("day", "wet", "z"), (days[0], True, 1.5), (days[1], False, -2)]:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    expected = {"day": list(map(pd.Timestamp, days)), "wet": [True, False], "z": [1.5, -2]}
    assert read(saved.getvalue()).to_dict("list") == expected


def test_prefixes_rich_text_and_cells_without_references(read):
    def row(*cells):
        return f"<x:row>{''.join(cells)}</x:row>"

    def word(inner):
        return f'<x:c t="inlineStr"><x:is>{inner}</x:is></x:c>'

    rich = "<x:r><x:t>To</x:t></x:r><x:r><x:t>kyo</x:t></x:r>"
    rich += "<x:rPh sb='0' eb='2'><x:t>no</x:t></x:rPh>"
    rows = row(word("<x:t>site</x:t>"), word("<x:t>z</x:t>"))
    rows += row(word(rich), "<x:c><x:v>1E-3</x:v></x:c>")
    sheet = (
        f'<x:worksheet xmlns:x="{SHEET_MAIN_NS}"><x:sheetData>{rows}</x:sheetData></x:worksheet>'
    )
    content = zipped(parts_of(workbook([])) | {SHEET: sheet})
    assert read(content).to_dict("list") == {"site": ["Tokyo"], "z": [0.001]}


@pytest.mark.filterwarnings("error")
def test_styles_and_extensions_give_no_warning(read):
    extension = '<extLst><ext uri="{78C0D931-6437-407d-A8EE-F0AAD7539E65}"/></extLst></worksheet>'
    parts = parts_of(edited(workbook([HEADER, *DATA]), "</worksheet>", extension))
    assert read(zipped(parts | {"xl/styles.xml": "<styleSheet/>"})).to_dict("list") == PLAIN


def test_fills_and_filters_that_openpyxl_refuses(read):
    test = '<customFilters><customFilter val="B"/></customFilters>'
    content = edited(
        workbook([HEADER, *DATA]),
        "</sheetData>",
        f'</sheetData><autoFilter><filterColumn colId="0">{test}</filterColumn></autoFilter>',
    )
    content = edited(content, "</fills>", "<fill/></fills>", "xl/styles.xml")
    assert read(content).to_dict("list") == PLAIN


def test_strict_open_xml(read):
    strict = {SHEET_MAIN_NS: "spreadsheetml/main", REL_NS: "officeDocument/relationships"}
    parts = parts_of(workbook([HEADER, *DATA]))
    for usual, name in strict.items():
        name = f"http://purl.oclc.org/ooxml/{name}".encode()
        parts = {part: xml.replace(usual.encode(), name) for part, xml in parts.items()}
    assert read(zipped(parts)).to_dict("list") == PLAIN


def test_a_number_that_is_no_date_whatever_its_format(read):
    book = openpyxl.Workbook()
    for row in [("x", "z"), (1, 5_000_000), (2, 6)]:
        book.active.append(row)
    book.active["B2"].number_format = "yyyy-mm-dd"
    book.save(saved := io.BytesIO())
    assert read(saved.getvalue())["z"].tolist() == [5_000_000, 6]
