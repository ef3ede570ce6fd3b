"""What keeps a model of response from giving a confident wrong total."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import surveymodels as sv
from surveymodels.errors import DataWarning, IdentificationWarning, SurveyError
from tests.helpers import POPULATION, SAMPLE, assert_same, design_of, errors_of, values_of

BUILD = sv.NonignorableResponseModel.from_formula
NORWAY = sv.datasets.load_norway()
REGISTER = sv.Population(NORWAY.population, counts="persons")
WORDS = {1: "one", 2: "two", 3: "three", 4: "four", 5: "five"}
with_two_psus = pytest.mark.filterwarnings("ignore:The model is weakly identified")
ignoring_missing = pytest.mark.filterwarnings("ignore::surveymodels.errors.MissingDataWarning")


def norway(data=NORWAY.sample, **keywords):
    design = sv.SurveyDesign(data, weights="weight", freq="n")
    return BUILD("size ~ C(family)", design, response="~ C(size)", **keywords)


@pytest.fixture(scope="module")
def res():
    return norway(population=REGISTER).fit(starts=1)


def slopes_in_weights(estimator, data, step=1e-4):
    """Return results with the slopes in the weights that, with two PSUs, are their errors."""
    data = data.assign(stratum=0, psu=data["psu"] % 2)
    results, ups, downs = (
        estimator(design_of(data.assign(w=data["w"] * (1 + change * (2 * data["psu"] - 1)))))
        for change in (0, step, -step)
    )
    slopes = (values_of(up) - values_of(down) for up, down in zip(ups, downs, strict=True))
    return zip(results, (np.abs(slope) / (2 * step) for slope in slopes), strict=True)


def test_the_instrument_test_of_a_table_is_pearsons_among_respondents():
    cells = pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "y": [0, 1, np.nan] * 2})
    design = sv.SurveyDesign(cells.assign(n=[3000, 2600, 2400, 2600, 3000, 2300]), freq="n")
    fit = BUILD("y ~ x", design, response="~ y").fit(starts=1)
    pearson = stats.chi2_contingency([[3000, 2600], [2600, 3000]], correction=False)[0]
    test = fit.instrument_test()
    assert_allclose(test.statistic / test.design_effects.sum(), pearson, rtol=0.01)
    assert "Instrument test:" in str(fit.summary())


def test_noise_is_a_weak_instrument_however_small_the_standard_errors():
    levels = [range(-2, 3), [0, 1], [0, 1], [0, 1]]
    cells = pd.MultiIndex.from_product(levels, names=["x", "noise", "y", "r"]).to_frame(index=False)
    x = cells["x"]
    y = cells["y"]
    r = cells["r"]
    event = special.expit(x - 1.5)
    response = special.expit(0.3 + 0.3 * x - 0.05 * x**2)
    n = 1000 * np.where(y, event, 1 - event) * np.where(r, response, 1 - response)
    design = sv.SurveyDesign(cells.assign(n=n.round(), y=y.where(r == 1)), freq="n")
    with pytest.warns(IdentificationWarning, match=r"\('noise'\) are weak predictors"):
        fit = BUILD("y ~ x + noise", design, response="~ y + x").fit(starts=1)
    assert fit.bse["response:y"] < 1
    assert fit.instrument_test().pvalue > 0.99
    with pytest.raises(SurveyError, match="needs no instrument"):
        BUILD("y ~ x", design, response="~ x").fit().instrument_test()


def test_sensitivity_scores_text_classes_in_their_order_or_warns():
    expected = norway().sensitivity([0.4], total=lambda fit: fit.imputed_total()).totals.loc[0.4]
    text = NORWAY.sample["size"].map(WORDS)

    def analyse(size, **keywords):
        model = norway(NORWAY.sample.assign(size=size))
        analysis = model.sensitivity([0.4], total=lambda fit: fit.imputed_total(), **keywords)
        return analysis, analysis.totals.loc[0.4].loc[list(WORDS.values())]

    ordered = text.astype(pd.CategoricalDtype(WORDS.values(), ordered=True))
    assert_allclose(analyse(ordered)[1], expected, rtol=1e-6)
    assert_allclose(analyse(text, scores={v: k for k, v in WORDS.items()})[1], expected, rtol=1e-6)
    with pytest.warns(DataWarning, match="Give scores="):
        assert "five = 0, four = 1" in str(analyse(text)[0])


@with_two_psus
def test_the_residual_variance_keeps_the_error_of_the_imputations():
    fixed = []

    def totals(design):
        fit = BUILD("reported ~ x", design, response="~ I(reported == 'low')").fit(starts=1)
        if not fixed:
            fixed.append(fit.predict())
            return [fit.greg_total(population=POPULATION, variance="residual")]
        return [fit.imputed_total() - design.data["w"] @ fixed[0]]

    for total, slopes in slopes_in_weights(totals, SAMPLE):
        assert_allclose(total.se, slopes, rtol=2e-5)


@ignoring_missing
@pytest.mark.parametrize("lacking", ["family", "urban"])
def test_rows_that_lack_a_covariate_or_a_domain_are_carried_by_the_others(res, lacking):
    # A copy of the sample without the column is missing completely at random, and exactly so.
    data = pd.concat([NORWAY.sample, NORWAY.sample.assign(**{lacking: np.nan})], ignore_index=True)
    fit = norway(data.assign(weight=data["weight"] / 2), population=REGISTER).fit(starts=1)
    for total in (
        lambda each: each.imputed_total("urban"),
        lambda each: each.response_weighted_total("urban"),
        lambda each: each.hybrid_total("urban"),
    ):
        assert_allclose(total(fit).estimate, total(res).estimate, rtol=1e-6)
        assert "adjust_nonresponse" in str(total(fit))
    for total in (
        lambda each: each.imputed_total("urban", poststrata="family"),
        lambda each: each.greg_total(),
    ):
        assert_allclose(total(fit).estimate, total(res).estimate, rtol=1e-6)


@ignoring_missing
@with_two_psus
def test_the_carrying_counts_in_the_standard_errors():
    data = SAMPLE.assign(
        x=SAMPLE["x"].where(SAMPLE.index % 7 > 0), sex=SAMPLE["sex"].where(SAMPLE.index % 5 > 0)
    )

    def totals(design):
        fit = BUILD("reported ~ x", design, response="~ I(reported == 'low')").fit(starts=1)
        estimates = [
            fit.imputed_total(),
            fit.imputed_total("sex"),
            fit.imputed_total("sex", poststrata="area", population=POPULATION),
            fit.response_weighted_total("sex"),
        ]
        size = design.data["w"].sum()
        assert_allclose([total.estimate.sum() for total in estimates[:3]], [size, size, 4000])
        return estimates

    for total, slopes in slopes_in_weights(totals, data):
        assert_allclose(errors_of(total), slopes, rtol=2e-5)


@ignoring_missing
def test_a_domain_known_only_for_respondents_needs_response_weights(res):
    place = NORWAY.sample["urban"].where(NORWAY.sample["size"].notna())
    with pytest.raises(SurveyError, match="missing for every nonrespondent"):
        res.imputed_total(place)
    assert_same(res.response_weighted_total(place), res.response_weighted_total("urban"))


def test_poststratifying_a_subset_to_the_whole_population_warns():
    fit = BUILD("reported ~ x", design_of().subset("sex == 'Male'"), response="~ x").fit()
    with pytest.warns(DataWarning, match="but the population has"):
        total = fit.imputed_total(poststrata="area", population=POPULATION)
    assert "disagree" in total.notes.iloc[0]
    men = sv.Population(POPULATION).subset("sex == 'Male'")
    total = fit.imputed_total(poststrata="area", population=men)
    assert_allclose(total.estimate.sum(), (POPULATION["sex"] == "Male").sum())


def test_poststrata_mend_relative_weights_but_not_a_short_frame(res):
    relative = norway(NORWAY.sample.assign(weight=1.0), population=REGISTER).fit(starts=1)
    assert_same(*(fit.imputed_total(poststrata="family") for fit in (relative, res)), rtol=1e-6)
    short = sv.Population(NORWAY.population.assign(persons=200), counts="persons")
    with pytest.warns(DataWarning, match="more units than the population"):
        relative.imputed_total(poststrata="family", population=short)


def test_equation_4_2_is_flagged_where_the_sample_is_much_of_the_population(res):
    census = NORWAY.sample.assign(weight=1.0)
    fit = norway(census, population=sv.Population(census, counts="n")).fit(starts=1)
    assert "biased" in fit.prediction_total().notes.iloc[0]
    assert "biased" not in str(res.prediction_total())


def test_the_test_of_fit_by_groups_finds_a_missing_square():
    rng = np.random.RandomState(0)
    x = rng.normal(size=2000)
    y = 1.0 * (rng.rand(2000) < special.expit(x + 0.6 * x**2 - 1))
    design = sv.SurveyDesign({"x": x, "y": np.where(rng.rand(2000) < 0.6 + 0.2 * y, y, np.nan)})
    wrong, right = (
        BUILD(f"y ~ {terms}", design, response="~ y").fit(starts=1).gof(groups=5).pvalue
        for terms in ("x", "x + I(x**2)")
    )
    assert wrong < 0.001 < 0.05 < right
