"""The laws that arithmetic, selection, pooling and storage obey, for every kind of estimate."""

import functools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import SurveyError
from tests.estimation.kinds import KINDS, Survey, estimates_of

pytestmark = [
    pytest.mark.filterwarnings("ignore:The two estimates share units"),
    pytest.mark.parametrize("kind", KINDS),
]
seeded = settings(max_examples=2, derandomize=True, deadline=None, database=None)
factors = st.floats(0.25, 3).filter(lambda factor: factor != 1)
NUMBERS = ["estimate", "se", "lower", "upper", "df"]


@functools.cache
def loaded(kind):
    """Each is stored by itself, so that they share no object."""
    return [pickle.loads(pickle.dumps(each)) for each in estimates_of(kind)]


def fresh_and_loaded(kind):
    return estimates_of(kind), loaded(kind)


def assert_same_numbers(one, other, columns=NUMBERS):
    table = other.summary_frame()[columns]
    assert np.isfinite(table).all(axis=None)
    assert_allclose(one.summary_frame()[columns], table, rtol=1e-6, atol=1e-9)


def assert_behave_alike(one, other):
    assert_same_numbers(one, other)
    assert one.interval_method == other.interval_method
    assert one.notes.tolist() == other.notes.tolist()
    assert one.n.tolist() == other.n.tolist()


def test_an_estimate_less_itself_has_no_error(kind):
    x, _, again = estimates_of(kind)
    for twin in (x, again, loaded(kind)[0]):
        assert_allclose((x - twin).estimate, 0, atol=1e-6 * x.se.max())
        assert_allclose((x - twin).se, 0, atol=1e-5 * x.se.max())
        assert_allclose((x + twin).se, 2 * x.se, rtol=1e-6)


@seeded
@given(factor=factors)
def test_brackets_and_order_do_not_matter(kind, factor):
    x, y, again = estimates_of(kind)
    expected = (x - y) + factor * again
    for x, y, again in fresh_and_loaded(kind):
        assert_same_numbers(x - (y - again * factor), expected)
        assert_same_numbers((factor * again + x) - y, expected)
    assert_same_numbers(x * y, y * x)
    assert_same_numbers((x + y) - y, x, ["estimate", "se"])


def test_times_one_behaves_as_the_estimate_does(kind):
    for x, _, _ in fresh_and_loaded(kind):
        for same in (x * 1, 1.0 * x, x / 1, x + 0, x.scale(1)):
            assert_behave_alike(same, x)
        assert_same_numbers(x * 4 / 4, x)


@seeded
@given(order=st.permutations(range(3)))
def test_selecting_commutes_with_arithmetic(kind, order):
    for x, y, _ in fresh_and_loaded(kind):
        labels = x.estimate.index.unique(0)[order[:2]].tolist()
        assert_behave_alike((x - y)[labels], x[labels] - y[labels])
    assert_behave_alike((x / y)[labels[0]], x[labels[0]] / y[labels[0]])
    assert_behave_alike((100 * x)[labels], 100 * x[labels])


def test_pooling_identical_copies_changes_nothing(kind):
    x, y, again = estimates_of(kind)
    if x.frac_miss_info.any():
        with pytest.raises(SurveyError, match="pooled already"):
            sv.pool([x, again])
        return
    pooled = sv.pool([x, again, loaded(kind)[0]])
    assert_behave_alike(pooled, x)
    assert not pooled.frac_miss_info.any()
    assert_behave_alike(pickle.loads(pickle.dumps(pooled)), x)
    assert_same_numbers(pooled - sv.pool([y] * 3), x - y, ["estimate", "se"])


@seeded
@given(names=st.permutations(["variable", "level", "number", "term", "quantile", "total"]))
def test_renaming_a_column_changes_no_number(kind, names):
    renamed = Survey(*names[:2])
    x = KINDS[kind](renamed, renamed.outcome)
    assert_behave_alike(x, estimates_of(kind)[0])
    label = x.estimate.index.unique(0)[1]
    assert_behave_alike(
        x[label] * 2 - x[label], estimates_of(kind)[0][label] * 2 - estimates_of(kind)[0][label]
    )


def test_storing_changes_nothing(kind):
    for stored, x in zip(loaded(kind), estimates_of(kind), strict=True):
        assert_behave_alike(stored, x)
    difference = estimates_of(kind)[0] - estimates_of(kind)[1]
    assert_behave_alike(pickle.loads(pickle.dumps(difference)), difference)
