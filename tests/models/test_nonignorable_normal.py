"""A normal outcome on which response depends."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import surveymodels as sv
from surveymodels.errors import IdentificationWarning, SurveyError
from tests.helpers import (
    POPULATION,
    SAMPLE,
    assert_same,
    design_of,
    errors_of,
    infinitesimal_jackknife,
    values_of,
)

RNG = np.random.RandomState(3)
PEOPLE = POPULATION.assign(
    logarithm=10 + 0.6 * POPULATION["x"] + 0.2 * POPULATION["z"] + RNG.normal(0, 0.5, 4000)
)
RESPONDED = RNG.rand(4000) < special.expit(11.6 - PEOPLE["logarithm"])
PEOPLE["logarithm"] = PEOPLE["logarithm"].where(RESPONDED)
PEOPLE["income"] = np.exp(PEOPLE["logarithm"])
DATA = PEOPLE.iloc[:600].assign(w=SAMPLE["w"])
FRAME = sv.Population(PEOPLE[["x", "z", "area"]])
SEEN = DATA["income"].notna()


def model(design=None, y="np.log(income)", response="~ {y} + z", **keywords):
    return sv.NonignorableResponseModel.from_formula(
        f"{y} ~ x + z",
        design_of(DATA) if design is None else design,
        response=response.format(y=y),
        outcome="normal",
        **{"population": FRAME} | keywords,
    )


@pytest.fixture(scope="module")
def res():
    return model().fit()


def absent_integral(params, row, function=lambda y: 1):
    """Integrate a function of the outcome over the chance that this row does not respond."""
    mean = params[:3] @ [1, row["x"], row["z"]]
    sigma = np.exp(params[3])

    def joint(t):
        y = mean + sigma * t
        chance = special.expit(-params[4:] @ [1, y, row["z"]])
        return function(y) * chance * np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)

    return integrate.quad(joint, -10, 10, epsabs=0, epsrel=1e-11)[0]


def test_the_likelihood_and_imputations_match_adaptive_quadrature(res):
    params = res.params.to_numpy()
    seen = DATA[SEEN]
    absent = DATA[~SEEN][:5]
    terms = pd.Series(res.model.loglikeobs(params), DATA.index)
    mean = params[0] + seen[["x", "z"]] @ params[1:3]
    logit = params[4] + seen[["logarithm", "z"]] @ params[5:]
    density = stats.norm.logpdf(seen["logarithm"], mean, np.exp(params[3]))
    assert_allclose(terms[SEEN], density + special.log_expit(logit))
    assert_allclose(res.response_probabilities()[SEEN], special.expit(logit))
    assert_allclose(res.response_probabilities(seen), special.expit(logit))
    each = [fit.imputed_total(DATA.index.to_series()) for fit in (res, res.original_scale())]
    for at, row in absent.iterrows():
        chance = absent_integral(params, row)
        assert_allclose(terms[at], np.log(chance), rtol=1e-9)
        for total, function in zip(each, (float, np.exp), strict=True):
            expected = row["w"] * absent_integral(params, row, function) / chance
            assert_allclose(total.estimate[at], expected, rtol=1e-9)


def test_the_fit_is_a_maximum_near_the_truth(res):
    truth = [10, 0.6, 0.2, np.log(0.5), 11.6, -1, 0]
    assert (np.abs(res.params - truth) < 2 * res.bse).all()
    for step in 1e-3 * np.diag(res.bse):
        up, down = (res.model.loglike(res.params + sign * step) - res.llf for sign in (1, -1))
        assert up < 0
        assert_allclose(up, down, rtol=0.01)


def estimates(fit):
    income = fit.original_scale()
    return [
        fit,
        fit.imputed_total("sex"),
        fit.greg_total("area"),
        fit.response_weighted_total(),
        income.greg_total("area"),
        income.synthetic_total(),
        income.hybrid_total("sex"),
        income.imputed_total("sex"),
        income.imputed_total("sex", poststrata="area"),
        income.response_weighted_total("sex"),
    ]


@pytest.mark.filterwarnings("ignore:The model is weakly identified")  # by one df
def test_standard_errors_match_numerical_differentiation_in_the_weights(res):
    # With two PSUs, the standard error is the slope in one direction.
    data = DATA.assign(stratum=0, psu=DATA["psu"] % 2)
    step = 1e-4
    direction = 2 * data["psu"] - 1

    def at(change):
        design = design_of(data.assign(w=data["w"] * (1 + change * direction)))
        return estimates(model(design).fit(res.params))

    for result, up, down in zip(at(0), at(step), at(-step), strict=True):
        slopes = (values_of(up) - values_of(down)) / (2 * step)
        assert_allclose(errors_of(result), np.abs(slopes), rtol=2e-5)


def test_replicates_refit_the_model(res):
    refitted = model(infinitesimal_jackknife(DATA)).fit(res.params)
    for one, other in zip(estimates(refitted), estimates(res), strict=True):
        assert_same(one, other, rtol=2e-5)
    assert_same(*(fit.original_scale().prediction_total() for fit in (refitted, res)), rtol=2e-5)
    assert_allclose(refitted.gof().statistic, res.gof().statistic, rtol=1e-4)


def test_totals_on_the_original_scale_are_lognormal_means(res):
    income = res.original_scale()
    sigma = np.exp(res.params["log_sigma"])
    means = np.exp(res.predict(PEOPLE) + sigma**2 / 2)
    assert_allclose(income.predict(PEOPLE), means)
    assert_allclose(income.predict(PEOPLE, which="linear"), res.predict(PEOPLE))
    assert_allclose(income.synthetic_total().estimate["income"], means.sum())
    assert_allclose(res.resid_pearson, res.resid / sigma)
    assert_allclose(income.resid_pearson, income.resid / means[:600] / np.expm1(sigma**2) ** 0.5)
    completed = res.impute()
    assert_allclose(
        income.imputed_total().estimate, completed["income"] @ completed["imputed_weight"]
    )
    assert "original_scale()" in str(res.imputed_total())
    assert_same(pickle.loads(pickle.dumps(income)).greg_total(), income.greg_total())


def test_the_prediction_total_of_a_census_is_the_completed_total(res):
    income = model(sv.SurveyDesign(DATA), population=DATA).fit(res.params).original_scale()
    assert_allclose(income.prediction_total("sex").estimate, income.imputed_total("sex").estimate)


@settings(max_examples=2, deadline=None, derandomize=True)
@given(base=st.floats(1.5, 20), unit=st.floats(1e-3, 1e3))
def test_neither_the_base_nor_the_currency_matters(res, base, unit):
    design = design_of(DATA.assign(own=np.log(unit * DATA["income"]) / np.log(base)))
    total = model(design, "own").fit(starts=1).original_scale(base).greg_total()
    assert_same(total / unit, res.original_scale().greg_total(), rtol=1e-6)


def test_a_formula_may_shift_the_logarithm(res):
    design = design_of(DATA.assign(net=DATA["income"] - 500))
    total = model(design, "np.log10(net + 500)").fit(starts=1).original_scale().greg_total()
    assert_same(total + 500 * 4000, res.original_scale().greg_total(), rtol=1e-6)


def test_the_profile_passes_through_the_fit_and_through_least_squares(res):
    effect = res.params["response:np.log(income)"]
    income = res.original_scale()
    analysis = income.sensitivity([effect, 0])
    assert analysis.loglike.idxmax() == effect
    assert_allclose(analysis.totals.loc[effect, "estimate"], income.greg_total().estimate)
    linear = sv.SurveyGLM.from_formula("logarithm ~ x + z", design_of(DATA).subset(SEEN)).fit()
    ignorable = model(response="~ z").fit()
    assert_same(ignorable.synthetic_total(), linear.synthetic_total(population=FRAME))
    assert_allclose(analysis.totals.loc[0, "se"], ignorable.original_scale().greg_total().se)
    assert len(analysis.plot().axes) == 2


def test_sigma_is_no_slope(res):
    assert res.df_model == 4
    assert "log_sigma" not in res.wald_test_terms().table.index


def test_a_skewed_error_and_an_outlier_warn(res):
    assert "Normality test" in str(res.summary())
    with pytest.warns(IdentificationWarning, match="do not have the shape"):
        skewed = DATA["x"] + np.random.RandomState(0).exponential(size=600)
        model(sv.SurveyDesign(DATA.assign(skewed=skewed.where(SEEN))), "skewed").fit(starts=1)
    at = SEEN.idxmax()
    with pytest.warns(IdentificationWarning) as caught:
        model(design_of(DATA.assign(income=DATA["income"].mask(DATA.index == at, 1)))).fit(starts=1)
    assert any(f"at index {at} is" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: model(response="~ {y} + x + z").fit(), "not identified"),
        (lambda _: model(response="~ income"), "must be linear in 'np.log"),
        (lambda _: model(y="np.sqrt(income)"), "a column or its logarithm"),
        (lambda _: model(y="reported"), "one number a row"),
        (lambda _: model(y="y"), "never missing"),
        (lambda _: model(outcome_effects={1: 2}), "one finite number"),
        (lambda res: model(y="income").sensitivity([1]), "Try effects up to"),
        (lambda res: res.sensitivity([0], scores={1: 1}), "its own score"),
        (lambda res: res.model.bounds(), "no largest value"),
        (lambda res: res.original_scale(10), "gives the base"),
        (lambda res: res.posterior_probabilities(), "no classes"),
        (lambda res: res.gof(groups=5), "no classes"),
        (lambda res: res.prediction_total(of=np.exp), "original_scale"),
    ],
)
def test_what_cannot_be_done_is_refused(res, call, message):
    with pytest.raises(SurveyError, match=message):
        call(res)


def test_plots_cut_the_outcome_at_its_quintiles(res):
    lines = res.plot_cumulative_logits("sex").get_lines()
    cut = DATA["logarithm"].sort_values()[
        lambda y: DATA["w"][y.index].cumsum() >= DATA["w"][SEEN].sum() / 5
    ]
    below = special.ndtr((cut.iloc[0] - res.predict()) / np.exp(res.params["log_sigma"]))
    sexes = [DATA["sex"] == sex for sex in ("Female", "Male")]
    shares = [np.average(below[rows], weights=DATA["w"][rows]) for rows in sexes]
    assert_allclose(special.expit(lines[0].get_ydata()), shares)
    assert_allclose(special.expit(lines[1].get_ydata()), shares, atol=0.03)
    fitted, observed = res.plot_response_logits("sex", by=[]).get_lines()
    assert_allclose(fitted.get_ydata(), observed.get_ydata(), atol=0.2)
