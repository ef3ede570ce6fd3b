"""read_data on Excel workbooks."""

import re
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

import surveymodels as sv
from surveymodels.errors import SurveyError

TABLE = [["area", "w"], ["North", 1.234], ["South", 2.125]]
EXPECTED = {"area": ["North", "South"], "w": [1.234, 2.125]}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def columns(book, **options):
        book.save(tmp_path / "s.xlsx")
        data = sv.read_data(tmp_path / "s.xlsx", **options)
        return data.astype(object).where(data.notna(), None).to_dict("list")

    return columns


def test_a_table_below_a_title_and_beside_other_sheets(read):
    offset = [["Wave 1"], [], *([None, *row] for row in TABLE)]
    book = workbook(about=[["Read me"], ["first"]], empty=[], data=offset, lists=TABLE)
    book["lists"].sheet_state = "hidden"
    assert read(book) == EXPECTED


def test_several_tables_need_sheet(read):
    book = workbook(first=[["a", "b"], [1, 2]], second=TABLE)
    with pytest.raises(SurveyError, match=r"'first', 'second'.*sheet="):
        read(book)
    with pytest.raises(SurveyError, match="Did you mean 'second'"):
        read(book, sheet="Second")
    assert read(book, sheet="second") == read(book, sheet=1) == EXPECTED


def test_cells_are_read_as_they_are_shown(read):
    book = workbook(
        data=[
            ["area", "code", "n", "day", "ok"],
            ["North", 7, "12", datetime(2024, 2, 1), True],
            [None, 120, "#N/A", "2024-02-02", False],
        ]
    )
    book["data"].merge_cells("A2:A3")
    book["data"]["B2"].number_format = "000"
    assert read(book) == {
        "area": ["North", "North"],
        "code": ["007", "120"],
        "n": [12, None],
        "day": [datetime(2024, 2, 1), datetime(2024, 2, 2)],
        "ok": [True, False],
    }


def test_a_typed_number_is_not_taken_for_a_stored_one(read):
    book = workbook(data=[*TABLE, ["East", "1.234"]])
    with pytest.raises(SurveyError, match=r"'1\.234' in row 4.*decimal="):
        read(book)
    assert read(book, decimal=",")["w"] == [1.234, 2.125, 1234]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["East", "=B2*2"], "never to have been calculated, first in cell B4"),
        (["East", "#DIV/0!"], "'#DIV/0!' in row 4"),
        (["Total", 3.359], "Row 4 looks like a total.*skipfooter=1"),
    ],
)
def test_a_doubtful_row_is_named(row, message, read):
    with pytest.raises(SurveyError, match=message):
        read(workbook(data=[*TABLE, row]))


def test_names_must_cover_the_sheet(read):
    assert read(workbook(data=TABLE[1:]), names=["area", "w"]) == EXPECTED
    with pytest.raises(SurveyError, match="has 2 columns"):
        read(workbook(data=TABLE[1:]), names=["w"])


def test_settings_that_openpyxl_would_lose_draw_no_warning(tmp_path):
    frame = pd.DataFrame({"day": pd.to_datetime(["2020-01-02", "2020-01-03"]), "n": [1, 2]})
    frame.to_excel(tmp_path / "plain.xlsx", index=False)
    sheet_settings = (
        b"<headerFooter><oddHeader>title</oddHeader></headerFooter>"
        b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    )
    stray_name = (
        b'<definedNames><definedName name="a" localSheetId="9">A1</definedName></definedNames>'
    )
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
        zipfile.ZipFile(tmp_path / "rich.xlsx", "w") as rich,
    ):
        for name in plain.namelist():
            xml = plain.read(name).replace(b"</worksheet>", sheet_settings)
            xml = re.sub(rb"<cellStyles.*</cellStyles>|<definedNames ?/>", b"", xml)
            rich.writestr(name, xml.replace(b"</sheets>", b"</sheets>" + stray_name))
    assert sv.read_data(tmp_path / "rich.xlsx").to_dict() == frame.to_dict()
