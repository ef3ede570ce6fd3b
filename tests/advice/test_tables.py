"""Advice on cross-tables, descriptive tables and distributions."""

import re
from functools import partial

import numpy as np
import pytest

import surveymodels as sv
from tests.advice.following import cases, follow, messages_of
from tests.advice.schools import SCHOOLS, first_is, schools

pytestmark = pytest.mark.slow

DESIGN = schools(empty=np.nan, both=SCHOOLS["stype"] + SCHOOLS["awards"])
crosstab = partial(partial, sv.crosstab, DESIGN)
describe = partial(partial, sv.describe, DESIGN)
histogram = partial(partial, sv.histogram, DESIGN)
LARGE_COUNTIES = SCHOOLS["cname"].isin(["Los Angeles", "Orange"])


@cases(
    (
        "design.assign(), or use sv.mean(domain=)",
        crosstab(["stype", "awards"], "band"),
        crosstab("both", "sch_wide", test=False),
        lambda: sv.mean(DESIGN, "band", domain=["stype", "awards"]),
    ),
    ("Name two variables", crosstab("band", "band"), crosstab("band", "stype")),
    (
        "the table, not the design. Check how the columns were read",
        crosstab("band", "empty"),
        crosstab("band", "stype"),
    ),
    (
        "Check how the columns were read",
        describe(["ell"], by="empty"),
        describe(["ell"], by="stype"),
    ),
    ("Name at least one column", describe([]), describe(["ell"])),
    ("List each once", describe(["ell", "ell"]), describe(["ell"])),
    ("Take it out of the columns", describe(["ell", "empty"]), describe(["ell"])),
    ("Take it out of them", describe(["ell", "stype"], by="stype"), describe(["ell"], by="stype")),
    (
        "Did you mean 'meals'?",
        describe(["meals"], median="meal"),
        describe(["meals"], median="meals"),
    ),
    (
        "Choose one",
        describe(["ell"], median="ell", categorical="ell"),
        describe(["ell"], median="ell"),
        describe(["ell"], categorical="ell"),
    ),
    ("a whole number, 0 or more", describe(["ell"], decimals=0.1), describe(["ell"], decimals=0)),
    (
        "Correct it, or set it missing",
        describe([first_is(np.inf, SCHOOLS["ell"] * 1.0)]),
        describe([first_is(np.nan, SCHOOLS["ell"] * 1.0)]),
    ),
    (
        "subset the design to them, or merge domains",
        describe(["ell"], by="cname"),
        lambda: sv.describe(DESIGN.subset(LARGE_COUNTIES), ["ell"], by="cname"),
        describe(["ell"], by=LARGE_COUNTIES),
    ),
    (
        "or edges that increase",
        histogram("ell", [100, 0]),
        histogram("ell", [0, 100]),
        histogram("ell", 5),
    ),
    ("Give a list of finite numbers", histogram("ell", [0, np.inf]), histogram("ell", [0, 100])),
)
def test_tables(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("unit", [1, 1 / 3, 1234.567, 1e-9 / 7])
def test_bins_as_wide_as_the_warning_says_hold_every_value(unit, dtype):
    values = (SCHOOLS["enroll"] * unit).astype(dtype)
    (message,) = messages_of(histogram(values, [200 * unit, 900 * unit]))
    edges = re.search(r"Widen the bins to (\S+) and (\S+)\.$", message).groups()
    shares = sv.histogram(DESIGN, values, [float(edge) for edge in edges])
    assert shares.estimate.sum() == pytest.approx(1)
