"""Matching the entries of two sets of estimates by label."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import check_spelling, locate
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.typing import Label

# The entries of a result, and each operand's position in them; -1 if it has none.
Alignment = tuple[EstimateIndex, np.ndarray, np.ndarray]


def align(left: EstimateIndex, right: EstimateIndex) -> Alignment:
    if _have_same_levels(left.index, right.index):
        right = right.reordered(left.index.names)
    a = left.index
    b = right.index
    has_same_domains = a.names[: len(left.domain_levels)] == b.names[: len(right.domain_levels)]
    is_alike = a.nlevels == b.nlevels and (has_same_domains or a.names == b.names)
    if is_alike and not (left.is_single or right.is_single):
        return _side_by_side(left, right)
    if left.is_single and len(b) == 1 and not right.is_single:
        return right, np.arange(1), np.arange(1)
    if (inner := _spread(left, right)) is not None:
        return left.as_listed(), np.arange(len(a)), inner
    if (inner := _spread(right, left)) is not None:
        return right.as_listed(), inner, np.arange(len(b))
    raise SurveyError(
        f"Estimates by {list(a.names)} and by {list(b.names)} cannot be aligned. One must have the "
        "other's levels, or some of them, or a single entry."
    )


def align_singles(left: EstimateIndex, sign: str, right: EstimateIndex) -> Alignment:
    """Pair two single entries, and name the result so that it does not pass for one of them."""
    only = np.arange(1)
    if left.is_single == right.is_single and not _share_labels(left.index, right.index):
        label = _joint_label(left.index[0], sign, right.index[0])
        return EstimateIndex(pd.Index([label])), only, only
    is_right_finer = left.is_single or _is_within(left.index, right.index)
    return right if is_right_finer else left, only, only


def _have_same_levels(a: pd.Index, b: pd.Index) -> bool:
    return a.nlevels == b.nlevels and set(a.names) == set(b.names)


def _is_within(coarse: pd.Index, fine: pd.Index) -> bool:
    return set(coarse.names) < set(fine.names)


def _share_labels(a: pd.Index, b: pd.Index) -> bool:
    """Tell whether two single entries agree in every level that both have."""
    levels = [name for name in a.names if name in b.names and a.names.count(name) == 1]
    return all(locate(a.get_level_values(n), b.get_level_values(n))[0] == 0 for n in levels)


def _joint_label(a: Label, sign: str, b: Label) -> str:
    texts = [", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in (a, b)]
    return f" {sign} ".join(f"({text})" if " " in text else text for text in texts)


def _side_by_side(left: EstimateIndex, right: EstimateIndex) -> Alignment:
    a = left.index
    b = right.index
    entries = left.with_gaps_of(right)
    if a.equals(b):
        return entries, np.arange(len(a)), np.arange(len(b))
    is_new = locate(b, a) < 0
    if is_new.all():
        raise SurveyError(
            f"The estimates have no label in common: {listing(a, 3)} against {listing(b, 3)}. "
            "Select single entries, as in estimates[label], to combine them."
        )
    check_spelling(b[is_new], a, "the second estimates", "the first")
    index = a.append(b[is_new]).set_names(a.names) if is_new.any() else a
    return replace(entries, index=index), locate(index, a), locate(index, b)


def _spread(fine: EstimateIndex, coarse: EstimateIndex) -> np.ndarray | None:
    """Return the entry of ``coarse`` that each one of ``fine`` falls in, if it has such levels."""
    names = list(coarse.index.names)
    if None not in names and set(names) <= set(fine.index.names):
        return locate(in_levels_of(fine.index, coarse.index), coarse.index)
    return np.zeros(len(fine.index), dtype=np.intp) if len(coarse.index) == 1 else None


def in_levels_of(index: pd.Index, other: pd.Index) -> pd.Index:
    """Return the labels of some entries in the levels that an operand has."""
    names = list(other.names)
    if None in names or not set(names) <= set(index.names):
        return index  # its levels were matched by position
    labels = [index.get_level_values(index.names.index(name)) for name in names]
    return pd.MultiIndex.from_arrays(labels) if len(names) > 1 else labels[0]
