"""Matching the entries of two sets of estimates by label.

See "Selection and arithmetic", docs/estimates.md.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import check_spelling, locate
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.records.estimate_index import EstimateIndex, label_parts
from surveymodels.typing import Label


class Alignment(NamedTuple):
    """The entries of a result, and the position of each in either operand; -1 if it has none."""

    entries: EstimateIndex
    in_left: np.ndarray
    in_right: np.ndarray


def align(left: EstimateIndex, right: EstimateIndex) -> Alignment:
    """Match two operands entry by entry, or repeat one over the levels that it lacks."""
    if _have_same_levels(left.index, right.index):
        right = right.reordered(left.index.names)
    if _are_alike(left, right):
        return _outer_join(left, right)
    if left.is_single and len(right.index) == 1 and not right.is_single:
        return Alignment(right, np.arange(1), np.arange(1))

    in_right = _broadcast_positions(fine=left, coarse=right)
    if in_right is not None:
        return Alignment(left.as_listed(), np.arange(len(left.index)), in_right)
    in_left = _broadcast_positions(fine=right, coarse=left)
    if in_left is not None:
        return Alignment(right.as_listed(), in_left, np.arange(len(right.index)))
    raise SurveyError(
        f"Estimates by {list(left.index.names)} and by {list(right.index.names)} cannot be "
        "aligned. One must have the other's levels, or some of them, or a single entry."
    )


def align_singles(left: EstimateIndex, sign: str, right: EstimateIndex) -> Alignment:
    """Pair two single entries, and name the result so that it does not pass for one of them."""
    if left.is_single == right.is_single and not _share_labels(left.index, right.index):
        label = f"{_operand_text(left.index[0])} {sign} {_operand_text(right.index[0])}"
        entries = EstimateIndex(pd.Index([label]))
    elif left.is_single or set(left.index.names) < set(right.index.names):
        entries = right
    else:
        entries = left
    return Alignment(entries, np.arange(1), np.arange(1))


def _have_same_levels(left: pd.Index, right: pd.Index) -> bool:
    return left.nlevels == right.nlevels and set(left.names) == set(right.names)


def _are_alike(left: EstimateIndex, right: EstimateIndex) -> bool:
    """Tell whether the levels match by position. Those of two outcomes' classes differ in name."""
    if left.is_single or right.is_single or left.index.nlevels != right.index.nlevels:
        return False
    left_domains = left.index.names[: len(left.domain_levels)]
    right_domains = right.index.names[: len(right.domain_levels)]
    return left_domains == right_domains or left.index.names == right.index.names


def _share_labels(left: pd.Index, right: pd.Index) -> bool:
    """Tell whether two single entries agree in every level that both have."""
    names = [name for name in left.names if name in right.names and left.names.count(name) == 1]
    return all(
        locate(left.get_level_values(name), right.get_level_values(name))[0] == 0 for name in names
    )


def _operand_text(label: Label) -> str:
    """Return a label as it stands beside a sign: in brackets, if it has a space."""
    text = ", ".join(map(str, label_parts(label)))
    return f"({text})" if " " in text else text


def _outer_join(left: EstimateIndex, right: EstimateIndex) -> Alignment:
    """Align on the left operand's entries, followed by those that only the right one has."""
    entries = left.with_gaps_of(right)
    if left.index.equals(right.index):
        return Alignment(entries, np.arange(len(left.index)), np.arange(len(right.index)))

    is_new = locate(right.index, left.index) < 0
    if is_new.all():
        raise SurveyError(
            f"The estimates have no label in common: {listing(left.index, 3)} against "
            f"{listing(right.index, 3)}. Select single entries, as in estimates[label], to combine "
            "them."
        )
    check_spelling(right.index[is_new], left.index, "the second estimates", "the first")

    index = left.index
    if is_new.any():
        index = index.append(right.index[is_new]).set_names(index.names)
    entries = replace(entries, index=index)
    return Alignment(entries, locate(index, left.index), locate(index, right.index))


def _broadcast_positions(fine: EstimateIndex, coarse: EstimateIndex) -> np.ndarray | None:
    """Return the entry of ``coarse`` that each one of ``fine`` falls in; None if there is none."""
    if _has_levels_of(fine.index, coarse.index):
        return locate(in_levels_of(fine.index, coarse.index), coarse.index)
    if len(coarse.index) == 1:
        return np.zeros(len(fine.index), dtype=np.intp)
    return None


def _has_levels_of(index: pd.Index, other: pd.Index) -> bool:
    """Tell whether all the other's levels have names, which this index has too."""
    return None not in other.names and set(other.names) <= set(index.names)


def in_levels_of(index: pd.Index, other: pd.Index) -> pd.Index:
    """Return the labels of some entries in the levels that an operand has."""
    if not _has_levels_of(index, other):
        return index  # its levels were matched by position
    labels = [index.get_level_values(index.names.index(name)) for name in other.names]
    return pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else labels[0]
