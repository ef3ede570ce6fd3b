"""Advice on the columns of a frame."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.following import cases, follow
from tests.advice.schools import SCHOOLS, first_is, glm, schools

pytestmark = pytest.mark.slow

DESIGN = schools()
mean = partial(sv.mean, DESIGN)
MEALS = SCHOOLS["meals"]
TEXTS = MEALS.astype(str)
STRAY = first_is("n/a", TEXTS)
MIXED = pd.Series([1, "2"] * 100, dtype=object)
PARTLY_LABELLED = pd.Series([1, 2, 3, 4, 5, 6, 7, "don't know"] * 25, dtype="category")
CODES = (MEALS % 15).astype(str)
DAYS = pd.Timestamp("2020") + pd.to_timedelta(MEALS, "D")


def median(column):
    return sv.quantile(DESIGN, column, 0.5)


def from_csv(text, **keywords):
    return sv.SurveyDesign(pd.read_csv(io.StringIO(text), **keywords), weights="w")


@cases(
    (
        "must be a pandas or Polars DataFrame",
        lambda: sv.SurveyDesign([[1], [2]]),
        lambda: sv.SurveyDesign(pd.DataFrame([[1], [2]])),
    ),
    ("Did you mean 'meals'?", lambda: mean("meal"), lambda: mean("meals")),
    (
        "read the file with sep=';'",
        lambda: from_csv("w;x;y\n1;2;3\n4;5;6"),
        lambda: from_csv("w;x;y\n1;2;3\n4;5;6", sep=";"),
    ),
    (
        "check sep= and skiprows=",
        lambda: from_csv("w x\n1 2\n4 5"),
        lambda: from_csv("w x\n1 2\n4 5", sep=" "),
    ),
    (
        "check skiprows=, header=",
        lambda: from_csv("Title,,\nw,x,y\n1,2,3\n4,5,6"),
        lambda: from_csv("Title,,\nw,x,y\n1,2,3\n4,5,6", skiprows=1),
    ),
    (
        "Rename one",
        lambda: sv.mean(schools(SCHOOLS.rename(columns={"ell": "meals"})), "meals"),
        lambda: mean("meals"),
    ),
    ("a column name or 200 values", lambda: mean(np.ones(5)), lambda: mean(np.ones(200))),
    (
        "Align it, or pass .to_numpy()",
        lambda: mean(MEALS.rename(str)),
        lambda: mean(MEALS),
        lambda: mean(MEALS.rename(str).to_numpy()),
    ),
    ("Give it one value a row", lambda: mean(MEALS.map(lambda each: [each])), lambda: mean(MEALS)),
    (
        "Read the file with its encoding=",
        lambda: mean(pd.Series([b"K\xf6ln", b"Bonn"] * 100)),
        lambda: mean(pd.Series([b"K\xf6ln", b"Bonn"] * 100).str.decode("cp1252")),
    ),
    (
        "with pd.to_numeric if the texts are numbers",
        lambda: mean("ell", domain=MIXED),
        lambda: mean("ell", domain=pd.to_numeric(MIXED)),
    ),
    (
        "convert the column with pd.to_numeric",
        lambda: median(TEXTS),
        lambda: median(pd.to_numeric(TEXTS)),
    ),
    (
        "correct any text that is no number",
        lambda: median(STRAY),
        lambda: median(pd.to_numeric(STRAY.replace("n/a", "33"))),
    ),
    (
        "give its classes numbers with .map()",
        lambda: median("band"),
        lambda: median(SCHOOLS["band"].map({"low": 1, "mid": 2, "high": 3})),
    ),
    (
        "a number of days or years since a start",
        lambda: median(DAYS),
        lambda: median((DAYS - DAYS.min()).dt.days),
    ),
    (
        '.astype("category"), or with C() in a formula',
        lambda: mean(CODES),
        lambda: mean(CODES.astype("category")),
        lambda: glm("api00 ~ C(code)", schools(code=CODES)),
    ),
    (
        "write C() in a formula, or make them all text with .cat.rename_categories(str)",
        lambda: mean(PARTLY_LABELLED),
        lambda: mean(PARTLY_LABELLED.cat.rename_categories(str)),
        lambda: glm("api00 ~ C(code)", schools(code=PARTLY_LABELLED)),
    ),
    (
        "A formula must be text",
        lambda: sv.calibrate(DESIGN, ["meals"], DESIGN),
        lambda: glm("api00 ~ meals"),
    ),
)
def test_columns(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def test_making_a_mixed_column_text_keeps_its_missing_values():
    mixed = pd.Series([1, "a", None, 1] * 50, dtype=object)

    def as_text():
        with pytest.warns(sv.errors.MissingDataWarning):
            return mean("ell", domain=mixed.astype("string"))

    means = follow(lambda: mean("ell", domain=mixed), ".astype('string')", as_text)
    assert list(means.estimate.index) == ["1", "a"]


@pytest.mark.parametrize("other", ["New York ", "new york", "New  York", " NEW YORK", "new\tyork"])
def test_the_cleaning_that_is_spelled_out_joins_the_levels(other):
    town = pd.Series(["New York", other] * 100)
    with pytest.warns(sv.errors.DataWarning, match="clean the column") as caught:
        mean("ell", domain=town)
    calls = str(caught[0].message).partition("clean the column with ")[2].rstrip(".")
    assert len(mean("ell", domain=eval(f"town{calls}")).estimate) == 1
