"""The advice of Cox models, survival curves, rank tests and tests of tables."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.fits import DATA, DESIGN, NEW, design, despite, fit
from tests.advice.following import cases, follow

pytestmark = pytest.mark.slow

START = pd.Timestamp("2020-01-01")
ENDS = START + pd.to_timedelta(np.ceil(100 * DATA.time), unit="D")
FIRST = DATA.index == 0
LONE = DATA.g.mask(DATA.psu == 0, "d")
FEW_PSUS = design(psu=DATA.psu % 4)


def cox(data=DESIGN, formula=None, **keywords):
    return fit("cox", formula, data, **keywords)


def curves(data=DESIGN, status="died", **keywords):
    return sv.survival(data, "time", status, **keywords)


@pytest.mark.parametrize("analyse", [cox, curves])
def test_follow_up(analyse):
    def with_time(time):
        return lambda: analyse(design(time=time))

    follow(with_time(ENDS), "(end - start).dt.days", with_time((ENDS - START).dt.days))
    follow(with_time(DATA.time - 1), "from the start of follow-up", analyse)


@pytest.mark.parametrize("analyse", [cox, curves])
@pytest.mark.parametrize("entry", [DATA.time, np.nextafter(DATA.time, 0)], ids=["equal", "rounded"])
def test_a_row_that_is_never_at_risk(analyse, entry):
    late = design(entry=entry * FIRST)
    follow(
        lambda: analyse(late, entry="entry"),
        "leave it out with design.subset()",
        lambda: analyse(late.subset(~FIRST), entry="entry"),
    )


@pytest.mark.parametrize("analyse", [cox, curves])
def test_the_code_of_the_event_is_not_assumed(analyse):
    words = design(died=DATA.died.map({1: "died", 0: "survived"}))
    follow(
        lambda: analyse(words),
        "status=data['died'] == 'survived' if that code is the event",
        lambda: analyse(words, status=words.data["died"] == "died"),
    )


def calibrated(**options):
    """Return a design whose longest times have negative weights, unless they are bounded."""
    totals = {"Intercept": DATA.w.sum(), "time": 0.45 * DATA.w @ DATA.time}
    return sv.calibrate(DESIGN, "~ time", totals, **options)


def censored_early():
    data = despite(sv.errors.SurveyWarning, calibrated)()
    end = 0.2
    return sv.survival(data, DATA.time.clip(upper=end), DATA.died * (DATA.time <= end))


def stratified():
    return cox(formula="time ~ x", baseline="g")


def at_zero():
    return cox(design(time=DATA.time.mask(DATA.index < 5, 0)))


def early(group):
    """Return a design in which the group leaves before the first event."""
    return design(time=DATA.time.mask(DATA.g == group, 0), died=DATA.died * (DATA.g != group))


@cases(
    ("the time of censoring", lambda: curves(design(time=DATA.time.mask(FIRST, np.inf))), curves),
    ("needs status=", lambda: cox(status=None), cox),
    ("use sv.survival()", lambda: cox(formula="time ~ 1"), curves),
    ("pass the event as status=", lambda: cox(formula="C(yes) ~ x"), lambda: cox(status="yes")),
    ("that an event is 1", lambda: cox(subset="died == 0"), cox),
    ("is both the time and the status", lambda: cox(formula="died ~ x"), cox),
    ("Check for a missing-value code", lambda: cox(formula="time ~ np.log(time)"), cox),
    (
        "Calibrate with bounds, or censor",
        lambda: curves(calibrated()),
        lambda: curves(calibrated(bounds=(0.01, 9))),
        censored_early,
    ),
    (
        "Use 'linear'",
        lambda: cox().predict(which="mean"),
        lambda: cox().predict(which="linear"),
        lambda: cox().predict_survival(NEW),
    ),
    (
        "Fill it in",
        lambda: cox().predict_survival([0, 0, np.nan]),
        lambda: cox().predict_survival([0, 0, 1]),
    ),
    (
        "with the baseline column 'g'",
        lambda: stratified().predict_survival([1]),
        lambda: stratified().predict_survival(NEW),
    ),
    (
        "Say whose baseline",
        lambda: stratified().predict_survival(NEW.assign(g=["a", "b", None])),
        lambda: stratified().predict_survival(NEW),
    ),
    (
        "Use 'km'",
        lambda: at_zero().proportional_hazards_test("log"),
        lambda: at_zero().proportional_hazards_test("km"),
    ),
    ("one or more finite times", lambda: curves(at=-1), lambda: curves(at=1)),
    ("List each time once", lambda: curves(at=[1, 1]), lambda: curves(at=[1])),
    (
        "Pass domain= to survival()",
        lambda: curves().logrank_test(),
        lambda: curves(domain="g").logrank_test(),
    ),
    (
        "Check the subset",
        lambda: curves(DESIGN.subset("g == 'a'"), domain="g").logrank_test(),
        lambda: curves(domain="g").logrank_test(),
    ),
    (
        "Leave it out with design.subset()",
        lambda: curves(early("c"), domain="g").logrank_test(),
        lambda: curves(early("c").subset("g != 'c'"), domain="g").logrank_test(),
    ),
    (
        "Merge it with another",
        lambda: curves(design(g=LONE), domain="g").logrank_test(),
        lambda: curves(design(g=LONE.replace("d", "c")), domain="g").logrank_test(),
    ),
    (
        "Merge some",
        lambda: curves(FEW_PSUS, domain="area").logrank_test(),
        lambda: curves(FEW_PSUS, domain="yes").logrank_test(),
    ),
    (
        "Estimate fewer at once",
        lambda: cox().predict_survival(DATA[:31], at=[1, 2]).plot(),
        lambda: plt.close(cox().predict_survival(NEW, at=[1, 2]).plot().figure),
    ),
)
def test_survival(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def ranks(data=DESIGN, y="y", group="g"):
    return sv.rank_test(data, y, group)


BY_GROUP = design(y=(DATA.g == "a") * 1.0)
UNORDERED = DATA.three.astype("category")


@cases(
    ("Check group= and any subset", lambda: ranks(DESIGN.subset("g == 'a'")), ranks),
    ("Give y first", lambda: ranks(y="three", group="y"), lambda: ranks(y="y", group="three")),
    (
        "degrees of freedom. Merge groups",
        lambda: ranks(FEW_PSUS, group="area"),
        lambda: ranks(FEW_PSUS, group="yes"),
    ),
    (
        "leave some out with .subset()",
        lambda: ranks(design(g=LONE)),
        lambda: ranks(design(g=LONE).subset("g != 'd'")),
        lambda: ranks(design(g=LONE.replace("d", "c"))),
    ),
    (
        ".cat.as_ordered(), or use sv.crosstab",
        lambda: ranks(design(y=UNORDERED)),
        lambda: ranks(design(y=UNORDERED.cat.as_ordered())),
        lambda: sv.crosstab(design(y=UNORDERED), "y", "g"),
    ),
    (
        "Merge groups, or use sv.crosstab",
        lambda: ranks(BY_GROUP),
        lambda: sv.crosstab(BY_GROUP, "y", "g"),
        lambda: ranks(BY_GROUP.assign(g=DATA.g == "c")),
    ),
    (
        "Merge rare classes",
        lambda: sv.independence_test(DESIGN, "visits", "g"),
        lambda: sv.independence_test(design(visits=DATA.visits.clip(upper=3)), "visits", "g"),
    ),
)
def test_tests(advice, wrong, remedies):
    follow(wrong, advice, *remedies)
