"""Tables that disagree only by rounding are met as nearly as they can be."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from surveymodels.estimation.population.rounded_counts import reconciled, rounding_unit
from tests.helpers import POPULATION, SAMPLE, assert_same, design_of

CELLS = POPULATION.value_counts(["sex", "group", "area"])
LAYOUTS = [
    [["sex"], ["group"], ["area"]],
    [["sex", "group"], ["area", "sex"]],
    [["sex", "group"], ["group", "area"], ["area", "sex"], ["sex"]],
]
TWO_WAY = [POPULATION.value_counts(["sex", name]).round(-1) for name in ("group", "area")]


def met(design, table):
    return SAMPLE.assign(w=design.weights).groupby(table.index.names)["w"].sum()


@pytest.mark.filterwarnings("ignore::surveymodels.errors.DataWarning")
@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 1000),
    st.sampled_from(LAYOUTS),
    st.sampled_from([(4e3, 1), (4e3, 5), (4e4, 100), (4e6, 1000), (100, 1), (1, 0.001)]),
    st.sampled_from([1, 61.94]),
)
def test_each_count_is_met_within_its_rounding(seed, layout, size_and_unit, scale):
    size, unit = size_and_unit
    cells = CELLS * np.random.default_rng(seed).uniform(0.9, 1.1, len(CELLS))
    exact = [size * cells.groupby(names).sum() / cells.sum() for names in layout]
    tables = [(table / unit).round() * unit * scale for table in exact]
    raked = sv.rake(design_of(), tables)
    for table in tables:
        assert (met(raked, table) - table).abs().max() <= rounding_unit(table) / 2 * (1 + 1e-6)


def test_the_gap_is_shared_and_noted():
    margins = {"sex": {"Female": 2011, "Male": 1990}, "group": {"a": 1301, "b": 1399, "c": 1299}}
    with pytest.warns(DataWarning, match="largest gap is 0.4, from the"):
        raked = sv.rake(design_of(), margins)
    assert_allclose(sv.total(raked, "sex").estimate, [2010.6, 1989.6])
    assert_allclose(sv.total(raked, "group").estimate, [1301.4, 1399.4, 1299.4])
    assert "rounded, with gaps up to 0.4" in str(raked)


def test_a_coarse_table_yields_to_an_exact_one():
    margins = {"sex": {"Female": 2011, "Male": 1990}, "area": {1: 1100, 2: 900, 3: 1040, 4: 970}}
    with pytest.warns(DataWarning, match="largest gap"):
        raked = sv.rake(design_of(), margins)
    assert_allclose(sv.total(raked, "sex").estimate, [2011, 1990], atol=0.05)


@pytest.mark.parametrize("design", [design_of(), design_of().to_replicates("jkn")])
@pytest.mark.filterwarnings("ignore:The tables differ by rounding")
def test_errors_are_those_of_the_counts_that_are_met(design):
    raked = sv.rake(design, TWO_WAY)
    assert "rounded" in str(raked)
    agreeing = sv.rake(design, [met(raked, table) for table in TWO_WAY])
    assert "rounded" not in str(agreeing)
    assert_same(sv.mean(raked, "y"), sv.mean(agreeing, "y"))
    assert_same(sv.mean(pickle.loads(pickle.dumps(raked)), "y"), sv.mean(raked, "y"))


def test_nested_variables():
    design = design_of(SAMPLE.assign(north=SAMPLE["area"] > 2))
    margins = {"area": {1: 1010, 2: 990, 3: 1020, 4: 980}, "north": {False: 2010, True: 1990}}
    with pytest.warns(DataWarning, match="largest gap is 3.33"):
        raked = sv.rake(design, margins)
    assert_allclose(sv.total(raked, "north").estimate, 1990 + 10 / 3)


def test_calibration_takes_rounded_counts_as_raking_does():
    counts = {"sex": {"Female": 2010, "Male": 2000}, "group": {"a": 1310, "b": 1390, "c": 1300}}
    with pytest.warns(DataWarning, match="largest gap is 2,"):
        population = sv.Population.from_totals(counts)
    with pytest.warns(DataWarning, match="largest gap is 2,"):
        raked = sv.rake(design_of(), counts)
    calibrated = sv.calibrate(design_of(), "~ sex + group", population, method="raking")
    assert_allclose(calibrated.weights, raked.weights)


@pytest.mark.parametrize(
    ("sexes", "groups"),
    [([2011, 1992], [1301, 1399, 1300]), ([2000, 2000], [1000, 2000, 2000]), ([50, 50], [30] * 3)],
)
def test_larger_gaps_are_refused(sexes, groups):
    margins = {"sex": pd.Series(sexes, ["Female", "Male"]), "group": pd.Series(groups, list("abc"))}
    with pytest.raises(SurveyError, match="population size"):
        sv.rake(design_of(), margins)


def test_many_errors_of_one_sign_are_no_rounding():
    ties = np.repeat([1.0, -1.0], 200)[:, None]
    units = np.ones(400)
    assert reconciled(np.repeat([10.05, 10], 200), units, ties) is not None
    assert reconciled(np.repeat([10.8, 10], 200), units, ties) is None
