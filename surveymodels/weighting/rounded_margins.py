"""Raking margins that disagree: mending their rounding, or saying where else they differ.

See "Rounded tables", docs/weighting.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, shown
from surveymodels.estimation.population.known_totals import check_equal_sums
from surveymodels.estimation.population.rounded_counts import SAME_COUNT, reconciled, rounding_unit
from surveymodels.linalg.inverses import null_space
from surveymodels.linalg.matrices import Matrix, dense
from surveymodels.typing import Label
from surveymodels.weighting.margins import Margin

_LEVELS_SHOWN = 4
_NO_GAP = 1e-12  # relative; well under any that could have made raking fail
_NO_TIE = 1e-9  # a smaller coefficient of a condition is rounding error


class _Conflict(NamedTuple):
    """The level of some shared variables on whose count two margins differ most."""

    relative_gap: float
    message: str


def sums_by_name(margins: Sequence[Margin]) -> dict[str, float]:
    """Return each margin's sum, under the name that a message gives it."""
    return {
        _title(number, margin): margin.targets.sum() for number, margin in enumerate(margins, 1)
    }


def _title(number: int, margin: Margin) -> str:
    return f"margin {number} ({margin.name})"


def agreeing_targets(
    margins: Sequence[Margin], tables: Sequence[object], x: Matrix, names: Sequence[str]
) -> np.ndarray | None:
    """Return targets that agree and are within rounding of the margins'; None if those agree.

    ``tables`` are the margins as they were given. ``x``, cells by targets, marks the levels of each
    cell of the sample. Any weights meet the conditions in its null space, so the targets must too.
    ``names`` are the targets'.
    """
    sizes = [margin.cells.size for margin in margins]
    targets = np.concatenate([margin.targets for margin in margins])
    kept = x[np.flatnonzero(x @ (1.0 * (targets == 0)) == 0)]  # a target of zero drops its cells
    ties = null_space(dense(kept.T @ kept))
    ties[np.abs(ties) < _NO_TIE * np.abs(ties).max(axis=0, initial=0)] = 0
    if (np.abs(targets @ ties) <= _NO_GAP * (targets @ np.abs(ties))).all():
        return None

    # Estimates are not rounded.
    units = np.repeat([rounding_unit(t) if isinstance(t, pd.Series) else 0 for t in tables], sizes)
    agreeing = reconciled(targets, units, ties)
    if agreeing is not None:
        return agreeing

    sums = np.repeat([margin.targets.sum() for margin in margins], sizes)
    if not sums.all() or reconciled(targets / sums, units / sums, ties) is not None:
        check_equal_sums(sums_by_name(margins))  # only here does rescaling help
    raise SurveyError(_shared_conflict(margins) or _broken_tie(names, targets, ties))


def _shared_conflict(margins: Sequence[Margin]) -> str | None:
    """Return the message for the two margins that differ most on variables that they share."""
    pairs = itertools.combinations(enumerate(margins, 1), 2)
    conflicts = [_conflict(*first, *second) for first, second in pairs]
    worst = max(conflicts, default=_Conflict(0, ""))
    return worst.message if worst.relative_gap > SAME_COUNT else None


def _broken_tie(names: Sequence[str], targets: np.ndarray, ties: np.ndarray) -> str:
    """Return the message for levels that the sample ties together, as nested ones are."""
    relative_gaps = np.abs(targets @ ties) / (targets @ np.abs(ties))
    tie = ties[:, np.nanargmax(relative_gaps)]
    tie = tie / tie[np.flatnonzero(tie)[0]]

    def sum_of(is_in: np.ndarray) -> str:
        levels = [names[position] for position in np.flatnonzero(is_in).tolist()]
        more = ["..."] if len(levels) > _LEVELS_SHOWN else []
        return " + ".join(levels[:_LEVELS_SHOWN] + more) or "the zero of another margin"

    return (
        f"The totals cannot be met: {sum_of(tie > 0)} is off by {targets @ tie:,.6g} from "
        f"{sum_of(tie < 0)}, which has the same rows of the sample. Rounding does not explain "
        "that. Leave out one of these margins, or merge levels that have few rows."
    )


def _conflict(first_number: int, first: Margin, second_number: int, second: Margin) -> _Conflict:
    shared = [name for name in first.cells.levels.names if name in second.cells.levels.names]
    if not shared:
        return _Conflict(0, "")
    of_first = _counts_by(first, shared)
    of_second = _counts_by(second, shared)
    gaps = (of_first - of_second).abs()
    level = gaps.idxmax()
    return _Conflict(
        gaps.max() / of_first.sum(),
        f"The count of {shown(level)} in {listing(shared)} is {of_first[level]:,.10g} by "
        f"{_title(first_number, first)} but {of_second[level]:,.10g} by "
        f"{_title(second_number, second)}, which rounding does not explain. Leave one out, or "
        f"scale one table, b, to the other, a: b * a.groupby({shared!r}).sum() / "
        f"b.groupby({shared!r}).sum().",
    )


def _counts_by(margin: Margin, variables: list[Label]) -> pd.Series:
    levels = margin.cells.levels
    keys = [levels.get_level_values(levels.names.index(name)) for name in variables]
    return pd.Series(margin.targets).groupby(keys, observed=True).sum()
