"""Sparse and unbuilt model matrices give the answers of the plain dense ones."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.data.formula import predictors
from surveymodels.design.variance import formulas, influence
from surveymodels.errors import BoundaryWarning, SurveyError
from tests.helpers import MODELS, POPULATION, SAMPLE, assert_same, design_of

PEOPLE = POPULATION.assign(level=np.arange(len(POPULATION)) % 31)
DESIGN = design_of(PEOPLE[:600].assign(w=SAMPLE["w"]))


def answers(name, design, terms):
    """Return a fit, and estimates that use its scores, predictions and slopes."""
    res = MODELS[name](design, terms, population=PEOPLE).fit()
    return res, res.greg_total("area"), res.hybrid_total("sex"), res.get_margeff()


@pytest.mark.parametrize(
    ("name", "replicated"),
    [("linear", True), ("logit", False), ("mnlogit", False), ("ordered", False)],
)
def test_a_wide_factor(monkeypatch, name, replicated):
    design = DESIGN.to_replicates("jkn") if replicated else DESIGN
    expected = answers(name, design, "x + C(level)")
    monkeypatch.setattr(predictors, "_MANY_LEVELS", 10)
    for answer, plain in zip(answers(name, design, "x + C(level)"), expected, strict=True):
        assert_same(answer, plain, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "replicated"), [("linear", True), ("logit", False), ("mnlogit", False)]
)
def test_a_wide_factor_whose_effects_add_to_zero(monkeypatch, name, replicated):
    design = DESIGN.to_replicates("jkn") if replicated else DESIGN
    expected = answers(name, design, "x + C(level, Sum)")
    monkeypatch.setattr(predictors, "_MANY_LEVELS", 10)
    actual = answers(name, design, "x + C(level, Sum)")
    assert actual[0]._fit.weighted_equation.reference.sparse_information is None
    for answer, plain in zip(actual, expected, strict=True):
        assert_same(answer, plain, rtol=1e-6)


def test_a_wide_factor_is_still_checked(monkeypatch):
    monkeypatch.setattr(predictors, "_MANY_LEVELS", 10)
    with pytest.raises(SurveyError, match="collinear"):
        MODELS["linear"](DESIGN, "C(level) + I(1.0 * (level < 5))").fit()
    design = DESIGN.assign(event=DESIGN.data["event"] * (DESIGN.data["level"] != 7))
    with pytest.warns(BoundaryWarning):
        assert list(MODELS["logit"](design, "x + C(level)").fit().lost_params) == ["C(level)[T.7]"]


@pytest.mark.parametrize(
    "terms", ["x + C(a) + C(b)", "C(b) + C(c)", "C(a) + many", "C(a) * x + C(b)", "0 + C(a)"]
)
def test_wide_factors_that_cross_or_have_many_covariates_are_statsmodels(terms):
    rng = np.random.default_rng(0)
    rows = 2500
    sizes = {"a": 260, "b": 110, "c": 110}
    data = pd.DataFrame({k: rng.permutation(np.arange(rows) % size) for k, size in sizes.items()})
    data[[f"z{column}" for column in range(45)]] = rng.normal(size=(rows, 45))
    data[["x", "y", "w"]] = rng.lognormal(size=(rows, 3))
    formula = "y ~ " + terms.replace("many", " + ".join(data.filter(like="z")))
    res = sv.SurveyGLM.from_formula(formula, sv.SurveyDesign(data, weights="w")).fit()
    reference = sm.WLS.from_formula(formula, data, weights=data["w"]).fit(cov_type="HC0")
    assert res._fit.weighted_equation.reference.sparse_information is not None
    # The two formula engines name and order the columns differently.
    assert_allclose(np.sort(res.params), np.sort(reference.params), rtol=1e-7, atol=1e-9)
    assert_allclose(
        np.sort(res.bse), np.sort(reference.bse) * np.sqrt(rows / (rows - 1)), rtol=1e-7
    )


def test_crossed_wide_factors_in_two_unconnected_parts_are_collinear():
    rng = np.random.default_rng(0)
    half = np.arange(3000) % 2
    data = {k: 2 * rng.integers(0, 100, 3000) + half for k in "ab"} | {"y": rng.normal(size=3000)}
    with pytest.raises(SurveyError, match="collinear"):
        sv.SurveyGLM.from_formula("y ~ C(a) + C(b)", sv.SurveyDesign(data)).fit()


def test_calibration_to_many_totals(monkeypatch):
    def mean():
        return sv.mean(sv.calibrate(DESIGN, "~ x + C(level)", PEOPLE), "y", domain="sex")

    expected = mean()
    monkeypatch.setattr(predictors, "_MANY_LEVELS", 10)
    assert_same(mean(), expected)


@pytest.mark.parametrize(("name", "terms"), [("logit", "0 + group * x"), ("mnlogit", "I(z + 1e4)")])
def test_a_tall_matrix(monkeypatch, name, terms):
    expected = answers(name, DESIGN, terms)
    monkeypatch.setattr(predictors, "TALL_ENTRIES", 1)
    actual = answers(name, DESIGN, terms)
    assert_allclose(actual[0].model.exog, expected[0].model.exog)
    null = MODELS[name](DESIGN, "1").fit()
    assert_allclose(actual[0].lr_test(null).pvalue, expected[0].lr_test(null).pvalue, rtol=1e-5)
    for answer, plain in zip(actual, expected, strict=True):
        assert_same(answer, plain, rtol=1e-6)


@pytest.mark.parametrize("calibrated", [False, True])
def test_the_cells_of_a_large_table(monkeypatch, calibrated):
    def shares():
        design = sv.calibrate(DESIGN, "~ x", PEOPLE) if calibrated else DESIGN
        res = sv.LogLinearIPF.from_formula("~ status + sex", design, given=["sex", "area"]).fit()
        cells = res.cell_proportions()
        return cells, cells.sum(over="area"), cells - res.cell_proportions() / 2

    expected = shares()
    monkeypatch.setattr(influence, "_MANY_ENTRIES", 0)
    for answer, plain in zip(shares(), expected, strict=True):
        assert_same(answer, plain)
        assert_allclose(answer.cov(), plain.cov(), atol=1e-15)


@pytest.mark.parametrize("calibrated", [False, True])
def test_shares_whose_denominators_fan_out(monkeypatch, calibrated):
    def shares():
        design = sv.calibrate(DESIGN, "~ x", PEOPLE) if calibrated else DESIGN
        return sv.mean(design, "status", domain="level"), sv.mean(design, "group", domain="sex")

    expected = shares()
    monkeypatch.setattr(influence, "_MANY_ENTRIES", 0)
    for answer, plain in zip(shares(), expected, strict=True):
        assert_same(answer, plain)


def test_many_clusters(monkeypatch):
    expected = answers("mnlogit", DESIGN, "x")
    monkeypatch.setattr(formulas, "_FEW_CLUSTERS", 0)
    monkeypatch.setattr(formulas, "CHUNK_ROWS", 5)
    for answer, plain in zip(answers("mnlogit", DESIGN, "x"), expected, strict=True):
        assert_same(answer, plain)


def test_a_long_fit_from_its_pilot_is_statsmodels():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(90_000, 2)))
    y = 1 * (x.sum(axis=1) > rng.logistic(size=len(x)))
    res = sv.SurveyMNLogit(y, x).fit()
    reference = sm.Logit(y, x).fit(disp=0, cov_type="HC0")
    assert_allclose(np.ravel(res.params), reference.params, rtol=1e-9)
    assert_allclose(np.ravel(res.bse), reference.bse * np.sqrt(len(x) / (len(x) - 1)), rtol=2e-6)
    assert_allclose(res.llf, reference.llf, rtol=1e-12)


@pytest.mark.parametrize("strata", [None, "stratum"])
@pytest.mark.parametrize("weighted", [True, False])
def test_rows_merged_by_cell_are_rows_that_are_each_a_psu(monkeypatch, strata, weighted):
    data = SAMPLE.assign(row=np.arange(600), inside=SAMPLE["x"] > -1)

    def estimates(psu):
        design = sv.SurveyDesign(data, weights="w", strata=strata, psu=psu).subset("inside")
        model = sv.LogLinearIPF.from_formula(
            "~ status + sex", design, given=["sex", "area"], weighted=weighted
        )
        res = model.fit()
        assert res._fit.scores.has_few_patterns
        return (
            res,
            res.cell_proportions(),
            res.greg_total("group", population=PEOPLE.query("x > -1")),
        )

    found = estimates(None)
    monkeypatch.setattr(formulas, "_have_few_patterns", lambda terms: False)
    for one, plain in zip(found, estimates("row"), strict=True):
        assert_same(one, plain)


def test_linear_predictions_of_replicates_are_those_of_their_own_fits():
    res = MODELS["linear"](DESIGN.to_replicates("jkn", mse=True), "x + z").fit()
    x = sm.add_constant(PEOPLE[["x", "z"]])
    stack = res._fit.sample.stack.values
    fits = (sm.WLS(PEOPLE["y"][:600], x[:600], weights=w).fit() for w in stack)
    totals = np.array([fit.predict(x).groupby(PEOPLE["area"]).sum() for fit in fits])
    synthetic = res.synthetic_total("area", population=PEOPLE)
    assert_allclose(synthetic.estimate, totals[0])
    assert_allclose(synthetic.se**2, 3 / 4 * ((totals[1:] - totals[0]) ** 2).sum(axis=0))
