"""read_data: the same frame from every format, and the checks of its arguments."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import surveymodels as sv
from surveymodels.errors import SurveyError

CLEAN = pd.DataFrame(
    {
        "county": ["01", "01", "06", "06", "36", "36"],
        "town": ["Zürich", "NA", "None", "null", np.nan, "Düren, Nord"],
        "w": [1200.5, 30.25, 0.0, 18.125, 2500.75, 41.5],
        "age": [34, 71, 18, 90, 55, 127],
        "income": [1500.0, np.nan, -20.0, 0.0, 98000.0, 310.0],
        "day": np.array(
            ["2024-01-31", "2024-02-01", "NaT", "1959-12-31", "2024-03-04", "2024-12-25"], "M8[us]"
        ),
    }
)


def _zipped(*members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members:
            archive.writestr(name, content)
    return file.getvalue()


WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "tsv": lambda data, path: data.to_csv(path, index=False, sep="\t"),
    "txt": lambda data, path: data.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "parquet": lambda data, path: data.to_parquet(path),
    "dta": lambda data, path: pyreadstat.write_dta(data, str(path)),
    "sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "zsav": lambda data, path: pyreadstat.write_sav(data, str(path), compress=True),
    "xpt": lambda data, path: pyreadstat.write_xport(data, str(path)),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    for extension, write in WRITERS.items():
        write(CLEAN, folder / f"sample.{extension}")
    return {extension: folder / f"sample.{extension}" for extension in WRITERS}


@pytest.mark.parametrize("extension", WRITERS)
def test_every_format_gives_the_clean_frame_under_any_name(extension, saved, tmp_path):
    for name in (f"S.{extension.upper()}", "wrong.xlsm", "проба 1"):
        (tmp_path / name).write_bytes(saved[extension].read_bytes())
        pd.testing.assert_frame_equal(sv.read_data(str(tmp_path / name)), CLEAN, check_exact=True)


@pytest.mark.parametrize("extension", ["csv", "xlsx", "parquet", "dta"])
def test_missing_and_types_mean_the_same_in_every_format(extension, saved):
    data = sv.read_data(
        saved[extension],
        missing={"age": range(90, 200), "town": "NA", "w": 30.25, "day": "1959-12-31"},
        types={"county": "number", "income": "text", "town": "category"},
    )
    assert data["age"].dropna().tolist() == [34, 71, 18, 55]
    assert data[["w", "day"]].count().tolist() == [5, 4]
    assert data["county"].tolist() == [1, 1, 6, 6, 36, 36]
    assert data["income"].str.removesuffix(".0").tolist()[2:] == ["-20", "0", "98000", "310"]
    assert list(data["town"].cat.categories) == ["Düren, Nord", "None", "Zürich", "null"]


@pytest.mark.parametrize(
    ("pack", "extension"),
    [
        (gzip.compress, "csv"),
        (bz2.compress, "tsv"),
        (lzma.compress, "sav"),
        (lambda content: _zipped(("a/s.dta", content), ("__MACOSX/._s.dta", "")), "dta"),
    ],
)
def test_compressed_files(pack, extension, saved, tmp_path):
    (tmp_path / "packed").write_bytes(pack(saved[extension].read_bytes()))
    pd.testing.assert_frame_equal(sv.read_data(tmp_path / "packed"), CLEAN)


@pytest.mark.parametrize("extension", ["xlsx", "parquet", "dta", "sav", "zsav", "xpt"])
def test_a_file_that_is_cut_short_is_refused(extension, saved, tmp_path):
    (tmp_path / "cut").write_bytes(saved[extension].read_bytes()[:-160])
    with pytest.raises(SurveyError, match="cut short"):
        sv.read_data(tmp_path / "cut")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows"),
        (b"a,b\n\n", "no rows"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls workbook"),
        (b"<!DOCTYPE html><p>Please log in", "HTML"),
        (b'[{"a": 1, "b": 2}]', "JSON"),
        (gzip.compress(b"RDX3\nX\n"), "R data file"),
        (gzip.compress(b"a,b\n1,2\n")[:-6], "cut short"),
        (_zipped(("a.csv", "a\n1"), ("b.csv", "a\n2")), "2 files .'a.csv', 'b.csv'"),
        (b"a,b\n1,2\n3,\0\n", "Line 3 .* zero byte"),
    ],
    ids=range(9),
)
def test_what_is_no_table_is_named(content, message, tmp_path):
    (tmp_path / "s.csv").write_bytes(content)
    with pytest.raises(SurveyError, match=message):
        sv.read_data(tmp_path / "s.csv")


@pytest.mark.parametrize(
    ("extension", "options", "error", "message"),
    [
        ("csv", {"encodng": "utf-8"}, TypeError, "Did you mean 'encoding'"),
        ("csv", {"missing": [-9]}, TypeError, "must be a dict"),
        ("csv", {"names": "a"}, TypeError, "must be a list"),
        ("csv", {"missing": {"Age": 9}}, SurveyError, "Did you mean 'age'"),
        ("sav", {"types": {"agee": "text"}}, SurveyError, "Did you mean 'age'"),
        ("csv", {"types": {"age": "numbr"}}, SurveyError, "Did you mean 'number'"),
        ("csv", {"encoding": "ansi-x"}, SurveyError, "not known"),
        ("csv", {"sep": r"\s+"}, SurveyError, "one character"),
        ("csv", {"decimal": ";"}, SurveyError, "decimal=';' is not known"),
        ("csv", {"skiprows": -1}, SurveyError, "must be a count"),
        ("csv", {"skipfooter": 6}, SurveyError, "leaves no rows"),
        ("csv", {"sheet": 0}, SurveyError, "sheet= does not apply"),
        ("dta", {"skiprows": 1}, SurveyError, "skiprows= does not apply"),
        ("xlsx", {"sep": ";"}, SurveyError, "sep= does not apply"),
    ],
)
def test_a_wrong_keyword_is_never_ignored(extension, options, error, message, saved):
    with pytest.raises(error, match=message):
        sv.read_data(saved[extension], **options)


def test_a_path_is_needed(tmp_path):
    with pytest.raises(FileNotFoundError):
        sv.read_data(tmp_path / "absent.csv")
    with pytest.raises(TypeError, match="not StringIO"):
        sv.read_data(io.StringIO("a\n1"))


@pytest.mark.parametrize(
    ("extension", "package"), [("sav", "pyreadstat"), ("xlsx", "openpyxl"), ("parquet", "pyarrow")]
)
def test_an_absent_package_is_named(extension, package, saved, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        sv.read_data(saved[extension])


def test_the_frame_is_ready_for_a_design(api, strat, tmp_path):
    text = api.stratified.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n")
    (tmp_path / "s.csv").write_bytes(f"Schools, 2000\r\n\r\n{text};;;\r\n".encode("utf-16"))
    design = sv.SurveyDesign(
        sv.read_data(tmp_path / "s.csv"), weights="pw", strata="stype", fpc="fpc"
    )
    pd.testing.assert_frame_equal(*(sv.mean(d, "api00").summary_frame() for d in (design, strat)))


ROWS = st.tuples(
    st.integers(-(2**63), 2**63 - 1),
    st.floats(-1e15, 1e15) | st.none(),
    st.from_regex(r"0[0-9]{1,4}", fullmatch=True),
    st.sampled_from(["NA", "None", "null", "a;b", "c, d", 'the "x"', "two\nlines", "é|", "東京"]),
    st.dates(pd.Timestamp("1900").date(), pd.Timestamp("2100").date()),
)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(ROWS, max_size=5),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    title=st.sampled_from(["", "A survey\n\n", "# saved: 2024-01-01\n"]),
    quoting=st.sampled_from([0, 1]),
)
def test_any_frame_comes_back_from_text(tmp_path_factory, rows, marks, encoding, title, quoting):
    first = (1, 0.5, "007", "label", pd.Timestamp("2024-01-31").date())
    data = pd.DataFrame([first, *rows], columns=["id", "x", "code", "label", "day"])
    text = data.to_csv(index=False, sep=marks[0], decimal=marks[1], quoting=quoting)
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes((title + text).encode(encoding))
    expected = data.assign(day=np.array(data["day"].tolist(), "M8[us]"))
    pd.testing.assert_frame_equal(sv.read_data(path), expected, check_exact=True)
