"""Benchmarking leaves alone what is known exactly."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning
from tests.helpers import assert_same
from tests.studies import fay_herriot as study

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame({"area": np.repeat(np.arange(8), 40), "x": RNG.normal(size=320)})
PEOPLE["y"] = 10 + PEOPLE["x"] + RNG.normal(size=320)
PEOPLE["poor"] = 1 * (PEOPLE["area"] / 2 + RNG.logistic(size=320) > 2)
PEOPLE["visits"] = RNG.poisson(2, 320)
PEOPLE["status"] = RNG.choice(list("abc"), 320)
TAKEN = np.array([40, 39, 20, 10, 10, 5, 5, 0])  # the first area is enumerated
SAMPLE = PEOPLE[np.arange(320) % 40 < TAKEN[PEOPLE["area"]]]
FAMILIES = {"y": None, "poor": sm.families.Binomial(), "visits": sm.families.Poisson()}


def predicted(outcome):
    model = sv.SurveyGLM.from_formula(f"{outcome} ~ x + area", SAMPLE, family=FAMILIES[outcome])
    return model.fit().prediction_total("area", population=PEOPLE)


def observed(outcome):
    return SAMPLE.groupby("area")[outcome].sum().reindex(range(8), fill_value=0)


POOR = predicted("poor")


@pytest.mark.parametrize("outcome", FAMILIES)
def test_only_the_unobserved_part_moves(outcome):
    totals = predicted(outcome)
    known = observed(outcome)
    unknown = totals.estimate - known
    target = known.sum() + 0.8 * unknown.sum()
    found = totals.benchmark(target)
    assert_allclose(found.estimate, known + 0.8 * unknown)
    assert found.se[0] == 0
    assert_allclose(found.sum().se, 0, atol=1e-5)

    shares = unknown.to_numpy() / unknown.sum()
    slopes = 0.8 * (np.eye(8) - shares[:, None])
    assert_allclose(found.cov(), slopes @ totals.cov() @ slopes.T, atol=1e-8)
    assert_same((2 * totals).benchmark(2 * target), 2 * found)
    assert_same(predicted(outcome).remove_data().benchmark(target), found)
    assert_same(pickle.loads(pickle.dumps(found)), found)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0, 1))
def test_counts_stay_between_what_was_seen_of_both_kinds(share):
    floor = observed("poor")
    room = 40 - TAKEN
    target = floor.sum() + share * room.sum()
    table = POOR.benchmark(target).summary_frame()
    assert_allclose(table["estimate"].sum(), target)
    for column in ("estimate", "lower", "upper"):
        assert table[column].between(floor - 1e-9, floor + room + 1e-9).all()


def test_a_target_below_the_sample_is_reported():
    with pytest.warns(DataWarning, match="cannot be met"):
        found = POOR.benchmark(3)
    assert_allclose(found.estimate, observed("poor"), atol=1e-9)
    assert found.notes.str.contains("not met").all()


def test_classes_keep_their_observed_counts_and_the_areas_their_sizes():
    res = sv.SurveyMNLogit.from_formula("status ~ x", SAMPLE).fit()
    totals = res.prediction_total("area", population=PEOPLE)
    seen = pd.crosstab(SAMPLE["area"], SAMPLE["status"]).reindex(range(8), fill_value=0)
    found = totals.benchmark({"a": 60, "b": 100, "c": 160}).estimate.unstack()
    assert_allclose(found.sum(), [60, 100, 160])
    with pytest.warns(DataWarning, match="cannot be met"):
        nearest = totals.benchmark({"a": 10, "b": 150, "c": 160}).estimate.unstack()
    assert_allclose(nearest["a"], seen["a"], atol=1e-7)
    for table in (found, nearest):
        assert_allclose(table.sum(axis=1), 40)
        assert (table >= seen - 1e-9).all(axis=None)


def test_a_direct_total_of_an_enumerated_area_stays():
    design = sv.SurveyDesign(SAMPLE.assign(size=40), strata="area", fpc="size")
    for each in (design, design.to_replicates("jkn")):
        totals = sv.total(each, "y", domain="area")
        found = totals.benchmark(3000)
        assert (found.estimate[0], found.se[0]) == (totals.estimate[0], pytest.approx(0, abs=1e-9))
        assert_allclose(found.sum().estimate, 3000)


def test_area_level_rates_meet_their_own_surveys_regions():
    areas, rows = study.prevalence(np.random.default_rng(0))
    areas = areas[:62].assign(region=np.arange(62) % 3).set_index("region", append=True)
    design = study.clustered(rows.assign(region=rows["area"] % 3))
    rates = study.eblup(sv.mean(design, "y", domain=["area", "region"]), areas, link="logit")
    regions = sv.total(design, "y", domain="region")
    totals = (rates * areas["size"]).benchmark(regions)
    assert_allclose(totals.sum("area").estimate, regions.estimate)
    found = totals / areas["size"]
    assert_allclose(found.se**2, rates.se**2 + (found.estimate - rates.estimate) ** 2)
    assert (found.conf_int()["lower"] > 0).all()


def test_an_exact_area_level_estimate_stays():
    areas = study.spatial_areas(np.random.default_rng(0), study.grid_pairs(4, 5), 20, rho=0)
    areas = areas.assign(y=10 + areas["y"], v=np.r_[0, areas["v"][1:]])
    with pytest.warns(DataWarning, match="count as exact"):
        means = sv.FayHerriot.from_formula("y ~ x", areas, variance="v").fit().eblup()
    sizes = pd.Series(np.arange(100, 120))
    found = (means * sizes).benchmark(25_000) / sizes
    assert_allclose(found.estimate @ sizes, 25_000)
    assert_allclose([found.estimate[0], found.se[0]], [areas["y"][0], 0])
