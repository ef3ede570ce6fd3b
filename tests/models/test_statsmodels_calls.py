"""statsmodels' usual calls work or say what to use, and its tools take our fits."""

import typing

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col

import surveymodels as sv
from surveymodels.errors import NotInModelError, SurveyError
from tests.helpers import FAMILIES, MODELS, SAMPLE, assert_same, design_of

WHOLE = SAMPLE.assign(w=SAMPLE["w"].round())


@pytest.fixture(scope="module")
def fits():
    kinds = "linear", "logit", "mnlogit", "ordered", "tobit", "adapter"
    found = {kind: MODELS[kind](design_of(), "x + group").fit() for kind in kinds}
    areas = design_of(SAMPLE.assign(area=SAMPLE.index % 23))
    found["areas"] = MODELS["linear"](areas, "x + (1 | area)").fit()
    own = MODELS["mnlogit"](design_of(), "x", class_formulas={"high": "~ z"})
    found["class formulas"] = own.fit()
    other = design_of(SAMPLE.assign(x=SAMPLE["x"].round()))
    for kind in ("linear", "mnlogit"):
        found[f"pooled {kind}"] = sv.pool([found[kind], MODELS[kind](other, "x + group").fit()])
    return found


def test_subset_keeps_the_whole_design():
    inside = (SAMPLE["psu"] > 0) & (SAMPLE["z"] > 1.5)
    expected = MODELS["linear"](design_of().subset(inside), "x").fit()
    for subset in (inside, SAMPLE.index[inside], "psu > 0 and z > 1.5"):
        assert_same(MODELS["linear"](design_of(), "x", subset=subset).fit(), expected)


def test_missing_drops_quietly_or_raises():
    design = design_of(SAMPLE.assign(x=SAMPLE["x"].where(SAMPLE.index > 9)))
    assert MODELS["linear"](design, "x", missing="drop").fit().n_dropped == 10
    with pytest.raises(SurveyError, match=r"'x'.*missing='drop'"):
        MODELS["linear"](design, "x", missing="raise")


def test_fit_takes_the_usual_keywords(fits):
    found = fits["logit"].model.fit(method="bfgs", tol=1e-10, maxiter=50, disp=0, use_t=False)
    assert_same(found, fits["logit"])
    assert_allclose(found.pvalues, 2 * stats.norm.sf(np.abs(found.tvalues)), rtol=1e-8)
    assert "P>|z|" in found.summary2().as_text()


@pytest.mark.parametrize(
    ("outcome", "family"),
    [("event", FAMILIES.Binomial()), ("z", FAMILIES.Gamma(FAMILIES.links.Log()))],
)
def test_residuals_and_predictions_are_statsmodels_on_the_expanded_rows(outcome, family):
    formula, rows = f"{outcome} ~ x + sex", WHOLE.loc[WHOLE.index.repeat(WHOLE["w"])]
    ours = sv.SurveyGLM.from_formula(formula, design_of(WHOLE), family=family, offset="psu").fit()
    theirs = smf.glm(formula, rows, family=family, offset=rows["psu"].to_numpy()).fit(tol=1e-13)
    for kind in ("response", "pearson", "deviance", "working"):
        found = getattr(ours, f"resid_{kind}")[rows.index]
        assert_allclose(found, getattr(theirs, f"resid_{kind}"), rtol=1e-4, atol=1e-6)
    new = SAMPLE.head(3).drop(columns="psu")
    for which in ("mean", "linear"):
        expected = theirs.predict(new, offset=np.arange(3.0), which=which)
        found = ours.get_prediction(new, offset=np.arange(3.0), which=which).predicted_mean
        assert_allclose(found, expected, rtol=1e-5)


def test_successes_and_failures_in_two_columns():
    star = sm.datasets.star98.load()
    exog = sm.add_constant(star.exog.iloc[:, :3])
    expected = sm.GLM(star.endog, exog, FAMILIES.Binomial()).fit(cov_type="HC0")
    for endog in (star.endog, star.endog.to_numpy()):
        found = sv.SurveyGLM(endog, exog, FAMILIES.Binomial()).fit()
        assert_allclose(found.params, expected.params)
        assert_allclose(found.bse, expected.bse * np.sqrt(303 / 302), rtol=1e-6)


def test_rsquared_and_the_overall_f(fits):
    linear = fits["linear"]
    assert_allclose(
        linear.rsquared, smf.wls("y ~ x + group", SAMPLE, weights=SAMPLE["w"]).fit().rsquared
    )
    assert f"{linear.rsquared:.4f}" in str(linear.summary())
    for kind in ("linear", "ordered", "tobit", "adapter"):  # a dispersion is no slope
        expected = fits[kind].f_test("x = 0, group[T.b] = 0, group[T.c] = 0")
        assert_allclose(
            [fits[kind].fvalue, fits[kind].f_pvalue], [expected.fvalue, expected.pvalue]
        )


def test_pseudo_rsquared_matches_r(nhanes):
    model = sv.SurveyGLM.from_formula("HI_CHOL ~ agecat", nhanes, family=FAMILIES.Binomial())
    fit = model.fit()
    # survey::psrsq(svyglm(HI_CHOL ~ agecat, design, family = quasibinomial()), method)
    assert_allclose(
        [fit.pseudo_rsquared(), fit.pseudo_rsquared("nagelkerke")],
        [0.050548031, 0.100218251],
        rtol=1e-6,
    )


def test_rate_ratios_are_of_the_slopes_alone(fits):
    fit = fits["adapter"]
    assert_allclose(fit.rate_ratios()[["lower", "upper"]], np.exp(fit.conf_int().iloc[1:-1]))
    poisson = MODELS["poisson"](design_of(), "sex", exposure="z").fit()
    sums = SAMPLE[["count", "z"]].mul(SAMPLE["w"], axis=0).groupby(SAMPLE["sex"]).sum()
    rates = sums["count"] / sums["z"]
    assert_allclose(poisson.rate_ratios()["rate_ratio"], rates["Male"] / rates["Female"])


def test_a_summary_takes_a_title_and_names(fits):
    for method in (fits["mnlogit"].summary, fits["mnlogit"].summary2):
        text = method(title="Table 2", xname=["one", "in b", "in c", "slope"], alpha=0.1).as_text()
        assert all(word in text for word in ("Table 2", "slope", "0.95]"))


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("res.bic", "Use aic"),
        ("res.llr_pvalue", "lr_test"),
        ("res.rsquared", "pseudo_rsquared"),
        ("res.pearson_chi2", r"gof\(\)"),
        ("res.mle_settings", "mle_retvals"),
        ("res.parms", "Did you mean 'params'"),
        ("res.model.fit_regularized()", r"Use fit\(\)"),
        ("res.model.df_resid", "belongs to the results"),
        ("res.model.fit(scale='X2')", "allow for any dispersion"),
        ("res.model.fit(cov_type='cluster')", "psu="),
        ("res.predict(linear=True)", "which='linear'"),
        ("res.get_prediction(average=True)", "predictive_margins"),
        ("res.get_margeff(at='all')", "get_prediction"),
        ("res.get_influence().hat_matrix_diag", "Use cooks_distance"),
        ("sm.stats.anova_lm(res)", "wald_test_terms"),
        ("sv.SurveyGLM([1, 2], weights=[1, 1])", "design="),
    ],
)
def test_what_has_no_meaning_says_what_to_use(fits, line, advice):
    with pytest.raises((AttributeError, TypeError, SurveyError), match=advice):
        eval(line, {"res": fits["logit"], "sm": sm, "sv": sv})


def test_a_family_with_no_likelihood_has_no_aic():
    family = FAMILIES.Tweedie(var_power=3)
    with pytest.raises(NotInModelError, match="lr_test"):
        _ = sv.SurveyGLM.from_formula("z ~ x", design_of(), family=family).fit().aic


def test_summary_col_puts_every_coefficient_under_its_name(fits):
    by_class = [column for kind in ("mnlogit", "class formulas") for column in fits[kind].to_list()]
    columns, facts = [*fits.values(), *by_class], {"N": lambda fit: fit.nobs}
    table = summary_col(columns, "%.8f", info_dict=facts).tables[0]
    for fit, (_, shown) in zip(columns, table.items(), strict=True):
        expected = fit.params
        if expected.ndim == 2:
            expected = fit.summary_frame()["estimate"]
            expected.index = [f"{label}:{term}" for label, term in expected.index]
        assert_allclose(shown[expected.index].astype(float), expected, atol=1e-8)
        assert shown["N"] == 600


def test_maketables_gives_each_class_a_column(fits):
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable(list(fits.values()), model_stats=["N", "aic", "r2"]).df
    assert table.shape[1] == len(fits) + 3
    shown = table.xs("x", level=-1).iloc[0]
    assert shown.iloc[3].startswith(f"{fits['mnlogit'].params.loc['x', 'high']:.3f}")
    assert "status[high]" in shown.index[3]
    assert fits["linear"].params.index.name is None


@pytest.mark.parametrize(
    ("kind", "formula", "keywords"),
    [
        (sv.SurveyGLM, "y ~ x + (1 | area)", {}),
        (sv.SurveyOrdered, "event ~ x", {}),
        (sv.SurveyMNLogit, "area ~ x", {}),
        (sv.SurveyAdapter, "count ~ x", {"model": sm.NegativeBinomial}),
    ],
)
def test_mice_pools_our_fits_under_the_right_names(kind, formula, keywords):
    data = SAMPLE[["y", "x", "event", "area", "count", "w"]].head(150).astype(float)
    data.loc[:14, "x"] = np.nan
    chain = mice.MICE(formula, kind, mice.MICEData(data), 0, {"weights": "w", **keywords})
    found, expected = chain.fit(0, 2), sv.pool(chain.results_list).summary_frame()
    table = found.summary().tables[1]
    assert_allclose(table[["Coef.", "Std.Err."]], expected[["estimate", "se"]])
    assert [name.split(":")[-1] for name in table.index] == list(
        expected.index.get_level_values(-1)
    )
    assert chain.results_list[0].model.exog_names == ["Intercept", "x"]


def test_each_fit_is_annotated_with_its_exported_results(fits):
    table = sv.LogLinearIPF.from_formula("~ sex + group", design_of()).fit()
    for fit in (table, *(fits[kind] for kind in ("logit", "mnlogit", "ordered", "adapter"))):
        promised = typing.get_type_hints(type(fit.model).fit)["return"]
        assert type(fit) is promised is getattr(sv, promised.__name__)
    assert isinstance(fits["areas"], sv.GLMResults) and isinstance(fits["areas"], sv.AreaResults)
