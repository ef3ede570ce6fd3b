"""Lists of variables, arithmetic, functions, selection, tests and reliability."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import surveymodels as sv
from surveymodels.errors import MissingDataWarning, SurveyError, VarianceWarning
from tests.everyday import KINDS, R, assert_as_in_r, schools
from tests.helpers import SAMPLE, assert_matches_replication, assert_same, design_of
from tests.test_invariants import design_of as drawn_design
from tests.test_invariants import samples


@pytest.fixture(scope="module")
def design():
    return design_of()


@pytest.fixture(scope="module")
def means(design):
    return sv.mean(design, "y", domain="group")


@pytest.mark.parametrize("kind", KINDS)
def test_joint_estimates_and_moments_match_r(kind):
    design = schools(kind)
    pair = sv.mean(design, ["api00", "api99"])
    assert_allclose(pair.cov().to_numpy().ravel(), R[f"{kind} cov"]["cov"], rtol=1e-7)
    assert_as_in_r(pair["api00"] - sv.mean(design, "api99"), f"{kind} difference")
    assert_as_in_r(sv.variance(design, "api00"), f"{kind} variance")
    assert_as_in_r(sv.correlation(design, "api00", "meals"), f"{kind} correlation")


def test_moments_have_intervals_on_the_scale_where_they_are_unbounded(design):
    for moment, there, back in (
        (sv.variance(design, ["y", "count"], domain="sex"), np.log, np.exp),
        (sv.correlation(design, "x", "y", domain="sex"), np.arctanh, np.tanh),
    ):
        assert_allclose(moment.conf_int(), back(there(moment).conf_int()))


def test_standardized_rates_match_r(nhanes):
    cells = sv.mean(nhanes, "HI_CHOL", domain=["race", "agecat"])
    shares = dict(zip(cells[1].estimate.index, [55901, 77670, 72816, 45364], strict=True))
    assert_as_in_r(cells.standardize("agecat", shares), "standardized")
    with pytest.raises(TypeError, match="dict or Series"):
        cells.standardize("agecat", list(shares.values()))


def test_the_test_of_equal_means_is_r_s_wald_test_adjusted():
    test = sv.mean(schools(), "api00", domain="stype").equality_test()
    assert (test.df_num, test.df_denom) == (2, 13)
    assert_allclose(test.fvalue, R["equality"]["chisq"][0] / 2 * 13 / 14)


def test_interpolated_quantiles_match_r(api):
    design = sv.SurveyDesign(api.stratified.drop_duplicates("api00"), weights="pw")
    quantiles = sv.quantile(design, "api00", [0.25, 0.5, 0.9], method="linear")
    assert_allclose(quantiles.estimate, R["linear"]["estimate"])


def test_derived_estimates_match_numerical_differentiation():
    def estimates(design):
        sexes = pd.Series({"Female": 2100, "Male": 1900}).rename_axis("sex")
        part = design.assign(v=lambda d: d.x * d.z).subset("area < 3")
        means = sv.mean(design, "y", domain="group")
        fit = sv.SurveyGLM.from_formula("y ~ x", design).fit()
        return [
            means / sv.mean(part, "z", domain="group") - sv.mean(part, "v"),
            (3 - means) * sv.total(sv.poststratify(design, sexes), domain=["group", "sex"]),
            fit.predictive_margins("x", [0, 1]) / means["a"],
            means.apply(lambda e: {"odd": e["a"] / e["b"] ** 2, "log": np.log(e).mean()}),
            sv.variance(part, "y", domain="sex").apply(np.sqrt),
            sv.correlation(design, ["x", "y", "z"], domain="sex"),
        ]

    assert_matches_replication(estimates)


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(samples(), st.booleans(), st.floats(0.1, 50))
def test_identities_hold_on_any_sample(frame, is_replicated, factor):
    design = drawn_design(frame.assign(d=np.arange(len(frame)) % 3))  # in every PSU
    design = design.to_replicates("jkn") if is_replicated else design
    design = design.assign(u=lambda d: 7 + factor * d.y, v=lambda d: d.y**2 + d.j)
    means = sv.mean(design, "y", domain="d")
    totals = sv.total(design, "y", domain="d")
    assert_same(totals / sv.total(design, domain="d"), means)
    assert_same(7 + factor * means, sv.mean(design, "u", domain="d"))
    assert_same(means[2] - sv.mean(design.subset("d == 0"), "y"), means.contrast({2: 1, 0: -1}))
    assert_same(sv.variance(design, "u"), factor**2 * sv.variance(design, "y"))
    assert_same(sv.correlation(design, "v", "u"), sv.correlation(design, "y", "v"), rtol=1e-5)


def test_each_listed_variable_keeps_its_own_rows(design):
    with pytest.warns(MissingDataWarning, match="'reported': 152"):
        both = sv.mean(design, ["y", "reported"])
        alone = sv.mean(design, "reported")
    assert both.n.tolist() == [600, 448, 448, 448]
    assert_same(both["y"], sv.mean(design, "y"))
    assert_allclose(both["reported"].conf_int(method="logit"), alone.conf_int(method="logit"))
    with pytest.raises(SurveyError, match="Select any proportions"):
        both.conf_int(method="logit")


def test_assign_keeps_steps_and_protects_the_design(design):
    design = design.to_replicates("jkn").subset("area > 1")
    assert design.assign(new=1).weights_frame().equals(design.weights_frame())
    for kind, name in zip(KINDS, ["dnum", "pw", "stype"], strict=True):
        with pytest.raises(SurveyError, match=f"uses the column '{name}'"):
            schools(kind).assign(**{name: 1})


def test_other_samples_combine_only_when_declared_independent(strat):
    one = sv.mean(strat, "api00")
    other = sv.mean(schools(), "api00")
    with pytest.raises(SurveyError, match="independent"):
        one - other
    gap = one - other.independent()
    parts = np.r_[one.se, other.se] ** 2
    assert_allclose(gap.se**2, parts.sum())
    assert_allclose(gap.df, parts.sum() ** 2 / (parts**2 / [197, 14]).sum())
    assert (other - other.independent()).se.item() == 0


def test_operands_are_aligned_and_named_by_label(means):
    assert_same(means + means[["c", "a", "b"]], 2 * means)
    assert_allclose((means - {"c": 3, "b": 2, "a": 1}).estimate, means.estimate - [1, 2, 3])
    gap = means["b"] - means["a"]
    assert [*gap.estimate.index, *(1 / gap).estimate.index] == ["b - a"] * 2
    assert_allclose(gap.pvalues, 2 * stats.t.sf(abs(gap.estimate / gap.se), 9))
    assert_same(pickle.loads(pickle.dumps(2 ** abs(-gap) - 1)), np.exp2(gap) - 1)
    with pytest.raises(TypeError, match="by label"):
        means + np.arange(3)
    with pytest.raises(SurveyError, match="'d' does not occur"):
        means["d"]


def test_an_absent_cell_is_not_zero():
    design = design_of(SAMPLE.query("sex == 'Female' or group != 'b'"))
    cells = sv.mean(design, "y", domain=["sex", "group"])
    gap = cells["b"] - cells["a"]
    for derived in (
        gap,
        cells.sum("group"),
        cells.ratio("b", "a"),
        cells.contrast({"a": 1, "b": -1}),
        cells.standardize("group", {"a": 1, "b": 1, "c": 2}),
    ):
        assert derived.notes.tolist() == ["", "a part has no sample; undefined"]
        assert derived.se.isna().tolist() == [False, True]
    assert cells.proportions().estimate.isna().all()
    assert cells.standardize("group", {"a": 1, "b": 0, "c": 2}).se.notna().all()
    derived = gap.apply(lambda e: {"sum": e.sum(), "largest": e.max(), "women": e["Female"]})
    assert derived.estimate.isna().tolist() == [True, True, False]
    assert sv.total(design, "y", domain=["sex", "group"]).sum("group").se.notna().all()


def test_a_comparison_with_a_mean_within_one_psu_is_noted():
    means = sv.mean(schools().assign(one=lambda d: d.dnum == 637), "api00", domain="one")
    assert (2 * means).notes.tolist() == ["", "no degrees of freedom"]
    for gap in (means.contrast([1, -1]), 2 * (means[True] - means[False]), means.apply(np.ptp)):
        assert "a part has no degrees of freedom" in gap.notes.item()


def test_apply_takes_any_smooth_function_and_no_other(means):
    def in_place(values):
        values -= 1
        return values.sort_values()

    before = means.estimate
    assert_allclose(means.apply(math.log).se, means.cv)
    assert_allclose(means.apply(in_place).se[before.index], means.se)
    assert means.estimate.equals(before)
    with pytest.warns(VarianceWarning, match="no slope"):
        assert means.apply(np.round).se.isna().all()


def test_percentages_and_complements_keep_the_intervals_of_proportions():
    shares = sv.mean(schools(), "awards")
    limits = np.array(R["logit"]["limits"])
    assert_allclose((100 * shares["Yes"]).conf_int(method="logit").iloc[0], 100 * limits)
    assert_allclose((1 - shares["No"]).conf_int(method="logit").iloc[0], limits)
    rare = sv.mean(schools().assign(top=lambda d: d.api00 > 850), ["api00", "top"])
    assert ["method='logit'" in note for note in (100 * rare).notes] == [False, True]


def test_a_wald_test_warns_of_a_proportion_with_no_variance():
    shares = sv.mean(schools().assign(top=lambda d: d.api00 > 750), "top", domain="stype")
    with pytest.warns(VarianceWarning, match="0 or 1 for 'H'"):
        shares.equality_test()


@pytest.mark.parametrize(
    ("n", "cases", "reason"),
    [
        (29, 1, "n under 30; effective n under 30; interval over 130% of the proportion"),
        (40, 20, "interval 0.30 or wider"),  # 0.34 to 0.66
        (100, 5, "interval over 130% of the proportion"),  # 0.016 to 0.113
        (100, 20, ""),
        (400, 2, ""),  # narrower than 0.05
        (400, 0, "review: no case of one kind"),
    ],
)
def test_the_nchs_standard_on_simple_samples(n, cases, reason):
    share = sv.mean(sv.SurveyDesign(pd.DataFrame({"y": np.arange(n) < cases})), "y")
    for verdict in (share.reliability(), (100 * share).reliability()):
        assert verdict[["n", "reliable", "reason"]].iloc[0].tolist() == [n, not reason, reason]


def test_reliability_by_the_user_s_thresholds(means):
    counts = SAMPLE["group"].value_counts().sort_index()
    verdict = means.reliability(min_n=counts.median(), max_cv=0.3)
    assert verdict["reliable"].tolist() == (counts >= counts.median()).tolist()
    assert not means.reliability(max_cv=0.001)["reliable"].any()
    with pytest.raises(SurveyError, match="for proportions"):
        means.reliability()
