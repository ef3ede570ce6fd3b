"""Advice on populations, known totals and the totals that a model assists."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.advice.following import cases, follow, messages_of
from tests.advice.schools import FRAME, SCHOOLS, SIZE, districts, first_is, glm, schools

pytestmark = pytest.mark.slow

DESIGN = schools()
FIT = glm()
MEALS = FRAME["meals"].sum()
TYPES = FRAME["stype"].value_counts()
BY_TYPE = FRAME.assign(Intercept=1).groupby("stype")[["Intercept", "meals"]].sum()
CELLS = FRAME.groupby(["stype", "meals"]).size().rename("n").reset_index()
HIGH = "stype == 'H'"
from_totals = sv.Population.from_totals


def greg(population, domain=None, fit=FIT):
    """Return a call for the total over a population."""
    return lambda: fit.greg_total(domain, population=population).se


def calibrated(population, formula="~ meals", design=DESIGN):
    return lambda: sv.calibrate(design, formula, population)


def per_unit(totals):
    return lambda: glm("api00 ~ meals - 1").synthetic_total(population=totals).per_unit()


def logistic():
    return glm("awards ~ meals", family=sm.families.Binomial())


@cases(
    (
        "sv.Population.from_totals(totals, size=...)",
        calibrated({"meals": MEALS}),
        calibrated(from_totals({"meals": MEALS}, size=SIZE)),
    ),
    (
        "'Intercept'. Give each domain's size in a column 'Intercept'",
        greg(from_totals(BY_TYPE[["meals"]]), "stype"),
        greg(from_totals(BY_TYPE), "stype"),
    ),
    (
        "none for 'stype[T.M]'. Give one under that name.",
        calibrated({"Intercept": SIZE, "stype[T.H]": 755}, "~ stype"),
        calibrated({"Intercept": SIZE, "stype[T.H]": 755, "stype[T.M]": 1018}, "~ stype"),
    ),
    (
        "the model has no column 'meal'",
        greg({"Intercept": SIZE, "meal": MEALS}),
        greg({"Intercept": SIZE, "meals": MEALS}),
    ),
    (
        "among the known totals, as 'Intercept'",
        per_unit({"meals": MEALS}),
        per_unit({"meals": MEALS, "Intercept": SIZE}),
    ),
    (
        "Leave counts= out",
        lambda: sv.Population(DESIGN, counts="pw"),
        lambda: sv.Population(DESIGN),
    ),
    (
        "counts must be the name of a column",
        lambda: sv.Population(CELLS, counts=CELLS["n"]),
        lambda: sv.Population(CELLS, counts="n"),
    ),
    (
        "0 is allowed",
        lambda: sv.Population(CELLS.assign(n=first_is(-1, CELLS["n"])), counts="n"),
        greg(sv.Population(CELLS.assign(n=first_is(0, CELLS["n"])), counts="n")),
    ),
    ("Check the filter or file", greg(FRAME[:0]), greg(FRAME)),
    (
        "meets the condition. Check its values",
        lambda: sv.Population(FRAME).subset("meals > 100"),
        lambda: sv.Population(FRAME).subset(HIGH),
    ),
    (
        "Give from_totals those of the subset",
        lambda: from_totals(BY_TYPE).subset(HIGH),
        greg(from_totals(BY_TYPE.loc["H"]), fit=glm(design=DESIGN.subset(HIGH))),
    ),
    (
        "Take the subset of the design itself",
        lambda: sv.Population(districts()).subset(HIGH),
        greg(districts().subset(HIGH), fit=glm(design=DESIGN.subset(HIGH))),
    ),
    (
        "pass sv.Population.from_totals(totals)",
        greg(BY_TYPE.sum()),
        greg(from_totals(BY_TYPE.sum())),
    ),
    (
        "a row for each unit, or cell counts",
        greg(from_totals(BY_TYPE), fit=logistic()),
        greg(FRAME, fit=logistic()),
        greg(sv.Population(CELLS, counts="n"), fit=logistic()),
    ),
    (
        "a frame with those variables as its index",
        greg(from_totals(BY_TYPE.sum()), "stype"),
        greg(from_totals(BY_TYPE), "stype"),
    ),
    (
        "Give each one row",
        greg(from_totals(BY_TYPE.iloc[[0, 1, 2, 2]]), "stype"),
        greg(from_totals(BY_TYPE), "stype"),
    ),
    (
        "in a column 'Intercept', not in size=",
        lambda: from_totals(BY_TYPE[["meals"]], size=SIZE),
        greg(from_totals(BY_TYPE), "stype"),
    ),
    (
        "is not finite. Give a number",
        lambda: from_totals({"meals": np.nan}),
        lambda: from_totals({"meals": MEALS}),
    ),
    (
        "Rescale them to the same sum",
        lambda: from_totals({"stype": TYPES}, size=6000),
        lambda: from_totals({"stype": TYPES * 6000 / SIZE}, size=6000),
    ),
    (
        "Fill it in",
        greg(FRAME.assign(stype=first_is(None, FRAME["stype"])), "stype"),
        greg(FRAME, "stype"),
    ),
    (
        "complete it, or subset",
        greg(FRAME.query("stype != 'H'"), "stype"),
        greg(FRAME, "stype"),
        greg(FRAME.query("stype != 'H'"), "stype", glm(design=DESIGN.subset("stype != 'H'"))),
    ),
    (
        "columns that the population has, each once",
        greg(FRAME, SCHOOLS["stype"]),
        greg(FRAME, "stype"),
    ),
    (
        "missing in every row. Check the column",
        lambda: glm(design=schools(g=np.nan)).hybrid_total("g"),
        lambda: FIT.hybrid_total("stype"),
    ),
    (
        "Give totals, not means",
        greg({"Intercept": SIZE, "meals": MEALS / SIZE}),
        greg({"Intercept": SIZE, "meals": MEALS}),
    ),
    (
        "pass sv.Population(table, counts=...)",
        greg(CELLS[::2], "stype"),
        greg(sv.Population(CELLS, counts="n"), "stype"),
    ),
    (
        "counted in single units",
        lambda: sv.poststratify(DESIGN, TYPES / 1000),
        lambda: sv.poststratify(DESIGN, TYPES),
    ),
    (
        "Multiply means or shares by the population's size",
        lambda: sv.poststratify(DESIGN, sv.mean(districts(), "stype")),
        lambda: sv.poststratify(DESIGN, sv.mean(districts(), "stype") * SIZE),
    ),
    (
        "For its totals by level, use poststratify with x=",
        calibrated(sv.total(districts(), "meals", domain="stype"), "~ stype"),
        lambda: sv.poststratify(DESIGN, sv.total(districts(), "meals", domain="stype"), x="meals"),
    ),
    (
        "To meet a variable's total, use poststratify with x=",
        lambda: sv.poststratify(DESIGN, sv.total(districts(), "meals")),
        lambda: sv.poststratify(DESIGN, sv.total(districts(), "meals"), x="meals"),
    ),
)
def test_populations(advice, wrong, remedies):
    follow(wrong, advice, *remedies)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (sv.SurveyGLM, "api00 ~ meals"),
        (sv.SurveyGLM, "api00 ~ meals + (1 | cname)"),
        (sv.SurveyMNLogit, "band ~ meals"),
        (sv.SurveyOrdered, "band ~ meals"),
        (sv.LogLinearIPF, "~ band + stype"),
    ],
)
def test_a_total_without_a_population(model, formula):
    fit = model.from_formula(formula, DESIGN).fit()
    with_population = model.from_formula(formula, DESIGN, population=FRAME).fit()
    follow(
        fit.greg_total,
        "pass population= here or to the model. hybrid_total() needs none",
        greg(FRAME, fit=fit),
        with_population.greg_total,
        fit.hybrid_total,
    )


def test_controls_by_two_variables():
    def joined(data):
        return data["stype"] + data["awards"]

    controls = sv.total(schools(), domain=["stype", "awards"])
    one_variable = sv.total(schools(cell=joined), domain="cell")
    design = sv.SurveyDesign(FRAME[::20].assign(cell=joined, w=20), weights="w")
    follow(
        calibrated(controls, "~ stype * awards", design),
        "Join those columns in one, or use sv.poststratify or sv.rake",
        calibrated(one_variable, "~ cell", design),
        lambda: sv.poststratify(design, controls),
        lambda: sv.rake(design, [controls]),
    )


def test_totals_from_a_first_phase():
    first = sv.SurveyDesign(FRAME[::5].assign(w=5), weights="w")
    is_selected = first.data["snum"] % 3 == 0
    alone = sv.SurveyDesign(first.data[is_selected].assign(w=15), weights="w")
    second = sv.two_phase(first, is_selected)
    follow(
        calibrated(first, design=alone),
        "use sv.two_phase on that design",
        calibrated(first, design=second),
    )


def poststratified(design, frame):
    return sv.poststratify(design, frame["awards"].value_counts())


# Each meets a design with a population, given as a frame, in another form.
USES = {
    "rows": lambda design, frame: greg(frame, fit=glm(design=design))(),
    "totals": lambda design, frame: greg(
        {"Intercept": len(frame), "meals": frame["meals"].sum()}, fit=glm(design=design)
    )(),
    "calibrate": lambda design, frame: sv.calibrate(design, "~ meals", frame),
    "poststratify": poststratified,
}
RESPONDED = SCHOOLS["snum"] % 3 == 0
ONLY_HIGH = sv.SurveyDesign(SCHOOLS.query(HIGH), fpc="fpc")


@pytest.mark.parametrize("use", USES)
@cases(
    (
        "or by giving that subset's totals",
        (DESIGN.subset(HIGH), FRAME),
        (DESIGN.subset(HIGH), FRAME.query(HIGH)),
    ),
    (
        "use sv.adjust_nonresponse in its place",
        (DESIGN.subset(RESPONDED), FRAME),
        (sv.adjust_nonresponse(DESIGN, RESPONDED), FRAME),
    ),
    (
        "sv.normalize(design, 6194)",
        (schools(pw=SCHOOLS["pw"] * 1000), FRAME),
        (sv.normalize(schools(pw=SCHOOLS["pw"] * 1000), 6194), FRAME),
    ),
    (
        "subset the design to match",
        (DESIGN, FRAME.query("stype == 'E'")),
        (DESIGN.subset("stype == 'E'"), FRAME.query("stype == 'E'")),
    ),
    (
        "only the part of the population that was sampled",
        (ONLY_HIGH, FRAME),
        (ONLY_HIGH, FRAME.query(HIGH)),
        (DESIGN, FRAME),
    ),
)
def test_weights_that_miss_the_size(use, advice, wrong, remedies):
    follow(partial(USES[use], *wrong), advice, *(partial(USES[use], *each) for each in remedies))


def test_poststratify_is_offered_only_for_a_gap_that_it_takes():
    short = schools(SCHOOLS[::2])
    follow(
        partial(USES["rows"], short, FRAME),
        "For undercoverage, use sv.poststratify",
        lambda: USES["rows"](poststratified(short, FRAME), FRAME),
    )
    (message,) = messages_of(partial(USES["rows"], ONLY_HIGH, FRAME))
    assert "poststratify" not in message


@pytest.mark.parametrize("population", [FRAME, from_totals(BY_TYPE), districts()])
def test_each_estimator_that_a_synthetic_total_names_takes_its_population(population):
    remarks = " ".join(FIT.synthetic_total("stype", population=population).remarks)
    assert "greg_total" in remarks
    for name in ("greg_total", "prediction_total"):
        call = partial(getattr(FIT, name), "stype", population=population)
        assert (name in remarks) == (not messages_of(call))


def test_adjusting_for_nonresponse_removes_the_assumption():
    design = schools(y=SCHOOLS["api00"].where(RESPONDED))
    with pytest.warns(sv.errors.MissingDataWarning):
        remarks = glm("y ~ meals", design).hybrid_total().remarks
    assert any("call sv.adjust_nonresponse first" in remark for remark in remarks)
    adjusted = sv.adjust_nonresponse(design, RESPONDED, classes="stype")
    assert not glm("y ~ meals", adjusted).hybrid_total().remarks


def test_two_groupings_under_one_name():
    design = schools(g=SCHOOLS["awards"], h=SCHOOLS["awards"])
    predicted = glm(design=design).prediction_total
    one = FRAME.assign(g=FRAME["awards"])
    other = FRAME.assign(g=FRAME["awards"].mask(FRAME["meals"] == 100, "Other"))
    both = one.assign(h=other["g"])
    follow(
        lambda: (predicted("g", population=one).sum() - predicted("g", population=other)["Yes"]).se,
        "both groupings, under two names",
        lambda: (predicted("g", population=both).sum() - predicted("h", population=both)["Yes"]).se,
    )


def test_the_difference_of_two_predictions_is_estimated_as_one_variable():
    def predicted(outcome):
        return glm(f"{outcome} ~ meals").prediction_total(population=FRAME)

    def difference():
        return predicted("api00") - predicted("api99")

    follow(
        difference, "estimate the combined variable itself", lambda: predicted("I(api00 - api99)")
    )


def test_streamed_populations(tmp_path):
    folder = tmp_path / "folder"
    folder.mkdir()
    FRAME.to_parquet(folder / "a.parquet")
    FRAME.to_csv(tmp_path / "frame.csv", index=False)
    streamed = sv.Population(folder)
    follow(
        lambda: streamed.subset(FRAME["meals"] > 15),
        "its condition as text",
        lambda: streamed.subset("meals > 15"),
    )
    follow(
        greg(tmp_path / "frame.csv"),
        "Read other formats with sv.read_data",
        greg(sv.read_data(tmp_path / "frame.csv")),
    )

    def moved_away():
        (folder / "b.parquet").rename(tmp_path / "b.parquet")
        return greg(folder)()

    (folder / "b.parquet").write_text("damaged")
    assert_allclose(follow(greg(folder), "or move it away", moved_away), greg(FRAME)())
