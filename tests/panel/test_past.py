import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import surveymodels as sv
from surveymodels.errors import SurveyError
from tests.panel.test_panel import COLUMNS, METHODS, SIMULATED

DESIGN = {"strata": ["cell", "size_class"], "fpc": "fpc", "rng": 0}
ONE_CELL = SIMULATED.sample.query("cell == 0")


@pytest.mark.filterwarnings("ignore::surveymodels.errors.SurveyWarning")
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.integers(1, 2), st.sampled_from(METHODS[::-1]))
def test_later_periods_units_and_cells_revise_nothing(seed, last, method):
    sample = sv.datasets.simulate_panel(3, months=3, units=400, rng=seed).sample
    joins = np.random.default_rng(seed).choice([0, 0, 0, 1, 2, 3], 1200)[sample["unit"]]
    sample = sample[sample["month"] >= np.where(sample["cell"] == 0, last + 1, joins)]
    options = {**COLUMNS, **DESIGN, "cell": "cell", "method": method, "replicates": 6}
    early = sv.link_relative(sample[sample["month"] <= last], **options, pool="past")
    late = sv.link_relative(sample, **options, pool="past")
    for before, after in ((early, late), (early.give_back(), late.give_back())):
        frame = before.summary_frame().drop(columns="note")
        again = after.summary_frame().loc[frame.index, frame.columns]
        assert_array_equal(again[["growth", "level"]], frame[["growth", "level"]])
        assert_allclose(again, frame, rtol=1e-10)
        for what in ("growth", "levels"):
            limits = before.conf_int(what)
            assert_allclose(after.conf_int(what).loc[limits.index], limits, rtol=1e-10)


@pytest.mark.parametrize("guard", [True, False])
def test_each_period_gets_what_pooling_would_have_published_then(guard):
    options = {**COLUMNS, "method": "smoothed", "guard": guard}
    first = [
        sv.link_relative(ONE_CELL[ONE_CELL["month"] <= month], **options).growth[month]
        for month in range(1, 5)
    ]
    assert_allclose(sv.link_relative(ONE_CELL, **options, pool="past").growth, first, rtol=1e-12)


def test_replicates_on_one_grid_agree_with_those_fitted_apart():
    options = {**COLUMNS, **DESIGN, "method": "smoothed", "replicates": 300}
    two = ONE_CELL.query("month < 3")
    past = sv.link_relative(two, **options, pool="past")
    all_periods = sv.link_relative(two, **options, pool=True)
    assert_allclose(past.growth_se[2], all_periods.growth_se[2], rtol=0.15)


@pytest.mark.parametrize("fpc", ["fpc", "fraction", None])
def test_standard_errors_are_those_of_the_units_so_far(fpc):
    panel = ONE_CELL.query("month < 3 and (unit % 3 > 0 or month > 0)")
    panel = panel.assign(fraction=1 / panel["weight"])
    options = {"strata": "size_class", "fpc": fpc}
    results = sv.link_relative(panel, **COLUMNS, **options, replicates=4000, rng=0, pool="past")
    first = sv.SurveyDesign(panel.query("month == 0"), weights="weight", **options)
    assert_allclose(results.levels_se[0], sv.total(first, "employment").se, rtol=0.04)

    # The linearized variance of a product of two ratios, which has their covariance in it.
    units = panel.groupby("unit").first()
    wide = panel.pivot(index="unit", columns="month", values="employment")
    units["influence"] = 0.0
    for month in (1, 2):
        pair = wide[[month - 1, month]]
        pair = pair.where((pair > 0).all(axis=1), 0)
        units["influence"] += pair / (units["weight"] @ pair) @ np.array([-1, 1])
    linear = sv.total(sv.SurveyDesign(units, weights="weight", **options), "influence").se
    chained = results.rebenchmark(0, 1)
    assert_allclose(chained.levels_se[2] / chained.levels[2], linear, rtol=0.05)


def test_units_that_join_keep_the_covariance_between_periods():
    # Misreports in period 1 are undone in period 2, so the level's error all but cancels.
    noise = np.random.default_rng(0).normal(0, 10, 60)
    rows = [(u, t, 100 + noise[u] * (t == 1)) for u in range(60) for t in range(3)]
    rows += [(u, 2, 100) for u in range(60, 120)]
    panel = pd.DataFrame(rows, columns=["unit", "month", "employment"]).assign(weight=9, h=0)
    results = sv.link_relative(panel, **COLUMNS, benchmark=1, strata="h", rng=0, pool="past")
    assert results.levels_se[2] < 0.45 * results.levels_se[1]


def test_results_on_the_past_pickle():
    options = {**COLUMNS, **DESIGN, "rng": None, "cell": "cell", "replicates": 5}
    results = sv.link_relative(
        SIMULATED.sample, **options, method="robust", pool="past"
    ).give_back()
    assert_array_equal(pickle.loads(pickle.dumps(results)).conf_int(), results.conf_int())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"pool": "passed"}, "Did you mean 'past'"),
        ({"pool": "past", "strata": "cell", "replicates": 1}, "replicates=1 must be at least 2"),
        ({"pool": "past", "strata": "unit"}, "Merge strata"),
    ],
)
def test_bad_options_are_refused(keywords, message):
    with pytest.raises(SurveyError, match=message):
        sv.link_relative(ONE_CELL, **COLUMNS, **keywords)
