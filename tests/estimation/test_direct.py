import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import surveymodels as sv
from surveymodels.design.variance import influence
from surveymodels.errors import SurveyError, VarianceWarning
from surveymodels.estimation.results.estimate_table import record_of
from tests.helpers import (
    SAMPLE,
    R,
    assert_matches_differences,
    assert_matches_r,
    assert_same,
    design_of,
)


def test_direct_estimates_match_numerical_differentiation():
    def estimates(design):
        totals = sv.total(design, "status", domain=["area", "sex"])
        return [
            totals,
            sv.mean(design, "status", domain="area"),
            sv.ratio(design, "y", "z", domain="group"),
            totals.sum(over="sex").scale({"low": 1, "mid": 0.5, "high": 2}).sum(over="status"),
            totals.proportions(),
            totals.ratio("high", ["mid", "high"]).contrast({"Male": 1, "Female": -1}),
        ]

    assert_matches_differences(estimates)


def test_ratios_by_domain_match_r(clus):
    assert_matches_r(sv.ratio(clus, "api00", "api99", domain="stype"), "cluster_ratio")


def test_design_effects_match_r(clus, strat):
    by_case = {
        "mean": sv.mean(clus, "api00").design_effects(),
        "total": sv.total(strat, "enroll").design_effects(),
        "replace": sv.mean(clus, "api00").design_effects(replace=True),
        "ratio": sv.ratio(clus, "api00", "api99").design_effects(),
        "domains": sv.mean(clus, "api00", domain="stype").design_effects(),
    }
    for name, effects in by_case.items():
        assert_allclose(effects, R["deff"][name], rtol=1e-6)
    with pytest.raises(SurveyError, match="replace=True"):
        sv.mean(sv.normalize(clus), "api00").design_effects()


@pytest.mark.parametrize("name", ["clus", "strat"])
def test_quantiles_match_r(name, request):
    frame = sv.quantile(request.getfixturevalue(name), "api00", [0.25, 0.5, 0.75]).summary_frame()
    for column, expected in R[f"quantile_{name}"].items():
        assert_allclose(frame[column], expected)


def test_quantiles_by_domain_equal_those_of_subsets():
    by_sex = sv.quantile(design_of(), "y", [0.3, 0.5], domain="sex").summary_frame()
    alone = sv.quantile(design_of().subset("sex == 'Male'"), "y", [0.3, 0.5]).summary_frame()
    pd.testing.assert_frame_equal(by_sex.loc["Male"], alone)


def test_a_quantile_at_the_edge_has_no_standard_error(clus):
    with pytest.warns(VarianceWarning, match="runs past the data"):
        quantiles = sv.quantile(clus, "api00", [0.5, 0.99])
    assert quantiles.se.isna().tolist() == [False, True]
    assert quantiles.contrast([1, -1]).se.isna().all()


def test_intervals_for_proportions_match_r(clus):
    shares = sv.mean(clus, "awards")
    assert_allclose(shares.conf_int(method="logit").loc["Yes"], R["proportion"]["logit"])
    assert_allclose(shares.conf_int(method="korn-graubard").loc["Yes"], R["proportion"]["beta"])
    with pytest.raises(SurveyError, match="'logit' is not known"):
        sv.mean(clus, "api00").conf_int(method="logit")


@pytest.mark.parametrize("method", ["logit", "korn-graubard"])
def test_a_proportion_of_zero_gets_the_exact_binomial_limit(method):
    limits = sv.mean(sv.SurveyDesign({"y": np.zeros(40)}), "y").conf_int(method=method)
    assert_allclose(limits.iloc[0], [0, stats.beta.ppf(0.975, 1, 40)])


def test_the_rate_has_the_variance_of_lehtonen_and_veijanens_eq_6():
    totals = sv.total(design_of(), "status")
    (low, mid, _) = totals.estimate
    cov = totals.cov().to_numpy()
    rate = low / (low + mid)
    variance = (1 - rate) ** 2 * cov[0, 0] + 2 * rate * (rate - 1) * cov[0, 1] + rate**2 * cov[1, 1]
    ratio = totals.ratio("low", ["low", "mid"])
    assert_allclose(
        [ratio.estimate.iloc[0], ratio.se.iloc[0] ** 2], [rate, variance / (low + mid) ** 2]
    )


def test_entries_are_in_category_order_else_sorted():
    totals = sv.total(design_of(), "status", domain="sex")
    assert totals.estimate.index.names == ["sex", "status"]
    assert totals.estimate.index[:3].tolist() == [
        ("Female", "low"),
        ("Female", "mid"),
        ("Female", "high"),
    ]
    assert totals.sum(over="sex").estimate.index.tolist() == ["low", "mid", "high"]


def test_contrasts_can_be_written_in_several_ways():
    totals = sv.total(design_of(), "status", domain="sex")
    by_position = totals.contrast([1, 0, -1, 0, 0, 0])
    assert_same(totals.contrast({("Female", "low"): 1, ("Female", "high"): -1}), by_position)
    weights = pd.DataFrame({"low": [1, 1], "high": [-1, None], "mid": [None, -1]}, ["far", "near"])
    assert_allclose(totals.contrast(weights).se["far", "Female"], by_position.se)
    with pytest.raises(SurveyError, match="Did you mean 'high'"):
        totals.contrast({"hihg": 1})
    with pytest.raises(SurveyError, match="no factor for 'high'"):
        totals.scale({"low": 1, "mid": 1})


def test_a_sum_of_domains_has_the_df_of_their_union(clus):
    by_county = sv.total(clus, "enroll", domain="cname")
    assert by_county.sum().df.iloc[0] == clus.df
    assert (by_county.notes[by_county.df == 0] == "no degrees of freedom").all()
    assert by_county.conf_int()[by_county.df == 0].isna().all(axis=None)


def test_a_zero_denominator_is_marked():
    ratios = sv.ratio(design_of(), "y", SAMPLE["z"] * (SAMPLE["sex"] == "Male"), domain="sex")
    assert ratios.notes.tolist() == ["undefined", ""]
    assert ratios.se.isna().tolist() == [True, False]


def test_low_rank_and_sparse_influence_values_agree(monkeypatch):
    def shares():
        return sv.total(design_of(), "y", domain=["area", "group", "sex"]).proportions()

    sparse_result = shares()
    monkeypatch.setattr(influence, "_MOST_FILL", 0)
    assert record_of(shares()).statistic.influence().terms[0].loadings is not None
    assert_same(shares(), sparse_result)
    assert_allclose(shares().cov(), sparse_result.cov(), atol=1e-14)
