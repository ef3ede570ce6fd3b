import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.nonparametric.smoothers_lowess import lowess

import surveymodels as sv
from surveymodels.errors import MissingDataWarning, SurveyError

COLUMNS = {"unit": "unit", "period": "month", "value": "employment", "weights": "weight"}
METHODS = ["unweighted", "weighted", "robust", "smoothed"]
SIMULATED = sv.datasets.simulate_panel(3, months=4)


def long(values, weights, cell="a", first_unit=0):
    rows = [
        (cell, first_unit + u, t, y, weights[u])
        for u, path in enumerate(values)
        for t, y in enumerate(path)
    ]
    return pd.DataFrame(rows, columns=["cell", "unit", "month", "employment", "weight"])


SMALL = long([[10, 12, 15], [20, 18, 0], [None, 5, 6], [40, 44, 55]], [4, 2, 10, 1])


def test_growth_and_levels_by_hand():
    results = sv.link_relative(SMALL, **COLUMNS, benchmark=240)
    assert_allclose(
        results.growth, [(48 + 36 + 44) / (40 + 40 + 40), (60 + 60 + 55) / (48 + 50 + 44)]
    )
    assert_allclose(results.levels, [240, 256, 256 * 175 / 142])
    assert_allclose(
        sv.link_relative(SMALL, **COLUMNS, method="unweighted").growth, [74 / 70, 76 / 61]
    )
    assert sv.link_relative(SMALL, **COLUMNS).levels[0] == 120
    assert results.treated.empty


def test_the_robust_estimator_by_hand():
    # The ratio is 1, so the residuals are the changes: those of the test of winsorizing.
    panel = long([[20, 20 + change] for change in (10, 2, -3, -3, -3, -3)], [5] * 6)
    results = sv.link_relative(panel, **COLUMNS, method="robust")
    assert_allclose(results.treated["used_weight"], [3, 4.2, 4.2, 4.2, 4.2])
    assert_allclose(results.growth, (3 * 30 + 5 * 22 + 16.8 * 17) / (24.8 * 20))


def test_an_atypical_unit_represents_only_itself():
    panel = long([[10, 11]] * 11 + [[10, 200]], [20] * 12)
    results = sv.link_relative(panel, **COLUMNS, method="robust")
    assert results.treated[["used_weight", "atypical"]].to_numpy().tolist() == [[1, True]]
    assert_allclose(results.growth, (220 * 11 + 200) / (220 * 10 + 10))
    assert sv.link_relative(panel, **COLUMNS, method="robust", atypical=None).growth[1] > 1.8


def test_the_papers_smoother_is_lowess_of_the_robust_weights():
    panel = SIMULATED.sample.query("cell == 0 and month < 2")
    options = {"atypical": None, **COLUMNS}
    robust = sv.link_relative(panel, method="robust", **options).matched
    weights = lowess(robust["used_weight"], robust["residual"], frac=0.5, it=0, return_sorted=False)
    results = sv.link_relative(
        panel, method="smoothed", span=0.5, pool=False, guard=False, **options
    )
    assert_allclose(results.growth, weights @ robust["value"] / (weights @ robust["previous"]))


@pytest.mark.parametrize("method", METHODS)
def test_even_growth_is_found_exactly_in_any_row_order(method):
    panel = SIMULATED.sample.assign(employment=lambda d: (1 + d["unit"] % 97) * 1.1 ** d["month"])
    assert_allclose(sv.link_relative(panel, **COLUMNS, cell="cell", method=method).growth, 1.1)
    forward = sv.link_relative(SIMULATED.sample, **COLUMNS, cell="cell", method=method)
    backward = sv.link_relative(SIMULATED.sample[::-1], **COLUMNS, cell="cell", method=method)
    assert_allclose(forward.levels, backward.levels)


def test_rebenchmarking_aggregation_and_revisions_by_hand():
    panel = pd.concat([long([[10, 20, 30]], [1]), long([[10, 10, 5]], [1], "b", 1)])
    results = sv.link_relative(
        panel, **COLUMNS, cell="cell", benchmark=pd.Series({"b": 300, "a": 100})
    )
    assert_allclose(results.aggregate().levels, [400, 500, 450])
    assert_allclose(results.aggregate({"a": "all", "b": "all"}).growth["all"], [1.25, 0.9])
    again = results.rebenchmark(1, {"a": 150, "b": 300})
    assert_allclose(again.levels["a"], [100, 150, 225])
    assert_allclose(again.aggregate().levels, [400, 450, 375])
    truth = pd.Series([100, 190, 250, 300, 300, 160], results.levels.index)
    table = results.revisions(truth)
    assert_allclose(table.loc["last level"], [2, 20, 30, 40])
    assert_allclose(table.loc["change", ["n", "mean", "mean_absolute"]], [4, 10, 15])
    assert_allclose(table.loc["change, %", "mean"], (10 / 100 + 40 / 190 - 10 / 300) * 25)


def test_standard_errors_are_those_of_a_ratio():
    panel = SIMULATED.sample.query("cell == 0 and month < 2")
    results = sv.link_relative(
        panel, **COLUMNS, strata="size_class", fpc="fpc", replicates=4000, rng=0
    )
    units = panel.groupby("unit")[["weight", "size_class", "fpc"]].first()
    wide = panel.pivot(index="unit", columns="month", values="employment")
    units[["before", "after"]] = wide.where((wide > 0).all(axis=1), 0)
    design = sv.SurveyDesign(units, weights="weight", strata="size_class", fpc="fpc")
    assert_allclose(results.growth_se, sv.ratio(design, "after", "before").se, rtol=0.04)


@pytest.mark.parametrize("method", ["robust", "smoothed"])
def test_replicates_redo_the_treatment(method):
    options = {
        **COLUMNS,
        "cell": "cell",
        "benchmark": SIMULATED.truth.xs(0, level="month"),
        "rng": 0,
    }
    options |= {"strata": ["cell", "size_class"], "fpc": "fpc", "replicates": 30}
    results = sv.link_relative(SIMULATED.sample, method=method, **options)
    assert (results.levels_se.xs(0, level="month") == 0).all()
    assert_allclose(
        results.aggregate().levels_se[1],
        np.hypot.reduce(results.levels_se.xs(1, level="month")),
        rtol=0.3,
    )
    used = SIMULATED.sample.join(results.matched["used_weight"], on=["cell", "month", "unit"])
    held = sv.link_relative(used.assign(weight=used["used_weight"].fillna(1)), **options)
    assert_allclose(held.growth, results.growth)
    assert not np.allclose(held.growth_se, results.growth_se, rtol=0.02)


def test_an_empty_matched_sample_is_marked():
    panel = long([[10, None, 12, 18], [None, 5, None, None]], [1, 1])
    with pytest.warns(MissingDataWarning, match="no matched sample for 1, 2"):
        results = sv.link_relative(panel, **COLUMNS, benchmark=10)
    assert results.summary_frame()["note"].tolist() == [
        "",
        *["no matched sample"] * 2,
        "chain broken",
    ]
    assert results.rebenchmark(2, 20).levels[3] == 30


@pytest.mark.parametrize(
    "months",
    [
        pd.period_range("2020-11", periods=3, freq="M"),
        pd.date_range("2020-01-31", periods=3, freq="ME"),
        ["2020-12", "2021-01", "2021-02"],
        pd.Categorical(["Jan", "Feb", "Mar"], ["Jan", "Feb", "Mar"]),
    ],
)
def test_periods_of_any_kind(months):
    panel = SMALL.assign(month=pd.Series(months).iloc[SMALL["month"]].array)
    assert_allclose(
        sv.link_relative(panel, **COLUMNS).growth, sv.link_relative(SMALL, **COLUMNS).growth
    )


@pytest.mark.parametrize(
    ("panel", "keywords", "message"),
    [
        (pd.concat([SMALL, SMALL[:1]]), {}, "duplicated in 2 rows"),
        (SMALL.replace({"month": {2: 3}}), {}, "1 is followed by 3"),
        (
            SMALL.assign(month=SMALL["month"].map({0: "Jan", 1: "Feb", 2: "Mar"})),
            {},
            "order is not known",
        ),
        (SMALL.assign(employment=-SMALL["employment"]), {}, "'employment' is negative"),
        (SMALL.assign(weight=None), {}, "'weight' is missing"),
        (SMALL, {"cell": "cell", "benchmark": pd.Series({"z": 1})}, "no benchmark for 'a'"),
        (SMALL, {"strata": "month"}, "stratum it was drawn in"),
    ],
)
def test_bad_panels_are_refused(panel, keywords, message):
    with pytest.raises(SurveyError, match=message):
        sv.link_relative(panel, **COLUMNS, **keywords)
