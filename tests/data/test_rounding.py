"""Numbers that are equal as typed are equal, in whatever precision each is held."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import surveymodels as sv
from surveymodels.data.columns.rounding import as_typed

TENTHS = np.repeat([1, 2, 3, 7, 9], 4)
ROWS = pd.DataFrame({"t": TENTHS / 10, "u": 0.3, "y": np.sin(np.arange(20)), "died": 1})
# The type of the column, and of the user's numbers.
TYPES = [("float32", float), ("Float32", float), ("float16", float), (float, "float32")]


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.floats(-1e6, 1e6, width=32))
def test_a_single_is_read_as_the_decimal_that_it_prints_as(value):
    single = np.array([value], np.float32)
    assert as_typed(single, single.dtype)[0] == float(str(single[0]))


@pytest.mark.parametrize(("column_type", "cut_type"), TYPES)
def test_values_at_a_cut_point_fall_on_its_side(column_type, cut_type):
    design = sv.SurveyDesign(ROWS.astype({"t": column_type}))
    at = np.array([0.1, 0.3, 0.7], cut_type)
    shares = {0.1: 0.2, 0.3: 0.6, 0.7: 0.8}
    assert sv.ecdf(design, "t", at).estimate.to_dict() == pytest.approx(shares)
    assert sv.ecdf(design, "t").estimate.index.tolist() == [0.1, 0.2, 0.3, 0.7, 0.9]
    curve = sv.survival(design, "t", "died", at=at)
    assert (1 - curve.estimate).to_dict() == pytest.approx(shares)
    assert curve.at_risk.tolist() == [20, 12, 8]
    bins = np.array([0.1, 0.3, 0.7, 0.9], cut_type)
    assert sv.histogram(design, "t", bins).estimate.tolist() == pytest.approx([0.4, 0.2, 0.4])
    assert sv.mean(design, "y", domain="t").estimate.index[2] == 0.3


def test_computed_edges_hold_the_values_that_they_print_as():
    design = sv.SurveyDesign(ROWS)
    expected = np.bincount(TENTHS) / 20
    np.testing.assert_allclose(sv.histogram(design, "t", np.arange(11) * 0.1).estimate, expected)
    tiny = sv.SurveyDesign({"p": [0, 1e-20, 1, 1e15 + 1]})
    assert sv.ecdf(tiny, "p", [0, 1e15]).estimate.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(("column_type", "cut_type"), TYPES)
def test_conditions_compare_as_typed(column_type, cut_type):
    design = sv.SurveyDesign(ROWS.astype({"t": column_type}))
    cuts = pd.Series([0.3, 0.7], dtype=cut_type)
    high = cuts[1]  # noqa: F841
    counts = {"t <= u": 12, "u.eq(t)": 4, "t < @high": 12, "t <= @high": 16, "t in @cuts": 8}
    for condition, count in counts.items():
        assert design.subset(condition).weights.sum() == count, condition


def test_a_widened_column_still_equals_its_singles():
    singles = ROWS["t"].astype("float32")
    design = sv.SurveyDesign(ROWS.assign(t=singles.astype(float), single=singles))
    cut = singles[8]
    assert design.subset("t == @cut").weights.sum() == 4
    assert design.subset("t == single").weights.sum() == 20
    assert sv.ecdf(design, "t", cut).estimate.iloc[0] == pytest.approx(0.6)


def test_margins_are_at_values_as_typed():
    res = sv.SurveyGLM.from_formula("y ~ I(t > 0.3)", ROWS).fit()
    margin = res.predictive_margins("t", np.float32([0.3])).estimate
    assert margin.to_dict() == pytest.approx({0.3: ROWS["y"][:12].mean()})


@pytest.mark.parametrize(("column_type", "cut_type"), TYPES)
def test_terms_compare_as_typed_in_the_sample_and_in_new_rows(column_type, cut_type):
    rows = ROWS.astype({"t": column_type})
    cuts = np.array([0.3, 0.7], cut_type)  # noqa: F841
    for term in ("np.digitize(t, cuts)", "pd.cut(t, [0, 0.3, 1])", "I(t > u)"):
        typed = term.replace("cuts", "[0.3, 0.7]")
        expected = sv.SurveyGLM.from_formula(f"y ~ {typed}", ROWS).fit()
        res = sv.SurveyGLM.from_formula(f"y ~ {term}", rows).fit()
        np.testing.assert_allclose(res.params, expected.params)
        np.testing.assert_allclose(expected.predict(rows), expected.fittedvalues)


def test_an_outcomes_classes_are_as_typed():
    rows = ROWS.astype({"t": "float32"})
    res = sv.SurveyMNLogit.from_formula("t ~ 1", rows, reference=0.3).fit()
    assert res.predict().columns.tolist() == [0.1, 0.2, 0.3, 0.7, 0.9]
