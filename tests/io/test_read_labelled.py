"""read_data on Stata, SPSS and SAS files."""

import base64
import lzma

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError

# pyreadstat cannot write these two; its C library ReadStat did. Packed with xz.
# health (format HEALTH) is 2, 1, .A, 3; the catalog has 1 poor, 2 fair, 3 good.
SAS_DATA = """
/Td6WFoAAATm1rRGAgAhARYAAAB0L+Wj4f//AoFdAABsVp1CzvFLONQu8+tepEAstmgmXu20wXP/5H2DnZWPMVEl6MpAeOww
tqh5CanpSsNnTNngiZcTvLUOcWCLPuidjmrbHrBA+Vg7pzvTQfqkptr2M6B7RlpTJP80w8Mw3tXM4PGXjVJA1td5EOw7Jbna
dVIax1oX1BH5Bxnw3QU/RTFZH9pB/+OS3mwXDNmTjpMYYvBPk0Sqg36GbqD1w+48TRmIekzaNDpY8m33brBRagOamUx+M4p3
8L/bTSpZxHq86USIA+BpsVk3xDz40cX6XYVw7P0I/2uhHM1ZHk5JkoENwPURHWy8C66KAzKtUJbG4WiNfl07EzE/NLOdQN7g
kR09gfqSSgA4IZ7Gjbi2WK3CaDRvNaJK4Ey933ZHH52RWcehLy5niUlS6gnOA1s0nExb8quUf3s0em+xXaYlMflWAr0YydID
5VeViJqD9zEBu7IvfDUXePyheSSSCWffDDMZ1oHKyh2oj3Grob++DiSCDZAcLD3o2AmdbcYL4HUuptP8L9YIvhcy9O1/5tBj
bjUVZ3s79pSwUPsbZ5e/QF71dttzxpWqMNhbPHSviUmpWhv4vmbnT8eR0/Xj3nfyPxrKKf5Ih9DdwB0lB1cxKL/DrZMr+o+s
AupisdnKvjw7x2wo0eP2C7Rn67yyl6845afe+aOMc4pqROHUXp7d0qLL54mY5XC78xGZBQuDj55BXFim4A8lFwJHe/ED6yVD
MlkO51vvCWpQ3HA2R6/ugonWBwoHBS/YGUwuhus1LtcnuJAHJb/J9C1kb9PpwlOUxmRW7PFkOJvox9qD+p0XZO6OFfJSjZx+
puQ4655X5MrzIphHHhmccIiTG76IVKaAAAAAAA+RW0+EkZfVAAGdBYCACACDefhuscRn+wIAAAAABFla
"""
SAS_CATALOG = """
/Td6WFoAAATm1rRGAgAhARYAAAB0L+Wj5B//AVBdAABsVp1Czv1LCNQu8+tepEAstmgmXu20wXP/5H0c6sLhv24cUvZVJKrR
AVrSR2rqs98Mb37ooVL9FDOky944mC68uEVEGc0T/U8FEqHvmQs+vpNXbr75Gux+Gph7XzPI1PAcxs/M+Mg4CUITZNufr2ZA
xODqNTbS9MSE/SZFN/6seHSEMZZVo9Glrr1gm+cwmgXjPgPY5sgeq44eLqJ5lXifJnOIT9I2WJgG8yp6k8f3hvLKP/QXzEw0
GEFh0UiVEQA/T+8XaEx6Lwpw8GIvAziWmDLDjW/7ht/u0Uw+hf0OH80X3A0Coq4lnHGpi1605cCZbQ4JSgKmeXG93vFTCwYx
GV/JcDrSlcKdmtydOy+S9/IJpWyFzfT93W4Xqdgm8aw1/wYGjIMVjuiqfGtRtFlANidRNtsgSE9KoleLdMb0mNytB9+d1Y0r
OGEHzMdcAAAcS7x9HXwAmwAB7AKAwBAAbm4n7rHEZ/sCAAAAAARZWg==
"""
HEALTH = {1: "poor", 2: "fair", 3: "good"}


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def column(codes, labels, **options):
        write, path = getattr(pyreadstat, f"write_{request.param}"), str(tmp_path / "s")
        write(pd.DataFrame({"x": codes}), path, variable_value_labels={"x": labels})
        return sv.read_data(path, **options)["x"]

    return column


def values(column):
    return column.astype(object).where(column.notna(), None).tolist()


def test_labels_become_categories_in_code_order(labelled):
    column = labelled([3, 1, np.nan], {3: "good", 2: "fair", 1: "poor"})
    assert values(column) == ["good", "poor", None]
    assert list(column.cat.categories) == ["poor", "fair", "good"]
    assert values(labelled([3, 1], HEALTH, types={"x": "number"})) == [3, 1]
    assert values(labelled([3, 1], HEALTH, types={"x": "text"})) == ["3", "1"]


def test_codes_with_one_label_stay_apart(labelled):
    column = labelled([1, 2, 3], {1: "North", 2: "North ", 3: "NA"})
    assert values(column) == ["North (1)", "North (2)", "NA"]


@pytest.mark.parametrize(
    ("codes", "labels"),
    [
        ([18, 40, 65, 99], {99: "99 or more"}),
        ([1, 2, 3, 4, 5], {1: "never", 3: "sometimes", 5: "always"}),
        ([0, 12.5], {0: "out of scope"}),
        ([1, 2], {1: "1", 2: "2"}),
    ],
)
def test_a_number_with_a_few_labels_stays_a_number(codes, labels, labelled):
    assert values(labelled(codes, labels)) == codes


def test_a_code_without_a_label_is_kept_and_reported(labelled):
    with pytest.warns(DataWarning, match="none on 9"):
        assert values(labelled([1, 2, 9], HEALTH)) == ["poor", "fair", "9"]
    assert values(labelled([1, 2, 9], HEALTH, missing={"x": 9})) == ["poor", "fair", None]


@pytest.mark.parametrize(("code", "label"), [(50, "Refused"), (999, "weiß nicht"), (-1, "Filter")])
def test_a_labelled_code_among_numbers_is_reported(code, label, labelled):
    with pytest.warns(DataWarning, match=rf"missing={{'x': \[{code}\]}}"):
        assert values(labelled([20, 30, code], {code: label})) == [20, 30, code]
    assert values(labelled([20, 30, code], {code: label}, missing={"x": label})) == [20, 30, None]


def test_a_missing_code_is_no_category(labelled):
    column = labelled([1, 9], {1: "yes", 2: "no", 9: "refused"}, missing={"x": 9})
    assert (values(column), list(column.cat.categories)) == (["yes", None], ["yes", "no"])


def test_spss_missing_ranges_leave_values_and_labels(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"x": [1, 97, 99, -1], "s": ["m", "f", "?", ""]}),
        str(tmp_path / "s"),
        variable_value_labels={
            "x": {**HEALTH, 98: "refused"},
            "s": {"m": "man", "f": "woman", "?": "dk"},
        },
        missing_ranges={"x": [{"lo": 90, "hi": np.inf}, -1], "s": ["?"]},
    )
    data = sv.read_data(tmp_path / "s")
    assert values(data["x"]) == ["poor", None, None, None]
    assert list(data["x"].cat.categories) == list(HEALTH.values())
    assert values(data["s"]) == ["man", "woman", None, None]
    assert list(data["s"].cat.categories) == ["woman", "man"]


def test_a_labelled_code_among_dates_is_reported(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"day": [366, -1]}),
        str(tmp_path / "s"),
        variable_value_labels={"day": {-1: "not asked"}},
        variable_format={"day": "%tdDD/NN/CCYY"},
    )
    with pytest.warns(DataWarning, match="'not asked'"):
        sv.read_data(tmp_path / "s")
    days = sv.read_data(tmp_path / "s", missing={"day": -1})["day"]
    assert values(days) == [pd.Timestamp("1961"), None]


def test_spss_portable(tmp_path):
    data = pd.DataFrame({"W": [1.5, 2.0], "CODE": ["01", "02"]})
    pyreadstat.write_por(data, str(tmp_path / "s"))
    pd.testing.assert_frame_equal(sv.read_data(tmp_path / "s"), data)


def test_statas_extended_missing_values(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"x": [1, "a", "z"], "y": [15, "a", 2]}),
        str(tmp_path / "s"),
        variable_value_labels={"x": {1: "yes", "a": "refused"}},
        missing_user_values={"x": ["a", "z"], "y": ["a"]},
    )
    data = sv.read_data(tmp_path / "s")
    assert (values(data["x"]), values(data["y"])) == (["yes", None, None], [15, None, 2])
    assert list(data["x"].cat.categories) == ["yes"]


@pytest.mark.parametrize("version", [114, 117, 118])
def test_statas_storage_types_and_dates(version, tmp_path):
    units = {unit: unit for unit in ("td", "tc", "tw", "tm", "tq", "th")}
    day = pd.to_datetime(["1958-01-01", "2024-07-01"])
    data = pd.DataFrame(
        {
            "age": np.int8([90, 100]),
            "x": np.float32([99.9, 0.5]),
            "town": ["Zürich", ""],
            **dict.fromkeys(units, day),
        }
    )
    data.to_stata(tmp_path / "s", version=version, write_index=False, convert_dates=units)
    found = sv.read_data(tmp_path / "s", missing={"x": 99.9})
    assert values(found["age"] * 2) == [180, 200]
    assert (values(found["x"]), values(found["town"])) == ([None, 0.5], ["Zürich", None])
    for unit in units:
        assert values(found[unit]) == list(day)


def test_an_old_stata_file_in_another_code_page(tmp_path):
    town = "Москва".encode("cp1251").decode("latin-1")
    pd.DataFrame({"town": [town], "x": [1]}).to_stata(
        tmp_path / "s", write_index=False, value_labels={"x": {1: town}}
    )
    with pytest.raises(SurveyError, match="encoding='cp1251' gives 'Москва'"):
        sv.read_data(tmp_path / "s")
    assert values(sv.read_data(tmp_path / "s", encoding="cp1251").iloc[0]) == ["Москва"] * 2


def test_spss_text_that_is_not_in_the_stated_encoding(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"town": ["K#ln"]}), str(tmp_path / "s"))
    (tmp_path / "s").write_bytes((tmp_path / "s").read_bytes().replace(b"K#ln", b"K\xf6ln"))
    with pytest.raises(SurveyError, match="encoding="):
        sv.read_data(tmp_path / "s")
    assert values(sv.read_data(tmp_path / "s", encoding="cp1252")["town"]) == ["Köln"]


def test_sas_with_and_without_its_catalog(tmp_path):
    for name, packed in (("s", SAS_DATA), ("formats", SAS_CATALOG)):
        (tmp_path / name).write_bytes(lzma.decompress(base64.b64decode(packed)))
    data = sv.read_data(tmp_path / "s")
    assert values(data["health"]) == [2, 1, None, 3]
    assert values(data["town"]) == ["Århus", "NA", None, "007"]
    assert values(data["day"])[:3] == [pd.Timestamp("2020"), pd.Timestamp("1960"), None]
    health = sv.read_data(tmp_path / "s", catalog=tmp_path / "formats")["health"]
    assert values(health) == ["fair", "poor", None, "good"]
    assert list(health.cat.categories) == list(HEALTH.values())
    with pytest.raises(SurveyError, match="catalog="):
        sv.read_data(tmp_path / "formats")


def test_sas_transport(tmp_path):
    path = tmp_path / "s.xpt"
    data = pd.DataFrame({"w": [0.0, 2.5], "t": [60.0, 3600.0]})
    pyreadstat.write_xport(data, str(path), file_format_version=5, variable_format={"t": "TIME8."})
    found = sv.read_data(path)
    assert values(found["w"]) == [0, 2.5]
    assert values(found["t"]) == [pd.Timedelta(minutes=1), pd.Timedelta(hours=1)]
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(SurveyError, match="several data sets"):
        sv.read_data(path)
