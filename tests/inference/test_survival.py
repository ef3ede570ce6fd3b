"""Kaplan-Meier curves and the log-rank test."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import surveymodels as sv
from surveymodels.errors import (
    DataWarning,
    MissingDataWarning,
    SizeLimitError,
    SurveyError,
    VarianceWarning,
)
from tests.cohort import (
    COHORT,
    DESIGN,
    FEW_PSUS,
    SEXES,
    R,
    assert_holds_in_a_chain_of_steps,
    assert_matches_r,
    chi_square,
    counted_and_repeated,
    second_phase,
)
from tests.helpers import (
    assert_matches_differences,
    assert_matches_replication,
    assert_same,
    design_of,
)

AT = [1, 3, 8]


def curves(design=DESIGN, at=AT, **keywords):
    return sv.survival(design, "time", "died", at, **keywords)


def test_curves_match_r():
    assert_matches_r(curves(domain="group"), "km")
    assert_matches_r(curves(domain="sex", entry="entry"), "km_entry")
    assert_matches_r(curves(DESIGN.to_replicates("jkn")), "km_jackknife")
    assert curves(domain="sex").at_risk.tolist() == R["at_risk"]["units"]
    # svykm's standard error is that of exp(-Nelson-Aalen), which differs by order 1 / n.
    survival = sv.survival(DESIGN, "exact", "died", AT)
    assert_allclose(survival.cv, R["svykm"]["log_se"], rtol=0.02)


def test_standard_errors_match_differences_in_the_weights():
    def estimator(design):
        calibrated = sv.poststratify(design, SEXES)
        many = curves(calibrated, range(1, 10), domain="group", entry="entry")
        return [curves(design), curves(design, entry="entry"), many]

    assert_matches_differences(estimator, FEW_PSUS)
    assert_matches_replication(
        lambda d: curves(d, domain="sex").contrast({"f": 1, "m": -1}), COHORT
    )


def test_curves_and_log_rank_follow_the_design_and_are_stored():
    assert_holds_in_a_chain_of_steps(
        lambda design: [curves(design, domain="group", entry="entry")],
        lambda survival: [survival.logrank_test().pvalue, *survival.conf_int().iloc[1]],
        COHORT,
    )


def test_without_censoring_it_is_a_proportion_in_two_phases_too():
    design = second_phase(design_of(COHORT.assign(died=1, alive=1 * (COHORT["time"] > 3))))
    assert_same(curves(design, 3, domain="group"), sv.mean(design, "alive", domain="group"))


def test_subsets_frequencies_order_and_storage():
    by_sex = curves(domain="sex")
    women = curves(DESIGN.subset("sex == 'f'"))
    assert_same(by_sex["f"], women)
    assert_allclose(by_sex["f"].conf_int(), women.conf_int())
    counted_design, repeated_design = counted_and_repeated(COHORT)
    counted = curves(counted_design, domain="sex")
    repeated = curves(repeated_design, domain="sex")
    assert_same(counted, repeated)
    assert counted.at_risk.equals(repeated.at_risk)
    assert_allclose(curves(at=[8, 1, 3]).conf_int().loc[AT], curves().conf_int())
    assert_same(sv.survival(DESIGN, COHORT["time"].to_numpy(), COHORT["died"] == 1, AT), curves())
    loaded = pickle.loads(pickle.dumps(by_sex))
    assert loaded.logrank_test().pvalue == by_sex.logrank_test().pvalue


def test_intervals_are_log_log():
    survival = curves()
    share = survival.estimate.to_numpy()
    t = stats.t.ppf(0.95, 9)
    factor = np.exp(t * survival.se.to_numpy() / (share * -np.log(share)))
    assert_allclose(survival.conf_int(0.1).T, [share**factor, share ** (1 / factor)])
    assert "log-log" in repr(survival)


def test_the_ends_of_a_curve_are_marked():
    data = {"time": [1, 2, 3, 1, 2, 3], "died": [1, 1, 1, 1, 1, 0], "arm": list("aaabbb")}
    table = curves(sv.SurveyDesign(data), [0, 3, 4], domain="arm").summary_frame()
    assert_allclose(table["estimate"], [1, 0, 0, 1, 1 / 3, np.nan])
    assert table["lower"].notna().tolist() == [False] * 4 + [True, False]
    assert "no event yet" in table["note"].iloc[0]
    assert "after the end of follow-up" in table["note"].iloc[-1]
    assert curves(sv.SurveyDesign({**data, "died": [0] * 6}), None).estimate.tolist() == [1]


def test_the_default_is_every_event_time_unless_they_are_many():
    assert len(sv.survival(DESIGN, "exact", "died").se) == COHORT["died"].sum()
    design = sv.SurveyDesign({"time": np.arange(1.0, 1202), "died": np.ones(1201)})
    survival = curves(design, None)
    assert "200 of 1,201 event times" in survival.remarks[0]
    assert_allclose(survival.estimate, 1 - survival.estimate.index / 1201, atol=1e-12)
    with pytest.raises(SizeLimitError, match="fewer times"):
        curves(design, np.arange(20_000))


def test_log_rank_matches_r():
    for domain, name in (("group", "groups"), ("sex", "sexes")):
        test = sv.survival(DESIGN, "exact", "died", 1, domain).logrank_test()
        assert_allclose(chi_square(test), R["logrank"][name])
    test = curves(domain=["group", "sex"], entry="entry").logrank_test("group")
    assert_allclose(chi_square(test), R["logrank_stratified"]["chisq"])
    assert (test.df_num, test.df_denom) == (2, 8)
    replicated = curves(DESIGN.to_replicates("jkn"), domain=["group", "sex"], entry="entry")
    assert_allclose(replicated.logrank_test("group").pvalue, test.pvalue)


def test_log_rank_refuses_what_it_cannot_compare():
    with pytest.raises(SurveyError, match="Pass domain="):
        curves().logrank_test()
    with pytest.raises(SurveyError, match="two or more domains"):
        curves(DESIGN.subset("sex == 'f'"), domain="sex").logrank_test()
    with pytest.raises(SurveyError, match="cannot compare 12 domains"):
        curves(design_of(COHORT.assign(k=COHORT.index // 20)), domain="k").logrank_test()
    early = COHORT.assign(time=COHORT["time"].where(COHORT["group"] != "c", 0.5))
    early.loc[early["group"] == "c", "died"] = 0
    with pytest.raises(SurveyError, match="'c' is never at risk"):
        curves(design_of(early), domain="group").logrank_test()
    with pytest.warns(VarianceWarning, match="no degrees of freedom"):
        curves(domain=COHORT.index % 12 == 0).logrank_test()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", -1, "'time' is negative in 1 row"),
        ("time", np.inf, "'time' is (infinite|not finite)"),
        ("died", 2, "'died' has the code 2"),
        ("entry", 99, "'entry' is not before 'time'"),
        ("entry", -1, "'entry' is negative"),
    ],
)
def test_bad_values_are_named(column, value, message):
    design = design_of(COHORT.assign(**{column: np.r_[value, COHORT[column][1:]]}))
    with pytest.raises(SurveyError, match=message):
        curves(design, entry="entry")
    with pytest.raises(SurveyError, match=message):
        sv.SurveyCox.from_formula("time ~ x", design, status="died", entry="entry")
    assert curves(design.subset(COHORT.index > 0), entry="entry").se.notna().all()


def test_other_bad_input():
    for at in ([], [-1], [np.nan], "soon", [1, 1]):
        with pytest.raises(SurveyError, match=r"^at "):
            curves(at=at)
    with pytest.raises(SurveyError, match="has the code 'f', 'm'"):
        sv.survival(DESIGN, "time", "sex")
    with pytest.raises(SurveyError, match="dates or durations"):
        sv.survival(DESIGN, pd.to_timedelta(COHORT["time"], "D"), "died")
    unknown = COHORT.assign(died=COHORT["died"].astype("boolean").mask(COHORT.index < 5))
    with pytest.warns(MissingDataWarning, match="5 rows"):
        assert_same(curves(design_of(unknown)), curves(DESIGN.subset(COHORT.index >= 5)))


def test_negative_weights_that_outweigh_a_risk_set_are_reported():
    design = sv.SurveyDesign({"time": [1, 2, 3, 4], "died": [1, 1, 1, 0]})
    totals = sv.Population.from_totals({"Intercept": 4, "time": 5})
    with pytest.warns(DataWarning, match="1 negative weight"):
        tilted = sv.calibrate(design, "~ time", totals)
    with pytest.warns(DataWarning, match="less than zero"):
        assert curves(tilted, [1]).remarks


def test_the_plot_has_every_step_whatever_times_were_asked_for():
    ax = curves(domain="sex").plot()
    whole = curves(at=None, domain="sex").estimate["m"].dropna()
    x, y = ax.lines[1].get_data()
    assert ax.lines[1].get_drawstyle() == "steps-post"
    assert_allclose(y[np.searchsorted(x, whole.index)], whole)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["f", "m"]
