"""A population that cannot be the sample's is noticed by every call that takes one."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, VarianceWarning
from tests.helpers import MODELS, POPULATION, SAMPLE, design_of

SIZE = len(POPULATION)
MEN = "sex == 'Male'"


def counts(frame, name="group"):
    return frame[name].value_counts()


def greg(design, population, rhs="group + z"):
    return MODELS["linear"](design, rhs).fit().greg_total(population=population)


def calibrated(design, population, rhs="group + z"):
    return sv.total(sv.calibrate(design, f"~ {rhs}", population), "y")


def as_totals(frame):
    return sv.Population.from_totals({"group": counts(frame), "z": frame["z"].sum()})


def as_parquet(frame, folder):
    frame[["group", "z"]].to_parquet(folder / "frame.parquet")
    return folder / "frame.parquet"


def as_survey(frame):
    drawn = frame[["group", "z"]].iloc[::2].reset_index(drop=True)
    return sv.SurveyDesign(drawn.set_axis(drawn.index + SIZE), fpc=len(frame))


KINDS = {
    "rows": lambda frame, _: frame,
    "cells": lambda frame, _: sv.Population(
        frame.round(1).value_counts(["group", "z"]).reset_index(), counts="count"
    ),
    "parquet": as_parquet,
    "totals": lambda frame, _: as_totals(frame),
    "survey": lambda frame, _: as_survey(frame),
    "estimates": lambda frame, _: [sv.total(as_survey(frame), name) for name in ("group", "z")],
}
every_use = pytest.mark.parametrize("use", [greg, calibrated])
MARGIN_STEPS = [sv.poststratify, lambda design, margin: sv.rake(design, [margin])]
every_margin_step = pytest.mark.parametrize("step", MARGIN_STEPS, ids=["poststratify", "rake"])


@pytest.mark.filterwarnings("ignore:Calibration gave")
@every_use
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_population_is_checked(use, kind, tmp_path):
    if kind == "parquet":
        pytest.importorskip("pyarrow")
    use(design_of(), KINDS[kind](POPULATION, tmp_path))
    for design, frame, words in [
        (design_of(), POPULATION[:300], "more units than the population"),
        (design_of(), POPULATION[:2000], "population has 2,000 units"),
        (design_of().subset("sex == 'Male' and area == 1"), POPULATION, "design is a subset"),
        (design_of(), POPULATION.assign(z=POPULATION["z"] * 100), "total of 'z'.*same units"),
    ]:
        with pytest.warns(DataWarning) as caught:
            use(design, KINDS[kind](frame, tmp_path))
        assert pd.Series([str(each.message) for each in caught]).str.contains(words).any()


@every_use
def test_a_first_phase_is_checked_with_its_own_error(use):
    first = design_of()
    second = sv.two_phase(first, SAMPLE.index % 5 < 2)
    use(second, first)
    use(second.subset(MEN), first.subset(MEN))
    with pytest.warns(DataWarning, match="population may be a subset"):
        use(second, first.subset(MEN))


def test_a_table_of_counts_is_not_taken_for_units():
    table = counts(POPULATION).reset_index()
    with pytest.warns(DataWarning, match=r"600 against 3\).*counts="):
        sv.calibrate(design_of(), "~ 0 + group", table)
    weighted = sv.calibrate(design_of(), "~ group", sv.Population(table, counts="count"))
    assert_allclose(weighted.weights.sum(), SIZE)


@pytest.mark.filterwarnings("ignore:Calibration gave")
@pytest.mark.parametrize("name", ["z", "count", "event"])  # away from zero, reaching it, a share
def test_means_are_not_taken_for_totals(name):
    means = sv.Population.from_totals({name: POPULATION[name].mean()}, size=SIZE)
    fit = MODELS["linear"](design_of(), name).fit()
    words = f"total of '{name}'.*Give totals, not means"
    for total in (fit.greg_total, fit.prediction_total):
        with pytest.warns(DataWarning, match=words):
            assert "disagree" in total(population=means).notes.iloc[0]
    with pytest.warns(DataWarning, match=words):
        sv.calibrate(design_of(), f"~ {name}", means)
    with pytest.warns(DataWarning, match=words):
        sv.ratio_total(design_of(), "y", name, POPULATION[name].mean())
    with pytest.warns(DataWarning, match=words):
        sv.poststratify(design_of(), POPULATION.groupby("sex")[name].mean(), x=name)


def test_means_by_domain_and_by_matrix_column_are_not_taken_for_totals():
    fit = MODELS["linear"](design_of(), "I(z**2)").fit()
    squares = (POPULATION["z"] ** 2).groupby(POPULATION["area"])
    name = fit.params.index[1]
    totals = pd.DataFrame({"Intercept": squares.size(), name: squares.sum()})
    means = totals.assign(**{name: squares.mean()})
    for total in (fit.greg_total, fit.synthetic_total):
        total("area", population=sv.Population.from_totals(totals))
        with pytest.warns(DataWarning, match="implies a mean of 0.004"):
            total("area", population=sv.Population.from_totals(means))


@every_margin_step
def test_margins_are_checked_as_a_population_is(step):
    with pytest.warns(DataWarning, match="more units than the population in 'a', 'b', 'c'"):
        step(design_of(), counts(POPULATION) / 1000)
    with pytest.warns(DataWarning, match="population may be a subset"):
        step(design_of(), counts(POPULATION.query(MEN)))
    with pytest.warns(DataWarning, match="design is a subset"):
        step(design_of().subset("area == 1"), counts(POPULATION))
    step(design_of().subset("area == 1"), counts(POPULATION.query("area == 1")))


@pytest.mark.parametrize(
    "step",
    [
        *MARGIN_STEPS,
        lambda design, margin: sv.calibrate(
            design, "~ group", sv.Population.from_totals({"group": margin})
        ),
    ],
)
def test_a_step_may_mend_the_scale_or_make_up_for_nonresponse(step):
    shares = counts(POPULATION) / SIZE
    for whole in (1, 100, len(SAMPLE)):
        step(design_of(), shares * whole)
    step(sv.SurveyDesign(SAMPLE), counts(POPULATION))
    step(design_of(), counts(POPULATION) * 0.85)
    step(design_of(SAMPLE[:100]), counts(POPULATION))
    step(design_of().subset("answered"), counts(POPULATION))


def test_a_subset_by_the_populations_own_column_is_a_domain():
    design = design_of().subset("area > 1")
    with pytest.warns(DataWarning, match="design is a subset"):
        calibrated(design, POPULATION)
    calibrated(design, sv.Population(POPULATION).subset("area > 1"))
    calibrated(sv.adjust_nonresponse(design_of(), SAMPLE["area"] > 1), POPULATION)


def test_a_ratio_estimate_needs_the_subsets_total():
    design = design_of().subset("area == 1 and sex == 'Male'")
    with pytest.warns(DataWarning, match="for a subset give the subset's"):
        sv.ratio_total(design, "y", "z", POPULATION["z"].sum())
    sv.ratio_total(design, "y", "z", POPULATION.query(f"area == 1 and {MEN}")["z"].sum())


@pytest.mark.parametrize(
    "step",
    [
        lambda design, frame: sv.poststratify(design, counts(frame, "town")),
        lambda design, frame: sv.rake(design, [counts(frame), counts(frame, "town")]),
        lambda design, frame: sv.calibrate(design, "~ z + C(town)", frame),
        lambda design, frame: sv.ratio_total(design, "y", "z", frame.groupby("town")["z"].sum()),
    ],
)
def test_cells_within_one_psu_take_their_variance_away(step):
    def towns(frame, psus_each):
        return frame.assign(town=10 * frame["stratum"] + frame["psu"] // psus_each)

    with pytest.warns(VarianceWarning, match="lie in one PSU each and hold 100% of the weight"):
        step(design_of(towns(SAMPLE, 1)), towns(POPULATION, 1))
    step(design_of(towns(SAMPLE, 2)), towns(POPULATION, 2))
