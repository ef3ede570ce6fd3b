"""The advice of models with an area effect, and of ``prediction_total``."""

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from surveymodels.models.areas import results
from tests.advice.following import follow
from tests.helpers import FAMILIES
from tests.studies.censuses import households

pytestmark = pytest.mark.slow

_RNG = np.random.default_rng(0)
CENSUS = households(_RNG, _RNG.normal(size=12), 40)
SAMPLE = CENSUS.groupby("area").head(8).assign(w=5.0)
TOTALS = CENSUS.assign(Intercept=1).groupby("area")[["Intercept", "x"]].sum()
FORMULA = "log_income ~ x + (1 | area)"


def fit(formula=FORMULA, data=SAMPLE, model=sv.SurveyGLM, **options):
    design = sv.SurveyDesign(data, weights="w") if isinstance(data, pd.DataFrame) else data
    return model.from_formula(formula, design, **options).fit()


@pytest.fixture(scope="module")
def res():
    return fit()


def test_too_few_areas():
    two = SAMPLE.query("area < 2")
    follow(lambda: fit(data=two), "Make it a fixed term", lambda: fit("log_income ~ C(area)", two))


def test_too_many_classes():
    data = SAMPLE.assign(y=pd.qcut(SAMPLE["log_income"], 13, labels=False))
    follow(
        lambda: fit("y ~ (1 | area)", data, sv.SurveyMNLogit),
        "Merge classes, or use SurveyOrdered",
        lambda: fit("y ~ (1 | area)", data.assign(y=data["y"] // 5), sv.SurveyMNLogit),
        lambda: fit("y ~ (1 | area)", data, sv.SurveyOrdered),
    )


def test_one_row_an_area():
    means = SAMPLE.groupby("area", as_index=False)[["log_income", "x", "w"]].mean().assign(v=0.02)
    follow(
        lambda: fit(data=means),
        "sv.FayHerriot",
        lambda: sv.FayHerriot.from_formula("log_income ~ x", means, variance="v").fit(),
        lambda: fit("log_income ~ x", means),
    )


def test_an_outcome_of_the_area_itself():
    data = SAMPLE.assign(coastal=SAMPLE["area"] % 2)
    binomial = FAMILIES.Binomial()
    follow(
        lambda: sv.SurveyGLM.from_formula("coastal ~ (1 | area)", data, family=binomial).fit(
            maxiter=10
        ),
        "model one row an area",
        lambda: fit("coastal ~ 1", data.groupby("area").head(1), family=binomial),
    )


def test_negative_weights():
    design = sv.SurveyDesign(SAMPLE, weights="w")
    far = sv.Population.from_totals({"x": 300}, size=len(CENSUS))
    with pytest.warns(sv.errors.SurveyWarning):
        linear = sv.calibrate(design, "x", far)
    follow(
        lambda: fit(data=linear),
        "method='raking' or bounds=, or fit on the design before calibration",
        lambda: fit(data=sv.calibrate(design, "x", far, method="raking")),
        lambda: fit(data=sv.calibrate(design, "x", far, bounds=(0.01, 9))),
        lambda: fit(data=design),
    )


@pytest.mark.parametrize(
    ("call", "advice", "remedy"),
    [
        (
            lambda r: r.lr_test(fit("log_income ~ (1 | area)")),
            "Use wald_test()",
            lambda r: r.wald_test("x"),
        ),
        (lambda r: r.design_effects(), "Fit that one", lambda r: fit("x ~ size").design_effects()),
        (lambda r: r.gof(), "plot_residuals()", lambda r: r.plot_residuals()),
        (lambda r: r.gof(), "check_areas()", lambda r: r.check_areas()),
    ],
)
def test_what_an_area_effect_rules_out(res, call, advice, remedy):
    follow(lambda: call(res), advice, lambda: remedy(res))


def test_a_weights_test_that_does_not_converge(monkeypatch):
    data = SAMPLE.assign(w=np.arange(len(SAMPLE)) % 3 + 4)
    model = sv.SurveyGLM.from_formula(FORMULA, data, weights="w")
    with pytest.warns(sv.errors.ConvergenceWarning):
        stopped = model.fit(maxiter=1)
    follow(stopped.weights_test, "maxiter", lambda: model.fit(maxiter=100).weights_test())
    monkeypatch.setattr(results, "_REFIT_STEPS", 0)
    follow(model.fit().weights_test, "Simplify", fit("log_income ~ x", data).weights_test)


@pytest.mark.parametrize("formula", [FORMULA, "log_income ~ x"])
def test_a_population_that_lacks_a_sampled_area(formula):
    res = fit(formula)
    part = CENSUS.query("area > 2")
    subset = fit(formula, sv.SurveyDesign(SAMPLE, weights="w").subset("area > 2"))
    for method in ("prediction_total", "greg_total"):
        follow(
            lambda: getattr(res, method)("area", population=part),  # noqa: B023
            "complete it, or subset. To predict a census that does not hold the sample",
            lambda: getattr(res, method)("area", population=CENSUS),  # noqa: B023
            lambda: getattr(subset, method)("area", population=part),  # noqa: B023
            lambda: res.prediction_total("area", population=part, contains_sample=False),
        )


@pytest.mark.parametrize(
    "totals", [TOTALS.sum(), TOTALS[["x"]], TOTALS.rename_axis("county"), TOTALS.reset_index()]
)
def test_totals_that_are_not_by_area(res, totals):
    follow(
        lambda: res.prediction_total(population=sv.Population.from_totals(totals)),
        "a frame with 'area' in its index, and the numbers of units in a column 'Intercept'",
        lambda: res.prediction_total(population=sv.Population.from_totals(TOTALS)),
    )


@pytest.mark.parametrize(
    ("family", "options"),
    [(FAMILIES.Poisson(), {}), (None, {"of": np.exp}), (None, {"members": "size"})],
)
def test_what_totals_cannot_give(family, options):
    res = fit("visits ~ x + (1 | area)", family=family)
    cells = CENSUS.value_counts(["area", "x", "size"]).reset_index(name="N")
    follow(
        lambda: res.prediction_total(population=sv.Population.from_totals(TOTALS), **options),
        "a row for each unit, or cell counts",
        lambda: res.prediction_total(population=CENSUS, **options),
        lambda: res.prediction_total(population=sv.Population(cells, counts="N"), **options),
    )


@pytest.mark.parametrize("formula", [FORMULA, "log_income ~ x"])
def test_an_estimated_population(formula):
    res = fit(formula)
    survey = sv.SurveyDesign(households(np.random.default_rng(1), np.zeros(12), 40))
    follow(
        lambda: res.prediction_total(population=survey),
        "Use greg_total",
        lambda: res.greg_total(population=survey),
    )


def test_totals_without_a_size():
    res = fit("log_income ~ 0 + x")
    totals = {"x": CENSUS["x"].sum()}
    assert "a size=" in str(res.prediction_total(population=totals))
    sized = res.prediction_total(population=sv.Population.from_totals(totals, size=len(CENSUS)))
    assert "a size=" not in str(sized)


@pytest.mark.parametrize(
    ("sample", "advice"),
    [
        (SAMPLE.drop(columns="size"), "Add it, or predict every unit with contains_sample=False"),
        (SAMPLE.assign(size=50), "Give both the same numbers, or predict every unit"),
    ],
)
def test_members_that_the_sample_does_not_share(res, sample, advice):
    other = fit(data=sample)
    options = {"population": CENSUS, "members": "size"}
    follow(
        lambda: other.prediction_total("area", **options),
        advice,
        lambda: res.prediction_total("area", **options),
        lambda: other.prediction_total("area", contains_sample=False, **options),
    )


@pytest.mark.parametrize("bad", [np.nan, -1])
def test_members_that_are_no_count(res, bad):
    def predicted(last):
        census = CENSUS.assign(size=np.r_[CENSUS["size"][:-1], last])
        return res.prediction_total("area", population=census, members="size")

    follow(lambda: predicted(bad), "0 is allowed", lambda: predicted(2), lambda: predicted(0))


def test_members_under_a_model_of_nonresponse():
    data = CENSUS.assign(poor=CENSUS["poor"].where(np.arange(len(CENSUS)) % 4 > 0))
    model = sv.NonignorableResponseModel.from_formula("poor ~ x", data, response="~ poor")
    options = {"population": CENSUS, "members": "size"}
    res = model.fit()
    found = follow(
        lambda: res.prediction_total(**options),
        "Pass contains_sample=False",
        lambda: res.prediction_total(contains_sample=False, **options),
    )
    assert found.estimate.sum() == pytest.approx(CENSUS["size"].sum())
