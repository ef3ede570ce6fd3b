"""Inside a term a column is what it is in statsmodels, and new rows never change a term."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from tests.helpers import FAMILIES, SAMPLE, assert_same

DATA = SAMPLE.iloc[:300].assign(
    year=2015 + np.arange(300) % 6,
    single=(np.arange(300) % 3 / 10).astype("float32"),
    id=2**60 + np.arange(300),
    date=pd.date_range("2020-01-01", periods=300),
    visits=np.where(np.arange(300) % 30 == 0, np.arange(300) // 30 + 1, 0),
)
DESIGN = sv.SurveyDesign(DATA)
SCORE = {"a": 1, "b": 2, "c": 5}


def fit(term):
    return sv.SurveyGLM.from_formula(f"y ~ {term}", DESIGN).fit()


@pytest.mark.parametrize(
    "term",
    [
        "group.map(SCORE)",
        "I(group + sex == 'aMale')",
        "I(date > '2020-02-01')",
        "I(status > 'low')",
        "status.cat.codes",
        "I(single > 0.1)",
        "I(id % 2)",
        "np.bitwise_and(year, 1)",
        "I(year - year.min())",
        "I(x / x.max())",
        "group.astype('category').cat.codes",
    ],
)
def test_a_term_has_patsys_values_in_the_sample_and_in_a_part_of_it(term):
    x = np.asarray(patsy.dmatrix(term, DATA))
    params = np.linalg.lstsq(x, DATA["y"], rcond=None)[0]
    res = fit(term)
    assert_allclose(res.params, params)
    part = ((DATA["year"] > 2017) & (DATA["group"] != "a") & (DATA["x"] < 1)).to_numpy()
    assert_allclose(res.predict(DATA[part]), x[part] @ params)


@pytest.mark.parametrize(
    "term", ["x.rank()", "I(x - x.mean())", "I(visits > visits.median())", "x.cumsum()"]
)
def test_a_term_that_cannot_be_learned_is_refused_for_new_data(term):
    with pytest.raises(SurveyError, match="depends on the other rows"):
        fit(term).predict(DATA[DATA["visits"] > 0])


def test_a_new_minimum_does_not_move_the_origin():
    with pytest.raises(SurveyError, match="depends on the other rows"):
        fit("I(year - year.min())").predict({"year": [2000, 2016]})


def test_new_dates_are_read_in_the_samples_zone_and_form():
    zoned = DATA.assign(date=DATA["date"].dt.tz_localize("Asia/Tokyo"))
    res = sv.SurveyGLM.from_formula("y ~ date.dt.day", zoned).fit()
    in_utc = zoned.assign(date=zoned["date"].dt.tz_convert("UTC"))
    assert_allclose(res.predict(in_utc), res.fittedvalues)
    res = fit("date.dt.day")
    assert_allclose(res.predict(DATA.astype({"date": str})), res.fittedvalues)
    with pytest.raises(SurveyError, match="holds dates in the sample"):
        res.predict({"date": ["01/02/2020"]})


@pytest.mark.parametrize("role", ["exposure", "offset", "var_weights"])
def test_an_array_never_replaces_the_column_of_its_name(role):
    data = DATA.assign(**{role: DATA["event"]})
    array, name = (
        sv.SurveyGLM.from_formula(
            f"count ~ {role}", data, family=FAMILIES.Poisson(), **{role: value}
        ).fit()
        for value in (data["z"].to_numpy(), "z")
    )
    assert_same(array, name)


def test_the_contrast_of_an_outcome_sets_the_reference_class():
    res = sv.SurveyMNLogit.from_formula("C(group, Treatment('b')) ~ x", DESIGN).fit()
    assert list(res.params.columns) == ["a", "c"]
    by_position = sv.SurveyMNLogit.from_formula("C(group, Treatment(-2)) ~ x", DESIGN).fit()
    assert list(by_position.params.columns) == ["a", "c"]
    with pytest.raises(SurveyError, match="The reference class 7"):
        sv.SurveyMNLogit.from_formula("C(group, Treatment(7)) ~ x", DESIGN)


def test_a_number_with_one_label_is_not_silently_classes():
    file = io.BytesIO()
    ages = pd.DataFrame({"age": np.arange(300) % 30, "y": DATA["y"]})
    ages.to_stata(file, value_labels={"age": {29: "29 or more"}})
    with pytest.warns(DataWarning, match="'age' holds numbers with labels"):
        sv.SurveyGLM.from_formula("y ~ age", pd.read_stata(io.BytesIO(file.getvalue())))


def test_a_series_from_outside_is_not_paired_with_other_rows():
    frame = pd.DataFrame({"x": [1.0, 4, 2, 8, 5], "y": [1.0, 3, 2, 5, 3]}).sort_values("x")
    outer = frame["x"] ** 2  # noqa: F841
    with pytest.raises(sv.errors.SurveyError, match="Make it a column"):
        sv.SurveyGLM.from_formula("y ~ I(x * outer)", frame)


def test_a_users_transform_may_take_any_keyword():
    class Centred:
        def memorize_chunk(self, values, kind):
            self.centre = getattr(np, kind)(values)

        def memorize_finish(self):
            pass

        def transform(self, values, kind):
            return values - self.centre

    centred = patsy.stateful_transform(Centred)  # noqa: F841
    fit = sv.SurveyGLM.from_formula("y ~ centred(x, kind='median')", SAMPLE).fit()
    assert_allclose(fit.predict({"x": [SAMPLE["x"].median()]}), fit.params["Intercept"])
