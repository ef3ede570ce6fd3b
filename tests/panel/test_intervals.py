import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import surveymodels as sv
from surveymodels.errors import MissingDataWarning, SurveyError, VarianceWarning
from tests.panel.test_panel import COLUMNS, METHODS, SIMULATED, SMALL, long

DESIGN = {"cell": "cell", "strata": ["cell", "size_class"], "fpc": "fpc", "rng": 0}


def estimate(panel=SIMULATED, replicates=10, **options):
    benchmark = panel.truth.xs(0, level="month")
    return sv.link_relative(
        panel.sample, **COLUMNS, **DESIGN, benchmark=benchmark, replicates=replicates, **options
    )


def width(results, *args):
    limits = results.conf_int(*args)
    return limits["upper"] - limits["lower"]


def test_intervals_cover_where_standard_errors_do_not():
    panel = sv.datasets.simulate_panel(80, months=4, jumpers=0.03, shocks=0.006, rng=5)
    results = estimate(panel, 50, method="robust")
    true = (panel.truth / panel.truth.groupby(level="cell").shift()).dropna()
    assert ((results.growth - true).abs() < 1.96 * results.growth_se).mean() < 0.93
    assert true.between(*results.conf_int("growth").T.to_numpy()).mean() > 0.93
    later = panel.truth.between(*results.conf_int().T.to_numpy()).drop(0, level="month")
    assert later.mean() > 0.93
    assert width(results, "growth").mean() < 1.5 * 3.92 * results.growth_se.mean()


@pytest.mark.parametrize("alpha", [0.2, 0.01])
def test_normal_changes_get_the_normal_interval_whatever_their_scale(alpha):
    noise = np.repeat([0.01, 0.05], 200)[:, None]
    size = 200
    growth = 1 + noise * np.random.default_rng(0).normal(size=(2 * size, 4))
    paths = 100 * np.cumprod(growth, axis=1)
    panel = pd.concat([long(paths[:size], [50] * size), long(paths[size:], [50] * size, "b", size)])
    results = sv.link_relative(panel, **COLUMNS, cell="cell", strata="cell", replicates=400, rng=0)
    expected = 2 * stats.norm.isf(alpha / 2) * np.repeat([0.01, 0.05], 3) / np.sqrt(size)
    assert_allclose(width(results, "growth", alpha), expected, rtol=0.25)


@pytest.mark.parametrize("method", METHODS)
def test_limits_hold_the_estimate_and_a_benchmark_has_no_width(method):
    cells = estimate(method=method).rebenchmark(2, SIMULATED.truth.xs(2, level="month"))
    for results in (cells, cells.give_back(), cells.aggregate()):
        for what in ("levels", "growth"):
            assert getattr(results, what).between(*results.conf_int(what).T.to_numpy()).all()
        spans = width(results)
        assert_array_equal(spans == 0, spans.index.get_level_values("month").isin([0, 2]))
    # One link after a benchmark, a level is as uncertain as its growth.
    assert_allclose(
        cells.conf_int().xs(3, level="month"),
        cells.conf_int("growth").mul(cells.levels.shift(), axis=0).xs(3, level="month"),
    )


def test_an_estimated_first_level_has_students_interval():
    panel = SIMULATED.sample.query("cell == 0 and month < 2")
    results = sv.link_relative(panel, **COLUMNS, strata="size_class", replicates=20, rng=0)
    assert_allclose(width(results)[0], 2 * stats.t.isf(0.025, 19) * results.levels_se[0])
    assert width(results)[1] >= 2 * stats.t.isf(0.025, 19) * results.levels_se[1] * (1 - 1e-12)


def test_a_sample_that_shows_no_change_borrows_but_a_census_does_not():
    still = long([[10] * 5] * 4, [20] * 4, 8, -9).assign(size_class=0, fpc=80)
    census = long([[10, 11, 12, 9, 8], [5] * 5], [1] * 2, 9, -20).assign(size_class=0, fpc=2)
    panel = pd.concat([SIMULATED.sample, still, census])
    results = sv.link_relative(panel, **COLUMNS, **DESIGN, replicates=10)
    assert (results.growth_se[8] == 0).all()
    assert (width(results, "growth")[8] > width(results, "growth")[0].min()).all()
    assert (width(results, "growth")[9] == 0).all()


def test_limits_are_missing_just_where_estimates_are():
    panel = SIMULATED._replace(sample=SIMULATED.sample.query("cell != 1 or month != 1"))
    with pytest.warns(MissingDataWarning):
        cells = estimate(panel, method="robust").rebenchmark(3, panel.truth.xs(3, level="month"))
    for results in (cells, cells.aggregate()):
        for what in ("levels", "growth"):
            for limit in results.conf_int(what).T.to_numpy():
                assert_array_equal(np.isnan(limit), getattr(results, what).isna())


def test_one_unit_a_link_gives_no_interval():
    panel = long([[10, 12], [5, None], [None, 7]], [4] * 3).assign(fpc=12)
    results = sv.link_relative(panel, **COLUMNS, strata="cell", fpc="fpc", rng=0)
    with pytest.warns(VarianceWarning, match="no interval for 1"):
        assert results.conf_int("growth").isna().all(axis=None)


def test_the_plot_draws_the_interval():
    results = estimate()
    ax = results.plot(1, truth=SIMULATED.truth, alpha=0.1)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights), np.unique(results.conf_int(alpha=0.1).loc[1]))
    assert ax.get_legend().get_texts()[-1].get_text() == "90% interval"
    assert not results.plot(1, alpha=None, ax=ax.figure.add_subplot()).collections


def test_bad_requests_are_refused():
    results = estimate()
    with pytest.raises(SurveyError, match="Did you mean 'levels'"):
        results.conf_int("level")
    with pytest.raises(SurveyError, match="alpha=95"):
        results.conf_int(alpha=95)
    with pytest.raises(SurveyError, match="pass strata="):
        sv.link_relative(SMALL, **COLUMNS).conf_int()
