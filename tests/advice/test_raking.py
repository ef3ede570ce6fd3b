"""The advice on margins that cannot be raked to."""

import numpy as np
import pandas as pd

import surveymodels as sv
from tests.advice.following import follow
from tests.helpers import POPULATION, SAMPLE, design_of

DESIGN = design_of()
SEX, GROUP, AREA = (POPULATION[name].value_counts() for name in ("sex", "group", "area"))
BY_GROUP, BY_AREA = (POPULATION.value_counts(["sex", name]) for name in ("group", "area"))


def raking(*margins, design=DESIGN):
    return lambda: sv.rake(design, list(margins))


def test_sums_that_differ():
    for first, second in [(SEX, 1.1 * GROUP), (BY_GROUP, 1.1 * BY_AREA)]:
        rescaled = second * first.sum() / second.sum()
        follow(raking(first, second), "Rescale them to the same sum", raking(first, rescaled))


def test_shared_margins_that_differ():
    a = BY_GROUP
    b = BY_AREA + 40 * (BY_AREA.index.get_level_values("sex") == "Male")
    follow(
        raking(a, b),
        "b * a.groupby(['sex']).sum() / b.groupby(['sex']).sum()",
        raking(a),
        raking(a, b * a.groupby(["sex"]).sum() / b.groupby(["sex"]).sum()),
    )


def test_nested_margins_that_differ():
    design = design_of(SAMPLE.assign(north=SAMPLE["area"] > 2))
    north = pd.Series({False: 2501, True: 1700}).rename_axis("north")
    follow(
        raking(AREA, north, design=design),
        "Leave out one of these margins",
        raking(AREA, design=design),
        raking(north, design=design),
    )


def test_margins_that_are_not_named():
    follow(raking(), "Give at least one", raking(SEX))
    unnamed = SEX.rename_axis(None)
    follow(raking(unnamed), "Name it with .rename_axis(", raking(unnamed.rename_axis("sex")))


def test_a_missing_level():
    is_missing = np.arange(len(SAMPLE)) < 20
    with_gaps = SAMPLE.assign(sex=SAMPLE["sex"].mask(is_missing))
    with_unknown = pd.Series({**SEX, "unknown": 100}).rename_axis("sex")
    follow(
        raking(SEX, design=design_of(with_gaps)),
        "impute it, or give 'unknown' its own level",
        raking(SEX, design=design_of(with_gaps.fillna({"sex": "Male"}))),
        raking(with_unknown, design=design_of(with_gaps.fillna({"sex": "unknown"}))),
    )


def test_totals_of_an_amount():
    amounts = sv.total(DESIGN, "z", domain="sex")
    follow(raking(amounts), "poststratify with x=", lambda: sv.poststratify(DESIGN, amounts, x="z"))


def test_too_many_levels():
    rows = pd.DataFrame({"cell": np.arange(20_001), "merged": np.arange(20_001) % 5})
    design = sv.SurveyDesign(rows)
    follow(
        raking(3 * rows["cell"].value_counts(), design=design),
        "Merge levels",
        raking(3 * rows["merged"].value_counts(), design=design),
    )
