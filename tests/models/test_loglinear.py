import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import surveymodels as sv
from surveymodels.errors import BoundaryWarning, SizeLimitError, SurveyError
from surveymodels.fitting.loglinear import likelihood
from surveymodels.inference import goodness
from tests.helpers import (
    FAMILIES,
    POPULATION,
    SAMPLE,
    R,
    assert_matches_differences,
    assert_matches_r,
    assert_same,
    design_of,
    infinitesimal_jackknife,
    loglinear,
)

GIVEN = ["cover1", "labor1", "college"]
MODEL_1 = "~ cover2*labor2*labor1 + cover2*cover1 + cover2*college + labor2*college"
MODEL_2 = "~ cover2*labor2 + cover2*cover1 + cover2*college + labor2*labor1 + labor2*college"


def sipp(formula):
    return sv.LogLinearIPF.from_formula(
        formula, sv.datasets.load_sipp(), freq="n", given=GIVEN
    ).fit()


def table_fit(counts, formula, **keywords):
    counts = np.asarray(counts)
    index = pd.MultiIndex.from_product(map(range, counts.shape), names=list("abc")[: counts.ndim])
    frame = pd.Series(counts.ravel(), index, name="n").reset_index()
    return sv.LogLinearIPF.from_formula(formula, frame, freq="n", **keywords).fit()


@pytest.mark.parametrize(
    ("formula", "deviance", "df", "count"), [(MODEL_1, 15.550, 15, 9), (MODEL_2, 29.135, 17, 7)]
)
def test_the_papers_models(formula, deviance, df, count):
    fit = sipp(formula)
    assert_allclose(fit.gof().deviance, deviance, atol=5e-4)
    assert (fit.gof().df, len(fit.params)) == (df, count)
    assert_allclose(
        fit.gof().pvalues.loc["naive", "deviance"], stats.chi2.sf(deviance, df), rtol=1e-3
    )


def test_the_unemployment_rates_of_table_4():
    fit = sipp(MODEL_1)
    domain = ["labor1", "college"]
    hybrid, direct = (
        totals.sum(over="cover2").ratio("unemployed", ["employed", "unemployed"])
        for totals in (fit.hybrid_total(domain), fit.direct_total(domain))
    )
    assert_allclose(100 * hybrid.estimate, [1.33, 1.07, 38.08, 42.72], atol=0.005)
    table = hybrid.compare(direct)
    assert_allclose(table["relative_error"], hybrid.se / direct.estimate)
    assert (table["relative_error"] < table["reference_relative_error"]).all()


def test_the_hybrid_is_conditional_probabilities_times_weighted_totals():
    fit = loglinear(design_of(), weighted=False).fit()
    sizes = SAMPLE.groupby(["group", "sex"])["w"].sum()
    expected = (
        fit.conditional_probabilities()
        .estimate.unstack()
        .mul(sizes, axis=0)
        .groupby(level="sex")
        .sum()
    )
    assert_allclose(fit.hybrid_total("sex").estimate.unstack(), expected)


def test_one_target_is_a_multinomial_logit():
    table = loglinear(design_of(), population=POPULATION).fit()
    logit = sv.SurveyMNLogit.from_formula(
        "status ~ group + sex", design_of(), population=POPULATION
    ).fit()
    assert_same(table.greg_total("area"), logit.greg_total("area"))
    assert_allclose(table.greg_total("area").conf_int(), logit.greg_total("area").conf_int())
    assert_allclose(table.predict(POPULATION), logit.predict(POPULATION))
    assert_same(table.get_margeff(), logit.get_margeff())
    frames = SAMPLE[["status"]], SAMPLE[["group", "sex"]]
    margins = [("status", "group"), ("status", "sex")]
    assert_same(sv.LogLinearIPF(*frames, design=design_of(), margins=margins).fit(), table)


def test_table_estimates_match_numerical_differentiation():
    def estimates(design):
        fit = sv.LogLinearIPF.from_formula(
            "~ status*group + sex*group + area", design, given="group"
        ).fit()
        return [
            fit,
            fit.cell_proportions(),
            fit.conditional_probabilities(),
            fit.hybrid_total("psu"),
        ]

    assert_matches_differences(estimates)


def test_many_post_strata_take_another_route_to_the_same_answer(monkeypatch):
    expected = loglinear(design_of()).fit()
    monkeypatch.setattr(likelihood, "_MOST_STRATUM_COLUMNS", 0)
    fit = loglinear(design_of()).fit()
    assert_same(fit, expected)
    assert_same(fit.cell_proportions(), expected.cell_proportions())
    assert_allclose(
        fit.weight_independence_test().statistic, expected.weight_independence_test().statistic
    )


def test_fay_and_linearization_are_close():
    design = sv.SurveyDesign(SAMPLE, weights="w", strata=SAMPLE.index // 20, psu=SAMPLE.index % 2)
    totals = [loglinear(d).fit().hybrid_total("sex") for d in (design, design.to_replicates("fay"))]
    assert_allclose(totals[0].se, totals[1].se, rtol=0.02)


def test_coefficients_and_tests_match_r(nhanes):
    small, large = (
        sv.LogLinearIPF.from_formula(formula, nhanes).fit()
        for formula in (
            "~ race + HI_CHOL + RIAGENDR + race:HI_CHOL",
            "~ (race + HI_CHOL + RIAGENDR)**2",
        )
    )
    assert_matches_r(large, "loglinear", rtol=1e-5)
    for test, name in ((large.lr_test(small), "loglinear_nested"), (large.gof(), "loglinear_gof")):
        expected = R[name]
        assert_allclose(
            [test.deviance, test.pearson, test.df],
            expected["deviance"] + expected["pearson"] + expected["df"],
            rtol=1e-5,
        )
        assert_allclose(test.pvalues.loc["first-order"], expected["first_order"], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "design", "variables"),
    [
        ("chisq_cluster", "clus", ("sch_wide", "stype")),
        ("chisq_nhanes", "nhanes", ("race", "agecat")),
        ("chisq_empty_cell", "clus", ("stype", "band")),
        ("chisq_jackknife", "clus", ("sch_wide", "stype")),
    ],
)
@pytest.mark.filterwarnings("ignore:.* is too sparse for the Rao-Scott test")
def test_independence_tests_match_r(name, design, variables, request):
    design = request.getfixturevalue(design)
    test = sv.independence_test(
        design.to_replicates("jk1") if "jackknife" in name else design, *variables
    )
    figures = [
        test.pearson,
        test.pvalues.loc["first-order", "pearson"],
        test.pvalue,
        test.df_effective,
        test.df_denom,
    ]
    assert_allclose(figures, np.concatenate(list(R[name].values())), rtol=1e-5)


def test_random_projections_are_near_the_exact_corrections(monkeypatch):
    fit = sv.LogLinearIPF.from_formula(
        "~ status + group + sex + area", POPULATION, psu="count", weights="z"
    ).fit()
    exact = fit.gof()
    monkeypatch.setattr(goodness, "_MOST_EXACT_CELLS", 0)
    assert_allclose(fit.gof().design_effect, exact.design_effect, rtol=0.15)
    assert_allclose(fit.gof().df_effective, exact.df_effective, rtol=0.15)


def test_structural_zeros_give_quasi_independence():
    counts = np.array([[0, 12, 7, 3], [9, 0, 14, 6], [4, 11, 0, 8], [2, 5, 13, 0]])
    fit = table_fit(counts, "~ a + b", structural_zeros=[{"a": i, "b": i} for i in range(4)])
    cells = pd.Series(counts.ravel(), fit.residuals().index, name="n").reset_index().query("a != b")
    expected = smf.glm("n ~ C(a) + C(b)", cells, family=FAMILIES.Poisson()).fit()
    assert_allclose(fit.residuals()["fitted"].to_numpy()[cells.index], expected.fittedvalues)
    assert_allclose(fit.residuals()["pearson"].dropna(), expected.resid_pearson)
    assert_allclose([fit.gof().deviance, fit.gof().df], [expected.deviance, expected.df_resid])
    with pytest.raises(SurveyError, match=r"\(0, 1\).* hold sampled units"):
        table_fit(counts, "~ a + b", structural_zeros=[{"a": 0, "b": 1}])


def test_zeros_without_an_empty_margin_can_still_lose_parameters():
    # Haberman's table: no three-way term fits it exactly, but only in the limit.
    counts = np.array([[[0, 5], [6, 7]], [[8, 9], [4, 0]]])
    with pytest.warns(BoundaryWarning, match="no finite estimate"):
        fit = table_fit(counts, "~ (a + b + c)**2")
    assert fit.converged
    assert_allclose(fit.residuals()["fitted"], counts.ravel(), atol=1e-9)
    assert fit.gof().df == 0
    assert fit.params[fit.lost_params].isna().all()
    assert_same(
        fit.cell_proportions(),
        sv.total(
            fit.model.design, fit.model.design.data.eval("4*a + 2*b + c").astype("category")
        ).proportions(),
    )


@pytest.mark.filterwarnings("ignore::surveymodels.errors.BoundaryWarning")
@pytest.mark.filterwarnings("ignore:.*or on empty cells")
@pytest.mark.parametrize("seed", range(25))
def test_sparse_tables_are_zero_only_where_their_margins_force_it(seed):
    rng = np.random.RandomState(seed)
    counts = rng.poisson(0.6, (3, 3, 4))
    counts[[0, 1, 2, 0], [0, 1, 2, 1], [0, 1, 2, 3]] += 1  # so that every level occurs
    fit = table_fit(counts, "~ (a + b + c)**2", given=["a", "b"][: seed % 3])
    fitted = fit.residuals()["fitted"].to_numpy()
    cells = np.eye(36).reshape(36, 3, 3, 4)
    margins = np.hstack([cells.sum(axis=axis).reshape(36, -1) for axis in (1, 2, 3)]).T
    totals = margins @ counts.ravel()
    assert_allclose(margins @ fitted, totals, atol=1e-8)
    largest = [-optimize.linprog(-one, A_eq=margins, b_eq=totals).fun for one in np.eye(36)]
    free = np.array(largest) > 1e-7
    assert ((fitted > 0) == free).all()
    assert fit.gof().df == free.sum() - np.linalg.matrix_rank(margins[:, free])


def test_an_empty_margin_lowers_the_df():
    counts = np.arange(1, 19).reshape(2, 3, 3)
    counts[0, 0] = 0
    with pytest.warns(BoundaryWarning, match=r"a\[S.0\]:b\[S.0\]"):
        fit = table_fit(counts, "~ a*b + c")
    assert fit.gof().df == (5 - 1) * (3 - 1)
    assert fit.bse.notna().tolist() == [name.startswith("c[") for name in fit.params.index]


def test_an_empty_post_stratum_is_predicted_if_the_model_can():
    counts = np.array([[[5, 3], [2, 6]], [[4, 4], [0, 0]]])
    additive = table_fit(counts, "~ c*a + c*b", given=["a", "b"])
    assert additive.gof().df == 0
    odds = (6 / 2) * (4 / 4) / (3 / 5)
    assert_allclose(additive.conditional_probabilities().estimate[1, 1, 1], odds / (1 + odds))
    with pytest.warns(BoundaryWarning):
        saturated = table_fit(counts, "~ c*a*b", given=["a", "b"])
    probabilities = saturated.conditional_probabilities()
    assert_allclose(probabilities.estimate, [5 / 8, 3 / 8, 2 / 8, 6 / 8, 0.5, 0.5, np.nan, np.nan])
    assert "not estimable" in probabilities.notes[1, 1, 0]
    with pytest.raises(SurveyError, match=r"\(1, 1\).*no sample"):
        saturated.synthetic_total(population=pd.DataFrame({"a": [0, 1], "b": [0, 1]}))


def test_the_check_of_assumption_a2():
    linearized, replicated = (
        loglinear(d).fit().weight_independence_test()
        for d in (design_of(), infinitesimal_jackknife())
    )
    assert_allclose(linearized.statistic, replicated.statistic, rtol=1e-4)
    by_stratum = 1 + (SAMPLE["group"] == "a") * 3.0
    assert (
        loglinear(sv.SurveyDesign(SAMPLE, weights=by_stratum))
        .fit()
        .weight_independence_test()
        .pvalue
        == 1
    )
    by_target = SAMPLE["w"] * (1 + 0.4 * (SAMPLE["status"] == "low"))
    assert (
        loglinear(sv.SurveyDesign(SAMPLE, weights=by_target))
        .fit()
        .weight_independence_test()
        .pvalue
        < 1e-6
    )


@pytest.mark.slow
def test_a_table_of_100_000_cells_fits_its_margins():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(0, 10, (50_000, 5)), columns=list("abcde")).assign(
        psu=np.arange(50_000) % 50
    )
    fit = sv.LogLinearIPF.from_formula("~ a*b + b*c + d*e", data, psu="psu").fit()
    expected = data.groupby(["d", "e"]).size() / len(data)
    assert_allclose(fit.cell_proportions().sum(over=["a", "b", "c"]).estimate, expected)
    assert_allclose(fit.gof().design_effect, 1, atol=0.05)


def test_a_table_too_large_is_refused_at_once():
    data = pd.DataFrame({name: np.arange(1000) for name in "abcd"})
    with pytest.raises(SizeLimitError, match=r"a \(1,000\) x b"):
        sv.LogLinearIPF.from_formula("~ a + b + c + d", data)
