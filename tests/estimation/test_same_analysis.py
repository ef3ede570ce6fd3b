"""Pooling matches terms and entries by name, and refuses what is another analysis."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from surveymodels.persistence.later_refusals import waiving_refusals
from tests.helpers import FAMILIES, POPULATION, SAMPLE, assert_same, design_of

NOISE = np.random.RandomState(5).normal(size=(4, 600))
DATA = SAMPLE.assign(
    q1=SAMPLE["x"] + NOISE[0],
    q2=SAMPLE["x"] + NOISE[1],
    near=SAMPLE["x"] + NOISE[2],
    fees=SAMPLE["x"] + NOISE[3],
    wave=np.where(SAMPLE["z"] < 2, "w1", "w2"),
    time=SAMPLE["y"].rank(),
    **{"inc (a)": SAMPLE["y"] + NOISE[0], "inc (b)": SAMPLE["y"] + NOISE[1]},
)
DESIGN = design_of(DATA)
MEANS = sv.mean(DESIGN, "y", domain="wave")


def glm(formula, design=DESIGN, **options):
    return sv.SurveyGLM.from_formula(formula, design, **options).fit()


def older_than(limit):
    return DESIGN.subset("z > @limit")


UNLIKE = {
    "instruments": lambda k: sv.SurveyIV.from_formula(
        f"y ~ [x ~ {['near', 'fees'][k]}]", DESIGN
    ).fit(),
    "endogenous term": lambda k: sv.SurveyIV.from_formula(
        ["y ~ q1 + [q2 ~ near]", "y ~ q2 + [q1 ~ near]"][k], DESIGN
    ).fit(),
    "link": lambda k: sv.SurveyOrdered.from_formula(
        "status ~ x", DESIGN, distr=["logit", "probit"][k]
    ).fit(),
    "offset": lambda k: glm("count ~ x", family=FAMILIES.Poisson(), offset=[None, "z"][k]),
    "transformed outcome": lambda k: glm(["z ~ x", "np.log(z) ~ x"][k]),
    "baseline": lambda k: sv.SurveyCox.from_formula(
        "time ~ x", DESIGN, status="event", baseline=["sex", "wave"][k]
    ).fit(),
    "model of a total": lambda k: glm(["y ~ x", "y ~ z"][k]).greg_total(population=POPULATION),
    "margins' setting": lambda k: glm("y ~ x + wave").predictive_margins(at={"wave": f"w{k + 1}"}),
    "subset's value": lambda k: sv.mean(DESIGN.subset(f"wave == 'w{k + 1}'"), "y"),
    "subset's limit": lambda k: sv.mean(older_than(1.5 + k / 10), "y"),
    "subset of a fit": lambda k: glm("y ~ x", DESIGN.subset(f"wave == 'w{k + 1}'")),
    "mask": lambda k: sv.mean(DESIGN.subset(DATA["wave"] == f"w{k + 1}"), "y"),
    "subset of an operand": lambda k: (
        sv.mean(DESIGN.subset(f"wave == 'w{k + 1}'"), "y") - sv.mean(DESIGN, "y")
    ),
    "trimming": lambda k: sv.mean(sv.trim(DESIGN, upper=9 + k), "y"),
    "respondents": lambda k: sv.mean(sv.adjust_nonresponse(DESIGN, DATA["z"] > 1.3 + k / 9), "y"),
    "selection": lambda k: MEANS[f"w{k + 1}"],
    "contrast": lambda k: MEANS.contrast({"w1": 1 - 2 * k, "w2": 2 * k - 1}),
    "order of a difference": lambda k: (
        sv.mean(DESIGN, ["q1", "q2"][k]) - sv.mean(DESIGN, ["q2", "q1"][k])
    ),
    "inverse ratio": lambda k: sv.ratio(DESIGN, *["y", "z"][:: 1 - 2 * k]),
    "quantile": lambda k: sv.quantile(DESIGN, "y", [0.4, 0.5][k], domain="sex"),
    "time": lambda k: sv.survival(DESIGN, "time", "event", 400 + k, domain="sex"),
    "function": lambda k: MEANS.apply([lambda x: x**2, lambda x: x**3][k]),
}


@pytest.mark.parametrize("difference", UNLIKE)
def test_other_analyses_are_refused(difference):
    first, again, other = (UNLIKE[difference](k) for k in (0, 0, 1))
    assert_same(sv.pool([first, again]), first)
    with pytest.raises(SurveyError, match="Item 2"):
        sv.pool([first, other])


@pytest.mark.parametrize("difference", ["instruments", "subset's value", "selection"])
def test_a_stored_pool_of_other_analyses_opens_with_a_warning(difference):
    with waiving_refusals():  # as the releases did that accepted it
        pooled = sv.pool([UNLIKE[difference](k) for k in (0, 1)])
    with pytest.warns(DataWarning, match="a call that this release refuses.*Item 2"):
        assert_same(pickle.loads(pickle.dumps(pooled)), pooled)


def test_other_known_totals_give_a_warning():
    counts = POPULATION["sex"].value_counts()
    items = [sv.mean(sv.poststratify(DESIGN, counts + k), "y") for k in (0, 50)]
    with pytest.warns(DataWarning, match="other numbers than item 1"):
        sv.pool(items)


def test_terms_are_matched_by_name():
    first = glm("y ~ q1 + q2 + q1:z")
    swapped = glm("y ~ z:q1 + q2 + q1")
    pooled = sv.pool([first, swapped])
    assert_same(pooled, first)
    assert_allclose(pooled.cov_params(), first.cov_params())
    assert_same(pooled.get_margeff(), first.get_margeff(), 1e-5)
    with pytest.raises(SurveyError, match="Pass a DataFrame"):
        pooled.predict(np.ones((1, 4)))
    assert_allclose(pooled.predict(DATA), first.predict(DATA))


def test_numbered_covariates_are_one_variable():
    fits = [glm("y ~ q1 + z"), glm("y ~ z + q2")]
    expected = (fits[0].params["q1"] + fits[1].params["q2"]) / 2
    assert sv.pool(fits).params["q1"] == pytest.approx(expected)
    assert sv.pool(fits).get_margeff().estimate["q1"] == pytest.approx(expected)


def test_entries_are_matched_by_label():
    reversed_levels = DATA.assign(wave=pd.Categorical(DATA["wave"], ["w2", "w1"]))
    other = sv.mean(design_of(reversed_levels), "y", domain="wave")
    assert other.estimate.index.tolist() == ["w2", "w1"]
    assert_same(sv.pool([MEANS, other]), MEANS)
    assert_same(sv.pool([MEANS[["w1", "w2"]], MEANS[["w2", "w1"]]]), MEANS)


def test_any_name_suits_an_imputed_outcome():
    def analysis(name):
        design = DESIGN.subset(f"`{name}` > 8")
        return sv.mean(design, name) / sv.mean(DESIGN, "z")

    items = [analysis("inc (a)"), analysis("inc (b)")]
    assert sv.pool(items).estimate.item() == pytest.approx(np.mean([i.estimate for i in items]))


def test_subsets_may_be_added_in_any_order():
    def whole(groups):
        return sum(sv.total(DESIGN.subset(f"group == '{group}'"), "y") for group in groups)

    assert_same(sv.pool([whole("abc"), whole("cab")]), sv.total(DESIGN, "y"))


def test_pooled_limits_of_a_probability_stay_inside_0_and_1():
    fits = [glm(f"event ~ {x}", family=FAMILIES.Binomial()) for x in ("q1", "q2")]
    pooled = sv.pool(fits).get_prediction({"q1": [-9], "q2": [-9]})
    assert pooled.interval_method == "link"
    assert pooled.conf_int(method="wald")["lower"].item() < 0 < pooled.conf_int()["lower"].item()
    curves = [sv.survival(DESIGN, DATA[q].rank(), "event", at=[200]) for q in ("q1", "q2")]
    assert sv.pool(curves).interval_method == "log-log"


def test_pooled_quantile_limits_grow_with_the_spread_between_imputations():
    shifted = DESIGN.assign(y1=DATA["y"], y2=DATA["y"] + 0.5, y3=DATA["y"] + 1)
    items = [sv.quantile(shifted, y, 0.5) for y in ("y1", "y2", "y3")]
    pooled = sv.pool(items)
    assert pooled.interval_method == "woodruff"
    widths = [np.ptp(pooled.conf_int(method=name).to_numpy()) for name in ("woodruff", "wald")]
    assert widths[0] == pytest.approx(widths[1])
    assert widths[0] > 2 * np.ptp(items[0].conf_int().to_numpy())


def test_pooled_intervals_do_not_depend_on_the_order_of_the_imputations():
    rng = np.random.default_rng(2)
    designs = [design_of(DATA.assign(rare=rng.random(600) < 0.03)) for _ in range(3)]
    fits = [glm("rare ~ x", design, family=FAMILIES.Binomial()) for design in designs]
    totals = [fit.greg_total(["area", "group"], population=POPULATION) for fit in fits]
    first = sv.pool(totals)
    second = sv.pool(totals[::-1])
    assert first.interval_method == "wilson"
    assert_allclose(first.conf_int(), second.conf_int())
    assert_allclose(first.sum("group").conf_int(), second.sum("group").conf_int())


def test_pooled_fitted_values_are_matched_by_row():
    def fit(rows, left_out):
        completed = rows.assign(rich=rows.index.isin(left_out))
        return glm("y ~ x", sv.SurveyDesign(completed).subset("not rich"))

    first = fit(DATA, [0])
    with pytest.warns(DataWarning, match="sort their rows alike"):
        reversed_rows = sv.pool([first, fit(DATA[::-1], [0])])
    assert_allclose(reversed_rows.predict(), first.predict())
    stacked = DATA.set_axis(DATA.index + 600)
    assert_allclose(sv.pool([first, fit(stacked, [600])]).predict(), first.predict())
    for left_out in ([599], [598, 599]):
        pooled = sv.pool([first, fit(DATA, left_out)])
        with pytest.raises(SurveyError, match=r"other rows.*predict\(data\)"):
            pooled.predict()
        assert_allclose(pooled.predict(DATA), pooled.params @ [np.ones(600), DATA["x"]])
