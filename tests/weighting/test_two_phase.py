import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from tests.design.reference import assert_matches_r
from tests.helpers import (
    SAMPLE,
    assert_matches_replication,
    assert_same,
    design_of,
    infinitesimal_jackknife,
)

CHANCE = np.where(SAMPLE["group"] == "a", 0.7, 0.3)
DATA = SAMPLE.assign(p=CHANCE, second=np.random.RandomState(0).rand(600) < CHANCE)
DATA = DATA.assign(y=DATA["y"].where(DATA["second"]))
FIRST = design_of(DATA)


def second_of(first):
    return sv.two_phase(first, "second", probs="p")


def test_a_stratified_second_phase_matches_r(api):
    first = sv.SurveyDesign(api.simple, fpc="fpc")
    second = sv.two_phase(first, api.simple["snum"] % 3 > 0, strata="stype")
    # R's is exactly unbiased; the two differ by terms in one over the first phase's size.
    assert_matches_r(sv.total(second, "api00"), "two_phase_total", rtol=2e-3)
    assert_matches_r(sv.mean(second, "api00"), "two_phase_mean", rtol=2e-3)
    # The jackknife differs by terms in one over a stratum's size.
    assert_matches_r(sv.mean(second.to_replicates("jk1"), "api00"), "two_phase_mean", rtol=1e-2)


@pytest.mark.parametrize("size", [600, 1000])
def test_two_simple_samples_make_one(size):
    second = sv.two_phase(sv.SurveyDesign(DATA, fpc=size), "second")
    direct = sv.SurveyDesign(DATA[DATA["second"]], fpc=size)
    assert_same(sv.total(second, "y"), sv.total(direct, "y"), rtol=1e-3)


def test_two_samples_of_clusters_make_one():
    data = SAMPLE.assign(block=(SAMPLE["y"].rank() - 1) // 6)
    taken = data["block"] % 3 == 0
    second = sv.two_phase(sv.SurveyDesign(data, psu="block", fpc=125), taken)
    direct = sv.SurveyDesign(data[taken], psu="block", fpc=125)
    assert_same(sv.total(second, "y"), sv.total(direct, "y"), rtol=5e-3)


def test_a_second_phase_of_unequal_clusters_matches_r(api):
    among = json.loads((Path(__file__).parents[1] / "reference" / "two_phase.json").read_text())
    schools = api.population.query("dnum % 2 == 0")
    is_large = schools.groupby("dnum")["dnum"].transform("size") > 5
    first = sv.SurveyDesign(schools, psu="dnum", fpc=757)
    second = sv.two_phase(first, (schools["dnum"] % 3 > 0) == is_large, strata=is_large)
    assert_matches_r(sv.total(second, "api00"), "total", rtol=1e-5, among=among)
    assert_matches_r(sv.mean(second, "api00"), "mean", rtol=1e-5, among=among)


PEOPLE = DATA.iloc[:90].assign(person=np.arange(90), case=lambda d: d["x"] > 1.5)
PEOPLE = PEOPLE.assign(second=PEOPLE["second"] | PEOPLE["case"])


def in_spells(n_spells):
    """Give each person that many rows, among which z is divided; a case ends in the last."""
    spells = PEOPLE.assign(z=PEOPLE["z"] / n_spells).loc[PEOPLE.index.repeat(n_spells)]
    return spells.assign(died=spells["case"] & ~spells["person"].duplicated(keep="last"))


def with_supplied_replicates(rows):
    jackknife = sv.SurveyDesign(rows, weights="w", psu="person").to_replicates("jk1")
    replicates = jackknife.weights_frame().to_numpy()[:, 1:]
    return sv.ReplicateDesign(rows, weights="w", repweights=replicates, method="jk1")


FIRST_PHASES = {
    "people": lambda rows: sv.SurveyDesign(rows, psu="person", fpc=120),
    "two stages": lambda rows: sv.SurveyDesign(rows, psu=["psu", "person"], fpc=[6, 40]),
    "subset": lambda rows: sv.SurveyDesign(rows, psu="person", fpc=120).subset("area > 1"),
    "jackknife": lambda rows: sv.SurveyDesign(rows, psu="person", fpc=120).to_replicates("jk1"),
    "supplied": with_supplied_replicates,
}


@pytest.mark.parametrize("first", FIRST_PHASES.values(), ids=FIRST_PHASES)
@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 1000), splits_everyone=st.booleans())
def test_splitting_people_into_spells_changes_no_total(first, seed, splits_everyone):
    n_spells = np.random.default_rng(seed).integers(1, 6, len(PEOPLE))
    n_spells = np.where(PEOPLE["second"] | splits_everyone, n_spells, 1)
    designs = (
        sv.two_phase(first(rows), "second", strata="case") for rows in (PEOPLE, in_spells(n_spells))
    )
    assert_same(*(sv.total(design, "z", domain="sex") for design in designs))


def test_a_count_of_whole_clusters_gets_no_variance_from_their_later_stage():
    spells = in_spells(2 + PEOPLE["area"]).reset_index(drop=True)
    spells["part"] = spells["person"].duplicated()  # one row, and all the others
    spells["z"] = 1 / spells.groupby(["person", "part"])["z"].transform("size")
    first = sv.SurveyDesign(spells, psu=["person", "part"], fpc=[120, 5])
    count = sv.total(sv.two_phase(first, "second"), "z")
    assert_allclose(count.estimate, 120 * 5)
    assert count.cv.iloc[0] < 1e-7


def test_strata_that_cross_whole_clusters_match_numerical_differentiation():
    data = SAMPLE.assign(psu=SAMPLE.index // 3 % 10)
    taken = (data["psu"] + data["stratum"]) % 3 > 0
    second = sv.two_phase(design_of(data), taken, strata="sex")
    assert_allclose((second.weights / data["w"])[taken], 30 / 20)
    replicated = sv.two_phase(infinitesimal_jackknife(data), taken, strata="sex")
    # Linearization adds a term in one over the number of clusters selected.
    assert_same(sv.mean(second, "y"), sv.mean(replicated, "y"), rtol=0.02)


@pytest.mark.parametrize("argument", ["strata", "probs"])
def test_chances_that_vary_within_a_whole_cluster_are_reported(argument):
    first = sv.SurveyDesign(in_spells(3), psu="person")
    with pytest.warns(DataWarning, match=f"{argument} gives the rows of"):
        sv.two_phase(first, "second", **{argument: np.where(first.data["died"], 1, 0.5)})


def test_one_selected_cluster_is_too_few_whatever_its_rows():
    first = sv.SurveyDesign(in_spells(3), psu="person")
    with pytest.raises(SurveyError, match="under two selected clusters"):
        sv.two_phase(first, first.data["person"] == 0)


def test_probabilities_are_held_against_the_number_of_clusters():
    spells = in_spells(np.where(PEOPLE["second"], 9, 1))
    chance = PEOPLE["second"].mean()
    second = sv.two_phase(sv.SurveyDesign(spells, psu="person"), "second", probs=chance)
    assert f"{PEOPLE['second'].sum()} clusters" in str(second.summary())


def test_nonrespondent_clusters_of_one_row_are_reported_unless_weights_are_divided():
    n_spells = np.where(PEOPLE["second"], 4, 1)
    spells = in_spells(n_spells)
    with pytest.warns(DataWarning, match="that did not has one row"):
        sv.adjust_nonresponse(sv.SurveyDesign(spells, psu="person"), "second")

    divided = sv.SurveyDesign(spells, psu="person", weights=2 / n_spells.repeat(n_spells), fpc=180)
    whole = sv.SurveyDesign(PEOPLE, fpc=180)
    assert_same(*(sv.mean(sv.adjust_nonresponse(d, "second"), "x") for d in (divided, whole)))


def test_independent_selection_from_a_census_has_the_poisson_variance():
    found = sv.total(second_of(sv.SurveyDesign(DATA, fpc=600)), "y")
    assert_allclose(found.se**2, ((1 - CHANCE) * (DATA["y"] / CHANCE) ** 2).sum())


def test_uses_of_the_first_phase_match_numerical_differentiation():
    def estimates(first):
        second = second_of(first)
        fit = sv.SurveyGLM.from_formula("y ~ x", second).fit()
        return [
            sv.total(sv.poststratify(second, sv.total(first, "sex")), "y"),
            fit.greg_total("sex", population=first),
        ]

    assert_matches_replication(estimates, DATA)


@pytest.mark.parametrize("first", [FIRST, FIRST.to_replicates("jkn")])
def test_calibrated_variables_have_the_first_phases_error(first):
    second = sv.two_phase(first, "second", strata="group")
    calibrated = sv.calibrate(second, "~ x + sex", first)
    raked = sv.rake(second, [sv.total(first, "sex"), sv.total(first, "status")])
    assert_same(sv.total(calibrated, "x"), sv.total(first, "x"))
    assert_same(sv.total(raked, "sex"), sv.total(first, "sex"))
    assert_same(sv.total(pickle.loads(pickle.dumps(calibrated)), "y"), sv.total(calibrated, "y"))


def test_replicates_may_be_built_before_or_after():
    def weighted(first):
        return sv.calibrate(sv.two_phase(first, "second", strata="group"), "~ x", first)

    first = design_of(DATA, fpc=8)
    before, after = weighted(first.to_replicates("jkn")), weighted(first).to_replicates("jkn")
    assert_same(sv.total(before, "y"), sv.total(after, "y"))


def test_the_first_phase_is_recognised_after_columns_are_added():
    earlier = design_of(DATA.drop(columns="y"))
    found, expected = (sv.calibrate(second_of(FIRST), "~ x", d) for d in (earlier, FIRST))
    assert_same(sv.total(found, "y"), sv.total(expected, "y"))


@pytest.mark.parametrize("probs", [0.1, 1.0, (DATA["p"] / 2).where(DATA["second"])])
def test_probabilities_that_do_not_fit_the_selection_are_reported(probs):
    with pytest.warns(DataWarning, match="which has 600"):
        sv.two_phase(FIRST, "second", probs=probs)


def test_a_second_phase_declared_on_its_own_is_reported():
    alone = design_of(DATA[DATA["second"]])
    with pytest.warns(DataWarning, match="two_phase"):
        sv.calibrate(alone, "~ x", FIRST)
    with pytest.warns(DataWarning, match="two_phase"):
        sv.poststratify(alone, sv.total(FIRST, "sex"))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"selected": "area"}, "must be true"),
        ({"selected": "second", "strata": "second"}, "under two selected"),
        ({"selected": "second", "probs": "z"}, "outside"),
        ({"selected": np.zeros(600)}, "marks no selected unit"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(SurveyError, match=message):
        sv.two_phase(FIRST, **keywords)
