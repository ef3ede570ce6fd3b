"""R's functions that make classes: factor, relevel, cut and interaction."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import (
    Labels,
    check_spelling,
    crossed,
    factorize,
    locate,
    recode,
)
from surveymodels.data.columns.numbers import to_numbers
from surveymodels.data.from_r.learner import Learned, Learner
from surveymodels.data.from_r.vectors import as_text, column_of
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.limits import MAX_PARAMETERS, check_size
from surveymodels.errors.messages import listing, nearest, shown

_RANGE_MARGIN = 0.001  # of the range, by which R widens it before cutting it into equal parts
_MOST_DIGITS = 12  # that R gives a break in a label


def _classes(
    codes: np.ndarray, labels: Sequence[object], like: pd.Series, ordered: bool
) -> pd.Series:
    """Return a categorical column; levels with one label become one class."""
    merged_codes, distinct = pd.factorize(np.array([*labels, None], dtype=object)[:-1])
    classes = Labels(recode(codes, merged_codes), pd.Index(distinct.tolist(), name=like.name))
    return classes.to_series(ordered).set_axis(like.index)


# factor and relevel


def _learn_factor(
    freq: object, x: Any, levels: Any = None, labels: Any = None, *, ordered: bool = False
) -> Learned:
    observed = factorize(column_of(x)).observed().levels
    if levels is None:
        chosen = observed.tolist()
    else:
        chosen = [_level_like(level, observed) for level in _listed(levels)]
        check_spelling(pd.Index(chosen, name=observed.name), observed, "levels=", "the data")
        if len(set(chosen)) < len(chosen):
            raise SurveyError(f"levels= has a value twice: {listing(chosen)}.")

    names = chosen if labels is None else _listed(labels)
    if len(names) != len(chosen):
        raise SurveyError(f"labels= has {len(names)} values, for the levels {listing(chosen)}.")
    return {
        "levels": chosen,
        "labels": names,
        "ordered": bool(ordered),
        "is_given": levels is not None,
    }


def _learn_ordered(freq: object, x: Any, levels: Any = None, labels: Any = None) -> Learned:
    return _learn_factor(freq, x, levels, labels, ordered=True)


def _learn_relevel(freq: object, x: Any, ref: object) -> Learned:
    """Move one level first. As in R, a number is its position from 1, and text is its label."""
    levels = factorize(column_of(x)).levels
    listed = levels.tolist()
    if isinstance(ref, int | float) and not isinstance(ref, bool):
        if ref not in range(1, len(listed) + 1):
            raise SurveyError(
                f"In relevel(), ref={ref} is a position among the {len(listed)} levels "
                f"{listing(listed)}. Put a level's value in quotes, as in ref='{listed[-1]}'."
            )
        first = listed[int(ref) - 1]
    else:
        first = _level_like(ref, levels)
        if first not in listed:
            raise SurveyError(f"In relevel(), ref={shown(ref)} is no level. {nearest(ref, listed)}")
    order = [first, *(level for level in listed if level != first)]
    return {"levels": order, "labels": order, "ordered": False, "is_given": False}


def _listed(values: Any) -> list[object]:
    return pd.Series(values, dtype=object).map(_plain).tolist()


def _plain(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def _level_like(typed: object, levels: pd.Index) -> object:
    """Return the level that reads as ``typed`` does, since R matches 2 with "2"."""
    by_text = {as_text(level): level for level in levels.tolist()}
    return by_text.get(as_text(typed), typed)


def _apply_factor(learned: Learned, x: Any, *_: object) -> pd.Series:
    """Return the classes; a value outside the levels that were given has none."""
    column = column_of(x)
    labels = factorize(column).observed()
    positions = locate(labels.levels, pd.Index(learned["levels"]))
    if not learned["is_given"] and (positions < 0).any():
        raise SurveyError(
            f"{shown(column.name or 'A factor')} has {listing(labels.levels[positions < 0])}, "
            f"which is not in the fitted sample ({listing(learned['levels'])}). Merge it with a "
            "level that the sample has, or take the variable out of the model."
        )
    return _classes(recode(labels.codes, positions), learned["labels"], column, learned["ordered"])


factor = Learner(_learn_factor, _apply_factor)
ordered = Learner(_learn_ordered, _apply_factor)
relevel = Learner(_learn_relevel, _apply_factor)


# cut


def _learn_cut(
    freq: object,
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Learned:
    is_count = np.size(breaks) == 1
    if is_count:
        ends = _equal_parts(to_numbers(column_of(x)), int(np.ravel(breaks)[0]))
    else:
        ends = np.sort(np.asarray(breaks, dtype=float))
    if not (np.diff(ends) > 0).all():
        raise SurveyError(f"the breaks {listing(ends)} are not distinct numbers.")

    if labels is None:
        labels = _interval_labels(ends, right, include_lowest, dig_lab)
    elif labels is not False and np.size(labels) != len(ends) - 1:
        raise SurveyError(f"labels= has {np.size(labels)} values, for {len(ends) - 1} intervals.")
    return {
        "breaks": ends.tolist(),
        "labels": None if labels is False else _listed(labels),
        "right": bool(right),
        "include_lowest": bool(include_lowest),
        "ordered": bool(ordered_result),
        "is_count": bool(is_count),
    }


def _equal_parts(values: np.ndarray, n_parts: int) -> np.ndarray:
    if n_parts < 2:
        raise SurveyError("breaks must be two or more cut points, or a number of intervals over 1.")
    check_size("The intervals of cut()", n_parts, MAX_PARAMETERS, "Ask for fewer.")
    lowest = np.nanmin(values)
    highest = np.nanmax(values)
    ends = np.linspace(lowest, highest, n_parts + 1)
    ends[[0, -1]] += _RANGE_MARGIN * (highest - lowest) * np.array([-1, 1])
    return ends


def _interval_labels(ends: np.ndarray, right: bool, include_lowest: bool, digits: int) -> list[str]:
    """Return labels such as "(0,25]", with as many digits as tell the breaks apart."""
    for precision in range(digits, max(digits, _MOST_DIGITS) + 1):
        texts = [f"{end + 0:.{precision}g}".replace("inf", "Inf") for end in ends]
        if len(set(texts)) == len(texts):
            break
    else:
        return [f"Range_{number}" for number in range(1, len(ends))]

    opening, closing = "(]" if right else "[)"
    labels = [f"{opening}{low},{high}{closing}" for low, high in itertools.pairwise(texts)]
    if include_lowest and right:
        labels[0] = f"[{labels[0][1:]}"
    elif include_lowest:
        labels[-1] = f"{labels[-1][:-1]}]"
    return labels


def _apply_cut(learned: Learned, x: Any, *_: object) -> pd.Series:
    """Return each value's interval; outside breaks that were given it has none."""
    column = column_of(x)
    values = to_numbers(column)
    ends = np.array(learned["breaks"])
    last = len(ends) - 2
    codes = np.searchsorted(ends, values, side="left" if learned["right"] else "right") - 1
    if learned["include_lowest"]:
        codes[values == ends[0]] = 0
        codes[values == ends[-1]] = last

    is_outside = ((codes < 0) | (codes > last)) & ~np.isnan(values)
    if learned["is_count"] and is_outside.any():
        warn(
            f"cut() divided the sample's range of {shown(column.name or 'x')}, {ends[0]:.3g} to "
            f"{ends[-1]:.3g}, and values beyond it are put in the first or last interval. To "
            "choose the intervals, give breaks=c(-Inf, ..., Inf).",
            DataWarning,
        )
        codes = codes.clip(0, last)
    codes[(codes > last) | np.isnan(values)] = -1

    if learned["labels"] is None:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1.0), column.index)
    return _classes(codes, learned["labels"], column.rename(None), learned["ordered"])


cut = Learner(_learn_cut, _apply_cut)


# interaction


def interaction(
    *variables: Any, drop: bool = False, sep: str = ".", lex_order: bool = False
) -> pd.Series:
    """Return the combinations that occur, with the first variable changing fastest.

    A model matrix has no column for the others, so ``drop`` changes nothing.
    """
    columns = [column_of(variable) for variable in variables]
    direction = 1 if lex_order else -1
    cells = crossed([factorize(column.rename(None)) for column in columns[::direction]])
    combinations = cells.levels.tolist() if len(columns) > 1 else zip(cells.levels.tolist())
    labels = [sep.join(map(as_text, levels[::direction])) for levels in combinations]
    if len(set(labels)) < len(labels):
        raise SurveyError(f"two combinations have one label, joined by {sep!r}. Give sep='_'.")
    return _classes(cells.codes, labels, columns[0].rename(None), ordered=False)
