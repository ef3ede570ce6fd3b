"""Summaries of a population's parts, which bring their cautions from any thread or process."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from surveymodels.errors import Caution, collecting

Summary = TypeVar("Summary")


@dataclass(frozen=True)
class Summarised(Generic[Summary]):
    """The summary of some parts, and one caution for each matter that they raised."""

    summary: Summary | None = None  # None if they have no rows
    cautions: tuple[Caution, ...] = ()


def summarised(summarise: Callable[..., Summary | None], *inputs: object) -> Summarised[Summary]:
    """Run a function as a public call would, since a Dask worker inherits nothing from that."""
    with collecting() as cautions, np.errstate(all="ignore"):
        summary = summarise(*inputs)
    return Summarised(summary, _one_for_each_matter(cautions))


def merged(
    merge: Callable[[Summary, Summary], Summary],
    first: Summarised[Summary],
    second: Summarised[Summary],
) -> Summarised[Summary]:
    """Merge two summaries. The merge's own cautions have seen both, so they take precedence."""
    both: Summarised[Summary] = summarised(merge_present, merge, first.summary, second.summary)
    cautions = _one_for_each_matter([*both.cautions, *first.cautions, *second.cautions])
    return Summarised(both.summary, cautions)


def merge_present(
    merge: Callable[[Summary, Summary], Summary], first: Summary | None, second: Summary | None
) -> Summary | None:
    """Merge two summaries, of which either is None if its part is empty."""
    if first is None:
        return second
    if second is None:
        return first
    return merge(first, second)


def _one_for_each_matter(cautions: Iterable[Caution]) -> tuple[Caution, ...]:
    """Keep the first of those that differ only in the examples that they quote."""
    by_matter: dict[object, Caution] = {}
    for caution in cautions:
        by_matter.setdefault(caution.matter or caution, caution)
    return tuple(by_matter.values())
