"""Advice on link-relative estimation."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.following import cases, follow
from tests.advice.schools import first_is

pytestmark = pytest.mark.slow

# Eight units in two cells, over six months.
PANEL = pd.MultiIndex.from_product([range(8), range(6)], names=["unit", "month"]).to_frame(False)
PANEL["cell"] = np.where(PANEL["unit"] < 4, "a", "b")
PANEL["y"] = np.random.default_rng(0).uniform(90, 110, len(PANEL))
PANEL["w"] = 5.0
COLUMNS = {"unit": "unit", "period": "month", "value": "y", "weights": "w"}


def estimate(keywords=(), **more):
    return sv.link_relative(**{"panel": PANEL, **COLUMNS, **dict(keywords), **more})


def periods(labels, categories=None, ordered=False):
    """Return keywords that give the months other labels, as a Categorical if it has categories."""
    months = PANEL["month"].map(dict(enumerate(labels)))
    if categories is not None:
        months = pd.Categorical(months, categories, ordered)
    return {"panel": PANEL.assign(month=months)}


GAP = [0, 1, 2, 3, 4, 6]
UNEVEN = [0, 2, 4, 6, 8, 11]
WORDS = ["first", "second", "third", "fourth", "fifth", "sixth"]
NEW_YEAR = [7, 8, 9, 10, 11, 12, 1, 2, 3, 4, 5, 6]
YEAR = pd.DataFrame({"unit": 0, "y": np.arange(1.0, 13), "w": 1})
VISITS = pd.to_datetime(
    ["2020-01-03", "2020-05-28", "2020-07-01", "2020-12-20", "2021-01-02", "2021-06-30"]
)
THREE = PANEL.query("month < 3")
REPEATED_IDS = PANEL.assign(unit=PANEL["unit"] % 4)
BY_CELL = {"cell": "cell"}
UNMATCHED = PANEL.query("cell == 'a' or month != 2")


def three_periods(ordered):
    months = pd.Categorical.from_codes(THREE["month"], WORDS[:3], ordered)
    return {"panel": THREE.assign(month=months)}


def fiscal_year(categories, ordered):
    return {"panel": YEAR.assign(month=pd.Categorical(NEW_YEAR, categories, ordered))}


@cases(
    (
        "span must be in (0, 1]",
        {"method": "smoothed", "span": 50},
        {"method": "smoothed", "span": 1},
    ),
    ("need strata= too", {"fpc": "w"}, {"fpc": PANEL["w"] * 4, "strata": "cell"}),
    (
        "a Series by cell, or one number",
        {"benchmark": 100, **BY_CELL},
        {"benchmark": 100},
        {"benchmark": pd.Series({"a": 50, "b": 50}), **BY_CELL},
    ),
    ("A benchmark must be positive", {"benchmark": 0}, {"benchmark": 100}),
    (
        "pass unit=[cell, id]",
        {"panel": REPEATED_IDS, **BY_CELL},
        {"panel": REPEATED_IDS, "unit": ["cell", "unit"], **BY_CELL},
        {"panel": REPEATED_IDS.drop_duplicates(["unit", "month"])},
    ),
    (
        "Correct it, or set it missing",
        {"value": first_is(-1, PANEL["y"])},
        {"value": first_is(np.nan, PANEL["y"])},
    ),
    ("Every row of the panel needs one", {"cell": first_is(None, PANEL["cell"])}, BY_CELL),
    (
        "Give the stratum it was drawn in",
        {"strata": first_is("b", PANEL["cell"])},
        {"strata": "cell"},
    ),
    (
        "replicates=1 must be at least 2",
        {"strata": "cell", "pool": "past", "replicates": 1},
        {"strata": "cell", "pool": "past", "replicates": 2},
    ),
    ("Merge strata", {"strata": "unit", "pool": "past"}, {"strata": "cell", "pool": "past"}),
    ("next benchmark. Merge cells", {"panel": UNMATCHED, **BY_CELL}, {"panel": UNMATCHED}),
    ("Check that units keep their ids", {"unit": np.arange(len(PANEL))}, {}),
    ("one column with at least two values", {"period": "w"}, {}),
    (
        "a number, a date, or an ordered Categorical",
        periods(WORDS),
        {},
        periods(pd.date_range("2020", periods=6, freq="MS")),
        periods(WORDS, WORDS, ordered=True),
    ),
    ("Make the Categorical ordered, in time order", three_periods(False), three_periods(True)),
    (
        "Add the missing rows; if none is missing, number the periods 0, 1, 2.",
        periods(GAP),
        periods(range(6)),
    ),
    (
        "make dates a pandas Period of the usual step",
        periods(VISITS),
        periods(VISITS.to_period("Q")),
    ),
    (
        "if none is missing, make the Categorical ordered",
        periods(UNEVEN, UNEVEN),
        periods(UNEVEN, UNEVEN, ordered=True),
    ),
    (
        "if it is right, number the periods 0, 1, 2",
        periods(GAP, GAP, ordered=True),
        periods(range(6), range(6), ordered=True),
    ),
    (
        "make the Categorical ordered; if not, sort its categories",
        fiscal_year(NEW_YEAR, False),
        fiscal_year(NEW_YEAR, True),
        fiscal_year(sorted(NEW_YEAR), False),
    ),
)
def test_estimation(advice, wrong, remedies):
    follow(partial(estimate, wrong), advice, *(partial(estimate, each) for each in remedies))


def in_cells(**more):
    return estimate(BY_CELL, **more)


def lone_unit(**more):
    """Return the limits for a panel in each of whose cells one unit reports twice."""
    panel = PANEL.query("month < 2 and (unit in (0, 4) or month == 0)")
    return estimate(panel=panel, strata="cell", fpc=np.full(10, 12), **more).conf_int("growth")


@cases(
    (
        "pass strata= to link_relative",
        lambda: estimate().levels_se,
        lambda: estimate(strata="cell").levels_se,
    ),
    ("Pass cell= to link_relative", lambda: estimate().aggregate(), lambda: in_cells().aggregate()),
    (
        "have no group. Give each one",
        lambda: in_cells().aggregate({"a": 1}),
        lambda: in_cells().aggregate({"a": 1, "b": 1}),
    ),
    (
        "Add them",
        lambda: estimate().revisions(pd.Series([1.0] * 5)),
        lambda: estimate().revisions(pd.Series([1.0] * 6)),
    ),
    ("how growth varies. Merge cells", lambda: lone_unit(**BY_CELL), lone_unit),
)
def test_results(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def test_weights_are_plotted_by_cell():
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    cells = in_cells(method="robust")
    groups = cells.aggregate({"a": "all", "b": "all"})
    follow(
        lambda: groups.plot_weights(1, "all", ax=ax),
        "plot the results before aggregating",
        lambda: cells.plot_weights(1, "a", ax=ax),
    )
