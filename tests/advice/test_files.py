"""Advice on reading files. The keywords of a remedy are those that its message spells out."""

import gzip
import zipfile
from functools import partial

import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.following import cases, follow, messages_of

pytestmark = pytest.mark.slow

TABLE = "id,x\n1,5\n2,6\n3,7\n"
FRAME = pd.DataFrame({"id": [1, 2, 3], "x": [5, 6, 7]})
TEXT = {"types": {"x": "text"}}
NUMBER = {"types": {"x": "number"}}


def column(*cells, sep=";"):
    """Return a file's text, with the cells in its column x."""
    return f"id{sep}x\n" + "".join(f"{row}{sep}{cell}\n" for row, cell in enumerate(cells, 1))


@pytest.fixture
def read(tmp_path):
    """Return a maker of calls that write a file and read it."""

    def write_and_read(content, keywords):
        path = tmp_path / "file"
        if callable(content):
            content(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sv.read_data(path, **keywords)

    return lambda content, keywords=(): partial(write_and_read, content, dict(keywords))


def workbook(*sheets):
    """Return a writer of a workbook, whose sheets are lists of rows."""

    def write(path):
        book = pytest.importorskip("openpyxl").Workbook()
        for number, rows in enumerate(sheets):
            sheet = book.create_sheet(f"wave{number}")
            for row in rows:
                sheet.append(row)
        book.save(path)

    return write


def packed(times):
    return gzip.compress(packed(times - 1)) if times else TABLE.encode()


def archive(**members):
    def write(path):
        with zipfile.ZipFile(path, "w") as file:
            for name, content in members.items():
                file.writestr(name, content)

    return write


def labelled(values, writer="write_sav", **keywords):
    def write(path):
        pyreadstat = pytest.importorskip("pyreadstat")
        getattr(pyreadstat, writer)(pd.DataFrame({"x": values}), str(path), **keywords)

    return write


def with_labels(values, labels):
    return labelled(values, variable_value_labels={"x": labels})


def misdeclared(path):
    """Write a Stata file that says that it is in UTF-8, and is in cp1252."""
    labelled(["K?ln", "Bonn"], "write_dta")(path)
    path.write_bytes(path.read_bytes().replace(b"K?ln", b"K\xf6ln"))


def two_data_sets(path):
    labelled([1.0, 2.0], "write_xport", file_format_version=5)(path)
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])


def parquet(*names):
    def write(path):
        table = pytest.importorskip("pyarrow").table([[1, 2]] * len(names), names=list(names))
        pytest.importorskip("pyarrow.parquet").write_table(table, path)

    return write


ROWS = [["id", "x"], [1, 5], [2, 6], [3, 7]]
SUMMED = "id,x,y\n1,5,1\n2,6,2\n3,7,3\n4,8,4\n5,9,5\n6,10,6\n,45,21\n"
NAMES = {"names": ["id", "x"]}


# A remedy is the keywords for the same file, or else the content of a corrected one.
@cases(
    ("Pass sep=',' or sep=';'", "a,b;c\nu,v;w\nx,y;z\n", {"sep": ","}, {"sep": ";"}),
    (
        "If the line is a title, pass skiprows=1",
        '"Wave 1" of a survey\n' + TABLE,
        {"skiprows": 1},
        TABLE,
    ),
    ("double any quote inside the cell", column('"a"b"', "c"), column('"a""b"', "c")),
    (
        "Put quotes around any cell that holds ','",
        column("a", "b,c", "d", sep=","),
        column("a", '"b,c"', "d", sep=","),
    ),
    (
        "write NA in it",
        "id x y\n1 2 3\n2 5\n3 4 5\n4 5 6\n",
        "id x y\n1 2 3\n2 NA 5\n3 4 5\n4 5 6\n",
    ),
    ("pass fill=True", "id,x,y\n1,2,3\n2,5\n3,4,5\n", {"fill": True}),
    (
        "or skiprows= and names=",
        ("id,x\n1,2,3\n2,5,6\n", {"skiprows": 0}),
        {"skiprows": 1, "names": ["id", "x", "y"]},
    ),
    (
        "If the table ends above it, pass skipfooter=2",
        (TABLE + "4,5,6\n5,6,7\n", {"skipfooter": 1}),
        {"skipfooter": 2},
    ),
    (
        "remove or double the stray quotes",
        'id,x,y\n1,"a,b\n2,c,d\n3,e",f\n4,g,h\n',
        "id,x,y\n1,a,b\n2,c,d\n3,e,f\n4,g,h\n",
    ),
    (
        "Pass skipfooter=1 to end the table above it. If it is data, pass skipfooter=0",
        SUMMED,
        {"skipfooter": 1},
        {"skipfooter": 0},
    ),
    ("Pass skipfooter=2", TABLE + "\nSource: a survey\n\nNote: provisional\n", {"skipfooter": 2}),
    (
        "Remove such rows from the file",
        "g,h,x\na,u,1\nb,v,2\nTotal,,3\nc,u,4\nd,v,5\n",
        "g,h,x\na,u,1\nb,v,2\nc,u,4\nd,v,5\n",
        {"skipfooter": 0},
    ),
    ("Pass a smaller count", (TABLE, {"skipfooter": 3}), {"skipfooter": 2}),
    ("file has no rows of data. Check the export", "id,x\n", TABLE),
    ("check that none is there twice", TABLE + TABLE, TABLE),
    (
        "pass names=[...]. If this is the header, pass skiprows=0; if it is split wrongly, sep=.",
        "1,5\n2,6\n3,7\n",
        NAMES,
        {"skiprows": 0},
    ),
    (
        "pass names=[...]. If this is the header, pass skiprows=0.",
        workbook(ROWS[1:]),
        NAMES,
        {"skiprows": 0},
    ),
    ("or pass skiprows=1 and names=[...]", "x,x\n1,2\n3,4\n", {"skiprows": 1, **NAMES}, TABLE),
    ("Give each column its own name", ("1,5\n2,6\n", {"names": ["x", "x"]}), NAMES),
    (
        "missing={'x': ['refused']}; for labels, types={'x': 'text'}",
        column(*range(9), "refused"),
        {"missing": {"x": ["refused"]}},
        TEXT,
    ),
    (
        "above the data, pass skiprows= and names=",
        column("years", *range(9)),
        {"skiprows": 2, **NAMES},
    ),
    ("too many digits for a number. Pass types={'x': 'text'}", (column("1" * 25, 2), NUMBER), TEXT),
    (
        "Pass missing={'x': ['NA']} or types={'x': 'text'}",
        "n,x\nNA,DE\n2,NA\n3,FR\n",
        {"missing": {"x": ["NA"]}},
        TEXT,
    ),
    (
        "pass types={'x': 'number'}; if it holds codes, types={'x': 'text'}",
        (column("1.5", "2.25"), {"decimal": ","}),
        {"decimal": ",", **NUMBER},
        {"decimal": ",", **TEXT},
    ),
    (
        "Use one decimal mark, or pass types={'x': 'text'}",
        column("1.5", "2,25"),
        column("1.5", "2.25"),
        TEXT,
    ),
    (
        "decimal=',' settles it for the whole file",
        column("1,2", "2,5", sep="\t"),
        NUMBER,
        TEXT,
        {"decimal": ","},
    ),
    ("Pass types={'x': 'number'} or types={'x': 'text'}.", "y;x\n1.5;1,2\n2.5;2,5\n", NUMBER, TEXT),
    (
        "with decimal='.' or decimal=','",
        column("1.234", "2.125"),
        {"decimal": "."},
        {"decimal": ","},
    ),
    (
        "but two codes. Pass types={'x': 'text'} or types={'x': 'number'}",
        column("1.1", "1.10", "1.2"),
        TEXT,
        NUMBER,
    ),
    (
        "export them again as text",
        column("1.23457E+15", "1.23458E+15"),
        column("1234567890123456", "1234581234567890"),
    ),
    (
        "Pass dayfirst=True or dayfirst=False",
        column("01/02/2020", "03/04/2020"),
        {"dayfirst": True},
        {"dayfirst": False},
    ),
    (
        "Write the dates one way, or pass types={'x': 'text'}",
        column("13/02/2020", "02/13/2020"),
        column("13/02/2020", "14/02/2020"),
        TEXT,
    ),
    (
        "missing={'x': ['31/02/2020']}; else check dayfirst=",
        column("13/02/2020", "31/02/2020"),
        {"missing": {"x": ["31/02/2020"]}},
        TEXT,
    ),
    (
        "missing={'x': ['02/13/20']}; else check the format",
        (column("02/13/20"), {"types": {"x": "%d/%m/%y"}}),
        {"types": {"x": "%m/%d/%y"}},
        TEXT,
    ),
    (
        "Add it, or pass types={'x': 'text'}",
        column("2020-01-02 10:00Z", "2020-01-02 11:00"),
        column("2020-01-02 10:00Z", "2020-01-02 11:00Z"),
        TEXT,
    ),
    (
        "If it is text in UTF-16 or UTF-32, give its encoding=",
        TABLE.encode("utf-32-le"),
        {"encoding": "utf-32-le"},
    ),
    (
        "Give the right encoding=",
        (column("Köln").encode("cp1252"), {"encoding": "utf-8"}),
        {"encoding": "cp1252"},
    ),
    (
        "Pass the encoding= that it was saved in",
        column("Да").encode("cp1251"),
        {"encoding": "cp1251"},
    ),
    (
        "Check the labels, and pass the right encoding=",
        column("Łódź", "Kraków", "Poznań").encode("cp1250"),
        {"encoding": "cp1250"},
    ),
    ("as in encoding='cp1252'", misdeclared, {"encoding": "cp1252"}),
    (
        "Give a name such as 'utf-8', 'cp1252' or 'shift_jis'",
        (TABLE, {"encoding": "western"}),
        *({"encoding": name} for name in ("utf-8", "cp1252", "shift_jis")),
    ),
    ("must be one character", (TABLE, {"sep": "comma"}), {"sep": ","}),
    ("names= must be a list", ("1,5\n2,6\n", {"names": "id,x"}), NAMES),
    ("does not apply to a text file. Leave it out", (TABLE, {"sheet": 0}), {}),
    ("Did you mean 'id'?", (TABLE, {"types": {"ID": "text"}}), {"types": {"id": "text"}}),
    (
        "must be a dict such as {'income': [-9, -8]}",
        (TABLE, {"missing": [-9]}),
        {"missing": {"x": [-9]}},
    ),
    ("must be a count", (TABLE, {"skiprows": [0]}), {"skiprows": 0}),
    ("Export each to its own file", two_data_sets, labelled([1.0, 2.0], "write_xport")),
    ("Rename one and save it", parquet("x", "x"), parquet("x", "y")),
    ("Choose one with sheet=", workbook(ROWS, ROWS), {"sheet": "wave1"}),
    ("Did you mean 'wave0'?", (workbook(ROWS), {"sheet": "Wave 0"}), {"sheet": "wave0"}),
    (
        "with '' for an empty column",
        (workbook([[None, 1, 5], [None, 2, 6]]), NAMES),
        {"names": ["", "id", "x"]},
    ),
    (
        "the formulas replaced by their values",
        workbook([*ROWS, [4, "=B4+1"]]),
        workbook([*ROWS, [4, 8]]),
    ),
    ("Save it as .xlsx", archive(**{"mimetype": "", "content.xml": ""}), workbook(ROWS)),
    ("Unpack it and name one", archive(one=TABLE, other=TABLE), TABLE),
    ("archive of archives. Unpack it first", packed(4), packed(3)),
    ("save or fetch it again", packed(1)[:-9], packed(1)),
    (
        "missing={'x': [...]} for codes that mean missing",
        with_labels([1, 2, 3, 9], {1: "a", 2: "b", 3: "c"}),
        {"missing": {"x": [9]}},
        NUMBER,
        {"types": {"x": "category"}},
    ),
    (
        "pass missing={'x': [99]}; if not, types={'x': 'number'}",
        with_labels([20, 31, 45, 99], {99: "Refused"}),
        {"missing": {"x": [99]}},
        NUMBER,
    ),
    (
        "Declare that code with missing=, or pass types={'x': 'number'}",
        labelled([21915.0, 1e15], "write_dta", variable_format={"x": "%td"}),
        {"missing": {"x": [1e15]}},
        NUMBER,
    ),
)
def test_one_file(read, advice, wrong, remedies):
    content, keywords = wrong if isinstance(wrong, tuple) else (wrong, {})
    calls = [read(content, each) if isinstance(each, dict) else read(each) for each in remedies]
    follow(read(content, keywords), advice, *calls)


@pytest.mark.parametrize(
    ("text", "formats"),
    [
        ("13/2/20", ["%d/%m/%y"]),
        ("02/13/20", ["%m/%d/%y"]),
        ("13.02.20", ["%d.%m.%y"]),
        ("13-Feb-20", ["%d-%b-%y"]),
        ("13FEB20", ["%d%b%y"]),
        ("2/13/20 0:00", ["%m/%d/%y %H:%M"]),
        ("01/02/20", ["%d/%m/%y", "%m/%d/%y"]),
    ],
)
def test_a_date_without_a_century_is_offered_each_format_that_fits(read, text, formats):
    keywords = [{"types": {"x": each}} for each in formats]
    advice = " or ".join(f"types={each['types']}" for each in keywords)
    content = column(text, text)
    dates = follow(
        read(content),
        f"as in {advice} (",
        read(content, TEXT),
        *(read(content, each) for each in keywords),
    )
    assert dates["x"].dt.year.tolist() == [2020, 2020]


@pytest.mark.parametrize("code", ["31/02/2020", "99/99/9999", "00/00/0000", "01/02/2020"])
@pytest.mark.parametrize("dayfirst", [None, True])
def test_a_date_that_means_missing_takes_no_other_with_it(read, code, dayfirst):
    content = column("13/02/2020", "02/01/2020", code)
    dates = read(content, {"missing": {"x": [code]}, "dayfirst": dayfirst})()["x"]
    assert dates.isna().tolist() == [False, False, True]


def test_a_date_that_means_missing_may_be_spelled_otherwise(read):
    dates = read(column("2020-02-13", "2020-01-02"), {"missing": {"x": ["13/02/2020"]}})()["x"]
    assert dates.isna().tolist() == [True, False]


def test_a_column_of_other_words_is_offered_a_list_that_can_be_typed(read):
    content = column(*range(99), *(f"word{letter}" for letter in "abcdefgh"))
    (message,) = messages_of(read(content))
    missing = eval(message.partition("missing=")[2].partition(";")[0])
    assert read(content, {"missing": missing})()["x"].count() == 99


@pytest.mark.parametrize(
    ("writer", "advice", "reader"),
    [("to_feather", "pd.read_feather", pd.read_feather), ("to_json", "pd.read_json", pd.read_json)],
)
def test_formats_that_pandas_reads(read, tmp_path, writer, advice, reader):
    frame = follow(read(getattr(FRAME, writer)), advice, partial(reader, tmp_path / "file"))
    assert frame.equals(FRAME)


def test_an_open_file_is_given_by_its_path(read, tmp_path):
    read(TABLE)()
    with (tmp_path / "file").open() as file:
        follow(lambda: sv.read_data(file), "must be the path", lambda: sv.read_data(file.name))


OTHER_TYPE = FRAME.astype({"x": str})


@cases(
    (
        "Convert it with .astype or pd.to_numeric",
        OTHER_TYPE,
        OTHER_TYPE.astype({"x": int}),
        OTHER_TYPE.assign(x=pd.to_numeric(OTHER_TYPE["x"])),
    ),
    ("Save it in one type", FRAME.assign(x=[0.5, 1, 2], id=2**63 + 1), FRAME),
    ("give them the same columns", FRAME.assign(y=1), FRAME),
)
def test_a_folder_of_unlike_files(tmp_path, advice, wrong, remedies):
    def read_with(second):
        FRAME.to_parquet(tmp_path / "a.parquet")
        second.to_parquet(tmp_path / "b.parquet")
        return sv.read_data(tmp_path)

    both = follow(
        partial(read_with, wrong), advice, *(partial(read_with, each) for each in remedies)
    )
    assert both["x"].tolist() == [5, 6, 7] * 2


def test_a_folder_with_other_files(tmp_path):
    folder = partial(sv.read_data, tmp_path)
    file = partial(sv.read_data, tmp_path / "a.parquet")

    def after(change, call):
        return lambda: (change(), call())

    follow(
        folder, "Name a file to read", after(lambda: FRAME.to_parquet(tmp_path / "a.parquet"), file)
    )
    (tmp_path / "notes.txt").write_text("notes")
    follow(
        folder,
        "Name one file to read, or move that file away",
        file,
        after((tmp_path / "notes.txt").unlink, folder),
    )
    (tmp_path / "_delta_log").mkdir()
    follow(folder, "Export it as Parquet", file)
