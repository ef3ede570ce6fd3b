"""Times that differ only by rounding are tied, in any unit and from any origin."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import surveymodels as sv
from surveymodels.errors import SurveyError

RNG = np.random.default_rng(0)
AGE = RNG.integers(600, 606, 60)  # in tenths, so that sums are exact
YEARS = RNG.integers(1, 8, 60)
ROWS = pd.DataFrame({"x": RNG.normal(size=60), "died": RNG.uniform(size=60) < 0.8})
ROWS["arm"] = np.arange(60) % 2


def analysis(time, entry=None):
    design = sv.SurveyDesign(ROWS.assign(time=time))
    cox = sv.SurveyCox.from_formula("time ~ x", design, status="died", entry=entry).fit()
    curves = sv.survival(design, "time", "died", domain="arm", entry=entry)
    tests = curves.logrank_test().pvalue, sv.rank_test(design, "time", "arm").pvalue
    return np.r_[cox.params, cox.bse, curves.estimate, curves.at_risk, tests]


WITH_ENTRY = analysis(AGE + YEARS, AGE)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.sampled_from([1e-15, 1, 365.25, 1e12]), st.sampled_from([0, 2000, 1.7e9]))
def test_sums_are_tied_whatever_the_unit_and_origin(unit, origin):
    entry = origin + AGE / 10
    np.testing.assert_allclose(analysis((entry + YEARS / 10) * unit, entry * unit), WITH_ENTRY)


@pytest.mark.parametrize(("origin", "dtype"), [(2000, float), (1.7e9, float), (0, np.float32)])
def test_differences_of_large_numbers_are_tied(origin, dtype):
    start, end = (origin + np.array([AGE, AGE + YEARS]) / 10).astype(dtype)
    np.testing.assert_allclose(analysis(end - start), analysis(YEARS))


def test_single_precision_is_tied_with_itself_and_with_doubles():
    entry, years = np.float32([AGE / 10, YEARS / 10])
    np.testing.assert_allclose(analysis(entry + years, entry), WITH_ENTRY)
    np.testing.assert_allclose(analysis((AGE + YEARS) / 10, entry), WITH_ENTRY)
    rows = ROWS.assign(age=entry, years=years)
    res = sv.SurveyCox.from_formula("I(age + years) ~ x", rows, status="died", entry="age").fit()
    assert res.params["x"] == pytest.approx(WITH_ENTRY[0])


@pytest.mark.parametrize(
    "times",
    [
        1.7e9 + np.r_[0, 1, 2, 1e8, 5e8, 1e9],
        1.7e9 + np.r_[0, 0.001, 0.5, 1e6, 5e6, 1e7],
        1.7e9 + 1e-6 * np.arange(6),
        np.r_[0, 1e-18, 1e-15, 1e-12, 1, 1e3],
        np.r_[1.5, 2.5, 3.5, 1e15],
        np.r_[1, 1 + 1e-9, 2, 3],
        np.float32(RNG.exponential(size=900)),
    ],
)
def test_distinct_times_stay_distinct(times):
    curve = sv.survival(sv.SurveyDesign({"time": times, "died": 1}), "time", "died")
    np.testing.assert_array_equal(curve.estimate.index.astype(times.dtype), np.unique(times))


def test_a_follow_up_of_a_rounding_error_is_refused_and_a_deliberate_instant_is_kept():
    def curve(time):
        rows = {"time": [time, 700, 900, 1100], "entry": [60.3, 0, 0, 0], "died": 1}
        return sv.survival(sv.SurveyDesign(rows), "time", "died", at=61, entry="entry")

    with pytest.raises(SurveyError, match="equal to 'time' but for rounding"):
        curve(60.1 + 0.2)
    assert curve(60.3 + 1e-9).estimate.iloc[0] == 0.75


def test_a_wanted_time_is_tied_with_the_datas():
    rows = {"time": [0.1, 0.1 + 0.2, 0.7 - 0.3, 0.7 - 0.3], "died": [1, 1, 1, 0], "x": [0, 1, 0, 1]}
    design = sv.SurveyDesign(rows)
    curve = sv.survival(design, "time", "died", at=[0.3, 0.1 + 0.2, 0.4])
    assert curve.estimate.tolist() == pytest.approx([0.5, 0.5, 0.25])
    assert curve.at_risk.tolist() == [3, 3, 2]
    assert curve.se.iloc[0] == pytest.approx(curve.se.iloc[1])
    res = sv.SurveyCox.from_formula("time ~ 0 + I(x + time)", design, status="died").fit()
    typed, held = (
        res.predict_survival(np.array([[0.5]]), at=at) for at in ([0.3, 0.4], rows["time"][1:3])
    )
    np.testing.assert_allclose(typed.estimate, held.estimate, equal_nan=False)
