"""Conditions give pandas' answer where values are known, and no answer where they are not."""

import datetime as dt
import unicodedata

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from surveymodels.data.columns.table import Table
from surveymodels.data.query.conditions import Condition
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError

DATES = pd.to_datetime(["2020-01-31", "2020-06-01", "2021-03-01", None])
# The last row is missing in every column that can be.
DATA = pd.DataFrame(
    {
        "age": np.array([10, 70, 100, 40], "int8"),
        "male": [1, 0, 1, 0],
        "x": [0.0, 1, 2, np.nan],
        "single": np.array([0.1, 0.2, 18.1, np.nan], "float32"),
        "sas": [16.0**-65, 1, 16.0**-65, np.nan],
        "tiny": [1e-80, 1e-90, 0.5, np.nan],
        "id": 2**60 + np.arange(4),
        "flag": pd.array([True, False, True, None], "boolean"),
        "town": [unicodedata.normalize("NFD", "Zürich"), "Bern", "Chur", " "],
        "raw": [b"a", b"b", b"a", b""],
        "mixed": [1, "refused", 2, None],
        "lists": [[], [1], [1, 2], None],
        "grade": pd.Categorical(["low", "mid", "high", None], ["low", "mid", "high"], True),
        "kind": pd.Categorical(["low", "mid", "high", None]),
        "date": DATES,
        "day": [*DATES[:3].date, None],
        "zoned": DATES.tz_localize("Europe/Oslo"),
        "quarter": DATES.to_period("Q"),
        "my age": [1, 2, 3, 4],
    },
    index=pd.Index([7, 5, 6, 4], name="row"),
)
OUTER = {
    "np": np,
    "limit": 50,
    "nan": np.nan,
    "june": dt.date(2020, 6, 1),
    "days": [dt.date(2020, 6, 1), dt.date(2021, 3, 1)],
    "towns": pd.Series(["Zürich", None]),
    "shuffled": DATA["my age"].sort_index(),
    "above_mean": lambda values: values > values.mean(),
    "is_old": lambda values: values > 50,
}
# For each row 1 is true, 0 is false and ? is unknown.
ANSWERS = {
    "x != 1": "101?",
    "not (x == 1)": "101?",
    "x not in [1, 2]": "100?",
    "~x.isin([1])": "101?",
    "~x.between(1, 2)": "100?",
    "0 < x <= 1": "010?",
    "x > 0 or age == 40": "0111",
    "x > 0 & age > 50": "0110",
    "~(x > 0 | age > 50)": "100?",
    "(x > 0) == (age > 50)": "111?",
    "@np.where(x > 0, 1, 0) == 0": "100?",
    "not (age > @nan)": "????",
    "x > x.mean()": "001?",
    "x.isna()": "0001",
    "x != x": "0001",
    "@np.isnan(x)": "0001",
    "x.isin([0, @nan])": "1001",
    "x.fillna(5) > 1": "0011",
    "x.combine_first(age) > 1": "0011",
    "x.where(x.notna(), 9) > 1": "0011",
    "x.groupby(male).transform('max') == 1": "0101",
    "~flag": "010?",
    "flag.isna()": "0001",
    "flag.fillna(True)": "1011",
    "age * 2 > 100": "0110",
    "age ** 10 > 1e19": "0010",
    "id % 2 == 1": "0101",
    "(age & 4) == 4": "0110",
    "male & age > @limit": "0010",
    "age > 50 and @limit > 3": "0110",
    "sqrt(age) == 10": "0010",
    "single >= 18.1": "001?",
    "single in [0.1, 0.2]": "110?",
    "sas == 0": "101?",
    "tiny > 1e-85": "101?",
    "town == 'Zürich'": "100?",
    "town not in @towns": "011?",
    "~town.str.startswith('B')": "101?",
    "town.str.contains('B', na=True)": "0101",
    "'' == town": "0001",
    "town.str.strip() != ''": "1110",
    "raw.str.len() == 0": "0001",
    "raw in [b'a']": "101?",
    "raw.str.decode('ascii') == 'b'": "0100",
    "mixed != 'refused'": "101?",
    "lists.str.len() > 0": "011?",
    "grade > 'low'": "011?",
    "grade.cat.codes < 1": "100?",
    "kind != 'low'": "011?",
    "date != '2020-06-01'": "101?",
    "date in ['2020-06-01', '2021-03-01']": "011?",
    "date > 20200601": "001?",
    "date.dt.date > @june": "001?",
    "date.dt.date in @days": "011?",
    "day.isin(@days)": "011?",
    "day <= @june": "110?",
    "zoned == '2020-06-01'": "010?",
    "quarter != '2020Q2'": "101?",
    "`my age` == @shuffled": "1111",
    "row > 5 and index < 7": "0010",
}


def answer(text, is_part=False):
    truth = Condition(text, OUTER)(Table(DATA, is_part=is_part))
    return "".join("?" if np.isnan(value) else f"{value:.0f}" for value in truth)


@pytest.mark.parametrize("text", ANSWERS)
def test_each_row_is_true_false_or_unknown(text):
    assert answer(text) == ANSWERS[text]


def test_a_subset_leaves_out_and_counts_the_unknown_rows():
    with pytest.warns(MissingDataWarning, match="missing in 1 row"):
        assert sv.SurveyDesign(DATA).subset("x != 1").weights.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [("kind != 1", "never equals 1"), ("age != '10'", "never equals"), ("town != 'bern'", "Bern")],
)
def test_a_value_of_another_type_or_spelling_is_pointed_out(text, message):
    with pytest.warns(DataWarning, match=message):
        answer(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kind > 'low'", "no order"),
        ("positive == 1 or male == 1", "no column 'positive'"),
        ("is_old(age)", "Write @is_old"),
        ("x is None", "isna"),
        ("age", "true or false"),
        ("age > @nobody", "not defined"),
    ],
)
def test_what_has_no_answer_is_refused(text, message):
    with pytest.raises(SurveyError, match=message):
        answer(text)


@pytest.mark.parametrize(
    "text", ["age > age.mean()", "age.rank() > 2", "male in age", "index > 4", "@above_mean(age)"]
)
def test_a_part_of_a_population_cannot_answer_for_the_whole(text):
    assert answer("@is_old(age)", is_part=True) == "0110"
    with pytest.raises(SurveyError, match="read in parts"):
        answer(text, is_part=True)


def test_a_streamed_population_is_known_to_be_in_parts(tmp_path):
    frame = pd.DataFrame({"x": np.arange(9.0), "y": np.arange(9.0) ** 2})
    frame.to_parquet(tmp_path / "p.parquet", row_group_size=3)
    fit = sv.SurveyGLM.from_formula("y ~ x", frame).fit()
    with pytest.raises(SurveyError, match="read in parts"):
        fit.synthetic_total(population=sv.Population(tmp_path / "p.parquet").subset("x > x.mean()"))
