"""Advice on the steps that weight a design."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import surveymodels as sv
from tests.advice.following import cases, follow, messages_of
from tests.advice.schools import DISTRICTS, FRAME, SCHOOLS, SIZE, districts, first_is, schools

pytestmark = pytest.mark.slow

RESPONDED = SCHOOLS["snum"] % 3 > 0
DESIGN = schools(
    responded=RESPONDED,
    code=np.where(RESPONDED, 1, 2 + (SCHOOLS["snum"] % 9 == 0)),  # 3 is ineligible
    merged=SCHOOLS["stype"].replace("H", "M"),
    answer=SCHOOLS["ell"].where(RESPONDED),
    meals_of_e=SCHOOLS["meals"] * (SCHOOLS["stype"] != "H"),
)
TYPES = FRAME["stype"].value_counts()
MERGED = FRAME["stype"].replace("H", "M").rename("merged").value_counts()
MEALS = FRAME.groupby("stype")["meals"].sum()
POORER = {"Intercept": SIZE, "meals": 1.5 * MEALS.sum()}
NO_HIGH = DESIGN.subset("stype != 'H'")
NOT_HIGH = RESPONDED & (SCHOOLS["stype"] != "H")


def with_(function, *usual):
    """Return a maker of calls to a step, whose first arguments are ``usual``."""
    return partial(partial, function, *usual)


calibrate = with_(sv.calibrate, DESIGN)
poststratify = with_(sv.poststratify, DESIGN)
adjust = with_(sv.adjust_nonresponse, DESIGN)
two_phase = with_(sv.two_phase, DESIGN)
smooth = with_(sv.smooth_weights, DESIGN)
trim = with_(sv.trim, DESIGN)


@cases(
    ("Write '~ 1' at least", calibrate("~ 0", FRAME), calibrate("~ 1", FRAME)),
    (
        "such as bounds=(0.5, 2)",
        calibrate("~ meals", FRAME, method="logit"),
        calibrate("~ meals", FRAME, method="logit", bounds=(0.5, 2)),
    ),
    (
        "need lower < 1 < upper",
        calibrate("~ meals", FRAME, bounds=(10, 50)),
        calibrate("~ meals", FRAME, bounds=(0.5, 2)),
    ),
    (
        "Use method='raking' or bounds=",
        calibrate("~ meals", POORER),
        calibrate("~ meals", POORER, method="raking"),
        calibrate("~ meals", POORER, bounds=(0.1, 5)),
    ),
    (
        "Widen the bounds, or drop or merge some",
        calibrate("~ meals", POORER, bounds=(0.9, 1.1)),
        calibrate("~ meals", POORER, bounds=(0.1, 5)),
        calibrate("~ 1", POORER, bounds=(0.9, 1.1)),
    ),
    (
        "Check that they agree, or drop or merge some",
        calibrate("~ meals + I(2 * meals)", POORER | {"I(2 * meals)": 1}),
        calibrate("~ meals", FRAME),
        calibrate("~ meals + I(2 * meals)", FRAME),
    ),
    (
        "Subset the design to the respondents first",
        calibrate("~ meals", FRAME, instruments="~ answer"),
        partial(
            sv.calibrate,
            DESIGN.subset("responded"),
            "~ meals",
            FRAME,
            instruments="~ answer",
            method="raking",
        ),
    ),
    (
        "Give as many of each",
        calibrate("~ meals", FRAME, instruments="~ ell + api00"),
        calibrate("~ meals", FRAME, instruments="~ ell"),
    ),
    ("Give each level one number", poststratify(first_is(-1, TYPES)), poststratify(TYPES)),
    (
        "Add it, or merge it with another level",
        poststratify(TYPES.drop("H")),
        poststratify(TYPES),
        poststratify(MERGED),
    ),
    (
        "Merge it with a level that the sample has",
        partial(sv.poststratify, NO_HIGH, TYPES),
        partial(sv.poststratify, NO_HIGH, MERGED),
    ),
    ("Use one spelling and type", poststratify(TYPES.rename(str.lower)), poststratify(TYPES)),
    ("must be a positive number", poststratify(0), poststratify(SIZE)),
    (
        "'H' of 'stype' has no total of x with the target's sign",
        poststratify(MEALS, x="meals_of_e"),
        poststratify(
            MEALS.rename({"H": "M"}).groupby(level=0).sum().rename_axis("merged"), x="meals_of_e"
        ),
    ),
    (
        "Give totals, not means",
        poststratify(MEALS / TYPES, x="meals"),
        poststratify(MEALS, x="meals"),
    ),
    (
        "Give the total in the same units",
        poststratify(MEALS.sum() / 10, x="meals"),
        poststratify(MEALS.sum(), x="meals"),
    ),
    (
        "for a subset give the subset's",
        partial(sv.ratio_total, DESIGN.subset("stype == 'H'"), "ell", "meals", MEALS.sum()),
        partial(sv.ratio_total, DESIGN.subset("stype == 'H'"), "ell", "meals", MEALS["H"]),
    ),
    (
        "Merge them with other cells",
        partial(sv.poststratify, districts(), sv.total(districts(), "cname").estimate),
        partial(sv.poststratify, districts(), TYPES),
    ),
    (
        "Give classes or formula",
        adjust("responded", classes="stype", formula="~ meals"),
        adjust("responded", classes="stype"),
        adjust("responded", formula="~ meals"),
    ),
    (
        "Subset away ineligible units, then pass a comparison such as data['code'] == 1",
        adjust("code"),
        partial(sv.adjust_nonresponse, DESIGN.subset("code < 3"), DESIGN.data["code"] == 1),
    ),
    (
        "or subset them away as ineligible",
        adjust(first_is(np.nan, RESPONDED * 1.0)),
        adjust("responded"),
        partial(
            sv.adjust_nonresponse,
            DESIGN.subset(SCHOOLS.index > 0),
            first_is(np.nan, RESPONDED * 1.0),
        ),
    ),
    ("It must be true for a respondent", adjust(RESPONDED & False), adjust(RESPONDED)),
    (
        "Merge it with a similar cell",
        adjust(NOT_HIGH, classes="stype"),
        adjust(NOT_HIGH, classes="merged"),
    ),
    (
        "or drop the term that sets them apart",
        adjust(SCHOOLS["meals"] > 20, formula="~ meals + stype"),
        adjust(SCHOOLS["meals"] > 20, formula="~ stype"),
    ),
    (
        "Merge levels in '~ stype'",
        adjust(NOT_HIGH, formula="~ stype"),
        adjust(NOT_HIGH, formula="~ merged"),
    ),
    (
        "Merge those classes with others",
        partial(
            sv.adjust_nonresponse,
            districts(),
            (DISTRICTS["stype"] != "E") | (DISTRICTS["dnum"] == 716),
            classes="stype",
        ),
        partial(
            sv.adjust_nonresponse,
            districts(),
            (DISTRICTS["stype"] != "E") | (DISTRICTS["dnum"] == 716),
        ),
    ),
    (
        "Mark those rows as nonrespondents, or impute it",
        partial(sv.sequential_ratio, DESIGN, "answer", "meals", MEALS),
        partial(sv.sequential_ratio, DESIGN, "answer", "meals", MEALS, responded="responded"),
        partial(sv.sequential_ratio, DESIGN, "ell", "meals", MEALS),
    ),
    ("Leave it out with a formula", smooth("~ meals", span=0.5), smooth("~ meals")),
    ("it must be in (0, 1]", smooth("meals", span=50), smooth("meals", span=0.5)),
    ("Give lower, upper or both", trim(), trim(lower=20), trim(upper=40), trim(lower=20, upper=40)),
    ("Widen the limits", trim(upper=20), trim(upper=35)),
    (
        "Use population weights",
        partial(sv.winsorize, sv.SurveyDesign(SCHOOLS), "enroll"),
        partial(sv.winsorize, DESIGN, "enroll"),
    ),
    (
        "Merge them with others",
        two_phase(NOT_HIGH, strata="stype"),
        two_phase(NOT_HIGH, strata="merged"),
    ),
    ("Check the column given as selected", two_phase(SCHOOLS.index == 0), two_phase("responded")),
    (
        "Give each unit's chance",
        two_phase("responded", probs="pw"),
        two_phase("responded", probs=2 / 3),
    ),
    (
        "Give the probabilities given the first phase",
        two_phase("responded", probs=2 / 3 / SCHOOLS["pw"]),
        two_phase("responded", probs=2 / 3),
    ),
)
def test_steps(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


def test_trimming_weights_that_are_negative():
    with pytest.warns(sv.errors.DataWarning, match="negative weights"):
        design = sv.calibrate(DESIGN, "~ meals", POORER)
    follow(
        lambda: sv.trim(design, upper=100),
        "Set lower= above 0",
        lambda: sv.trim(design, lower=1, upper=100),
    )


@pytest.mark.parametrize(
    "step",
    [
        partial(sv.smooth_weights, on="~ I(meals < 10)"),
        partial(sv.adjust_nonresponse, responded="responded", formula="~ meals"),
    ],
)
def test_a_model_that_negative_weights_defeat(step):
    totals = {"Intercept": SIZE, "meals": 1.9 * MEALS.sum()}
    with pytest.warns(sv.errors.DataWarning, match="negative weights"):
        negative = sv.calibrate(DESIGN, "~ meals", totals)
    positive = sv.calibrate(DESIGN, "~ meals", totals, bounds=(0.01, 100))
    follow(partial(step, negative), "as calibrate's bounds= can", partial(step, positive))


def test_smoothing_that_leaves_no_weight():
    data = pd.DataFrame({"x": range(30), "w": [1.0] * 22 + [900.0] * 4 + [1.0] * 4})
    smoothed = partial(sv.smooth_weights, sv.SurveyDesign(data, weights="w"), "x", span=0.2)
    follow(partial(smoothed, guard=False), "Use guard=True", partial(smoothed, guard=True))


ONE_DISTRICT = (DISTRICTS["dnum"] == 413).rename("alone")
STEPS = {
    "calibrate": lambda design: sv.calibrate(
        design, "~ alone", design.data.loc[design.data.index.repeat(34)]
    ),
    "poststratify": lambda design: sv.poststratify(
        design, design.weights.groupby(ONE_DISTRICT).sum()
    ),
    "classes": lambda design: sv.adjust_nonresponse(
        design, DISTRICTS["dnum"] != 437, classes=DISTRICTS["dnum"].isin([413, 437])
    ),
    "propensity": lambda design: sv.adjust_nonresponse(
        design, DISTRICTS["dnum"] != 437, formula="~ dnum.isin([413, 437])"
    ),
}


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_a_cell_that_a_replicate_empties(step):
    design = districts(alone=ONE_DISTRICT)
    follow(
        lambda: step(design.to_replicates("jk1")),
        "If you built the replicates, Fay's method or linearization",
        lambda: step(design.to_replicates("fay")),
        lambda: step(design),
    )


def test_fay_is_not_offered_to_itself():
    fay = sv.SurveyDesign(
        DISTRICTS, weights=DISTRICTS["pw"] * (1 + DISTRICTS["dnum"] % 2), psu="dnum"
    ).to_replicates("fay")
    limit = fay.weights.mean() + 0.01
    for step in (
        lambda: sv.trim(fay, upper=limit),
        lambda: sv.calibrate(fay, "~ 1", {"Intercept": fay.weights.sum()}, bounds=(0.999, 1.001)),
    ):
        (message,) = messages_of(step)
        assert "in replicate" in message
        assert "Fay" not in message


def test_the_whole_sample_is_not_to_be_merged():
    (message,) = messages_of(poststratify(1000, x=np.zeros(200)))
    assert "no total of x" in message
    assert "Merge" not in message


def people(n_rows):
    """Return a design of sixty people with so many rows each. Every other one is chosen."""
    person = np.repeat(np.arange(60), n_rows)
    data = pd.DataFrame({"person": person, "chosen": person % 2 == 0, "group": person % 3})
    return sv.SurveyDesign(data, psu="person")


def test_clusters_that_respond_as_one():
    design = people(np.tile([4, 1], 30))
    follow(
        lambda: sv.adjust_nonresponse(design, "chosen", classes="group"),
        "sv.two_phase(design, responded, strata=classes)",
        lambda: sv.two_phase(design, "chosen", strata="group"),
    )


def test_clusters_that_are_selected_as_one():
    design = people(2)
    follow(
        lambda: sv.two_phase(design, "chosen", probs=np.tile([0.3, 0.7], 60)),
        "Give all the rows of a cluster the value",
        lambda: sv.two_phase(design, "chosen", probs=0.5),
    )
