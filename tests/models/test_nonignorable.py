"""Belsby and Bjornstad's tables, and what the model does beyond them."""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import BoundaryWarning, IdentificationWarning, SurveyError
from tests.helpers import (
    FAMILIES,
    POPULATION,
    SAMPLE,
    assert_matches_differences,
    assert_same,
    design_of,
)

PRINTED = json.loads(
    (Path(__file__).parents[1] / "reference" / "belsby_bjornstad.json").read_text()
)
NORWAY = sv.datasets.load_norway()
DESIGN = sv.SurveyDesign(NORWAY.sample, weights="weight", freq="n")
REGISTER = sv.Population(NORWAY.population, counts="persons")
PER_PERSON = {1: 1, 2: 1 / 2, 3: 1 / 3, 4: 1 / 4, 5: 1 / 5.25}
PLACES = pd.DataFrame({"urban": [0, 1]})
MERGE = {"family <= 2": [4, 5], "family >= 4": [1, 2]}
SPECIFICATIONS = {
    "rm1": ("size ~ C(family)", "~ size + urban", "multinomial"),
    "rm2": ("size ~ C(family)", "~ C(size) + urban", "multinomial"),
    "clm": ("size ~ family", "~ size + urban", "ordered"),
    "clm2": ("size ~ family + I(family**2)", "~ size + urban", "ordered"),
    "saturated": ("size ~ C(family) * urban", "~ C(size) * urban", "multinomial"),
}


def model(formula, response, outcome="multinomial", design=DESIGN):
    return sv.NonignorableResponseModel.from_formula(
        formula, design, response=response, outcome=outcome, population=REGISTER
    )


@functools.cache
def fit(name):
    if name != "saturated":
        return model(*SPECIFICATIONS[name]).fit()
    with pytest.warns(BoundaryWarning, match="on the boundary"):
        return model(*SPECIFICATIONS[name]).fit()


def assert_hundreds(persons, expected):
    """The paper prints households in hundreds, and is reproduced within one unit."""
    assert_allclose(persons.scale(PER_PERSON).estimate / 100, expected, atol=1)


@pytest.mark.parametrize(
    ("name", "loglike"), [("rm1", -2000.3866), ("rm2", -1998.2315), ("clm", -2131.3870)]
)
def test_maximized_likelihoods(name, loglike):
    assert_allclose(fit(name).llf / NORWAY.sample["weight"][0], loglike, atol=1e-4)


@pytest.mark.parametrize(("name", "table"), [("rm1", "2"), ("rm2", "3")])
def test_tables_2_and_3(name, table):
    expected = np.array(PRINTED[table])
    if table == "2":
        expected[2, 1] = 13.08  # printed as 13.04, with which the row does not add to 100
    assert_allclose(100 * fit(name).predict({"family": [1, 2, 3, 4, 5]}), expected, atol=0.015)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rm1", [52.29, 61.11, 69.26, 76.36, 82.25, 43.58, 52.55, 61.36, 69.49, 76.55]),
        ("rm2", [47.77, 60.90, 79.05, 73.26, 81.52, 38.92, 52.04, 72.44, 65.62, 75.46]),
        ("clm", [52.86, 61.33, 69.16, 76.03, 81.77, 44.19, 52.83, 61.30, 69.13, 76.00]),
        ("clm2", [53.10, 61.42, 69.13, 75.90, 81.58, 44.39, 52.89, 61.22, 68.95, 75.74]),
        ("saturated", [50.79, 62.37, 76.90, 70.57, 83.07, 35.17, 50.85, 74.79, 70.68, 72.89]),
    ],
)
def test_tables_4_and_5(name, expected):
    assert_allclose(
        100 * fit(name).response_probabilities(PLACES).to_numpy().ravel(), expected, atol=0.015
    )


def test_table_8_with_its_ignorable_comparators():
    assert_hundreds(fit("rm1").synthetic_total(), [5588, 5202, 2789, 2589, 1258])
    assert_hundreds(fit("rm2").synthetic_total(), [5954, 5258, 2491, 2690, 1260])
    assert_hundreds(fit("rm2").prediction_total(), [5954, 5258, 2491, 2690, 1260])
    classes = NORWAY.sample["size"].astype("category")
    respondents = sv.adjust_nonresponse(DESIGN, classes.notna())
    assert_hundreds(sv.total(respondents, classes), [3905, 4965, 2839, 2799, 1480])
    adjusted = sv.poststratify(respondents, NORWAY.population.set_index("family")["persons"])
    assert_hundreds(sv.total(adjusted, classes), [4860, 5078, 2862, 2706, 1313])


def test_the_cumulative_logit_totals_of_section_5_1():
    households = fit("clm").synthetic_total().scale(PER_PERSON).estimate
    assert_allclose(households, [591_330, 501_316, 265_264, 266_841, 128_525], atol=1)


def test_the_prediction_estimator_is_eq_4_2():
    res = fit("rm1")
    seen = NORWAY.sample.dropna()
    gap = seen.groupby("size")["n"].sum().to_numpy() - seen["n"] @ res.predict(seen)
    assert_allclose(
        res.prediction_total().estimate - res.synthetic_total().estimate, gap, atol=1e-6
    )


@pytest.mark.parametrize(("name", "table"), [("rm1", "A2"), ("rm2", "A3"), ("saturated", "A4")])
def test_the_completed_samples_of_tables_a2_to_a4(name, table):
    completed = (
        fit(name).impute().groupby(["urban", "family", "size"])["units"].sum().unstack(fill_value=0)
    )
    assert_allclose(completed, PRINTED[table], atol=0.11)


def test_tables_9_and_10():
    res = fit("saturated")
    assert res.converged
    assert res.on_boundary
    assert_allclose(
        res.impute().groupby(["family", "size"])["units"].sum().unstack(), PRINTED["9"], atol=0.11
    )
    assert_hundreds(res.imputed_total(poststrata="family"), [5966, 5236, 2500, 2689, 1262])
    assert_hundreds(res.imputed_total(), [5839, 5677, 2443, 2593, 1224])
    assert_same(res.response_weighted_total(), res.imputed_total(), rtol=1e-6)
    assert res.gof().df == 0


def test_boundary_standard_errors_match_the_jackknife():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.errors.SurveyWarning)
        jackknife = model(*SPECIFICATIONS["saturated"], DESIGN.to_replicates("jk1")).fit()
    assert_allclose(fit("saturated").imputed_total().se, jackknife.imputed_total().se, rtol=0.02)


def test_table_12_and_the_official_totals():
    data = NORWAY.sample.assign(responded=NORWAY.sample["size"].notna())
    data["proxy"] = data["size"].fillna(data["family"])
    design = sv.SurveyDesign(data, weights="weight", freq="n")
    proxy = sv.SurveyGLM.from_formula(
        "responded ~ C(proxy) + urban", design, family=FAMILIES.Binomial()
    ).fit()
    grid = pd.DataFrame({"urban": np.repeat([0, 1], 5), "proxy": [1, 2, 3, 4, 5] * 2})
    expected = [44.53, 66.24, 74.55, 73.54, 80.07, 36.01, 57.90, 67.25, 66.09, 73.80]
    assert_allclose(100 * proxy.predict(grid), expected, atol=0.015)
    adjusted = sv.adjust_nonresponse(design, "responded", formula="~ C(proxy) + urban")
    assert_hundreds(
        sv.total(adjusted, data["size"].astype("category")), [6229, 5185, 2599, 2585, 1246]
    )


@pytest.mark.parametrize("name", ["rm1", "rm2"])
def test_the_theorem_of_section_4_2(name):
    assert_same(fit(name).imputed_total(poststrata="family"), fit(name).synthetic_total())
    assert_same(fit(name).greg_total(), fit(name).synthetic_total())


@pytest.mark.parametrize(("name", "pearson", "df"), [("rm1", 26.45, 19), ("rm2", 22.11, 16)])
def test_goodness_of_fit_with_the_papers_merging(name, pearson, df):
    test = fit(name).gof(merge=MERGE)
    assert_allclose([test.pearson, test.df, len(test.residuals)], [pearson, df, 52], atol=0.005)
    assert_allclose(test.design_effect, 1, atol=0.02)


def test_residuals_and_automatic_merging():
    cell = fit("rm1").gof(merge=MERGE).residuals.loc[3, 1, "3"]
    assert (round(cell["observed"]), round(cell["expected"])) == (57, 46)
    assert_allclose(
        cell["standardized"],
        (57 - cell["expected"]) / np.sqrt(cell["expected"] * (1 - cell["expected"] / 123)),
    )
    assert fit("rm1").gof(min_expected=3).df < fit("rm1").gof().df == 27


def test_response_models_can_be_compared():
    test = fit("rm2").lr_test(fit("rm1"))
    assert_allclose([test.statistic, test.df], [2 * (2000.3866 - 1998.2315), 3], atol=1e-3)
    assert fit("rm2").ignorability_test().df_num == 4
    assert_allclose(fit("rm1").ignorability_test().pvalue, fit("rm1").pvalues["response:size"])


def test_every_estimator_matches_numerical_differentiation():
    def estimates(design):
        build = sv.NonignorableResponseModel.from_formula
        res = build("reported ~ x + group", design, response="~ I(reported == 'low') + z").fit(
            starts=1
        )
        poststratified = res.imputed_total("sex", poststrata="area", population=POPULATION)
        return [res, res.imputed_total("sex"), poststratified, res.response_weighted_total("area")]

    assert_matches_differences(estimates)


def test_an_ignorable_model_is_the_respondents_fit():
    joint = sv.NonignorableResponseModel.from_formula(
        "reported ~ x", design_of(), response="~ x"
    ).fit()
    alone = sv.SurveyMNLogit.from_formula("reported ~ x", design_of().subset("answered")).fit()
    assert_same(
        joint.synthetic_total(population=POPULATION), alone.synthetic_total(population=POPULATION)
    )


def test_models_that_are_not_identified_are_refused():
    with pytest.raises(
        SurveyError, match=r"nothing in the outcome model \('family'\).*sensitivity"
    ):
        model("size ~ C(family)", "~ size + family").fit()
    with pytest.raises(SurveyError, match="information is singular"):
        model("size ~ urban", "~ C(size)").fit()


@pytest.mark.filterwarnings("ignore::surveymodels.errors.BoundaryWarning")
def test_weak_identification_warns():
    build = sv.NonignorableResponseModel.from_formula
    data = SAMPLE.assign(
        seen=SAMPLE["event"].where(SAMPLE["answered"]),
        faint=SAMPLE["x"] + 30 * np.sin(SAMPLE.index),
    )
    with pytest.warns(IdentificationWarning, match="weakly identified"):
        build("seen ~ faint", sv.SurveyDesign(data), response="~ seen").fit(starts=1)


@pytest.mark.slow
def test_starts_that_disagree_warn():
    # With a covariate that is pure noise, the likelihood often has a maximum on each side.
    disagreements = []
    for seed in range(12):
        rng = np.random.RandomState(seed)
        data = pd.DataFrame({"x": rng.normal(size=300), "y": rng.randint(0, 2, 300)})
        data["y"] = data["y"].where(rng.rand(300) < 0.6)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            built = sv.NonignorableResponseModel.from_formula("y ~ x", data, response="~ y")
            best = built.fit()
            single = built.fit(starts=1)
        disagreements += [str(each.message).startswith("The starts disagree") for each in caught]
        assert best.llf >= single.llf - 1e-8
    assert any(disagreements)


def test_the_profile_passes_through_the_free_fit():
    res = fit("rm1")
    effect = res.params["response:size"]
    analysis = res.sensitivity([0, effect, 1])
    assert analysis.loglike.idxmax() == effect
    assert_allclose(analysis.loglike[effect], -2000.3866, atol=1e-4)
    assert_allclose(analysis.totals.loc[effect, "estimate"], res.greg_total().estimate, rtol=1e-7)
    assert (analysis.totals.loc[effect, "se"] <= res.greg_total().se).all()


def test_sensitivity_works_where_the_model_is_not_identified():
    analysis = model("size ~ C(family)", "~ size + C(family)").sensitivity([-0.5, 0, 0.5])
    assert_allclose(analysis.loglike, analysis.loglike[0])
    assert analysis.totals["estimate"].xs(1, level="size").is_monotonic_increasing
    assert_allclose(analysis.totals.loc[(0, 1), "estimate"] / 100, 4860, atol=1)
