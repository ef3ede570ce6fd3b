"""read_data on text files: each form gives the right values, or a message that settles it."""

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from surveymodels.io.grids import bulk, delimited

CLEAN = "area,w,n\nNorth,1.5,10\nSouth,22.25,2\nEast,3.0,7\n"
EXPECTED = {"area": ["North", "South", "East"], "w": [1.5, 22.25, 3.0], "n": [10, 2, 7]}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "s.csv"

    def columns(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        data = sv.read_data(path, **options)
        return data.astype(object).where(data.notna(), None).to_dict("list")

    return columns


def one_column(cells, sep=";"):
    return f"x{sep}k\n" + "".join(f"{cell}{sep}a\n" for cell in cells)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n") + "\x1a",
        CLEAN.replace(",", " , ").replace("North", "North\u00a0"),
        CLEAN.replace("North,", '"North" , ').replace("1.5", ' "1.5"'),
        CLEAN.replace(",", "   ").replace("\n", " \n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", ",\n").replace("n,\n", "n\n"),
        CLEAN.replace("n\n", "n,\n"),
        CLEAN.replace("\n", "\n\n,,\n  \n"),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "Wave 1,,\nSaved,2024-01-31,\n,,\n" + CLEAN,
        "Place,Measures,\n" + CLEAN,
        "Wave 1, 2024\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.encode("utf-32"),
        CLEAN.encode("utf-16-le"),
    ],
    ids=range(15),
)
def test_saved_forms_give_the_clean_frame(content, read):
    assert read(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (CLEAN + "Total,26.75,19\n", "Line 5 looks like a total.*skipfooter=1", {"skipfooter": 1}),
        (CLEAN + "Country,26.75,19\n", "'w' is the sum.*skipfooter=1", {"skipfooter": 1}),
        (CLEAN + "\nSource: census,,\n", "Line 6 looks like a note", {"skipfooter": 1}),
        (CLEAN + "Total,,19\n\nNote: draft\n", "Line 5 .*skipfooter=2", {"skipfooter": 2}),
        (CLEAN + "3\n", "Line 5 has 1 cell.*skipfooter=1", {"skipfooter": 1}),
        (CLEAN[9:], "line 1 looks like data.*names=", {"names": list(EXPECTED)}),
        ('"Big" survey\n' + CLEAN, "Line 1 opens a quote.*skiprows=1", {"skiprows": 1}),
        (
            CLEAN.replace("w,n", "w,w"),
            "'w' more than once.*skiprows=1 and names=",
            {"skiprows": 1, "names": list(EXPECTED)},
        ),
        (
            CLEAN.replace("n\n", "n\n,kg,persons\n"),
            "'kg' in line 2.*skiprows= and names=",
            {"skiprows": 2, "names": list(EXPECTED)},
        ),
    ],
    ids=range(9),
)
def test_a_doubtful_layout_names_the_option_that_settles_it(content, message, options, read):
    with pytest.raises(SurveyError, match=message):
        read(content)
    assert read(content, **options) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("22.25", "22,25"), "Line 3 has 4 cells"),
        ("a,b,c\nx,1,\nSmith, J,5,\ny,2,\n", "Line 3 has 4 cells"),
        ("w,n\n1,1.5,10\n2,2.5,2\n", "Line 2 has 3 cells.*names="),
        (CLEAN.replace("South", '"South'), "Line 3 opens a quote"),
        (CLEAN.replace("South,22.25", "Subtotal,"), "Line 3 looks like a total.*Remove"),
        ("red,yes\nblue,no\nred,yes\nred,no\n", "looks like data"),
        ("a,b;c\nd,e;f\n", "sep=',' or sep=';'"),
        ("w\n1,5\n2,5\n", "sep="),
        ("town     w  n\nBern     1  2\nLa Paz   3  4\n", "Line 3 has 4 cells"),
        ("town  w  n\nBern  1  2\nChur     4\n", "Line 3 has 2 cells.*write NA"),
    ],
    ids=range(10),
)
def test_a_broken_layout_names_the_line(content, message, read):
    with pytest.raises(SurveyError, match=message):
        read(content)


def test_short_rows_are_filled_only_on_request(read):
    short = CLEAN.replace(",2\n", "\n")
    with pytest.raises(SurveyError, match=r"Line 3 has 2 cells.*fill=True"):
        read(short)
    assert read(short, fill=True)["n"] == [10, None, 7]


def test_rows_and_columns_that_only_look_odd_are_kept(read):
    assert read(CLEAN + "Total,26.75,19\n", skipfooter=0)["n"] == [10, 2, 7, 19]
    assert read("x\n1\n2\n3\n6\n") == {"x": [1, 2, 3, 6]}
    assert read('x\n1\n\n3\n""\n\n') == {"x": [1, None, 3, None]}
    assert read("town\nNew York\nSan Diego\n") == {"town": ["New York", "San Diego"]}
    assert read(",x\n0,5\n1,6\n") == {"Unnamed: 0": [0, 1], "x": [5, 6]}
    assert list(read("area,2023,2024\nNorth,1,2\n")) == ["area", "2023", "2024"]
    assert read("id,a,b,c\nA1,1,2,3\nA2,,,\n")["id"] == ["A1", "A2"]


def test_a_repeated_header_and_stray_quotes_are_reported(read):
    with pytest.warns(DataWarning, match="header is repeated.*line 5"):
        assert read(CLEAN + "\ufeff" + CLEAN)["n"] == [10, 2, 7] * 2
    with pytest.warns(DataWarning, match="line 2.*swallowed"):
        read(CLEAN.replace("North", '"North').replace("South", 'South"'))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,5", "2,25", "\u22123"], [1234.5, 2.25, -3]),
        (["1,234.5", "1'000", "2\u202f000", "1e3", "\uff11\uff12"], [1234.5, 1000, 2000, 1000, 12]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["1", "NA", ".", ".b", "#N/A", "null", ""], [1, *[None] * 6]),
        (["NA", "None", "null", "EU"], ["NA", "None", "null", "EU"]),
        (["01", "10", "NA"], ["01", "10", None]),
        (["01.10", "47.1"], ["01.10", "47.1"]),
        (["9007199254740993", ""], [9007199254740993, None]),
        (["9007199254740993.0", "1.0"], [9007199254740993, 1]),
        (["123456789012345678901", "1"], ["123456789012345678901", "1"]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["e\u0301\u00a0a", "é a"], ["é a", "é a"]),
        (["1-4", "5-9", "10"], ["1-4", "5-9", "10"]),
    ],
    ids=range(14),
)
def test_cells_get_their_type(cells, values, read):
    assert read(one_column(cells))["x"] == values


@pytest.mark.parametrize(
    ("cells", "message", "options", "values"),
    [
        (["1.234", "12"], "'1.234' in line 2.*decimal=", {"decimal": ","}, [1234, 12]),
        (["1.234", "12"], "decimal=", {"decimal": "."}, [1.234, 12]),
        (["12", "1,234"], "'1,234' in line 3.*decimal=", {"decimal": ","}, [12, 1.234]),
        (["1.5", "2,5"], "'2,5' in line 3, but '1.5'", {"types": {"x": "text"}}, ["1.5", "2,5"]),
        (["1", "None"], r"missing={'x': \['None'\]}", {"missing": {"x": "None"}}, [1, None]),
        (["1", "2", "12²"], "'12²' in line 4", {"types": {"x": "text"}}, ["1", "2", "12²"]),
        (["1.1", "1.10"], "two codes", {"types": {"x": "text"}}, ["1.1", "1.10"]),
        (["11", "12E3"], "'12E3'", {"types": {"x": "text"}}, ["11", "12E3"]),
        (["1", "2", "($3)"], "no number", {"types": {"x": "number"}}, [1, 2, -3]),
    ],
    ids=range(9),
)
def test_doubtful_numbers_name_the_option_that_settles_them(cells, message, options, values, read):
    with pytest.raises(SurveyError, match=message):
        read(one_column(cells))
    assert read(one_column(cells), **options)["x"] == values


def test_other_columns_and_the_separator_tell_the_decimal_mark(read):
    assert read("a;b\n1.234;2,5\n")["a"] == [1234]
    assert read("a;b\n1.234;2.5\n")["a"] == read("a,b\n1.234,2\n")["a"] == [1.234]
    assert read('a,b\n"1,234",2.5\n')["a"] == [1234]
    with pytest.warns(DataWarning, match="decimal="):
        assert read("a\tb\n1.234\t2\n")["a"] == [1.234]
    for doubtful in ("a;b\n1,234;2.5\n", 'a,b\n1.234,"3,1"\n', 'a,b\n"1,234",2\n'):
        with pytest.raises(SurveyError, match="thousands"):
            read(doubtful)
    with pytest.raises(SurveyError, match="list of answers"):
        read(one_column(['"1,3"', "2"], ","))
    with pytest.raises(SurveyError, match="no number with decimal=','"):
        read("a;b\n1.5;2\n", decimal=",")


def test_a_unit_is_removed_only_on_request_and_if_all_share_it(read):
    assert read(one_column(["5 %", "7 %"]))["x"] == ["5 %", "7 %"]
    assert read(one_column(["5 %", "7 %"]), types={"x": "number"})["x"] == [5, 7]
    for cells in (["5 kg", "7 lb"], ["5", "2k"]):
        with pytest.raises(SurveyError, match="no number"):
            read(one_column(cells), types={"x": "number"})


def test_all_faulty_columns_are_reported_at_once(read):
    with pytest.raises(SurveyError, match=r"'a' holds '\?' in line 4.*\n.*'b' holds '-' in line 3"):
        read("a,b\n1,2\n3,-\n?,4\n")


def test_missing_codes_match_any_spelling_and_keep_long_ids(read):
    assert read(one_column(["-9", "-9,0", "2,5"]), missing={"x": -9})["x"] == [None, None, 2.5]
    assert read(one_column(["a", "99"]), missing={"x": [99]})["x"] == ["a", None]
    assert read(one_column([2**60 + 1, 0]), missing={"x": 0})["x"] == [2**60 + 1, None]


def test_ids_that_a_spreadsheet_shortened_are_reported(read):
    with pytest.warns(DataWarning, match="digits are lost"):
        read(one_column(["1.23457E+15", "1.2346E+15"]))


def test_na_among_labels(read):
    assert read('"area","n"\n"NA",NA\nNA,2\n"a,NA,b",3\n')["area"] == ["NA", None, "a,NA,b"]
    unquoted = "area,n\nNA,1\nEU,NA\n"
    with pytest.warns(DataWarning, match="'NA' was kept as a label in 'area'"):
        assert read(unquoted)["area"] == ["NA", "EU"]
    assert read(unquoted, types={"area": "text"})["area"] == ["NA", "EU"]
    assert read(unquoted, missing={"area": "NA"})["area"] == [None, "EU"]


@pytest.mark.parametrize(
    ("cells", "options", "first"),
    [
        (["01/02/2024", "13/02/2024"], {}, "2024-02-01"),
        (["1/2/2024 12:30 AM", "2/13/2024"], {}, "2024-01-02 00:30"),
        (["01.02.2024"], {"dayfirst": True}, "2024-02-01"),
        (["01.02.2024"], {"dayfirst": False}, "2024-01-02"),
        (["01feb2024", "Feb 3, 2024", "4 March 2024", "2024/3/5"], {}, "2024-02-01"),
        (["2024-02-01T10:00+01:00", "2024-07-01T10:00+0200"], {}, "2024-02-01 09:00Z"),
        (["2024-02-01", "9999-12-31"], {}, "2024-02-01"),
        (["20240201"], {"types": {"x": "%Y%m%d"}}, "2024-02-01"),
    ],
    ids=range(8),
)
def test_dates(cells, options, first, read):
    assert read(one_column(cells), **options)["x"][0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2024", "01/02/2024"], "'01/02/2024' in line 3.*dayfirst="),
        (["13/01/2024", "01/13/2024"], "day first, but '01/13/2024' in line 3"),
        (["31/01/24"], "century"),
        (["2024-02-01", "2024-02-30"], "'2024-02-30' in line 3, which is no date"),
        (["2024-02-01", "unknown"], "'unknown' in line 3.*missing="),
        (["2024-02-01 10:00Z", "2024-02-01 10:00"], "without the time zone"),
    ],
)
def test_doubtful_dates(cells, message, read):
    with pytest.raises(SurveyError, match=message):
        read(one_column(cells))


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [
        (["Genève", "São Paulo"], "cp1252"),
        (["Łódź", "Gdańsk", "Śląsk"], "cp1250"),
        (["Москва", "Казань", "Новосибирск"], "cp1251"),
        (["東京都", "さいたま市", "名古屋市", "北海道"], "cp932"),
        (["Zürich", "Genève"], "mac_roman"),
    ],
)
def test_a_code_page_in_doubt_is_named(labels, encoding, read):
    content = one_column(labels).encode(encoding)
    with pytest.warns(DataWarning, match=f"encoding='{encoding}'"):
        assert read(content)["x"] == labels
    assert read(content, encoding=encoding)["x"] == labels


def test_too_little_text_for_a_guess(read):
    with pytest.raises(SurveyError, match="encoding='cp1251' gives 'да'"):
        read(one_column(["да"]).encode("cp1251"))


def test_code_pages_that_agree_need_no_word(read):
    assert read(one_column(["Zürich", "Köln"]).encode("cp1252"))["x"] == ["Zürich", "Köln"]


def test_a_file_in_two_encodings_names_the_line(read):
    with pytest.raises(SurveyError, match=r"line 3 .*encoding="):
        read(one_column(["Zürich"]).encode() + "Köln;a\n".encode("cp1252"))


def _long(sep=",", decimal="."):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "id": 100 + np.arange(40),
            "code": [*range(10, 49), "07"],
            "label": rng.choice(["NA", 'a, "b";', "long " * 12, "Nordrhein", "Nordrheim", ""], 40),
            "w": np.where(rng.random(40) < 0.2, np.nan, rng.uniform(0, 1e-3, 40)),
            "state": rng.choice(["01", "36"], 40),
        }
    )
    return data.to_csv(index=False, sep=sep, decimal=decimal)


@pytest.mark.parametrize(
    ("content", "is_fast"),
    [
        (_long(), True),
        ("Title\n\n" + _long(";", ","), True),
        (_long().replace("\n", ",\n"), True),
        (_long() + "1,11,b,?,1\n", True),
        (_long() + f"{2**60 + 1},11,b,01.5,1\n", True),
        (_long(";", ",") + "1;11;b;1.234;1\n", True),
        (_long(";", ",") + "1.000;11;b;1;1\n", True),
        (_long() + "Total,,,1,\n", True),
        (_long() + ",,,,\n\n1,11,b,1,2\n", True),
        (_long() + "null,,,null,\n", True),
        (_long() + '\n1,11,"b\nc",1,2\n2,11,b,?,2\n', True),
        (_long() + "1,11,b,1\n2,11,b,1,2,3\n", False),
        (_long() + '1,11,"b" c,1,2\n', False),
        (_long() + '1,11,5",1,2\n2,11,6",1,2\n', False),
    ],
    ids=range(14),
)
def test_a_large_file_is_read_as_a_small_one(content, is_fast, read, monkeypatch):
    def outcome():
        try:
            return repr(read(content))  # in which 1 is not 1.0
        except SurveyError as error:
            return str(error)

    def watched(*arguments):
        results.append(read_regular(*arguments))
        return results[-1]

    expected, results, read_regular = outcome(), [], bulk.read_regular
    monkeypatch.setattr(delimited, "_BULK_BYTES", 0)
    monkeypatch.setattr(bulk, "SAMPLE_ROWS", 20)
    monkeypatch.setattr(bulk, "_BLOCK_BYTES", 600)
    monkeypatch.setattr(bulk, "read_regular", watched)
    assert outcome() == expected
    assert (results[0] is not None) == is_fast
