"""Text names anything that is printed, and otherwise means what it does in patsy."""

import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from surveymodels.data.hypothesis_names import Names
from surveymodels.data.hypothesis_text import read_constraints
from surveymodels.errors import DataWarning, SurveyError

AWKWARD = [
    *("-1:x", "1:x", "x", "x2", "2x", "a b", "k=3", "it's", "65+", "18-24", "Korea, South"),
    *("(-1, 25]", "[0, 5)", "low/mid", "I(meals ^ 2)", "I(stype %in% c('E', 'M'))[T.True]"),
    *("poly(meals, 3)[0]", "relevel(factor(stype), ref='M')[T.E]", "`my col`[T.a]", "größe"),
    "cut(meals, c(-1, 25, 50))[T.(25,50]]",
]


def read(text, names):
    known = Names((name, position) for position, name in enumerate(names))
    return read_constraints([text], known, len(names))


@pytest.mark.parametrize("form", ["{}", "`{}`", " ( {} ) "])
def test_any_printed_name_can_be_named(form):
    identity = np.eye(len(AWKWARD))
    for position, name in enumerate(AWKWARD):
        first, second = form.format(name), form.format(AWKWARD[position - 1])
        matrix, null = read(f"{first} = 7, 3 * {first} - {second}", AWKWARD)
        expected = [identity[position], 3 * identity[position] - identity[position - 1]]
        assert_array_equal(matrix, expected)
        assert_array_equal(null, [7, 0])


@pytest.mark.parametrize(
    ("typed", "printed"),
    [
        ("I(meals^2)", "I(meals ^ 2)"),
        ('I(stype%in%c("E","M"))[T.True]', "I(stype %in% c('E', 'M'))[T.True]"),
        ("relevel(factor(stype), ref = 'M')[T.E]", "relevel(factor(stype), ref='M')[T.E]"),
        ("cut(meals,c(-1,25,50))[T.(25, 50]]", "cut(meals, c(-1, 25, 50))[T.(25,50]]"),
        ("-1: x", "-1:x"),
        ("18 - 24", "18-24"),
    ],
)
def test_spacing_and_quotes_may_differ(typed, printed):
    assert_array_equal(read(typed, AWKWARD)[0], read(printed, AWKWARD)[0])


@pytest.mark.parametrize(
    ("text", "names", "row", "null"),
    [
        ("-1:x = 0", ["-1:x", "1:x"], [1, 0], 0),
        ("- 1:x = 0", ["-1:x", "1:x"], [0, -1], 0),
        ("-(1:x)", ["-1:x", "1:x"], [0, -1], 0),
        ("1:x - -1:x", ["-1:x", "1:x"], [-1, 1], 0),
        ("2 * x = 2.5", ["2", "x"], [0, 2], 2.5),
        ("(1 + 2) / 2", ["1", "2"], [0.5, 0.5], 0),
        ("2019 = 2020", ["2019", "2020"], [1, -1], 0),
        ("`1` - `0` = 1", ["0", "1"], [-1, 1], 1),
        ("0/1 = 1/2", ["0/1", "1/2"], [1, -1], 0),
        ("1/2 * x = 1", ["x", "1/2"], [0.5, 0], 1),
        ("a*b = a", ["a", "b", "a*b"], [-1, 0, 1], 0),
    ],
)
def test_names_that_look_like_arithmetic(text, names, row, null):
    matrix, constants = read(text, names)
    assert_array_equal(matrix, [row])
    assert_array_equal(constants, [null])


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("a-b", ["a", "b", "a-b"]),
        ("a-b-c", ["a", "c", "a-b", "b-c"]),
        ("x=1", ["x", "x=1"]),
        ("x = 1/2", ["x", "1/2"]),
        ("x = -1", ["x", "1"]),
        ("2 = 1", ["1", "2"]),
    ],
)
def test_two_readings_are_never_silent(text, names):
    with pytest.warns(DataWarning, match="backticks"):
        read(text, names)


@pytest.mark.parametrize(
    "text",
    ["", "a +", "a b", "(a", "a)", "a * b", "1 / a", "a / 0", "a - a", "2 * (a = b)", "a > 0"],
)
def test_nonsense_is_refused(text):
    with pytest.raises(SurveyError, match="cannot be read"):
        read(text, ["a", "b"])


def test_long_hypotheses():
    names = [f"C(area)[T.{number}]" for number in range(300)]
    assert_array_equal(read(", ".join(names), names)[0], np.eye(300))
    assert_array_equal(read(" + ".join(names), names)[0], np.ones((1, 300)))


PLAIN = ["x", "x1", "C(g)[T.a b]", "x:x1"]
SUMS = st.recursive(
    st.sampled_from([*PLAIN, "2", ".5", "1e-1"]),
    lambda parts: st.one_of(
        st.tuples(parts, st.sampled_from(["+", " - ", "*", " / "]), parts).map("".join),
        parts.map("({})".format),
        parts.map("(-{})".format),
    ),
    max_leaves=4,
)


@pytest.mark.slow
@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(SUMS, SUMS, st.sampled_from(["{} = {}", "({} = x), {}", "{} = x1 = {}", "({} = x) = {}"]))
def test_what_patsy_reads_means_the_same(first, second, form):
    text = form.format(first, second)
    try:
        with np.errstate(all="raise"):
            expected = patsy.DesignInfo(PLAIN).linear_constraint(text)
    except (patsy.PatsyError, FloatingPointError):
        with pytest.raises(SurveyError):
            read(text, PLAIN)
    else:
        matrix, null = read(text, PLAIN)
        assert_allclose(matrix, expected.coefs, atol=1e-12)
        assert_allclose(null, expected.constants.ravel(), atol=1e-12)
