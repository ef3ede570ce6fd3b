"""A column has the same codes however it is held, and combinations are numbered in order."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from surveymodels.data.columns.labels import Labels, combine_codes, factorize

ROWS = 40_000


def assert_codes_as_objects(column):
    labels = factorize(column)
    plain = factorize(pd.Series(column.array.__arrow_array__().to_pylist(), dtype=object))
    assert labels.levels.tolist() == plain.levels.tolist()
    assert_array_equal(labels.codes, plain.codes)


def drawn(levels, kind):
    picks = np.random.default_rng(0).integers(0, len(levels), ROWS)
    return pa.array(levels, kind).take(picks)


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
@pytest.mark.parametrize(
    "levels",
    [
        ["CA", "NY", "AC"],
        ["abcdefgh", "abcdefgi", "bbcdefgh"],
        ["Yes", "No", "Refused", None, "", " "],
        ["€", "é", "e\u0301", "e"],
        [None],
        [""],
    ],
)
def test_short_texts(levels, kind):
    texts = drawn(levels, kind)
    pieces = pa.chunked_array([texts[7:1000], texts[:0], texts[3:]])
    for held in (texts, texts[11:], pieces):
        column = pd.Series(pd.arrays.ArrowExtensionArray(held))
        assert_codes_as_objects(column)


def test_one_long_text_at_the_end_is_not_cut_short():
    column = pd.Series(["abcdefgh"] * ROWS + ["abcdefghi"], dtype="string[pyarrow]")
    assert factorize(column).levels.tolist() == ["abcdefgh", "abcdefghi"]


def test_text_left_under_a_missing_value_is_no_level():
    texts = drawn(["a", "b", "hidden"], pa.string())
    is_seen = pa.array(np.array(texts.to_pylist()) != "hidden").buffers()[1]
    masked = pa.Array.from_buffers(pa.string(), ROWS, [is_seen, *texts.buffers()[1:]])
    column = pd.Series(pd.arrays.ArrowExtensionArray(masked))
    assert factorize(column).levels.tolist() == ["a", "b"]
    assert_codes_as_objects(column)


@pytest.mark.parametrize("least", [-(2**63), -3, 2**63 - 5])
def test_integers_of_a_short_range(least):
    labels = factorize(pd.Series([least + 4] * 200 + [least, least + 2], dtype="int64"))
    assert labels.levels.tolist() == [least, least + 2, least + 4]
    assert labels.levels.dtype == np.int64
    assert labels.codes[-3:].tolist() == [2, 0, 1]


def test_a_level_that_comes_late_has_its_first_row():
    labels = Labels(np.r_[-1, np.zeros(500, int), 1, 1], pd.RangeIndex(2))
    assert labels.first_rows().tolist() == [1, 501]


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.tuples(*[st.integers(-1, 2)] * 3), min_size=1), st.sampled_from([3, 2**30]))
def test_combinations_are_numbered_in_order(rows, size):
    complete = sorted({row for row in rows if -1 not in row})
    labels = combine_codes(list(np.array(rows).T), [size] * 3)
    assert labels.codes.tolist() == [complete.index(row) if row in complete else -1 for row in rows]
