"""Tests, AIC, predictions and margins."""

import inspect

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

import surveymodels as sv
from surveymodels.errors import SurveyError, VarianceWarning
from surveymodels.inference.significance import saddlepoint_pvalue
from tests.helpers import (
    FAMILIES,
    MODELS,
    POPULATION,
    SAMPLE,
    R,
    assert_matches_differences,
    assert_matches_r,
    design_of,
    infinitesimal_jackknife,
)

NESTED = {
    "test_logit": ("nhanes", "HI_CHOL ~ agecat + RIAGENDR", ["C(race)"], FAMILIES.Binomial()),
    "test_linear": ("clus", "api00 ~ meals", ["stype", "ell"], FAMILIES.Gaussian()),
    "test_counts": ("strat", "ell ~ meals", ["stype"], FAMILIES.Poisson()),
}


def _pair(name, request):
    design, formula, terms, family = NESTED[name]
    formulas = " + ".join([formula, *terms]), formula
    return [
        sv.SurveyGLM.from_formula(f, request.getfixturevalue(design), family=family).fit()
        for f in formulas
    ]


@pytest.mark.parametrize("name", NESTED)
def test_wald_and_likelihood_ratio_tests_match_r(name, request):
    full, small = _pair(name, request)
    matrix = np.eye(len(full.params))[~full.params.index.isin(small.params.index)]
    wald = full.wald_test(matrix, adjust=False)
    ratio = full.lr_test(small)
    expected = R[name]
    assert_allclose([wald.statistic, wald.pvalue], expected["F"] + expected["wald_p"], rtol=1e-5)
    effect = ratio.design_effects.mean()
    assert_allclose(ratio.statistic / effect, expected["scaled"], rtol=1e-6)
    assert_allclose(ratio.design_effects / effect, expected["effects"], rtol=1e-5)
    assert_allclose(ratio.pvalue, expected["lr_p"], rtol=1e-4)
    count = len(matrix)
    df = full.df_resid
    adjusted = full.wald_test(matrix)
    assert_allclose(
        [adjusted.statistic, adjusted.df_denom],
        [wald.statistic * (df - count + 1) / df, df - count + 1],
    )


@pytest.mark.parametrize("name", ["logit", "counts"])
def test_aic_matches_r(name, request):
    assert_allclose(_pair(f"test_{name}", request)[0].aic, R["aic"][name], rtol=1e-7)


def test_the_gaussian_aic_is_near_the_usual_one_in_a_simple_sample():
    design_based = [
        MODELS["linear"](sv.SurveyDesign(POPULATION), rhs).fit().aic
        for rhs in ("x", "x + group + z")
    ]
    usual = [smf.ols(f"y ~ {rhs}", POPULATION).fit().aic for rhs in ("x", "x + group + z")]
    assert_allclose(np.diff(design_based), np.diff(usual), atol=0.5)


def test_the_saddlepoint_is_near_the_exact_f_distribution():
    for statistic in (0.5, 3.0, 3.0001, 12.0):
        assert_allclose(
            saddlepoint_pvalue(2 * statistic, np.full(3, 2.0), 20),
            stats.f.sf(statistic / 3, 3, 20),
            rtol=0.02,
        )


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_the_same_tests(name):
    design = sv.SurveyDesign(SAMPLE, weights="w")
    full = MODELS[name](design, "x + sex + z").fit()
    small = MODELS[name](design, "x").fit()
    table = full.wald_test_terms().table
    assert table.loc["x", "pvalue"] < 1e-6
    # That model's classes have coefficients that add to a constant, and it has no likelihood.
    if name != "indicators":
        names = [
            n
            for n in full.cov_params().index
            if str(n if isinstance(n, str) else n[1]).endswith(("z", "Male]"))
        ]
        wald = full.wald_test(np.eye(len(full.cov_params()))[full.cov_params().index.isin(names)])
        assert_allclose(full.lr_test(small).pvalue, wald.pvalue, atol=0.06)
        ratio = full.lr_test(small)
        assert_allclose(
            full.aic - small.aic, 2 * ratio.design_effects.sum() - ratio.statistic, atol=2.5
        )
    assert 0 <= full.weights_test().pvalue <= 1
    # Kish's 1.1 over the fpc 0.85
    assert_allclose(np.ravel(full.design_effects()), 1.27, rtol=0.35)


def test_design_effects_are_one_in_a_simple_sample(api):
    fit = sv.SurveyMNLogit.from_formula("band ~ meals + ell", api.simple, fpc="fpc").fit()
    assert_allclose(fit.design_effects(), 1)


def test_nesting_is_found_by_column_space_and_checked():
    fits = {
        rhs: MODELS["logit"](design_of(), rhs).fit()
        for rhs in ("C(area)", "area", "area + I(area**2) + I(area**3)", "z")
    }
    by_space = fits["C(area)"].lr_test(fits["area"])
    assert_allclose(
        by_space.pvalue, fits["area + I(area**2) + I(area**3)"].lr_test(fits["area"]).pvalue
    )
    for large, small in (("C(area)", "z"), ("area", "C(area)")):
        with pytest.raises(SurveyError, match="not nested"):
            fits[large].lr_test(fits[small])
    with pytest.raises(SurveyError, match="different rows"):
        fits["C(area)"].lr_test(MODELS["logit"](design_of().subset("x > 0"), "area").fit())


def test_the_weights_test_has_the_covariance_of_the_difference():
    linearized = MODELS["linear"](design_of(), "x").fit().weights_test()
    replicated = MODELS["linear"](infinitesimal_jackknife(), "x").fit().weights_test()
    assert_allclose(linearized.statistic, replicated.statistic, rtol=1e-4)
    informative = sv.SurveyDesign(SAMPLE, weights=np.exp(SAMPLE["y"] / 5))
    assert MODELS["linear"](informative, "x").fit().weights_test().pvalue < 1e-4
    assert MODELS["linear"](sv.SurveyDesign(SAMPLE), "x").fit().weights_test().pvalue == 1


def test_hypotheses_name_multinomial_parameters():
    fit = MODELS["mnlogit"](design_of(), "x + group").fit()
    for spelling in ("high:group[T.b] = 0", "yhigh_group[T.b] = 0"):
        assert_allclose(fit.t_test(spelling).pvalue, fit.pvalues.loc["group[T.b]", "high"])
    assert_allclose(fit.t_test("mid:x").conf_int()[0], fit.conf_int().loc["mid", "x"])
    assert_allclose(
        fit.odds_ratios().loc["mid", "x"].iloc[1:3], np.exp(fit.conf_int().loc["mid", "x"])
    )
    assert fit.wald_test_terms().table.loc["group", "df_constraint"] == 4


def test_more_restrictions_than_df_are_not_tested():
    fit = MODELS["linear"](design_of(), "0 + group:C(area)").fit()
    with pytest.warns(VarianceWarning, match="9 degrees"):
        assert fit.wald_test_terms().table["pvalue"].isna().all()


def test_predictions_match_r(request):
    predicted = _pair("test_counts", request)[0].get_prediction(
        pd.DataFrame({"stype": ["E", "H"], "meals": [20, 70]})
    )
    assert_matches_r(predicted, "prediction")
    assert_allclose(
        predicted.conf_int().to_numpy().ravel(order="F"), R["prediction_link"]["limits"], rtol=1e-6
    )


def test_predictive_margins_match_r(nhanes, request):
    fit = _pair("test_logit", request)[0]
    conditional = fit.predictive_margins("race", variance="conditional")
    assert_allclose(conditional.estimate, R["margins"]["estimate"], rtol=1e-6)
    assert_allclose(conditional.se, R["margins"]["conditional"], rtol=1e-5)
    # R adds the variance of the mean prediction, leaving out its covariance with the parameters.
    spread = [
        sv.mean(nhanes, fit.predict(nhanes.data.assign(race=race))).se.iloc[0]
        for race in range(1, 5)
    ]
    assert_allclose(np.hypot(conditional.se, spread), R["margins"]["se"], rtol=1e-5)


def test_marginal_effects_match_statsmodels_without_weights():
    expected = smf.logit("event ~ x + sex", SAMPLE).fit(disp=0).get_margeff(dummy=True).margeff
    effects = MODELS["logit"](sv.SurveyDesign(SAMPLE), "x + sex").fit().get_margeff().estimate
    assert_allclose(effects[["sex[T.Male]", "x"]], expected, rtol=1e-7)


def test_marginal_effects_follow_a_variable_through_its_terms():
    fit = MODELS["linear"](design_of(), "x + I(x**2) + np.log(z)").fit()
    slopes = pd.DataFrame(
        {
            "x": fit.params["x"] + 2 * fit.params["I(x ** 2)"] * SAMPLE["x"],
            "z": fit.params["np.log(z)"] / SAMPLE["z"],
        }
    )
    assert_allclose(fit.get_margeff().estimate, SAMPLE["w"] @ slopes / SAMPLE["w"].sum(), rtol=1e-7)


@pytest.mark.parametrize("name", ["mnlogit", "logit", "ordered"])
def test_marginal_effects_match_numerical_differentiation(name):
    assert_matches_differences(
        lambda design: MODELS[name](design, "x * sex + C(area)").fit().get_margeff()
    )


def test_every_inherited_member_is_replaced_or_known_to_be_safe():
    fit = MODELS["logit"](design_of(), "x").fit()
    safe = {"use_t", "initialize", "endog_names", "exog_names"}
    for instance, base in ((fit, LikelihoodModelResults), (fit.model, LikelihoodModel)):
        for name in {name for name in dir(base) if not name.startswith("_")} - safe:
            assert inspect.getattr_static(type(instance), name) is not inspect.getattr_static(
                base, name
            ), name


def test_what_assumes_independent_rows_says_what_to_use():
    fit = MODELS["logit"](design_of(), "x").fit()
    for name in ("bic", "llr_pvalue", "prsquared", "get_robustcov_results"):
        with pytest.raises(AttributeError, match=r"independent. Use"):
            getattr(fit, name)
    with pytest.raises(NotImplementedError):
        fit.t_test_pairwise("x")
    with pytest.raises(TypeError, match="no keyword 'cov_type'"):
        fit.model.fit(cov_type="HC1")
    assert_allclose(fit.cov_params(r_matrix=[[1, 1]]), fit.cov_params().to_numpy().sum())
