"""Sums by group do not depend on the order of the rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.estimation.population import streaming
from surveymodels.linalg import group_sums
from tests.helpers import MODELS, POPULATION, assert_same, design_of


@settings(derandomize=True, deadline=None, max_examples=50)
@given(
    runs=st.lists(st.tuples(st.integers(0, 4), st.integers(1, 300)), min_size=1, max_size=8),
    width=st.sampled_from([1, 3, 7]),
    shuffled=st.booleans(),
)
def test_products_by_group(runs, width, shuffled):
    rng = np.random.default_rng(0)
    groups = np.repeat(*np.transpose(runs))
    groups = rng.permutation(groups) if shuffled else groups
    left = rng.normal(size=(2, len(groups)))
    right = rng.normal(size=(len(groups), width))
    sums = group_sums.group_zeros(5, 2, width) + 1
    group_sums.GroupedRows(groups).add_products(sums, left, right)
    expected = 1 + np.einsum("kg,ik,kj->gij", np.eye(5)[groups], left, right)
    assert_allclose(sums, expected, atol=1e-10)


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize("order", [None, "area"])
def test_a_population_summed_in_parts_gives_the_totals_of_one_summed_row_by_row(
    monkeypatch, order, replicated
):
    design = design_of().to_replicates("jkn") if replicated else design_of()
    res = MODELS["mnlogit"](design, "x + z + group").fit()
    cells = POPULATION.assign(n=np.random.default_rng(0).choice([0.5, 1.5], len(POPULATION)))
    population = sv.Population(cells.sort_values(order) if order else cells, counts="n")

    def totals():
        return [f("area", population=population) for f in (res.greg_total, res.prediction_total)]

    with monkeypatch.context() as plain:
        plain.setattr(group_sums, "_LONG_RUN", 10**6)
        expected = totals()
    monkeypatch.setattr(streaming, "_MEMORY_ROWS", 1500)
    for in_parts, by_row in zip(totals(), expected, strict=True):
        assert_same(in_parts, by_row, rtol=1e-10)
        assert_allclose(in_parts.conf_int(), by_row.conf_int(), rtol=1e-9)
