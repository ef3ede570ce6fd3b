import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError, VarianceWarning
from tests.everyday import KINDS, R, assert_as_in_r, schools
from tests.helpers import SAMPLE, assert_same, design_of


@pytest.fixture(scope="module")
def design():
    return design_of()


@pytest.mark.parametrize("kind", KINDS)
def test_cells_tests_and_distributions_match_r(kind):
    design = schools(kind)
    for normalize, name in ((False, "counts"), ("all", "shares")):
        table = sv.crosstab(design, "sch_wide", "awards", normalize=normalize, test=False)
        assert_as_in_r(table, f"{kind} {name}")
    assert_as_in_r(sv.ecdf(design, "api00", [700, 550]), f"{kind} ecdf")
    test = sv.crosstab(design, "stype", "awards").test
    assert_allclose(test.pvalue, R[f"{kind} chisq"]["p"], rtol=1e-6)
    # With unequal weights, R's rank of tied values is not their weighted mid-rank.
    design = design.assign(score=lambda d: d.api00 + (kind == "poststratified") * d.snum / 1e5)
    test = sv.rank_test(design, "score", "awards")
    expected = R[f"{kind} wilcoxon"]
    assert_allclose([test.statistic, test.pvalue], expected["t"] + expected["p"], rtol=1e-6)
    if kind != "jackknife":  # which R cannot do
        assert_allclose(sv.rank_test(design, "score", "stype").pvalue, R[f"{kind} kruskal"]["p"])


def test_row_and_column_shares_are_domain_means(design):
    rows = sv.crosstab(design, "sex", "status", normalize="index", test=False)
    columns = sv.crosstab(design, "status", "sex", normalize="columns", test=False)
    means = sv.mean(design, "status", domain="sex")
    assert_same(rows, means)
    assert_same(columns.proportions(), columns)
    assert_allclose(rows.conf_int(), means.conf_int(method="logit"))
    assert_allclose(columns.to_frame("upper").T, rows.to_frame("upper"))
    assert_allclose(columns.equality_test().pvalue, means.equality_test().pvalue)
    assert_allclose(rows.to_frame("se").iloc[-1, :-1], sv.mean(design, "status").se)
    assert (rows.counts.to_numpy() == pd.crosstab(SAMPLE["sex"], SAMPLE["status"])).all(axis=None)


def test_a_sparse_table_says_so_in_print():
    with pytest.warns(VarianceWarning, match="2 of 9 cells expect under 5"):
        table = sv.crosstab(schools(), "stype", "band")
    printed = repr(pickle.loads(pickle.dumps(table)))
    for part in ("6,194 (3,099 to 9,289)", "too sparse", "so no interval: ('H', 'high')"):
        assert part in printed


def test_describe_gathers_what_the_estimators_give(design):
    with pytest.warns(MissingDataWarning):
        shares = sv.crosstab(design, "sex", "reported", normalize="index")
    names = {"y": "Income", "z": "z", "reported": "reported", "event": "event"}
    table = sv.describe(design, names, by="sex", median="z")
    summary = table.summary_frame()
    means = sv.mean(design, "y", domain="sex")
    assert_allclose(summary.loc["Income", "se"], [*sv.mean(design, "y").se, *means.se])
    assert_allclose(
        summary.loc["Income", "sd"][1:] ** 2, sv.variance(design, "y", domain="sex").estimate
    )
    assert_allclose(
        summary.loc["z", "q3"][1:], sv.quantile(design, "z", 0.75, domain="sex").estimate
    )
    assert_allclose(
        summary.loc[("reported", "mid"), "lower"][1:], shares["mid"].conf_int()["lower"]
    )
    tests = [means.equality_test(), sv.rank_test(design, "z", "sex"), shares.test]
    assert_allclose(table.tests["pvalue"][:3], [float(test.pvalue) for test in tests])
    text = table.to_frame()
    absent = SAMPLE["reported"].isna().groupby(SAMPLE["sex"]).sum()
    assert text.iloc[0].tolist() == ["600", "305", "295", ""]
    assert text.iloc[6].tolist() == ["152", *map(str, absent), ""]
    assert text.index[-1] == ("event, % (SE)", "1")


def test_describe_shows_a_group_in_which_nobody_answered(design):
    design = design.assign(z=lambda d: d.z.where(d.sex == "Male"))
    with pytest.warns(VarianceWarning, match="no test of 'z'"):
        table = sv.describe(design, "z", by="sex", spread="ci")
    assert table.to_frame().iloc[1][["Female", "p"]].tolist() == ["n/a", "n/a"]
    assert "z, in 'Female': no sample." in repr(table)


def test_counts_of_rows_act_as_repeated_rows():
    data = SAMPLE.iloc[:90].assign(f=lambda d: 1 + d.area % 3)
    counted = design_of(data, freq="f")
    repeated = design_of(data.loc[data.index.repeat(data.f)])
    assert_same(sv.variance(counted, "y"), sv.variance(repeated, "y"))
    expected = sv.rank_test(repeated, "status", "sex").pvalue
    assert_allclose(sv.rank_test(counted, "status", "sex").pvalue, expected)


def test_a_histogram_is_the_mean_of_its_bins(design):
    edges = [-10, 10, 15, 40]
    binned = design.assign(bin=lambda d: pd.cut(d.y, edges, right=False))
    shares = sv.histogram(design, "y", edges, domain="sex")
    assert_same(shares, sv.mean(binned, "bin", domain="sex"))
    assert_same(sv.histogram(design, "y", edges, stat="count"), sv.total(binned, "bin"))
    density = sv.histogram(design, "y", stat="density")
    assert_allclose(density.estimate @ np.diff(density.edges), 1)
    ax = density.plot()
    assert_allclose([bar.get_height() for bar in ax.patches], density.estimate)
    steps = sv.ecdf(design, "count", domain="sex")
    assert_allclose(steps.plot(ax=ax).lines[-1].get_ydata(), steps["Male"].estimate)
    with pytest.warns(DataWarning, match="outside the bins"):
        assert_same(sv.histogram(design, "y", [10, 15]), sv.mean(binned, "bin")[[12]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sv.crosstab(d, "sex", "sex"), "both 'sex'"),
        (lambda d: sv.crosstab(d, "sex", "area", normalize="row"), "'index'"),
        (lambda d: sv.describe(d, ["y"], median="z"), "not among the columns"),
        (lambda d: sv.describe(d, ["y", "sex"], by="sex"), "both by and"),
        (lambda d: sv.rank_test(d.subset("area == 1"), "y", "area"), "two or more groups"),
        (lambda d: sv.rank_test(d, "y", "psu"), "no degrees of freedom within"),
        (lambda d: sv.histogram(d, "y", [3, 1]), "edges that increase"),
        (lambda d: sv.correlation(d, "y"), "two columns"),
    ],
)
def test_bad_requests_are_explained(design, call, message):
    with pytest.raises(SurveyError, match=message):
        call(design)
