import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from surveymodels.panel.estimator import restore_panel
from surveymodels.persistence.storage import Recipe

COLUMNS = {"unit": "unit", "period": "t", "value": "y", "weights": "w"}
MONTHS = pd.period_range("2020-10", periods=5, freq="M")
DATES = MONTHS.to_timestamp()
VALUES = [
    [8, 9, 10, 11, 12],
    [0.5, 1.0, 1.5, 2.0, 2.5],
    ["8", "9", "10", "11", "12"],
    [202010, 202011, 202012, 202101, 202102],
    [20201031, 20201130, 20201231, 20210131, 20210228],
    list(MONTHS),
    list(MONTHS.astype(str)),
    list(DATES),
    list(DATES.tz_localize("Europe/Oslo")),
    [datetime.date(2020, month, 1) for month in range(1, 6)],
    list(pd.bdate_range("2021-01-06", periods=5)),
]


def panel(times, categories=None, ordered=False):
    """One unit that counts the periods, so that levels in time order are 1, 2, 3."""
    times = pd.Categorical(times, categories, ordered)
    return pd.DataFrame({"unit": 0, "t": times, "y": np.arange(len(times)) + 1, "w": 1})


def assert_in_order(frame):
    levels = sv.link_relative(frame, **COLUMNS).levels
    assert_allclose(levels, frame["y"])
    assert levels.index.tolist() == frame["t"].tolist()


@pytest.mark.parametrize("times", VALUES)
def test_an_unordered_categorical_is_read_by_its_values(times):
    assert_in_order(panel(times, [times[at] for at in (3, 0, 4, 2, 1)]))
    holed = times[:1] + times[2:]
    with pytest.raises(SurveyError, match="not evenly spaced"):
        sv.link_relative(panel(holed), **COLUMNS)
    with pytest.warns(DataWarning, match="not evenly spaced"):
        assert_in_order(panel(holed, holed, ordered=True))


@pytest.mark.parametrize(
    "times",
    [
        ["Nov", "Dec", "Jan", "Feb"],
        ["February", "March"],
        ["Dec 2020", "Jan 2021", "Feb 2021"],
        ["wave 1", "wave 2", "wave 3"],
        ["2020M11", "2020M12", "2021M01"],
        ["2019-20", "2020-21"],
        ["spring", "summer", "autumn"],
        [11, 12, 1, 2],
        ["wave A", "wave B", "wave C", "wave D"],
        ["1st", "2nd", "3rd", "4th"],
        ["01 Jan", "02 Feb", "03 Mar", "04 Apr"],
        ["Y1Q3", "Y1Q4", "Y2Q1", "Y2Q2"],
    ],
)
def test_labels_listed_in_time_order_are_kept(times):
    assert_in_order(panel(times, times))


@pytest.mark.parametrize("times", [[3, 2, 1], [1990, 2000, 2005, 2008], ["a", "b", "c"]])
def test_an_ordered_categorical_is_taken_as_listed(times):
    assert_in_order(panel(times, times, ordered=True))


@pytest.mark.parametrize(
    ("times", "categories", "message"),
    [
        (["Jan", "Feb", "Mar"], None, "order is not known"),
        (["Jan", "Feb", "Mar"], ["Feb", "Mar", "Jan"], "order is not known"),
        (["w9", "w10", "w11"], None, "order is not known"),
        (["12/2020", "01/2021"], None, "order is not known"),
        (["spring", "summer", "autumn", "winter"], None, "order is not known"),
        (["11/20", "12/20", "01/21", "02/21"], None, "order is not known"),
        (["Jan", "Feb", "Apr"], ["Jan", "Feb", "Apr"], "'Feb' is followed by 'Apr'"),
        (["z", "y", "w"], ["z", "y", "x", "w"], "'y' is followed by 'w'"),
        (["1", "01"], None, "not evenly spaced"),
    ],
)
def test_text_out_of_order_or_with_a_gap_is_refused(times, categories, message):
    with pytest.raises(SurveyError, match=message):
        sv.link_relative(panel(times, categories), **COLUMNS)


@pytest.mark.parametrize("times", [["first", "second", "third"], ["after", "before"]])
def test_a_few_words_in_alphabetical_order_are_taken_with_a_warning(times):
    with pytest.warns(DataWarning, match="alphabetical order"):
        assert_in_order(panel(times))


def test_an_uneven_calendar_is_taken_with_a_warning():
    weeks = pd.to_timedelta(np.cumsum([0, 4, 4, 5, 4]), "W")
    with pytest.warns(DataWarning, match="Each category counts as one step"):
        assert_in_order(panel(DATES[0] + weeks))


def test_a_whole_fiscal_year_could_be_read_either_way():
    times = [*range(7, 13), *range(1, 7)]
    with pytest.warns(DataWarning, match="as listed, from 7 to 6"):
        assert_in_order(panel(times, times))


def test_stored_results_keep_their_order_of_periods():
    results = sv.link_relative(panel([0, 1, 2], [2, 0, 1]), **COLUMNS)
    assert_allclose(pickle.loads(pickle.dumps(results)).levels, [1, 2, 3])
    options = {"method": "weighted", "atypical": 3.0, "span": None, "pool": True, "guard": True}
    older = Recipe(
        restore_panel, "", panel([0, 1, 5]), None, None, {**COLUMNS, "cell": None}, options
    )
    assert_allclose(pickle.loads(pickle.dumps(older)).levels, [1, 2, 3])
