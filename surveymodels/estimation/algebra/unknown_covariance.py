"""Saying so when arithmetic takes as independent two errors that act on the same units."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from surveymodels.design.variance.sources import AreaEffects, Sampling, Source
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import VarianceWarning, warn
from surveymodels.estimation.algebra.other_samples import sources_of
from surveymodels.estimation.records.notes import Note
from surveymodels.estimation.records.record import Record

_ASSUMED = Note("assumes independent errors", from_any_source=True)
_TOLERABLE = 0.05  # the share of a variance that a perfect correlation could add or remove

Overlap = tuple[Source, Source]


def overlaps_between(first: Record, second: Record) -> list[Overlap]:
    """Return the pairs of sources with an unknown covariance that meet here for the first time."""
    sides = _sources(first), _sources(second)

    def has_both(sources: Sequence[Source], pair: Overlap) -> bool:
        return all(any(source.is_same(each) for source in sources) for each in pair)

    pairs = [(one, other) for one, other in itertools.product(*sides) if one.overlaps(other)]
    return [pair for pair in pairs if not any(has_both(side, pair) for side in sides)]


def _sources(record: Record) -> list[Source]:
    """An area model has measured its own sample's error together with the effects."""
    sources = sources_of(record)
    effects = [source for source in sources if isinstance(source, AreaEffects)]
    return [
        source
        for source in sources
        if not (isinstance(source, Sampling) and any(map(source.is_beside, effects)))
    ]


def noting_overlaps(
    result: Record, overlaps: Sequence[Overlap], terms: tuple[Statistic, Statistic]
) -> Record:
    """Warn where the overlaps could matter; the errors of the two ``terms`` add to the result's."""
    if not overlaps:
        return result
    first, second = (
        _variances(result, term, sources)
        for term, sources in zip(terms, zip(*overlaps, strict=True), strict=True)
    )
    matters = 2 * np.sqrt(first * second) > _TOLERABLE * result.se**2
    if not matters.any():
        return result
    subjects = " and ".join(dict.fromkeys(source.subject for pair in overlaps for source in pair))
    message = (
        f"The two estimates share units, but their covariance through {subjects} is not known. It "
        "is taken as zero, so the standard error may be too small or too large. Where you can, "
        "estimate the combined variable itself, with one model and one set of weights."
    )
    warn(message, VarianceWarning)
    return result.revised(notes=result.notes.marking(_ASSUMED, matters).remarking(message))


def _variances(result: Record, term: Statistic, sources: Sequence[Source]) -> np.ndarray:
    """Return the variance of a term that is due to some sources."""
    variances = np.zeros(term.size)
    for source, error in term.extras.items():
        if any(map(source.is_same, sources)):
            variances += error.variances()
    if any(map(Sampling(result.sample.origin).is_same, sources)):
        of_design = Statistic(term.values, term.influence)
        variances += result.sample.variances(of_design, result.entries.index)
    return np.maximum(variances, 0)
