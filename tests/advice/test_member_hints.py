"""A hint about a member or keyword of statsmodels' names only what its object can do."""

import copy
import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from statsmodels.miscmodels.ordinal_model import OrderedModel

import surveymodels as sv
from surveymodels.errors import hints
from tests.advice.fits import (
    BINOMIAL,
    DATA,
    DESIGN,
    KINDS,
    NEW,
    design,
    fit,
    fitted,
    glm,
    model,
    restricted,
)
from tests.advice.following import follow

pytestmark = pytest.mark.slow

AXES = Figure().subplots()
# What each phrase asks of results, given a smaller fit of their kind.
ON_RESULTS = {
    "aic": lambda res, _: res.aic,
    "lr_test": lambda res, smaller: res.lr_test(smaller),
    "wald_test": lambda res, _: res.wald_test(np.eye(len(res.cov_params()))[0]),
    "t_test": lambda res, _: res.t_test(np.eye(len(res.cov_params()))[0]),
    "fvalue": lambda res, _: (res.fvalue, res.f_pvalue),
    "pseudo_rsquared": lambda res, _: res.pseudo_rsquared(),
    "rsquared": lambda res, _: (res.rsquared, res.scale),
    "cov_params": lambda res, _: (res.cov_params(), res.bse),
    "to_replicates": lambda res, _: res.model.design.to_replicates("bootstrap", replicates=5),
    "gof": lambda res, _: res.gof(),
    "get_influence": lambda res, _: res.get_influence(),
    "crosstab": lambda res, _: res.model.design.assign(predicted=np.ones(len(res.fittedvalues))),
    "plot_residuals": lambda res, _: res.plot_residuals(ax=AXES),
    "get_prediction": lambda res, _: res.get_prediction(NEW),
    "get_margeff": lambda res, _: res.get_margeff("g"),
    "predictive_margins": lambda res, _: res.predictive_margins("g"),
    "predict_survival": lambda res, _: res.predict_survival(NEW, at=1),
    "proportional_hazards_test": lambda res, _: res.proportional_hazards_test(),
    "overidentification_test": lambda res, _: res.overidentification_test(),
    "hazard_ratios": lambda res, _: res.hazard_ratios(),
    "odds_ratios": lambda res, _: res.odds_ratios(),
    "rate_ratios": lambda res, _: res.rate_ratios(),
    "SurveyGLM": lambda *_: fitted("poisson").hybrid_total(),
} | {
    name: lambda res, _, name=name: getattr(res, name)
    for name in [
        "resid",
        "resid_pearson",
        "resid_martingale",
        "fittedvalues",
        "converged",
        "mle_retvals",
        "params",
    ]
}
# Members that some models refuse. Those that end in brackets are called.
REFUSED_BY_SOME = [
    *("aic", "llf", "resid", "resid_deviance", "resid_working", "fittedvalues"),
    *("get_margeff", "hybrid_total", "plot_residuals"),
    *("gof()", "pseudo_rsquared()", "odds_ratios()", "rate_ratios()", "t_test_pairwise()"),
]


@cache
def in_state(kind, state):
    if state == "pooled":
        return sv.pool([fitted(kind)] * 2)
    return fitted(kind) if state == "whole" else copy.copy(fitted(kind)).remove_data()


def remedies_in(message):
    """Return the phrases of ``ON_RESULTS`` that a message advises."""
    _, _, advice = re.sub(", or check_areas.*", "", message).partition(". Use ")
    phrases = ON_RESULTS.keys() & set(re.findall(r"\w+", advice))
    assert phrases or not advice, message
    return phrases


def refusal_of(results, member):
    try:
        value = getattr(results, member.removesuffix("()"))
        if member.endswith("()"):
            value()
    except (AttributeError, NotImplementedError, sv.SurveyError) as error:
        return str(error)
    return ""


@pytest.mark.parametrize(
    ("kind", "state"),
    [(kind, state) for kind in KINDS for state in ("whole", "without data")]
    + [(kind, "pooled") for kind in ("logistic", "cox", "instruments", "table", "likelihood")],
)
def test_results_advise_only_what_they_can_do(kind, state):
    results = in_state(kind, state)
    one_name_a_hint = {id(hint): name for name, hint in hints.RESULTS_MEMBERS.items()}
    members = [*one_name_a_hint.values(), *REFUSED_BY_SOME]
    if "areas" in kind and state == "without data":
        members.remove("gof()")  # its remedies say in turn to use them before removing the data
    messages = [refusal_of(results, member) for member in members]
    advised = set().union(*map(remedies_in, messages))
    assert {"wald_test", "cov_params"} <= advised
    for phrase in advised:
        ON_RESULTS[phrase](results, restricted(kind))
    assert not any("'llf'?" in message for message in messages)


@pytest.mark.parametrize(
    ("kind", "member", "advice"),
    [
        ("linear", "bic", "Use aic"),
        ("linear", "llnull", "Use lr_test()"),
        ("linear", "ssr", "Use rsquared"),
        ("logistic", "pearson_chi2", "Use gof()"),
        ("logistic", "rsquared", "Use pseudo_rsquared()"),
        ("multinomial", "prsquared", "Use pseudo_rsquared()"),
        ("poisson", "pearson_chi2", "Use resid_pearson."),  # its scale is 1, whatever the data
        ("poisson", "odds_ratios()", "Use rate_ratios()"),
        ("table", "pseudo_rsquared()", "Use gof()"),
        ("instruments", "gof()", "Use overidentification_test()"),
        ("cox", "resid", "Use resid_martingale"),
    ],
)
def test_a_remedy_that_works_is_not_held_back(kind, member, advice):
    assert advice in refusal_of(fitted(kind), member)


def test_a_fit_with_an_infinite_parameter_does_not_advise_its_aic():
    with pytest.warns(sv.errors.BoundaryWarning):
        separated = fit("logistic", "yes ~ x + same", design(same=DATA.yes * (DATA.x > 0)))
    assert remedies_in(refusal_of(separated, "bic")) == {"wald_test"}


def test_the_bootstrap_is_advised_where_it_can_be_made():
    bootstrap = DESIGN.to_replicates("bootstrap", replicates=20, rng=0)
    follow(lambda: fitted("linear").bootstrap, "to_replicates", lambda: glm(data=bootstrap))
    assert "to_replicates" not in refusal_of(glm(data=bootstrap), "bootstrap")


def test_a_table_of_predicted_classes():
    res = fitted("logistic")
    assigned = DESIGN.assign(predicted=res.predict() > 0.5)
    follow(lambda: res.pred_table, "sv.crosstab", lambda: sv.crosstab(assigned, "yes", "predicted"))


@pytest.mark.parametrize("kind", KINDS)
def test_models_advise_only_what_they_can_do(kind):
    res = fitted(kind)
    built = res.model
    remedies = {
        "wald_test_terms()": res.wald_test_terms,
        "Use fit() and read": lambda: (res.df_model, res.df_resid, res.nobs),
        "offset= to fix": lambda: model(kind, offset="x"),
        "I(a + b)": lambda: model(kind, formula=f"{built.formula} + I(z + z2)"),
        "family.link": lambda: built.family.link,
        "design.data": lambda: built.design.data,
        "which='linear'": lambda: res.predict(which="linear"),
        "Use weights": lambda: built.weights,
    }
    if kind != "likelihood":  # which asks in turn for its predict to be written
        remedies["Use predict()"] = lambda: built.predict(res.params)
    messages = [refusal_of(built, name) for name in hints.MODEL_MEMBERS]
    messages += [refusal_of(built.data, name) for name in hints.DATA_MEMBERS]
    assert all(messages)
    for phrase, remedy in remedies.items():
        if any(phrase in message for message in messages):
            remedy()


def test_cut_points_are_promised_only_of_the_model_that_has_them():
    wrapped = fit("wrapped", "three ~ x", model=OrderedModel)
    advice = "In a SurveyOrdered fit, params has the cut points"
    res = follow(lambda: wrapped.model.transform_threshold_params, advice, lambda: fit("ordered"))
    at_zero = res.predict({"x": [0], "g": ["a"]}).to_numpy().cumsum()[:2]
    np.testing.assert_allclose(np.log(at_zero / (1 - at_zero)), res.params.iloc[-2:])


def test_tweedie_powers_are_compared_by_aic():
    def aic(power):
        return glm("positive ~ x", family=sm.families.Tweedie(var_power=power)).aic

    built = fitted("poisson").model
    gain = follow(lambda: built.estimate_tweedie_power, "the aic", lambda: aic(1.2) - aic(1.8))
    assert gain > 0  # the outcome is lognormal, so its variance is as the square of its mean


@pytest.mark.parametrize("name", hints.INFLUENCE_MEMBERS)
def test_influence(name):
    influence = fitted("linear").get_influence()
    follow(
        lambda: getattr(influence, name),
        "plot_influence()",
        lambda: (influence.cooks_distance, influence.dfbetas, influence.plot_influence()),
        lambda: influence.summary_frame().plot(y="cooks_d"),
    )
    plt.close("all")


def test_one_class_sends_to_the_whole_fit_only_for_what_that_has():
    whole = fitted("multinomial")
    one_class = whole.to_list()[0]
    follow(lambda: one_class.predict, "Use the whole fit", whole.predict)
    assert "whole fit" not in refusal_of(one_class, "bic")


@pytest.mark.parametrize("kind", ["logistic", "ordered", "areas", "cox", "table", "normal"])
def test_keywords_of_models(kind):
    built = fitted(kind).model
    clustered = sv.SurveyDesign(DATA, psu="psu")
    follow(
        lambda: built.fit(cov_type="cluster"), "SurveyDesign psu=", lambda: model(kind, clustered)
    )
    follow(
        lambda: model(kind, freq_weights="n"),
        "design freq=",
        lambda: model(kind, DATA.assign(n=2), freq="n"),
    )
    follow(lambda: model(kind, re_formula="~ 1"), "SurveyGLM, ", lambda: fitted("areas"))
    follow(lambda: model(kind, drop_cols=["g"]), "Leave the term out", lambda: restricted(kind))
    follow(lambda: built.fit(maxfun=9), "Use maxiter=", lambda: built.fit(maxiter=300))
    refit = follow(lambda: built.fit(gtol=1), "Use tol=", lambda: built.fit(tol=1e-9))
    follow(lambda: built.fit(retall=True), "mle_retvals", lambda: refit.mle_retvals["iterations"])


def test_keywords_of_arrays():
    x = sm.add_constant(DATA[["x"]])
    weighted = sv.SurveyDesign(DATA, weights="w")
    follow(
        lambda: sv.SurveyGLM(DATA.y, x, weights=DATA.w),
        "design=sv.SurveyDesign(data, weights=...)",
        lambda: sv.SurveyGLM(DATA.y, x, design=weighted).fit(),
    )
    follow(
        lambda: sv.SurveyGLM(DATA.yes, x, BINOMIAL, missing="drop"),
        "from_formula takes missing=",
        lambda: glm("income ~ x", missing="drop"),
    )


@pytest.mark.parametrize(
    ("kind", "state"),
    [("logistic", "pooled")]
    + [(kind, "whole") for kind in ("ordered", "areas", "instruments", "normal", "wrapped")],
)
def test_keywords_of_results(kind, state):
    res = in_state(kind, state)
    follow(
        lambda: res.predict(NEW, linear=True),
        "which='linear'",
        lambda: res.predict(NEW, which="linear"),
        lambda: res.get_prediction(NEW, which="linear"),
    )
    follow(lambda: res.get_prediction(average=True), "predictive_margins()", res.predictive_margins)
    covariate = "z" if kind == "normal" else "x"
    follow(
        lambda: res.get_margeff(count=True),
        "predictive_margins(variable, values)",
        lambda: res.predictive_margins(covariate, [0, 1]),
    )
    follow(lambda: res.conf_int(cols=[0]), ".iloc[cols]", lambda: res.conf_int().iloc[[0]])
    follow(
        lambda: res.wald_test_terms(combine_terms=["g"]),
        "wald_test()",
        lambda: ON_RESULTS["wald_test"](res, None),
    )
