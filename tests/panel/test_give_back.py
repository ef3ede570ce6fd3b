import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import MissingDataWarning, SurveyError
from tests.panel.test_panel import COLUMNS, SIMULATED, long

SHOCKED = long([[10, 11, 11]] * 11 + [[10, 200, 200]], [20] * 12)
STEADY = long([[50, 50, 50]] * 2, [2, 2], "b", 20)
CENSUS = long([[30, 33, 36]], [1], "c", 30)


def test_cells_share_by_their_unsampled_parts():
    panel = pd.concat([SHOCKED, STEADY, CENSUS])
    results = sv.link_relative(panel, **COLUMNS, cell="cell", method="robust").give_back()
    robust = 2400 * (220 * 11 + 200) / (220 * 10 + 10)
    shortfall = 20 * 321 - robust
    unsampled = [0.95 * robust, 0.5 * 200]
    expected = [
        robust + shortfall * unsampled[0] / sum(unsampled),
        200 + shortfall * unsampled[1] / sum(unsampled),
        33,
    ]
    assert_allclose(results.levels.xs(1, level="month"), expected)


@pytest.mark.parametrize("by", [None, {0: "a", 1: "b", 2: "a"}, "cell"])
def test_groups_add_up_to_the_weighted_estimate_in_every_replicate(by):
    options = {"cell": "cell", "strata": ["cell", "size_class"], "replicates": 5, "rng": 0}
    benchmark = SIMULATED.truth.xs(2, level="month")

    def rebenchmarked(method):
        results = sv.link_relative(SIMULATED.sample, **COLUMNS, **options, method=method)
        return results.rebenchmark(2, benchmark)

    weighted = rebenchmarked("weighted")
    robust = rebenchmarked("robust")
    expected = weighted.aggregate(by)
    assert_allclose(robust.aggregate(by).give_back().levels.sum(), expected.levels.sum())
    results = robust.give_back(by).aggregate(by)
    assert_allclose(
        results.summary_frame().drop(columns="note"), expected.summary_frame().drop(columns="note")
    )
    assert_allclose(results.conf_int(), expected.conf_int())


def test_a_broken_cell_leaves_the_others_whole():
    panel = pd.concat([SHOCKED, STEADY.query("month < 2")])
    with pytest.warns(MissingDataWarning):
        robust = sv.link_relative(panel, **COLUMNS, cell="cell", method="robust")
    results = robust.give_back()
    assert results.levels.isna().equals(robust.levels.isna())
    assert_allclose(results.growth["a", 2], 1)


def test_groups_need_cells():
    robust = sv.link_relative(SHOCKED, **COLUMNS, method="robust")
    assert_allclose(robust.give_back().levels, sv.link_relative(SHOCKED, **COLUMNS).levels)
    with pytest.raises(SurveyError, match="Pass cell="):
        robust.give_back("cell")
