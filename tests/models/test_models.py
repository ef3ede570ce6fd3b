"""Coefficients and their standard errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.tools.numdiff import approx_fprime

import surveymodels as sv
from surveymodels.errors import ConvergenceWarning, DataWarning, SurveyError
from tests.helpers import (
    FAMILIES,
    MODELS,
    POPULATION,
    SAMPLE,
    assert_matches_differences,
    assert_matches_r,
    assert_matches_replication,
    assert_same,
    design_of,
    loglinear,
    simulated_population,
    values_of,
)

LINKS = FAMILIES.links


def _model(name, design, **keywords):
    return (
        loglinear(design, **keywords)
        if name == "loglinear"
        else MODELS[name](design, "x + group", **keywords)
    )


@pytest.mark.parametrize("name", [*MODELS, "loglinear"])
def test_standard_errors_match_numerical_differentiation(name):
    def everything(design):
        model = _model(name, design, population=POPULATION)
        fit = model.fit(starts=1) if name == "nonignorable" else model.fit()
        totals = [
            fit.greg_total(["area", "sex"]),
            fit.hybrid_total("area"),
            fit.synthetic_total("area"),
        ]
        return [
            fit,
            *totals,
            fit.predictive_margins("group"),
            fit.get_prediction(POPULATION.iloc[:3]),
        ]

    assert_matches_differences(everything)


@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("name", [*MODELS, "loglinear"])
def test_unweighted_parts_bypass_the_weighting_steps(name, weighted):
    def everything(design):
        design = sv.poststratify(design, POPULATION["area"].value_counts())
        fit = _model(name, design, population=POPULATION, weighted=weighted).fit()
        return [fit, fit.greg_total("sex"), fit.prediction_total("area"), fit.hybrid_total()]

    assert_matches_replication(everything)


@pytest.mark.parametrize("name", [*MODELS, "loglinear"])
def test_a_model_is_a_statsmodels_model_with_true_derivatives(name):
    model = _model(name, design_of())
    fit = model.fit()
    assert isinstance(model, LikelihoodModel)
    assert isinstance(fit, LikelihoodModelResults)
    point = values_of(fit) + 0.05
    assert_allclose(
        model.score(point), approx_fprime(point, model.loglike, centered=True), rtol=1e-5, atol=1e-4
    )
    assert_allclose(
        model.hessian(point), approx_fprime(point, model.score, centered=True), rtol=1e-4, atol=1e-2
    )
    assert_allclose(SAMPLE["w"] @ model.score_obs(point), model.score(point), rtol=1e-6, atol=1e-6)
    assert_allclose(model.predict(values_of(fit)), fit.predict())


def test_the_unweighted_multinomial_is_statsmodels():
    expected = smf.mnlogit("code ~ x * group", SAMPLE.assign(code=SAMPLE["status"].cat.codes)).fit(
        disp=0
    )
    found = MODELS["mnlogit"](design_of(), "x * group", weighted=False).fit()
    assert_allclose(found.params.loc[expected.params.index], expected.params, rtol=1e-7)
    assert found.params.columns.tolist() == ["mid", "high"]


@pytest.mark.parametrize(
    "rhs",
    [
        "0 + group:sex",
        "C(area, Sum) * x",
        "group:x + sex",
        "bs(z, 4):sex",
        "cr(z, df=3) - 1",
        "C(group, Treatment('c'))",
        "I(x > 0)",
    ],
)
def test_model_matrices_are_patsys(rhs):
    import patsy  # noqa: PLC0415

    expected = patsy.dmatrix(
        rhs, SAMPLE.astype({"group": object, "sex": object}), return_type="dataframe"
    )
    model = MODELS["linear"](design_of(), rhs)
    assert model.exog_names == expected.columns.tolist()
    assert_allclose(model.exog, expected, atol=1e-13)


def test_the_reference_class_changes_only_the_labels():
    first, last = (MODELS["mnlogit"](design_of(), "x", reference=r).fit() for r in (None, "high"))
    assert_allclose(last.params["low"], -first.params["high"])
    assert_same(
        last.greg_total("area", population=POPULATION),
        first.greg_total("area", population=POPULATION),
    )


def test_class_specific_covariates():
    def fit(design):
        return MODELS["mnlogit"](design, "x", class_formulas={"high": "~ x + group + z"}).fit()

    found = fit(design_of())
    assert found.params.loc["z", "mid"] == 0
    assert np.isnan(found.bse.loc["z", "mid"])
    assert len(found.cov_params()) == 2 + 5
    weighted = found.resid_response.mul(SAMPLE["w"], axis=0)
    assert_allclose([weighted["high"] @ SAMPLE["z"], weighted["mid"] @ SAMPLE["x"]], 0, atol=1e-7)
    assert abs(weighted["mid"] @ SAMPLE["z"]) > 1
    assert_matches_differences(lambda d: [fit(d), fit(d).greg_total("area", population=POPULATION)])


@pytest.mark.parametrize(
    ("name", "formula", "design", "family", "keywords"),
    [
        ("cloglog", "awards ~ ell + meals", "strat", FAMILIES.Binomial(LINKS.CLogLog()), {}),
        (
            "inverse_gaussian_log",
            "enroll ~ stype + meals",
            "strat",
            FAMILIES.InverseGaussian(LINKS.Log()),
            {},
        ),
        ("poisson_exposure", "ell ~ meals", "strat", FAMILIES.Poisson(), {"exposure": "enroll"}),
    ],
)
def test_glms_match_r(name, formula, design, family, keywords, request):
    model = sv.SurveyGLM.from_formula(
        formula, request.getfixturevalue(design), family=family, **keywords
    )
    assert_matches_r(model.fit(), name, rtol=1e-5)


def test_gamma_with_its_canonical_link_matches_r(clus):
    model = sv.SurveyGLM.from_formula("enroll ~ stype + meals", clus, family=FAMILIES.Gamma())
    assert_matches_r(model.fit(), "gamma_inverse")


def test_ordered_probit_matches_r(strat):
    fit = sv.SurveyOrdered.from_formula("band ~ stype + meals", strat, distr="probit").fit()
    assert_matches_r(fit, "ordered_probit", rtol=1e-3)  # R's Hessian is numerical
    assert_matches_differences(lambda d: MODELS["ordered"](d, "x", distr="probit").fit())


def _families():
    links = {
        "Binomial": ["Logit", "Probit", "CLogLog", "LogLog", "Cauchy", "Log", "LogC", "Identity"],
        "Poisson": ["Log", "Identity", "Sqrt"],
        "Gaussian": ["Identity", "Log", "InversePower"],
        "Gamma": ["InversePower", "Log", "Identity"],
        "InverseGaussian": ["InverseSquared", "InversePower", "Log", "Identity"],
        "NegativeBinomial": ["Log", "Identity", "NegativeBinomial"],
        "Tweedie": ["Log", "Sqrt"],
    }
    return [(family, link) for family, names in links.items() for link in names]


@pytest.mark.parametrize(("kind", "link"), _families())
def test_every_family_and_link_matches_statsmodels_and_the_textbook_sandwich(kind, link):
    outcome = {
        "Binomial": "event",
        "Poisson": "count",
        "NegativeBinomial": "count",
        "Tweedie": "count",
    }.get(kind, "z")
    more = {"Tweedie": {"var_power": 1.5}, "NegativeBinomial": {"alpha": 0.5}}.get(kind, {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels warns of links that can leave the range
        family = getattr(FAMILIES, kind)(link=getattr(LINKS, link)(), check_link=False, **more)
        theirs = smf.glm(
            f"{outcome} ~ area + group", SAMPLE, family=family, freq_weights=SAMPLE["w"].to_numpy()
        )
        start = np.r_[family.link(np.array([SAMPLE[outcome].mean()])), 0, 0, 0]
        expected = theirs.fit(start, tol=1e-13, tol_criterion="params")
    design = sv.SurveyDesign(SAMPLE, weights="w")
    found = sv.SurveyGLM.from_formula(f"{outcome} ~ area + group", design, family=family).fit()
    assert found.converged
    assert found.mle_retvals["iterations"] < 12
    assert_allclose(found.params, expected.params, rtol=1e-6, atol=1e-9)
    point, model = found.params.to_numpy() * 1.01, found.model
    hessian = approx_fprime(point, model.score, centered=True)
    assert_allclose(model.hessian(point), hessian, atol=1e-5 * np.abs(hessian).max())
    x, mean, w = theirs.exog, np.asarray(expected.mu), SAMPLE["w"].to_numpy()
    slope = 1 / family.link.deriv(mean)
    scores = x * (w * (theirs.endog - mean) * slope / family.variance(mean))[:, None]
    bread = np.linalg.inv(x.T * (w * slope**2 / family.variance(mean)) @ x)
    assert_allclose(found.bse**2, np.diag(bread @ scores.T @ scores @ bread) * 600 / 599, rtol=1e-5)


def test_offsets_reach_the_population():
    fit = MODELS["poisson"](design_of(), "x", exposure="z").fit()
    expected = (
        POPULATION["z"] * np.exp(fit.params["Intercept"] + fit.params["x"] * POPULATION["x"])
    ).sum()
    assert_allclose(fit.synthetic_total(population=POPULATION).estimate, expected)
    by_array = MODELS["poisson"](design_of(), "x", offset=np.log(SAMPLE["z"].to_numpy())).fit()
    assert_same(by_array, fit)
    with pytest.raises(SurveyError, match="no column 'offset'"):
        by_array.synthetic_total(population=POPULATION)


def test_the_last_level_of_a_text_outcome_is_the_event():
    text, number = (
        sv.SurveyGLM.from_formula(f"{y} ~ x", design_of(), family=FAMILIES.Binomial()).fit()
        for y in ("sex", "I(1 * (sex == 'Male'))")
    )
    assert_same(text, number)
    assert text.hybrid_total().estimate.index.tolist() == ["sex[Male]"]


@pytest.mark.parametrize("model", [sv.SurveyMNLogit, sv.SurveyOrdered, sv.SurveyGLM])
def test_arrays_give_what_a_formula_gives(model):
    expected = model.from_formula("status ~ x + z", design_of()).fit()
    exog = SAMPLE[["x", "z"]] if model is sv.SurveyOrdered else sm.add_constant(SAMPLE[["x", "z"]])
    found = model(SAMPLE["status"], exog, design=design_of()).fit()
    assert_same(found, expected)
    assert_same(
        found.greg_total("area", population=POPULATION),
        expected.greg_total("area", population=POPULATION),
    )
    assert_same(found.get_margeff(), expected.get_margeff())
    assert_same(model(SAMPLE["status"].array, exog.to_numpy(), design=design_of()).fit(), expected)


def test_a_frame_with_design_keywords_is_a_design():
    direct = MODELS["mnlogit"](SAMPLE, "x", weights="w", strata="stratum", psu="psu").fit()
    assert_same(direct, MODELS["mnlogit"](design_of(), "x").fit(), rtol=0)
    with pytest.raises(SurveyError, match="design already"):
        MODELS["mnlogit"](design_of(), "x", weights="w")


def test_a_fit_on_patterns_equals_the_fit_on_rows():
    data = SAMPLE.assign(male=1.0 * (SAMPLE["sex"] == "Male"))
    for name in ("mnlogit", "logit"):
        pooled, plain = (MODELS[name](design_of(data), rhs) for rhs in ("sex", "male"))
        assert pooled._specification.equation.n_rows < 7 < plain._specification.equation.n_rows
        assert_same(pooled.fit(), plain.fit())


def test_a_large_fit_started_from_a_pilot_is_the_same_fit():
    design = design_of(simulated_population(90_000).assign(w=1.0))
    model = MODELS["mnlogit"](design, "x + group")
    assert model._specification.weighted_equation._pilot is not None
    assert_same(model.fit(), model.fit(np.zeros(8)))


@pytest.mark.parametrize("name", ["mnlogit", "ordered", "poisson", "tobit", "nonignorable"])
def test_non_convergence_is_never_silent(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = MODELS[name](design_of(), "x + group").fit(maxiter=1)
    assert ConvergenceWarning in [each.category for each in caught]
    assert not fit.converged
    assert "did not converge" in str(fit.summary())
    assert "did not converge" in repr(fit.hybrid_total())


def test_a_bad_start_still_converges():
    model = MODELS["mnlogit"](design_of(), "x")
    assert_same(model.fit([30.0, -20, -25, 40]), model.fit())


def test_text_in_an_ordered_model_warns_of_its_order():
    with pytest.warns(DataWarning, match="alphabetical: 'high', 'low', 'mid'"):
        MODELS["ordered"](design_of(SAMPLE.astype({"status": str})), "x")


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("area ~ x", {"family": FAMILIES.Binomial()}, r"'area' is outside 0 to 1.*Recode"),
        ("x ~ z", {"family": FAMILIES.Poisson()}, "'x' is negative"),
        ("status ~ x", {"family": FAMILIES.Binomial()}, "SurveyMNLogit"),
        ("y ~ np.log(x)", {}, r"'np.log\(x\)' is not finite"),
        ("~ x", {}, "one outcome"),
        ("y ~ x", {"exposure": "z"}, "log link"),
    ],
)
def test_bad_models_are_refused(formula, keywords, message):
    with pytest.raises(SurveyError, match=message):
        sv.SurveyGLM.from_formula(formula, design_of(), **keywords)


def test_predict_keeps_the_rows_of_new_data():
    fit = MODELS["mnlogit"](design_of(), "x + group").fit()
    new = pd.DataFrame({"x": [0.0, None], "group": ["c", "a"]}, ["p", "q"])
    with pytest.warns(sv.errors.MissingDataWarning):
        found = fit.predict(new)
    assert found.isna().any(axis=1).to_dict() == {"p": False, "q": True}
    assert_allclose(found.loc["p"].sum(), 1)
